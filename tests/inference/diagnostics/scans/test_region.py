"""Confidence regions and tracked parameters, against a likelihood that is written out by hand."""

import json

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import chi2

import stc_hep as stc
from stc_hep.cli import main

FIRST, SECOND, BACKGROUND = np.array([[30, 10, 0], [5, 20, 0], [50, 40, 300.0]])


def model(counts):
    builder = stc.ModelBuilder().add_signal("a", FIRST).add_signal("b", SECOND).add_data(counts)
    builder.add_background("bkg", BACKGROUND).add_factor("k", processes="bkg")
    return builder.build().with_signal_strengths()


def profiled(counts, a, b):
    def nll(k):
        means = a * FIRST + b * SECOND + k * BACKGROUND
        return (means - counts + counts * np.log(counts / means)).sum()

    return minimize_scalar(nll, bounds=(0.3, 3), method="bounded", options={"xatol": 1e-8})


def test_the_contour_lies_at_the_level_and_goes_round_once():
    counts = np.array([120, 100, 300])  # Three bins and three parameters, so the best NLL is 0.
    region = stc.confidence_region(model(counts), cl=0.9, points=6)
    rises = [2 * profiled(counts, *point).fun for point in region.contour]
    assert rises == pytest.approx([chi2.ppf(0.9, 2)] * 12, abs=0.003)
    angles = np.unwrap(np.arctan2(*(region.contour - list(region.best_fit.values())).T))
    assert (np.diff(angles) > 0).all()
    for end in region.ranges["mu_a"]:
        lowest = minimize_scalar(lambda b, a=end: profiled(counts, a, b).fun, bounds=(0, 9))
        assert 2 * lowest.fun == pytest.approx(chi2.ppf(0.9, 2), abs=0.003)


def test_a_region_follows_a_bound_and_survives_saving(tmp_path):
    region = stc.confidence_region(model([55, 65, 300]), points=4)
    assert region.ranges["mu_a"][0] == 0 == region.contour[:, 0].min()
    assert any("ends at its lower bound" in text for text in region.warnings)
    stc.save_result(region, tmp_path / "region.json")
    assert str(stc.load_result(tmp_path / "region.json")) == str(region)


def test_a_scan_tracks_a_parameter():
    counts = np.array([120, 100, 300])
    scan = stc.likelihood_scan(model(counts), {"mu_a": [1, 3], "mu_b": [2]}, track="k")
    expected = [[profiled(counts, a, 2).x] for a in (1, 3)]
    assert scan.profiled["k"] == pytest.approx(np.array(expected), abs=2e-4)


def test_the_command(tmp_path, capsys):
    stc.save_model(model([120, 100, 300]), path := tmp_path / "model.stc")
    plot = tmp_path / "region.png"
    assert main(["region", str(path), "--points", "3", "--json", "--plot", str(plot)]) == 0
    assert np.shape(json.loads(capsys.readouterr().out)["contour"]) == (6, 2)
    assert plot.stat().st_size
