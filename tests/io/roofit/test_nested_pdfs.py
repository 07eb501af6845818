"""How RooFit normalises the pdfs within a pdf depends on what holds them.

The densities were recorded from ROOT, and the likelihood of each channel from Combine.
"""

import json
import shutil

import numpy as np
import pytest

import stc_hep as stc
from stc_hep.io.roofit import Graph, observable
from stc_hep.io.roofit.stream import Workspace, real_variable
from stc_hep.io.root import RootFile
from stc_hep.model.shapes import Context
from tests.reference import ROOT

DATA = ROOT / "tests" / "data"
CONDITIONAL = json.loads((DATA / "roofit_conditional.json").read_text())
NESTED = json.loads((DATA / "roofit_nested.json").read_text())


def density(file_name, name, points):
    """Return a pdf at some values of x, or pairs of x and y, and the topics of its warnings."""
    with RootFile(DATA / file_name) as file:
        nodes = Workspace(file, "w").nodes
    topics, points = [], np.array(points).reshape(len(points), -1)
    graph = Graph({}, {}, lambda topic, *_: topics.append(topic))
    observables = [observable(real_variable(nodes[each])) for each in "xy"[: points.shape[1]]]
    shape = graph.shape(nodes[name], observables)
    ranges = {axis: each.edges[[0, -1]] for axis, each in enumerate(observables)}
    at = Context(ranges, lambda name: np.full((1, 1), graph.value(name)), {})
    found = at.density(shape, {axis: points[:, [axis]] for axis in ranges}, tuple(ranges))
    return found.ravel(), topics


@pytest.mark.parametrize("name", CONDITIONAL["densities"])
def test_a_conditional_pdf_normalises_its_parts_at_each_y(name):
    ours, _ = density("roofit_conditional.root", name, CONDITIONAL["points"])
    assert ours == pytest.approx(CONDITIONAL["densities"][name], rel=1e-5)


def test_a_narrow_conditional_formula_is_normalised():
    # ROOT's own integral misses this peak, so the reference is the closed form.
    x, y = np.transpose(CONDITIONAL["points"])
    peak = np.exp(-(((x - 125) / (0.1 * y)) ** 2) / 2) / (0.1 * y * np.sqrt(2 * np.pi))
    exact = peak * 0.7 * np.exp(-0.7 * y) / (np.exp(-0.35) - np.exp(-2.1))
    ours, _ = density("roofit_conditional.root", "formula", CONDITIONAL["points"])
    assert ours == pytest.approx(exact, rel=1e-4)


def test_products_sums_and_morphing_of_sums_agree_with_combine(tmp_path):
    shutil.copy(DATA / "roofit_nested.root", tmp_path)
    (tmp_path / "card.txt").write_text(NESTED["card"])
    with pytest.warns(stc.StcWarning, match="without normalising"):
        model = stc.read_datacard(tmp_path / "card.txt")
    for channel, theirs in NESTED["delta_nll"].items():
        alone = model.mask([other for other in model.channels if other != channel])
        assert alone.nll(NESTED["values"]) - alone.nll() == pytest.approx(theirs, abs=1e-4), channel


def test_a_binned_sum_does_not_normalise_its_terms():
    ours, _ = density("roofit_nested.root", "binned", [1.1, 5.1, 10.9])
    assert ours == pytest.approx([0.23393251, 0.09429715, 0.04786640], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "warns"),
    [
        ("product", True),
        ("product_of_formula", True),
        ("pinned_product", False),
        ("efficiency", False),
    ],
)
def test_only_terms_that_lose_their_normalisation_give_a_warning(name, warns):
    assert density("roofit_nested.root", name, [2.0])[1] == ["unnormalised terms"] * warns
