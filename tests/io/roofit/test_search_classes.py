"""The classes of the diboson, four-lepton and Z gamma searches have the values of Combine's own.

The workspace has objects of each class. Their densities at five points were recorded from ROOT.
"""

import json
import shutil

import numpy as np
import pytest
import uproot

import stc_hep as stc
from stc_hep.io.roofit import Graph, intrinsic_bins, observable
from stc_hep.io.roofit.stream import Workspace, real_variable
from stc_hep.io.root import RootFile
from stc_hep.model.shapes import Context, Observable
from tests.reference import ROOT

FILE = ROOT / "tests" / "data" / "roofit_searches.root"
RECORDED = json.loads(FILE.with_suffix(".json").read_text())


@pytest.fixture(scope="module")
def nodes():
    with RootFile(FILE) as file:
        return Workspace(file, "w").nodes


@pytest.mark.parametrize("name", RECORDED["densities"])
def test_density(nodes, name):
    graph, names = Graph({}, {}, lambda *_: None), "xy" if name.startswith("xy") else "x"
    observables = [observable(real_variable(nodes[each])) for each in names]
    shape = graph.shape(nodes[name], observables)
    ranges = {axis: each.edges[[0, -1]] for axis, each in enumerate(observables)}
    at = Context(ranges, lambda name: np.full((1, 1), graph.value(name)), {})
    points = {axis: np.array(RECORDED["points"])[:, [axis]] for axis in ranges}
    ours = at.density(shape, points, tuple(ranges)).ravel()
    tolerance = 1e-4 if name.startswith("HZZ4L") else 1e-5  # ROOT integrates its steps poorly.
    assert ours == pytest.approx(RECORDED["densities"][name], rel=tolerance)


def test_unbinned_data_get_the_bins_of_a_histogram_pdf(nodes):
    x = Observable("x", np.linspace(105, 180, 101))
    assert intrinsic_bins([nodes["RooAlpha"], nodes["morphed"]], x) is x
    found = intrinsic_bins([nodes["RooAlpha"], nodes["xy_histogram_given_x"]], x)
    assert found.edges == pytest.approx([105, *range(110, 181, 10)])


@pytest.mark.filterwarnings("ignore:.*bins are too wide")
def test_three_sums_of_one_name_get_a_warning(tmp_path):
    source = FILE.with_name("roofit_classes.root")
    with RootFile(source) as file:
        x = real_variable(Workspace(file, "w").nodes["x"])
    with uproot.recreate(tmp_path / "data.root") as file:
        file["data"] = np.ones(50), np.linspace(x.low, x.high, 51)
    for process in "abc":
        shutil.copy(source, tmp_path / f"{process}.root")
    (tmp_path / "card.txt").write_text(
        "shapes * * $PROCESS.root w:RooAddPdf\nshapes data_obs * data.root data:x\n"
        "bin one\nobservation 50\nbin one one one\nprocess a b c\nprocess 0 1 2\nrate 1 20 30\n"
    )
    with pytest.warns(stc.StcWarning, match="3 pdfs named 'RooAddPdf'"):
        stc.read_datacard(tmp_path / "card.txt")


def test_an_unset_variable_in_a_path_is_named(tmp_path, monkeypatch):
    monkeypatch.delenv("CMSSW_BASE", raising=False)
    card = tmp_path / "card.txt"
    card.write_text(
        "bin a\nobservation 3\nbin a a\nprocess s b\nprocess 0 1\nrate 1 2\n"
        "br rateParam a s $CMSSW_BASE/src/br.root:w\n"
    )
    with pytest.raises(stc.InputError, match=r"\$CMSSW_BASE, which is not set"):
        stc.read_datacard(card)
