import json

import numpy as np
import pytest
from iminuit import Minuit
from scipy import stats

import stc_hep as stc
from tests.models import card, counting, everything, lognormal


@pytest.fixture(scope="module")
def referee():
    """A model with every kind of modifier, and plain iminuit's fit of its NLL."""
    model = everything(4, mc_stats=0).bound({"mu": (-3, 10)})
    names = list(model.parameters)
    starts = [p.start for p in model.parameters.values()]
    minuit = Minuit(lambda x: model.nll(dict(zip(names, x, strict=True))), starts, name=names)
    minuit.errordef, minuit.tol = 0.5, 1e-3
    minuit.limits["k"] = (0.1, 3)
    return model, minuit.migrad().hesse()


def test_the_fit_equals_migrad_hesse_and_minos(referee):
    model, minuit = referee
    result = stc.fit(model)
    errors = np.array(minuit.errors)
    assert result.nll == pytest.approx(minuit.fval, abs=1e-4)
    assert (np.array(list(result.values.values())) - minuit.values) / errors == pytest.approx(
        0, abs=0.01
    )
    assert [p.error for p in result.parameters.values()] == pytest.approx(errors, rel=0.02)
    assert result.correlation == pytest.approx(np.array(minuit.covariance.correlation()), abs=0.02)
    minos = minuit.minos("mu").merrors["mu"]
    assert np.subtract(result.mu_interval, result.mu_hat) == pytest.approx(
        [minos.lower, minos.upper], rel=0.01
    )


def test_pulls_are_in_units_of_the_constraint():
    builder = counting(1, 100, 144).add_factor(
        "k", constraint=stc.Gaussian(1.0, 0.1), processes="b"
    )
    estimate = stc.fit(builder.build().freeze({"mu": 0})).parameters["k"]
    assert estimate.value == pytest.approx(1.2)
    assert estimate.pull == pytest.approx(2, rel=1e-4)
    assert estimate.constraint == pytest.approx(0.5**0.5, rel=1e-4)


def test_a_poisson_prior_has_its_likelihood_interval():
    low, centre, high = stc.fit(card("hard/few_events")).parameters["control_b0"].prefit
    assert centre == pytest.approx(3)
    assert stats.poisson.logpmf(3, 3) - stats.poisson.logpmf(3, [low, high]) == pytest.approx(0.5)


def test_a_parameter_without_effect_has_no_error():
    model = counting(30, 100, 130).add_parameter(stc.Parameter("idle", 2.0)).build()
    with pytest.warns(stc.StcWarning, match="no finite error: idle"):
        result = stc.fit(model)
    assert result.parameters["idle"].error is None
    assert result.parameters["mu"].error == pytest.approx(130**0.5 / 30, rel=1e-4)


def test_a_signal_strength_on_its_bound_is_held_in_the_errors():
    model = lognormal(n=80)
    free, frozen = stc.fit(model), stc.fit(model.freeze({"mu": 0}))
    assert free.parameters["mu"].error is None
    assert free.parameters["norm"].error == pytest.approx(frozen.parameters["norm"].error, rel=1e-4)
    assert stc.yields(model, postfit=True).channels["main"].errors["s"] == 0


def test_a_start_on_a_saddle_is_left():
    builder = counting(1, 10, 40).add_lognormal("x", 1.5, down=1.5, processes="b")
    model = builder.build().freeze({"mu": 0})
    assert stc.fit(model).nll == pytest.approx(
        min(model.nll({"x": x}) for x in np.linspace(2, 4, 400)), abs=1e-3
    )


def test_scans_in_one_and_two_dimensions():
    builder = counting([5, 0], [20, 30], [27, 41]).add_signal("t", [0, 8])
    model = builder.build().with_signal_strengths()
    scan = stc.likelihood_scan(model, {"mu_s": [-1, 0.5, 2], "mu_t": None}, points=7)

    def rise(n, mean):
        return stats.poisson.logpmf(n, n) - stats.poisson.logpmf(n, mean)

    exact = rise(27, 20 + 5 * scan.axes[0])[:, None] + rise(41, 30 + 8 * scan.axes[1])
    assert scan.delta_nll == pytest.approx(exact, abs=1e-6)
    assert scan.best_fit == pytest.approx((1.4, 1.375), rel=1e-5)
    assert rise(41, 30 + 8 * scan.intervals[0.95][1][1]) == pytest.approx(1.920729, rel=1e-5)
    assert stc.likelihood_scan(model, "mu_t", points=7).delta_nll == pytest.approx(
        rise(41, 30 + 8 * scan.axes[1]), abs=1e-6
    )


def linear():
    """Large counts and linear factors: errors on mu of 0.1 (stat), 0.2 (a) and 0.3 (b) add up."""
    builder = counting(1e4, 1e6, 1.01e6).add_normal("a", 0.002, processes="b")
    return builder.add_normal("b", 0.003, processes="b").add_group("first", "a").build()


def test_impacts_and_breakdown_of_a_linear_model():
    ranked = stc.impacts(linear()).impacts
    assert [(i.name, i.groups) for i in ranked] == [("b", ()), ("a", ("first",))]
    assert ranked[0].fit == pytest.approx((-1, 0, 1), abs=1e-4)
    assert ranked[0].poi == pytest.approx((1.3, 1, 0.7), abs=1e-4)
    parts = stc.uncertainty_breakdown(linear()).parts
    assert {name: up for name, (_, up) in parts.items()} == pytest.approx(
        {"first": 0.2, "other": 0.3, "stat": 0.1005}, abs=1e-3
    )


def test_yields_before_and_after_the_fit():
    before = stc.yields(linear()).channels["main"]
    assert before.errors["b"] == pytest.approx(1e6 * np.hypot(0.002, 0.003))
    assert before.errors["s"] == pytest.approx(0)
    after = stc.yields(lognormal(n=150), postfit=True)
    assert after.channels["main"].total == pytest.approx(150)
    assert after.channels["main"].total_error == pytest.approx(150**0.5, rel=1e-4)
    assert after.to_hist("b").values() == pytest.approx(100, rel=1e-5)
    assert after.to_hist("b").variances() == pytest.approx((100 * np.log(1.2)) ** 2, rel=1e-3)


def test_postfit_errors_propagate_iminuits_covariance(referee):
    model, minuit = referee
    best, result = minuit.values.to_dict(), stc.yields(referee[0], postfit=True).channels["b"]
    slopes = np.array(
        [
            model.expected(best | {n: v + 1e-6})["b"] - model.expected(best)["b"]
            for n, v in best.items()
        ]
    )
    covariance = slopes.T @ np.array(minuit.covariance) @ slopes / 1e-12
    assert result.total_error == pytest.approx(np.diag(covariance) ** 0.5, rel=0.02)
    assert result.total_integral_error == pytest.approx(covariance.sum() ** 0.5, rel=0.02)


def test_the_goodness_of_fit_of_large_counts_is_chi_square():
    counts, means = np.array([1040, 1960, 3080, 3950]), np.array([1000, 2000, 3000, 4000])
    model = counting([1, 1, 1, 1], means, counts).add_factor("k", processes="b").build()
    result = stc.goodness_of_fit(model, mu=0, method=stc.Toys(20_000, seed=1))
    exact = stats.power_divergence(counts, means * counts.sum() / 1e4, ddof=0, lambda_=0)
    assert result.statistic == pytest.approx(exact.statistic)
    assert result.p_value == pytest.approx(exact.pvalue, abs=3 * result.p_value_error)
    assert result.settings["degrees_of_freedom"] == 3


@pytest.mark.parametrize(("n", "table"), [(3, (0, 4.42)), (6, (0.15, 8.47)), (10, (2.63, 13.50))])
def test_the_intervals_of_feldman_and_cousins(n, table):
    result = stc.feldman_cousins(counting(1, 3, n).build(), method=stc.Toys(100_000, seed=1))
    assert result.interval == pytest.approx(table, abs=0.05)


def test_pseudo_data_carry_the_injected_signal():
    model = lognormal(n=150)
    assert stc.asimov(model, 2).data["main"] == pytest.approx(160)
    refit = stc.fit(stc.asimov(model, 0.5, postfit=True))
    assert refit.mu_hat == pytest.approx(0.5, abs=1e-5)
    assert refit.nll == pytest.approx(0, abs=1e-9)
    assert "post-fit Asimov" in refit.data
    counts = [
        toy.data["main"][0]
        for toy in stc.toy_datasets(model, 400, mu=2, seed=1, kind="statistical")
    ]
    assert np.mean(counts) == pytest.approx(160, abs=2)
    assert np.var(counts) == pytest.approx(160, rel=0.25)


def test_a_mass_scan_is_its_single_results_in_order():
    scan = stc.mass_scan({200: lognormal(10), 100: lognormal(30)})
    assert scan.masses == (100, 200)
    assert scan.limits[1].observed == stc.upper_limit(lognormal(10)).observed
    assert scan.significances[0].z == stc.significance(lognormal(30)).z


def test_combines_goodness_of_fit_and_impacts(shared):
    recorded = json.loads((shared / "combine/more.json").read_text())
    for row in recorded["goodness_of_fit"]["rows"]:
        model = stc.read_datacard(shared / "combine" / row["card"], mass=row.get("mass", 125))
        assert stc.goodness_of_fit(model).statistic == pytest.approx(row["statistic"], abs=0.02)
    rows = recorded["impacts"]["rows"]
    model = stc.read_datacard(shared / "combine" / recorded["impacts"]["card"], mass=200)
    result = stc.impacts(model.bound({"r": (-2, 4)}), parameters=[row["name"] for row in rows])
    found = {impact.name: impact for impact in result.impacts}
    for row in rows:
        expected = [*row["fit"], row["r_at_low"], recorded["impacts"]["r"], row["r_at_high"]]
        assert [*found[row["name"]].fit, *found[row["name"]].poi] == pytest.approx(
            expected, abs=0.02
        )


def test_the_lower_of_two_minima_is_found_and_reported():
    # The start leads to a shallow minimum at positive x; the deep one is at negative x.
    builder = counting(1, 100, 140).add_lognormal("x", 1.12, down=1.1, processes="b")
    model = (
        builder.add_lognormal("x", 1.0, down=1.2, processes="b")
        .build()
        .freeze({"mu": 0})
        .set({"x": 0.4})
    )
    result = stc.fit(model)
    assert result.nll == pytest.approx(
        min(model.nll({"x": x}) for x in np.linspace(-4, 4, 1601)), abs=1e-3
    )
    assert result.parameters["x"].value < 0
    assert "several minima" in result.warnings[-1]


def test_a_minimum_on_a_kink_has_errors():
    builder = counting([1, 1], [20, 1], [21, 0])
    model = builder.add_shape("x", process="b", up=[23, -2], down=[17, 4]).build()
    with pytest.warns(stc.StcWarning, match="kink"):
        estimate = stc.fit(model.freeze({"mu": 0})).parameters["x"]
    assert estimate.value == pytest.approx(1 / 3, abs=1e-3)
    assert 0.5 < estimate.error <= 1.001
