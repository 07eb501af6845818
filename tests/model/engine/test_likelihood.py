from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import stc_hep as stc
from stc_hep.model.engine import polynomial_coefficients
from stc_hep.model.spec import DoubleFermi, Gamma, SplitGaussian, draw_poisson
from tests.models import counting, everything

FLAVOURS = [{}, {"log": True}, {"mc_stats": 0}, {"mc_stats": 20}, {"convention": "histfactory"}]


def random_point(likelihood, rng):
    theta = likelihood.start + rng.normal(0, 0.8, len(likelihood.start))
    return np.clip(theta, np.maximum(likelihood.low, -4) + 0.2, likelihood.high - 0.2)[:, None]


def test_nll_is_poisson_terms_plus_constraints():
    builder = counting([3, 1], [10, 20], [12, 0]).add_lognormal("x", 1.2, processes="b")
    model = builder.add_control_region("c", 7, processes="s").build()

    def by_hand(mu, x, c):
        means = mu * c / 7 * np.array([3, 1]) + 1.2**x * np.array([10, 20])
        return x**2 / 2 - stats.poisson.logpmf([12, 0], means).sum() - stats.poisson.logpmf(7, c)

    difference = model.nll({"mu": 2, "x": -0.7, "c": 5}) - model.nll()
    assert difference == pytest.approx(by_hand(2, -0.7, 5) - by_hand(1, 0, 7))


def test_yields_of_a_trillion_keep_their_precision():
    n, mean = Decimal(10**12), Decimal(10**12 + 1000)
    exact = float(mean - n + n * (n / mean).ln())
    assert counting(1000, 1e12, 1e12).build().nll() == pytest.approx(exact, rel=1e-5)


@given(st.integers(0, 10**6), st.sampled_from(FLAVOURS))
def test_gradient_equals_differences(seed, flavour):
    likelihood = everything(seed, **flavour)._likelihood
    theta = random_point(likelihood, np.random.default_rng(seed))
    steps, data = 1e-6 * np.eye(len(theta)), likelihood.data.repeat(len(theta))
    value, gradient = likelihood.evaluate(theta, likelihood.data)
    if value[0] < 1e4:
        rise = likelihood.nll(theta + steps, data) - likelihood.nll(theta - steps, data)
        assert gradient[:, 0] == pytest.approx(rise / 2e-6, rel=1e-4, abs=1e-4)


@given(st.integers(0, 10**6), st.sampled_from(FLAVOURS))
def test_the_cells_add_up_to_the_bins(seed, flavour):
    model = everything(seed, **flavour)
    theta = random_point(model._likelihood, np.random.default_rng(seed))
    sums = np.bincount(model._expectation.layout.cell_bin, model._expectation.cells(theta)[:, 0])
    assert np.maximum(sums, 0) == pytest.approx(model._likelihood.expected(theta)[:, 0], abs=1e-8)


def sparse_bins(seed):
    """Bins with a few weighted MC events each: poles, floors and empty data all occur."""
    rng = np.random.default_rng(seed)
    builder = stc.ModelBuilder().add_signal("s", stc.Template([0.5] * 4, [0.02] * 4))
    for name in "abc":
        weights = rng.uniform(0.1, 2, 4)
        events = rng.integers(1, 5, 4)
        builder.add_background(
            name, stc.Template(weights * rng.choice([0.3, 1], 4) * events, weights**2 * events)
        )
    return builder.add_lognormal("x", 1.3).add_mc_stats(rng.choice([0, 3, 50])).build()._likelihood


@given(st.integers(0, 10**6))
def test_inner_parameters_are_at_the_minimum_that_a_general_minimiser_finds(seed):
    likelihood, rng = sparse_bins(seed), np.random.default_rng(seed)
    data = likelihood.draw(likelihood.start, 1, rng, "frequentist")
    data.counts[rng.integers(4)] = 0
    data.counts[rng.integers(4)] = rng.integers(40)
    outer, low, high = np.array([[0.7], [0.3]]), likelihood.low[2:, None], likelihood.high[2:, None]
    found = likelihood.profile(outer, data, low, high)

    def full(inner):
        value, gradient = likelihood.evaluate(np.concatenate([outer, inner[:, None]]), data)
        return value[0], gradient[2:, 0]

    assert ((low <= found.inner) & (found.inner <= high)).all()
    assert found.nll[0] == pytest.approx(full(found.inner[:, 0])[0])
    for start in (likelihood.start[2:], found.inner[:, 0]):
        general = optimize.minimize(full, start, jac=True, bounds=np.hstack([low, high]))
        assert found.nll[0] <= general.fun + 1e-7
    moved = [
        likelihood.profile(outer + step, data.repeat(2), low, high).nll
        for step in (1e-5 * np.eye(2), -1e-5 * np.eye(2))
    ]
    assert found.gradient[:, 0] == pytest.approx((moved[0] - moved[1]) / 2e-5, abs=2e-3)


def test_a_histfactory_normalisation_that_dips_below_zero_follows_its_polynomial():
    builder = (
        stc.ModelBuilder(convention="histfactory").add_signal("s", 1000).add_background("b", 1)
    )
    model = builder.add_lognormal("x", 60, down=0.01, processes="b").build()
    polynomial = np.polynomial.Polynomial(
        polynomial_coefficients(np.array([0.01]), np.array([60]))[0]
    )
    assert polynomial(np.linspace(-1, 1)).min() < 0
    for x, factor in ((-0.31, polynomial(-0.31)), (1, 60), (-2, 1e-4)):
        assert model.expected({"x": x})["main"][0] - 1000 == pytest.approx(factor, rel=1e-5)


@pytest.mark.parametrize("mean", [0.0, 1e-9, 0.3, 4.0, 170.0, 999.0, 5000.0])
def test_tabulated_counts_are_poisson(mean):
    means = np.broadcast_to([[2.0], [mean]], (2, 200_000))
    counts = draw_poisson(means, np.random.default_rng(1))[1]
    values, seen = np.unique(counts, return_counts=True)
    assert np.abs(np.cumsum(seen) / len(counts) - stats.poisson.cdf(values, mean)).max() < 0.004
    assert counts.var() == pytest.approx(mean, rel=0.02, abs=1e-6)


@pytest.mark.parametrize(
    ("constraint", "low", "high"),
    [
        (stc.Gaussian(1.0, 0.3), -1, 3),
        (stc.Poisson(4.0, 2.0), 0, 15),
        (Gamma(0.3), 0, 5),
        (SplitGaussian(1.0, 0.1, 0.4), 0, 4),
        (DoubleFermi(4.0), -6, 6),
    ],
)
def test_priors_are_drawn_from_the_constraints_own_density(constraint, low, high):
    observed, grid = np.array([constraint.observed]), np.linspace(low, high, 4001)[1:]
    drawn = constraint.draw_value(np.full(50_000, observed[0]), np.random.default_rng(1))
    nll = constraint.nll(grid, observed)
    cdf = np.cumsum(np.exp(-nll))
    assert stats.kstest(drawn, lambda x: np.interp(x, grid, cdf / cdf[-1])).pvalue > 0.001
    slopes = np.gradient(nll, grid)[400:-1]
    assert constraint.derivative(grid, observed)[400:-1] == pytest.approx(
        slopes, rel=1e-3, abs=0.03
    )


def test_toys_respect_windows_and_frozen_parameters():
    builder = counting(1, 10).add_normal("x", 0.8).add_lognormal("y", 1.1)
    likelihood = builder.build().freeze("y")._likelihood
    drawn = likelihood.draw(likelihood.start, 20_000, np.random.default_rng(1), "frequentist")
    rows = {likelihood.names[at]: row for at, row, _ in likelihood.constrained()}
    assert stats.kstest(drawn.observables[rows["x"]], stats.truncnorm(-1.25, 7).cdf).pvalue > 0.001
    assert not drawn.observables[rows["y"]].any()


def test_tabulated_counts_are_the_quantiles_of_the_poisson_distribution():
    means = np.array([[0.0], [1e-9], [0.3], [7.0], [140.5], [1000.0]])
    counts = draw_poisson(np.repeat(means, 20_000, axis=1), np.random.default_rng(1))
    uniform = np.random.default_rng(1).random(counts.shape)
    assert np.array_equal(counts, stats.poisson.ppf(uniform, means))
