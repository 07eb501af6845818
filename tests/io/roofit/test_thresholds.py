"""Convolutions of steps and of sums, kernel estimates, and pdfs that cards use in rarer ways.

The densities were recorded from ROOT, after it had read the file. Its convolutions had 40,000 bins.
"""

import json
import shutil

import numpy as np
import pytest
import uproot
from scipy import stats

import stc_hep as stc
from stc_hep.io.roofit import Graph, dataset, kernel_estimate, observable
from stc_hep.io.roofit.stream import Workspace, real_variable
from stc_hep.io.root import RootFile
from stc_hep.model import likelihood_of
from stc_hep.model.shapes import Context
from tests.reference import ROOT

FILE = ROOT / "tests" / "data" / "roofit_thresholds.root"
RECORDED = json.loads(FILE.with_suffix(".json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore:.*bins are too wide")


@pytest.mark.parametrize("name", RECORDED["densities"])
def test_density(name):
    graph = Graph({}, {}, lambda *_: None)
    with RootFile(FILE) as file:
        workspace = Workspace(file, "w")
        x, source = observable(real_variable(workspace.nodes["x"])), workspace.find(name)
        if source.is_a("RooAbsData"):
            events = dataset(source, file)
            shape = kernel_estimate(events.columns["x"], events.weights, x.edges[[0, -1]])
        else:
            shape = graph.shape(source, [x])
    at = Context({0: x.edges[[0, -1]]}, lambda name: np.full((1, 1), graph.value(name)), {})
    ours = at.density(shape, {0: np.array(RECORDED["points"])[:, None]}, (0,)).ravel()
    theirs = RECORDED["densities"][name]
    tolerance = 1e-4 if name == "spin_zero" else 1e-3  # RooFit takes the others from tables.
    assert ours == pytest.approx(theirs, rel=0, abs=tolerance * max(theirs))


@pytest.fixture
def card(tmp_path):
    shutil.copy(FILE, tmp_path / "w.root")

    def read(signal, background, rates="5 70", data="w.root w:counts", more=""):
        (tmp_path / "card.txt").write_text(
            f"shapes s * {signal}\nshapes b * {background}\nshapes data_obs * {data}\nbin a\n"
            f"observation -1\nbin a a\nprocess s b\nprocess 0 1\nrate {rates}\n{more}"
        )
        return stc.read_datacard(tmp_path / "card.txt")

    return read


def test_a_smeared_step_has_a_slope_in_its_threshold(card):
    model = card("w.root w:line", "w.root w:smeared_cut", "1 70", "w.root w:events")
    with RootFile(FILE) as file:
        x = dataset(Workspace(file, "w").find("events"), file).columns["x"]

    def exact(start):
        def curve(x):
            return np.exp(-0.04 * x) * stats.norm.cdf((x - start) / 3 - 0.04 * 3)

        area = curve(np.arange(100.005, 180, 0.01)).mean() * 80
        return -np.log(stats.norm.pdf(x, 130, 2) + 70 * curve(x) / area).sum()

    likelihood = likelihood_of(model)
    slopes = likelihood.evaluate(likelihood.start[:, None], likelihood.data)[1][:, 0]
    expected = (exact(108.301) - exact(108.299)) / 0.002
    assert slopes[likelihood.index["turn_on"]] == pytest.approx(expected, rel=0.02)


def test_an_extended_pdf_gives_its_shape_but_not_its_yield(card):
    with pytest.warns(stc.StcWarning, match="yield of its own"):
        model = card("w.root w:line", "w.root w:extended")
    assert model.nll() == pytest.approx(card("w.root w:line", "w.root w:fall").nll())
    assert "n" not in model.parameters


def test_a_list_of_events_is_a_shape_with_their_yield(card):
    with pytest.warns(stc.StcWarning, match="kernel estimate"):
        model = card("w.root w:weighted", "w.root w:fall", "-1 70")
    likelihood = likelihood_of(model)
    assert likelihood.expected(likelihood.start[:, None]).sum() == pytest.approx(70 + 13.657435)
    with pytest.raises(stc.InputError, match="takes no shape lines"):
        card("w.root w:weighted", "w.root w:fall", "-1 70", more="jes shape 1 -")


def test_mc_statistics_act_on_the_histograms_beside_a_pdf(card, tmp_path):
    with uproot.recreate(tmp_path / "h.root") as file:
        file["b"] = np.full(8, 20.0), np.linspace(100, 180, 9)
    with pytest.warns(stc.StcWarning, match="no uncertainty to this shape"):
        model = card("w.root w:fall", "h.root b", "5 160", more="a autoMCStats 0")
    likelihood = likelihood_of(model)
    theta = likelihood.start[:, None].copy()
    before = likelihood.expected(theta)[3, 0]
    theta[likelihood.index["prop_bina_bin3"]] = 1.0
    assert likelihood.expected(theta)[3, 0] - before == pytest.approx(np.sqrt(20), rel=1e-3)
