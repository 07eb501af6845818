"""Bayesian limits and intervals against closed forms and direct integration."""

import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import stc_hep as stc
from tests.bumps import with_choices
from tests.models import counting
from tests.reference import ANALYSIS

GRID = np.linspace(-7, 7, 141)
GAUSS = np.exp(-(GRID**2) / 2)


def direct(n, signal, background, weights, cl=0.95, top=math.inf):
    """The flat-prior limit of one bin, from a grid of nuisance values with their prior weights."""
    s, b, w = (array.ravel() for array in np.broadcast_arrays(signal, background, weights))

    def below(mu):
        return w / s @ (special.gammaincc(n + 1, b) - special.gammaincc(n + 1, b + mu * s))

    return optimize.brentq(lambda mu: below(mu) / below(top) - cl, 0, 1e6)


def limit(model, cl=0.95, n=6000, **settings):
    return stc.upper_limit(model, cl, method=stc.Bayesian(n, **{"seed": 1, "toys": 0} | settings))


def assert_agrees(result, value, precision=0.01):
    assert result.posterior.converged
    assert abs(result.observed - value) < 3 * result.observed_error < 3 * precision * value


def builder(n=6, s=2.5, b=6.2):
    return stc.ModelBuilder().add_signal("s", s).add_background("b", b).add_data(n)


def efficiency(sigma):
    gaussian = stc.Gaussian(1, sigma)
    return builder().add_factor("e", constraint=gaussian, bounds=(0, 9), processes="s").build()


def test_the_textbook_limits():
    empty = limit(stc.ModelBuilder().add_signal("s", 1).add_data(0).build())
    assert empty.observed == pytest.approx(math.log(20), rel=1e-5)
    assert (empty.seed, empty.posterior.chains, empty.warnings) == (None, 0, ())
    assert empty.posterior.density == pytest.approx(np.exp(-empty.posterior.mu), abs=1e-3)
    assert round(limit(counting(1, 3, 3).build(), 0.9).observed, 2) == 4.36


@pytest.mark.parametrize("signal", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("prior", "power"),
    [("flat", 0), ("1/sqrt(mu)", -0.5), ("1/@0", -1), (lambda mu: math.pow(mu, 2), 2)],
)
def test_power_priors_give_gamma_posteriors(prior, power, signal):
    model = stc.ModelBuilder().add_signal("s", signal).add_data(4).build()
    found = limit(model, prior=prior).observed
    assert found * signal == pytest.approx(stats.gamma.ppf(0.95, 5 + power), rel=1e-5)


def test_the_band_without_nuisances_is_that_of_the_poisson_counts():
    result = stc.upper_limit(counting(1, 4.2, 9).build(), method=stc.Bayesian(seed=1), blind=True)
    counts = stats.poisson.ppf(result.quantiles, 4.2)
    assert result.observed is None
    assert result.expected == pytest.approx([direct(n, 1, 4.2, 1) for n in counts], rel=1e-4)


def test_the_band_with_a_nuisance():
    """The limit of every count and measured value, weighted with its probability."""
    measured, mu, b = np.linspace(-4, 4, 161), np.linspace(0, 20, 201), 6.2 * 1.3 ** GRID[:, None]
    priors, limits, weights = stats.norm.pdf(GRID, measured[:, None]), [], []
    for n in range(22):
        sums = priors @ (special.gammaincc(n + 1, b) - special.gammaincc(n + 1, b + 2.5 * mu))
        limits += [np.interp(0.95 * row[-1], row, mu) for row in sums]
        weights += [*stats.poisson.pmf(n, 6.2) * stats.norm.pdf(measured)]
    model = builder().add_lognormal("norm", 1.3, processes="b").build()
    result = stc.upper_limit(model, method=stc.Bayesian(6000, toys=400, seed=1), blind=True)
    wanted = np.quantile(limits, result.quantiles, weights=weights, method="inverted_cdf")
    assert np.all(np.abs(result.expected - wanted) < 3 * np.array(result.expected_error))
    assert np.all(result.expected_error < 0.05 * wanted)


def test_two_nuisances_agree_with_direct_integration_within_the_errors():
    model = stc.read_datacard(ANALYSIS / "counting.txt")
    exact = direct(6, 2.5 * 1.15 ** GRID[:, None], 6.2 * 1.3**GRID, GAUSS[:, None] * GAUSS)
    results = [limit(model, n=3000, seed=seed) for seed in range(3)]
    pulls = np.array([(result.observed - exact) / result.observed_error for result in results])
    assert 0.005 < stats.chi2.sf(pulls @ pulls, len(pulls)) < 0.995
    assert limit(model, n=3000, seed=0).observed == results[0].observed


def test_a_large_uncertainty_on_a_well_measured_signal():
    """The posterior is log-normal, and the flat prior moves it up by its variance."""
    model = builder(10**6, 10**4, 1e-3).add_lognormal("e", 2, processes="s").build()
    width = math.log(2)
    assert_agrees(limit(model), 100 * math.exp(width**2 + stats.norm.ppf(0.95) * width))


def test_an_empty_control_region():
    model = builder(2, 1, 0.5).add_factor("k", constraint=stc.Poisson(0, 1), processes="b").build()
    k = np.linspace(0.005, 30, 3000, endpoint=False)
    assert_agrees(limit(model), direct(2, 1, 0.5 * k, np.exp(-k)))


def test_both_peaks_of_a_one_sided_nuisance():
    """The control bin fixes t to about +-1.7, and the two signs give different limits."""
    model = stc.ModelBuilder().add_signal("s", [10, 0]).add_data([25, 40])
    model = model.add_background("b", [20, 0]).add_background("c", [0, 10])
    model = model.add_parameter(stc.Parameter("t", 0.1, -7, 7, stc.Gaussian(0, 1)))
    model = model.add_formula("fc", "1+t*t", ["t"], processes="c")
    model = model.add_formula("fb", "exp(0.2*t)", ["t"], processes="b").build()
    weights = GAUSS * stats.poisson.pmf(40, 10 * (1 + GRID**2))
    assert_agrees(limit(model, n=20_000), direct(25, 10, 20 * np.exp(0.2 * GRID), weights))


def test_a_custom_model_without_a_sampler_has_no_band():
    def nll(values, counts):
        on, off = 30 * values["mu"] + values["b"], values["b"] / 4
        return on - counts[:, 0] * np.log(on) + off - counts[:, 1] * np.log(off)

    parameters = [stc.Parameter("mu", 1, 0), stc.Parameter("b", 99, 1e-6), stc.Parameter("idle")]
    model = stc.CustomModel(nll=nll, parameters=parameters, data=[130, 25], vectorized=True)
    result, b = limit(model, toys=None), np.linspace(1, 300, 600)
    assert_agrees(result, direct(130, 30, b, stats.poisson.pmf(25, b / 4)))
    assert result.expected == ()
    assert "no expected limits" in result.warnings[0]


def test_intervals():
    model, gamma = stc.ModelBuilder().add_signal("s", 1).add_data(4).build(), stats.gamma(5)
    central = stc.credible_interval(model, 0.68, kind="central")
    assert central.interval == pytest.approx(gamma.interval(0.68), rel=1e-5)
    low, high = stc.credible_interval(model, 0.68).interval
    assert gamma.cdf(high) - gamma.cdf(low) == pytest.approx(0.68, rel=1e-5)
    assert gamma.pdf(low) == pytest.approx(gamma.pdf(high), rel=2e-3)
    assert stc.credible_interval(counting(1, 3, 0).build()).interval == pytest.approx(
        (0, 2.302585), 1e-5
    )


def test_an_interval_over_two_peaks_says_so():
    model = builder(110, 10, 50).add_formula("f", "mu", ["mu"], processes="s").build()
    result = stc.credible_interval(model, method=stc.Bayesian(bounds=(-math.inf, math.inf)))
    assert result.interval[0] == pytest.approx(-result.interval[1], rel=2e-3)
    assert "several peaks" in result.warnings[0]


def test_an_interval_that_may_be_negative():
    model = builder(9900, 100, 10**4).add_normal("norm", 0.01, processes="b").build()
    method = stc.Bayesian(6000, bounds=(-math.inf, math.inf), seed=1)
    result = stc.credible_interval(model, 0.9, method=method)
    posterior = stats.norm(-0.99, math.sqrt(1.9901))
    assert result.interval == pytest.approx(posterior.interval(0.9), abs=0.03)
    assert result.posterior.density == pytest.approx(posterior.pdf(result.posterior.mu), abs=0.003)


@pytest.mark.parametrize(
    ("model", "prior"),
    [
        (efficiency(0.3), "flat"),
        (builder().build(), "1/mu"),
        (builder().add_formula("f", "1/(1+mu)", ["mu"], processes="s").build(), "flat"),
    ],
)
def test_an_improper_posterior_is_an_error(model, prior):
    with pytest.raises(stc.CalculationError, match="improper"):
        limit(model, prior=prior)


def test_a_faint_endless_tail_is_a_warning():
    assert "Strictly, the posterior is improper" in limit(efficiency(0.15)).warnings[0]


def test_a_range_that_cuts_the_posterior_is_a_warning():
    e = (np.arange(3000) + 0.5) / 1000
    result = limit(efficiency(0.3), bounds=(0, 20))
    assert_agrees(result, direct(6, 2.5 * e, 6.2, stats.norm.pdf(e, 1, 0.3), top=20))
    assert "depends on the upper end" in result.warnings[0]
    step = limit(builder().build(), prior="mu < 2")
    assert step.observed == pytest.approx(direct(6, 2.5, 6.2, 1, top=2), rel=1e-5)
    assert "mu = 2," in step.warnings[0]
    assert "depends on the upper end" in limit(builder().build(), prior="exp(3*mu)").warnings[0]
    assert limit(builder().build(), bounds=(0, 20)).warnings == ()


def test_chains_that_disagree_say_so():
    """Only the product of the two factors is measured, so the chains drift apart along it."""
    model = stc.ModelBuilder().add_signal("s", [5, 0]).add_background("b", [20, 30])
    model = model.add_factor("a", processes="b").add_factor("c", processes="b")
    with pytest.raises(stc.CalculationError, match=r"not converged.* improper in a, c"):
        limit(model.add_data([22, 30]).build(), n=3000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: limit(with_choices(1)), "discrete choice index0"),
        (lambda: limit(builder().build(), prior="mu - 1"), "not negative"),
        (lambda: limit(builder().build(), prior="0"), "0 everywhere"),
        (lambda: limit(builder().build(), prior="jeffreys"), "'flat' or a formula"),
        (lambda: limit(builder().build(), prior=lambda: 1), "one value of mu"),
        (lambda: stc.Bayesian(bounds=(2, 1)), "must rise"),
        (lambda: stc.Bayesian(toys=-1), "whole number"),
        (lambda: stc.upper_limit(builder().build(), method=stc.Bayesian(), grid=[1, 2]), "grid"),
        (lambda: stc.significance(builder().build(), method=stc.Bayesian()), "method"),
    ],
)
def test_wrong_requests(call, message):
    with pytest.raises(stc.InputError, match=message):
        call()


def test_results_are_saved_and_drawn(tmp_path):
    model = counting(1, 3, 9).build()
    for result in (limit(model, toys=100), limit(model), stc.credible_interval(model)):
        stc.save_result(result, tmp_path / "result.json")
        loaded = stc.load_result(tmp_path / "result.json")
        assert str(loaded) == str(result)
        assert np.array_equal(loaded.posterior.density, result.posterior.density)
    assert stc.plot.limit_scan(limit(model)).axes[0].get_ylabel().startswith("Posterior")
    with pytest.raises(stc.InputError, match="has a posterior"):
        stc.plot.posterior(stc.upper_limit(model))
