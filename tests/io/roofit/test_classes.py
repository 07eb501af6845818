"""Each class has the values that ROOT and Combine give it.

The workspace has one object of each class. Its densities at five points were recorded from ROOT.
"""

import json

import numpy as np
import pytest

from stc_hep.io.roofit import Graph, observable
from stc_hep.io.roofit._classes import RULES
from stc_hep.io.roofit.stream import Workspace, real_variable
from stc_hep.io.root import RootFile
from stc_hep.model.shapes import Context
from tests.reference import ROOT

FILE = ROOT / "tests" / "data" / "roofit_classes.root"
RECORDED = json.loads(FILE.with_suffix(".json").read_text())


@pytest.fixture(scope="module")
def nodes():
    with RootFile(FILE) as file:
        return Workspace(file, "w").nodes


def new_graph():
    return Graph({}, {}, lambda *_: None)


@pytest.mark.parametrize("name", RECORDED["densities"])
def test_density(nodes, name):
    graph, names = new_graph(), "xy" if name.startswith("xy") else "x"
    observables = [observable(real_variable(nodes[each])) for each in names]
    shape = graph.shape(nodes[name], observables)
    ranges = {axis: each.edges[[0, -1]] for axis, each in enumerate(observables)}
    at = Context(ranges, lambda name: np.full((1, 1), graph.value(name)), {})
    points = {axis: np.array(RECORDED["points"])[:, [axis]] for axis in ranges}
    with np.errstate(all="ignore"):
        ours = at.density(shape, points, tuple(ranges)).ravel()
    tolerance = 1e-3 if name == "RooFFTConvPdf" else 1e-5  # ROOT samples it at other points.
    assert ours == pytest.approx(RECORDED["densities"][name], rel=tolerance, abs=1e-14)


@pytest.mark.parametrize("name", RECORDED["functions"])
def test_function(nodes, name):
    graph = new_graph()
    graph.adopt(nodes[name])
    assert graph.value(graph.number(name)) == pytest.approx(RECORDED["functions"][name], rel=1e-12)


def test_the_workspace_has_every_class(nodes):
    # Combine's own code fails on the first three. The cards of the validation have the fourth.
    exempt = {"RooAnaExpNPdf", "RooPowerFunction", "RooRelBWUFParamWidth", "RooMultiPdf"}
    found = list(nodes.values())
    for name in ("roofit_searches.root", "roofit_thresholds.root"):
        with RootFile(FILE.with_name(name)) as file:
            found += Workspace(file, "w").nodes.values()
    assert RULES.keys() - {node.kind.partition("<")[0] for node in found} <= exempt
