import json

import numpy as np
import pytest
from scipy import optimize, stats

import stc_hep as stc
from tests.models import card, counting, lognormal


def exact_limit(s, b, n, criterion="cls"):
    background = stats.poisson.cdf(n, b) if criterion == "cls" else 1
    return optimize.brentq(
        lambda mu: stats.poisson.cdf(n, b + mu * s) / background - 0.05, 0, 1e3 / s
    )


@pytest.mark.parametrize("statistic", ["qtilde", "q", "lep", "tevatron"])
def test_ties_count_into_the_tail(statistic):
    result = stc.hypotest(
        counting(4, 2, 2).build(), statistic=statistic, method=stc.Toys(1e5, seed=1)
    )
    assert result.clsb == pytest.approx(stats.poisson.cdf(2, 6), abs=3 * result.clsb_error)
    assert result.clb == pytest.approx(stats.poisson.cdf(2, 2), abs=3 * result.clb_error)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e7])
def test_the_limit_and_its_band_are_the_exact_sums(scale):
    result = stc.upper_limit(counting(scale, 6.5, 8).build(), method=stc.Toys(50_000, seed=1))
    counts = [8, *stats.poisson.ppf(result.quantiles, 6.5)]
    found = zip(
        (result.observed, *result.expected),
        (result.observed_error, *result.expected_error),
        strict=True,
    )
    for n, (limit, error) in zip(counts, found, strict=True):
        assert limit == pytest.approx(exact_limit(scale, 6.5, n), abs=3.5 * error)
        assert error < 0.05 * limit


def test_the_limits_errors_are_honest():
    model, exact = counting(4, 1.5, 2).build(), exact_limit(4, 1.5, 2)
    limits = [
        stc.upper_limit(model, method=stc.Toys(4000, seed=seed), quantiles=[0.5])
        for seed in range(30)
    ]
    pulls = np.array([(limit.observed - exact) / limit.observed_error for limit in limits])
    assert abs(pulls.mean()) < 0.55
    assert 0.65 < pulls.std() < 1.4


def test_hybrid_toys_integrate_over_the_prior():
    model = counting(10, 20, 33).add_control_region("c", 9, processes="b").build()
    result = stc.significance(model, method=stc.Toys(100_000, seed=1, kind="hybrid"))
    exact = stats.nbinom.sf(32, 10, 1 / (1 + 20 / 9))
    assert result.p_value == pytest.approx(exact, abs=3 * result.p_value_error)


def test_a_drawn_seed_is_reported_and_reproduces_the_run():
    first = stc.significance(lognormal(), method=stc.Toys(500))
    again = stc.significance(lognormal(), method=stc.Toys(500, seed=first.seed))
    assert np.array_equal(first.toys.values, again.toys.values)
    assert f"seed: {first.seed}" in str(first)


def test_an_empty_tail_gives_a_bound():
    with pytest.warns(stc.StcWarning, match="upper bound"):
        result = stc.significance(card("hard/five_sigma"), method=stc.Toys(1000, seed=1))
    assert result.is_bound
    assert result.p_value == pytest.approx(1 - 0.05**0.001)
    assert "< 0.00299" in str(result)
    excluded = stc.hypotest(card("hard/far_tail"), method=stc.Toys(1000, seed=1))
    assert excluded.bounds == ("cls", "clsb")
    assert excluded.cls > 0


def test_too_few_toys_give_no_limit():
    with pytest.raises(stc.CalculationError, match="too few toys"):
        stc.upper_limit(lognormal(), method=stc.Toys(10, seed=1))
    with pytest.raises(stc.CalculationError, match="too few toys"):
        stc.upper_limit(counting(30, 100, 50).build(), method=stc.Toys(2000, seed=1))
    with pytest.warns(stc.StcWarning, match="2.5% expected limit is missing"):
        assert stc.upper_limit(lognormal(), method=stc.Toys(300, seed=1)).expected[0] is None


def test_a_users_grid():
    model, toys = counting(4, 1.5, 2).build(), stc.Toys(20_000, seed=1)
    result = stc.upper_limit(model, method=toys, grid=np.linspace(0, 2, 21), criterion="clsb")
    assert result.observed == pytest.approx(
        exact_limit(4, 1.5, 2, "clsb"), abs=3 * result.observed_error
    )
    assert len(result.scan.mu) == 20
    with pytest.raises(stc.CalculationError, match="ends too early"):
        stc.upper_limit(model, method=toys, grid=[0.2, 0.5])
    with pytest.raises(stc.CalculationError, match="starts too late"):
        stc.upper_limit(model, method=toys, grid=[2, 3])


def test_own_statistics_see_the_same_toys_one_by_one_or_all_at_once():
    def ratio(data, mu):
        mu_hat, least = data.best_fit()
        return 2 * (data.profile(mu) - least) * (mu_hat < mu)

    toys = stc.Toys(2000, seed=1)
    built_in = stc.hypotest(lognormal(), method=toys)
    for statistic in (ratio, stc.Statistic(ratio, vectorized=True)):
        result = stc.hypotest(lognormal(), method=toys, statistic=statistic)
        assert result.toys.values == pytest.approx(built_in.toys.values, abs=1e-4)


def test_failed_toys_are_counted_and_widen_the_error():
    def flaky(data, mu):
        return np.where(data.counts[:, 0] == 120, np.nan, data.counts[:, 0])

    model, toys = counting(30, 100, 110).build(), stc.Toys(20_000, seed=1)
    with pytest.warns(stc.StcWarning, match="toys failed"):
        result = stc.significance(
            model, method=toys, statistic=stc.Statistic(flaky, vectorized=True)
        )
    assert result.toys.failed == pytest.approx(20_000 * stats.poisson.pmf(120, 100), abs=35)
    assert result.p_value_error > result.toys.failed / 20_000
    with pytest.raises(stc.CalculationError, match="NaN"):
        stc.significance(
            model, method=toys, statistic=lambda d, mu: 1 if d.counts[0] > 100 else np.nan
        )


def test_a_run_stops_at_the_requested_precision():
    result = stc.significance(card("hard/small_excess"), method=stc.Toys(seed=1, precision=0.03))
    assert 0.02 < result.p_value_error / result.p_value <= 0.03
    fixed = stc.significance(
        card("hard/small_excess"), method=stc.Toys(result.settings["toys"], seed=1)
    )
    assert fixed.p_value == result.p_value
    limit = stc.upper_limit(card("hard/few_events"), method=stc.Toys(seed=1, precision=0.01))
    assert limit.observed_error <= 0.01 * limit.observed
    with pytest.warns(stc.StcWarning, match="not reached"):
        stc.significance(lognormal(), method=stc.Toys(3000, seed=1, precision=0.001))


@pytest.mark.parametrize("kind", ["frequentist", "hybrid"])
def test_weighted_and_plain_toys_agree_at_three_sigma(kind):
    builder = counting([5, 12], [40, 15], [47, 33]).add_lognormal("x", 1.15, processes="b")
    model = (
        builder.add_normal("y", 0.4, processes="s")
        .add_control_region("c", 60, processes="b")
        .build()
    )
    plain = stc.significance(model, method=stc.Toys(200_000, seed=1, kind=kind))
    weighted = stc.significance(model, method=stc.Toys(20_000, seed=2, kind=kind, importance=True))
    assert 2.7 < plain.z < 3.4
    error = np.hypot(plain.p_value_error, weighted.p_value_error)
    assert weighted.p_value == pytest.approx(plain.p_value, abs=3 * error)
    assert weighted.p_value_error < plain.p_value_error
    assert weighted.toys.weights.mean() == pytest.approx(1, abs=0.05)


def test_weighted_errors_are_honest_and_small_samples_warn():
    model, exact = counting(50, 100, 160).build(), stats.poisson.sf(159, 100)
    runs = [
        stc.significance(model, method=stc.Toys(3000, seed=s, importance=True)) for s in range(30)
    ]
    pulls = np.array([(run.p_value - exact) / run.p_value_error for run in runs])
    assert abs(pulls.mean()) < 0.55
    assert 0.65 < pulls.std() < 1.4
    with pytest.warns(stc.StcWarning, match="effective sample"):
        stc.significance(model, method=stc.Toys(100, seed=1, importance=True))


def test_weighted_toys_reach_a_small_cls():
    result = stc.hypotest(
        counting(60, 100, 100).build(), method=stc.Toys(20_000, seed=1, importance=True)
    )
    exact = stats.poisson.cdf(100, 160) / stats.poisson.cdf(100, 100)
    assert result.cls == pytest.approx(exact, abs=3 * result.cls_error)


@pytest.mark.parametrize("row", range(6))
def test_combines_toy_cls(shared, row):
    recorded = json.loads((shared / "combine/more.json").read_text())["toy_cls"]["rows"][row]
    model = stc.read_datacard(shared / "combine" / recorded["card"], mass=recorded.get("mass", 125))
    toys = stc.Toys(1000 if "mass" in recorded else 30_000, seed=1)
    result = stc.hypotest(model, recorded["mu"], method=toys)
    assert result.cls == pytest.approx(
        recorded["cls"], abs=3 * np.hypot(recorded["error"], result.cls_error)
    )


def test_the_band_is_made_of_quantiles_of_cls_not_of_the_statistic():
    # Enumerating all (n, m), and taking the quantiles of CLs over the background, gives these.
    model = counting(1, 0.2, 12).add_control_region("c", 2, processes="b").build()
    result = stc.upper_limit(model, method=stc.Toys(50_000, seed=1))
    assert result.expected == pytest.approx((3.255, 3.430, 4.024, 4.969, 7.570), rel=0.025)


def test_bands_from_few_toys_are_in_order_and_never_negative():
    model = counting(1, 8, 8).add_control_region("c", 1, processes="b").build()
    for seed in range(8):
        for criterion in ("cls", "clsb"):
            toys = stc.Toys(1000, seed=seed, kind="hybrid")
            band = [
                x for x in stc.upper_limit(model, method=toys, criterion=criterion).expected if x
            ]
            assert band == sorted(band)
            assert band[0] > 0


def test_a_coarse_grid_gives_no_limit():
    with pytest.raises(stc.CalculationError, match="too far apart"):
        stc.upper_limit(lognormal(), method=stc.Toys(2000, seed=1), grid=[0.5, 10])


def test_toys_find_the_lower_minimum_of_a_one_sided_uncertainty():
    model = counting(30, 100, 160).add_lognormal("x", 1.2, down=1.2, processes="b").build()
    grid = np.linspace(-7, 7, 1401)
    background = np.array([model.expected({"mu": 0, "x": x})["main"][0] for x in grid])

    def by_brute_force(data, mu):
        n, measured = data.counts[0], data._fits.data.observables[0, data._member]
        prior = (grid - measured) ** 2 / 2
        null, best = (
            (prior - stats.poisson.logpmf(n, mean)).min()
            for mean in (background, np.maximum(background, n))
        )
        return data.profile_ratio(0.0) - 2 * (null - best)

    result = stc.significance(model, method=stc.Toys(1000, seed=1), statistic=by_brute_force)
    assert np.abs(result.toys.values).max() < 2e-3


def test_importance_sampling_with_an_empty_control_region():
    model = counting(5, 0.2, 8).add_control_region("c", 0, processes="b").build()
    n, m = np.mgrid[:60, :30]
    q0, control = stc.formulas.q0(n, m=m, tau=5), 8 / 1.2
    chances = stats.poisson.pmf(n, 0.2 * control) * stats.poisson.pmf(m, control)
    result = stc.significance(model, method=stc.Toys(100_000, seed=1, importance=True))
    exact = chances[q0 >= q0[8, 0] - 1e-9].sum()
    assert result.p_value == pytest.approx(exact, abs=3 * result.p_value_error)
