"""The objects of a workspace have the contents that ROOT wrote."""

import numpy as np
import pytest

import stc_hep as stc
from stc_hep.io.roofit import Graph
from stc_hep.io.roofit.stream import (
    Workspace,
    binned_data,
    category,
    event_data,
    named_range,
    real_variable,
)
from stc_hep.io.root import RootFile
from tests.reference import ROOT

DATA = ROOT / "tests" / "data"


@pytest.fixture(scope="module")
def workspace():
    with RootFile(DATA / "roofit_classes.root") as file:
        yield Workspace(file, "w")


def test_members_go_by_their_names_and_proxies_are_resolved(workspace):
    pdf = workspace.nodes["RooAddPdf"]
    assert pdf.bases[:2] == ("RooAbsPdf", "RooAbsReal")
    assert [each.name for each in pdf["_pdfList"]] == ["RooGaussian", "RooExponential"]
    assert pdf["_pdfList"][0]["x"] is workspace.nodes["x"]
    assert list(pdf.inputs()) == ["_refCoefNorm", "_pdfList", "_coefList"]


def test_variables_and_categories(workspace):
    x = real_variable(workspace.nodes["x"])
    assert (x.low, x.high, x.constant) == (100, 180, False)
    assert x.edges.tolist() == list(range(100, 190, 10))
    assert named_range(workspace.nodes["x"], "wide") == (90, 200)
    assert named_range(workspace.nodes["x"], "unknown") == (100, 180)
    tag = category(workspace.nodes["tag"])
    assert (tag.index, tag.states) == (3, {"a": 0, "b": 3})


def test_histograms(workspace):
    uneven, plane = (binned_data(workspace.datasets[name]) for name in ("uneven", "plane"))
    assert uneven.variables[0].edges.tolist() == [100, 110, 130, 150, 180]
    assert uneven.values.tolist() == [9, 14, 6, 3]
    assert uneven.variances == pytest.approx((uneven.values / 4) ** 2)
    assert [each.name for each in plane.variables] == ["x", "y"]
    assert plane.values.tolist() == (1 + np.arange(16) % 5).reshape(8, 2).tolist()


@pytest.mark.parametrize("name", ["events", "events_in_tree"])
def test_weighted_events(workspace, name):
    found = event_data(workspace.datasets[name], workspace.file)
    assert {name: column.tolist() for name, column in found.columns.items()} == {
        "x": [103, 117.5, 131, 152, 176],
        "y": [0.2, 0.7, 0.4, 0.9, 0.1],
    }
    assert found.weights.tolist() == [0.5, 1, 1.5, 2, 2.5]


def test_a_workspace_of_root_5(shared):
    path = shared / "roofit/public/benchmarks/shapes/simple-shapes-UnbinnedParam.root"
    with RootFile(path) as file:
        workspace = Workspace(file, "w")
        x = event_data(workspace.datasets["data_obs"], file).columns["x"]
    assert len(x) == 85
    assert 0 < x.min() < x.max() < 10
    sigma = real_variable(workspace.nodes["signal"]["sigma"])
    assert (sigma.value, sigma.high, sigma.constant) == (0.7, np.inf, True)


def test_a_chain_longer_than_the_recursion_limit():
    # Each of the 1,200 sums adds 0.001 to the one before it, starting from 1.0001.
    with RootFile(DATA / "roofit_chain.root") as file:
        last, graph = Workspace(file, "w").nodes["f1199"], Graph({}, {}, print)
    graph.adopt(last)
    assert graph.value(graph.number("f1199")) == pytest.approx(2.2001)


def test_an_object_of_another_class_is_no_workspace():
    with RootFile(DATA / "roofit_cards.root") as file, pytest.raises(stc.InputError, match="TH1D"):
        Workspace(file, "th1_sig")
