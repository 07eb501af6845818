"""Searches on likelihoods with several minima, kinks, or no minimum at all."""

import numpy as np
import pytest
from scipy import optimize, stats

import stc_hep as stc
from tests.cards import write_card
from tests.models import counting, everything

TWO_MINIMA = """\
bin a b
observation 143 120
bin a a b b
process sig bkg sig bkg
process 0 1 0 1
rate 9 162 10 125
tune lnN - 0.81/0.80 - 0.75/1.04
"""


def scanned(model, mu):
    """The lowest NLL on a fine grid of the one nuisance."""
    return min(model.nll({"r": mu, "tune": x}) for x in np.linspace(-5, 5, 2001))


def test_the_band_comes_from_the_lowest_minima(tmp_path):
    model = stc.read_datacard(write_card(tmp_path, TWO_MINIMA))
    result = stc.upper_limit(model)
    assert result.expected[2] == pytest.approx(3.675, rel=0.01)  # A scan of Combine's likelihood.
    asimov = stc.asimov(model, 0, postfit=True)
    for quantile, limit in zip(result.quantiles, result.expected, strict=True):
        wanted = stats.norm.isf(0.05 * quantile) + stats.norm.ppf(quantile)
        q = 2 * (scanned(asimov, limit) - scanned(asimov, 0))
        assert q == pytest.approx(wanted**2, rel=2e-3)


def runaway():
    builder = stc.ModelBuilder().add_signal("s", stc.Template([0.5, 0.5], variances=[0.5, 0.5]))
    builder.add_background("b", stc.Template([100, 100], variances=[1, 1])).add_data([125, 75])
    return builder.add_mc_stats().build()


@pytest.mark.parametrize("calculate", [stc.fit, stc.upper_limit, stc.impacts])
def test_a_best_fit_that_runs_away_is_refused(calculate):
    with pytest.raises(stc.CalculationError, match="as mu grows without end"):
        calculate(runaway())


def test_a_scan_needs_no_crossing():
    model = counting(10, 100, 110).add_normal("efficiency", 0.6, processes="s").build()
    scan = stc.likelihood_scan(model, {"mu": [0, 1, 2]})
    assert scan.delta_nll[:2] == pytest.approx([110 * np.log(1.1) - 10, 0], abs=1e-4)
    assert scan.warnings


def test_a_minimum_on_the_kink_of_a_clipped_bin():
    """The empty first bin pulls the nuisance until its template reaches zero, and no further."""
    builder = stc.ModelBuilder().add_signal("s", [0, 5]).add_background("b", [4, 50])
    builder.add_shape("jes", process="b", up=[14, 50], down=[0.001, 50]).add_data([0, 60])
    model = builder.build()
    lowest = optimize.minimize_scalar(
        lambda x: model.nll({"mu": 3, "jes": x}), bounds=(-3, 0), options={"xatol": 1e-10}
    )
    found = stc.fit(model.freeze({"mu": 3}))
    assert found.parameters["jes"].value == pytest.approx(lowest.x, abs=1e-3)
    assert found.nll == pytest.approx(lowest.fun, abs=1e-4)


def test_a_real_card_with_hundreds_of_clipped_bins(shared):
    """Combine gives 0.0636 if it starts at our best fit. From its own start it stalls on a kink."""
    model = stc.read_datacard(shared / "faults" / "fit_stalls_on_clipped_bins" / "card.txt")
    result = stc.upper_limit(model, quantiles=[0.5])
    assert result.observed == pytest.approx(0.0636, rel=0.02)
    assert result.expected[0] == pytest.approx(0.1865, rel=0.02)


def test_many_points_with_few_toys_each_do_not_bias_the_band():
    """With 10,000 background events, the asymptotic limit of 1.2203 holds."""
    toys, grid = stc.Toys(40, seed=1), np.linspace(1.1, 1.35, 300)
    result = stc.upper_limit(counting(300, 1e4).build(), method=toys, grid=grid, quantiles=[0.975])
    assert result.expected[0] == pytest.approx(1.2203, abs=3 * result.expected_error[0])
    assert result.expected_error[0] < 0.025


def test_a_toy_that_runs_into_an_infinite_slope():
    """One of these toys takes the argument of a square root to 0."""
    result = stc.hypotest(everything(1, mc_stats=5), 6.716, method=stc.Toys(300, seed=3))
    assert result.settings["fallbacks"] + result.settings["failed"] < 5
    assert 0 < result.cls < 1


def shapes(signal, background, data, **variations):
    builder = counting(signal, background, data)
    for name, (up, down) in variations.items():
        builder.add_shape(name, process="b", up=up, down=down)
    return builder.build()


def test_the_goodness_of_fit_uses_the_lowest_minimum():
    """A grid search over both nuisances gives 4.618. The nearest minimum has 7.786."""
    model = shapes(
        [1.4, 2.8, 2.6, 3.5],
        [198, 43, 104, 44],
        [263, 44, 157, 51],
        x=([362, 54, 145, 37], [180, 44, 106, 67]),
        y=([122, 40, 102, 59], [213, 40, 108, 48]),
    )
    assert stc.goodness_of_fit(model).statistic == pytest.approx(4.618, abs=1e-3)


def test_a_scan_changes_to_the_lower_branch():
    """The values are from a grid search over both nuisances."""
    model = shapes(
        [10.3, 12.1, 3, 19.6],
        [72, 77, 78, 198],
        [85, 63, 69, 234],
        x=([105, 83, 90, 207], [99, 106, 122, 197]),
        y=([55, 62, 86, 171], [102, 61, 64, 202]),
    )
    scan = stc.likelihood_scan(model, {"mu": [2, 3, 4, 5]})
    assert scan.delta_nll == pytest.approx([5.29, 8.49, 12.64, 17.59], abs=0.01)


def test_a_distant_minimum_of_a_coupling():
    """At c = 10 the background alone matches the data."""
    builder = stc.ModelBuilder()
    for channel, s, b, n in (("a", 0.1, 100, 100), ("b", 10, 50, 62), ("c", 10, 30, 30)):
        builder.add_signal("s", s, channel=channel).add_background("b", b, channel=channel)
        builder.add_data(n, channel=channel)
    builder.add_parameter(stc.Parameter("c", 0, -20, 20))
    builder.add_formula("f", "1 - 0.4*c + 0.04*c^2", ["c"], processes="b", channels="a")
    builder.add_formula("g", "1 - 0.1*c + 0.0124*c^2", ["c"], processes="b", channels="b")
    assert stc.significance(builder.build()).z == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("calculate", [stc.fit, stc.likelihood_scan])
def test_an_interval_that_leaves_out_an_allowed_region_says_so(calculate):
    """Both mu = 0 and mu = 2.46 describe the data."""
    builder = counting(100, 400, 395).add_formula("f", "1 - 0.4*sqrt(@0)", ["mu"], processes="b")
    with pytest.warns(stc.StcWarning, match="only the range around the best fit"):
        calculate(builder.build())


def test_a_bound_at_negative_yields_does_not_stop_the_interval():
    model = shapes(
        [0.1, 15.1, 0.4, 16.9, 3.4],
        [166, 28, 79, 41, 36],
        [215, 48, 79, 41, 39],
        x=([190, 37, 80, 35, 50], [246, 32, 71, 36, 25]),
        y=([146, 23, 103, 32, 27], [221, 30, 101, 56, 32]),
    )
    wide = stc.fit(model.bound({"mu": (-5, 5)}))
    assert wide.mu_interval == pytest.approx(stc.fit(model).mu_interval, abs=1e-4)
