"""Integrated likelihoods against scipy.integrate."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import stc_hep as stc
from stc_hep.model.engine import Dataset

LOGNORMAL = stats.lognorm(math.log(1.3))
FACTORS = {
    "gamma": (lambda b, **at: b.add_control_region("x", 9, **at), stats.gamma(10, scale=1 / 9)),
    "empty": (lambda b, **at: b.add_control_region("x", 0, **at), stats.expon()),
    "lognormal": (lambda b, **at: b.add_lognormal("x", 1.3, **at), LOGNORMAL),
    "normal": (lambda b, **at: b.add_normal("x", 0.4, **at), stats.truncnorm(-2.5, 7, 1, 0.4)),
    "own": (
        lambda b, **at: b.add_distribution("x", stats.uniform(0.5, 1), **at),
        stats.uniform(0.5, 1),
    ),
}


def builder(s, b, n):
    return stc.ModelBuilder().add_signal("sig", s).add_background("bkg", b).add_data(n)


def averaged(means, n, prior):
    """The NLL relative to the saturated model, for the means as a function of the factor."""

    def integrand(x):
        return math.exp(-np.sum(special.kl_div(n, means(x)))) * prior.pdf(x)

    ends = prior.ppf(1e-13), prior.isf(1e-13)
    points = prior.ppf([0.01, 0.3, 0.5, 0.7, 0.99])
    return -math.log(integrate.quad(integrand, *ends, points=points, epsabs=0, limit=300)[0])


@pytest.mark.parametrize("kind", FACTORS)
@pytest.mark.parametrize(
    ("s", "b", "n"),
    [([30], [100], [130]), ([3], [0.5], [0]), ([7, 25, 4], [70, 7, 6], [76, 41.5, 9])],
)
def test_signal_uncertainty(kind, s, b, n):
    add, prior = FACTORS[kind]
    model = stc.marginalize(add(builder(s, b, n), processes="sig").build(), "x")
    for mu in (0, 0.4, 2.5):
        exact = averaged(lambda x, mu=mu: mu * x * np.array(s) + b, n, prior)
        assert model.nll({"mu": mu}) == pytest.approx(exact, abs=2e-5 if kind == "own" else 1e-6)


@pytest.mark.parametrize("b", [1e2, 1e5, 1e9])
def test_data_that_confine_the_nuisance_far_more_than_its_prior(b):
    n = 1.4 * b
    model = builder(1, b, n).add_control_region("x", 25, processes="bkg").build()
    exact = (
        special.xlogy(n, n) - n - special.gammaln(n + 1) - stats.nbinom.logpmf(n, 26, 25 / (25 + b))
    )
    assert stc.marginalize(model, "x", analytic=False).nll({"mu": 0}) == pytest.approx(
        exact, abs=2e-5
    )


@given(st.integers(0, 300), st.integers(0, 200), st.floats(0.1, 200), st.floats(0, 5))
def test_closed_form_equals_quadrature(n, events, b, mu):
    model = builder(20, b, n).add_control_region("x", events, processes="sig").build()
    theta, results = np.array([[mu]]), []
    for analytic in (True, False):
        likelihood = stc.marginalize(model, "x", analytic=analytic)._likelihood
        assert (likelihood._gamma is not None) == analytic
        results.append(np.concatenate(likelihood.evaluate(theta, likelihood.data), axis=None))
    assert results[0] == pytest.approx(results[1], rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("kind", ["gamma", "lognormal"])
def test_one_factor_for_each_bin(kind):
    s, b, n = [7, 13, 25, 22, 11, 4], [7, 6, 7, 5, 6, 3], [16, 20, 24, 38, 18, 4]
    add, prior = FACTORS[kind]
    model = stc.marginalize(add(builder(s, b, n), processes="sig", per_bin=True).build(), "x_*")
    exact = sum(averaged(lambda x, j=j: 1.2 * x * s[j] + b[j], n[j], prior) for j in range(6))
    assert model.nll({"mu": 1.2}) == pytest.approx(exact, abs=1e-6)


def test_two_parameters_on_the_same_bin():
    made = builder(300, 1000, 1250).add_lognormal("x", 1.3, processes="sig")
    model = stc.marginalize(made.add_lognormal("y", 1.2, processes="bkg").build(), ["x", "y"])
    x, y = np.meshgrid(*[np.linspace(-7, 7, 1001)] * 2)
    density = np.exp(-special.kl_div(1250, 300 * 1.3**x + 1000 * 1.2**y) - (x**2 + y**2) / 2)
    exact = integrate.trapezoid(integrate.trapezoid(density, x[0]), x[0]) / (2 * math.pi)
    assert model.nll() == pytest.approx(-math.log(exact), abs=1e-6)


def mixed_model():
    signal = stc.Template(np.array([5.0, 9]), np.array([1.0, 2]))
    made = builder(signal, stc.Template(np.array([20.0, 8]), np.array([4.0, 3])), [27, 14])
    made.add_shape("jes", process="sig", up=[4, 11], down=[6, 8]).add_mc_stats(channels="main")
    made.add_background("bkg", 40, channel="side").add_data(44, channel="side")
    made.add_signal("sig", 4, channel="side").add_lognormal("norm", 1.2, processes="bkg")
    return made.add_control_region("eff", 16, processes="sig", channels="side").build()


@pytest.mark.parametrize("names", ["eff", "jes", ["jes", "eff"], ["jes", "norm"], "prop_*"])
def test_gradient_among_profiled_parameters(names):
    likelihood = stc.marginalize(mixed_model(), names)._likelihood
    theta = likelihood.start[:, None] + np.array([0.2, 0.5])
    data = Dataset(likelihood.data.counts + np.array([0, 3]), likelihood.data.repeat(2).observables)
    steps = 1e-5 * np.eye(len(theta))[..., None]
    slopes = [
        (likelihood.nll(theta + h, data) - likelihood.nll(theta - h, data)) / 2e-5 for h in steps
    ]
    assert likelihood.evaluate(theta, data)[1] == pytest.approx(np.array(slopes), abs=1e-6)


def test_other_terms_are_kept():
    model, values = mixed_model(), {"mu": 0.7, "norm": 0.4, "eff": 12}
    density = integrate.quad(
        lambda x: math.exp(-model.nll({**values, "jes": x})), -4, 4, points=[-1, 1]
    )[0] / (math.sqrt(2 * math.pi) * math.erf(4 / math.sqrt(2)))
    marginal = pickle.loads(pickle.dumps(stc.marginalize(model, "jes")))
    assert marginal.nll(values) == pytest.approx(-math.log(density), abs=1e-5)
    assert marginal.freeze({"norm": 0.4}).nll({"mu": 0.7, "eff": 12}) == marginal.nll(values)
    assert marginal.digest != model.digest
    assert "jes integrated out" in str(marginal)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("mu", "parameter of interest"),
        ("free", "no prior"),
        ("a", "frozen"),
        ("nothing", "nothing"),
        ([], "at least one"),
        (list("bcde"), "at most 3"),
    ],
)
def test_refusals(names, message):
    made = builder(3, 10, 12).add_factor("free", processes="bkg")
    for name in "abcde":
        made.add_lognormal(name, 1.1)
    with pytest.raises(stc.InputError, match=message):
        stc.marginalize(made.build().freeze("a"), names)


@pytest.mark.parametrize("kind", ["gamma", "lognormal"])
def test_toys_equal_the_exact_sum(kind):
    add, prior = FACTORS[kind]
    model = stc.marginalize(add(builder(30, 100, 104), processes="sig").build(), "x")
    test = stc.hypotest(model, 1.0, method=stc.Toys(20_000, seed=1))
    exact = prior.expect(lambda x: stats.poisson.cdf(104, 100 + 30 * x))
    assert test.clsb == pytest.approx(exact, abs=3 * test.clsb_error)
    assert test.clb == pytest.approx(stats.poisson.cdf(104, 100), abs=3 * test.clb_error)
    assert test.toys.fallbacks == test.background_toys.fallbacks == 0


def test_fit_and_asymptotics():
    made = builder(30, 100, 130).add_lognormal("x", 1.3, processes="sig")
    model = stc.marginalize(made.build(), "x")

    def nll(mu, n=130):
        return averaged(lambda x: 100 + 30 * mu * x, n, LOGNORMAL)

    best = optimize.minimize_scalar(nll, bounds=(0, 3), options={"xatol": 1e-6})
    assert stc.fit(model).mu_hat == pytest.approx(best.x, abs=2e-3)
    assert stc.significance(model).statistic == pytest.approx(2 * (nll(0) - best.fun), abs=1e-4)
    limit = stc.upper_limit(model).expected[2]
    assert 2 * nll(limit, 100) == pytest.approx(stats.norm.isf(0.025) ** 2, rel=1e-3)


@pytest.mark.parametrize("kind", ["frequentist", "hybrid"])
def test_toy_datasets_redraw_only_the_profiled_observables(kind):
    model = stc.marginalize(mixed_model(), "eff")
    (toy,) = stc.toy_datasets(model, 1, mu=1.0, seed=1, kind=kind)
    moved = toy._model._spec.observables
    assert ("norm" in moved, "eff" in moved) == (kind == "frequentist", False)
    assert stc.upper_limit(toy).observed > stc.fit(toy).mu_hat


@pytest.mark.parametrize("n", [12, 1, 0])
def test_a_prior_that_reaches_negative_yields(n):
    """As in a fit, events are impossible there, and an empty bin costs 20 per event below zero."""
    made = builder(6, 4, n)
    made.add_factor("k", bounds=(-1, 3), constraint=stc.Gaussian(1, 0.5), processes="bkg")
    model = stc.marginalize(made.build(), "k")
    k = np.linspace(-1, 3, 200_001)

    def exact(mu):
        mean = 6 * mu + 4 * k
        probability = np.where(
            mean < 0, (n == 0) * np.exp(-20 * abs(mean)), stats.poisson.pmf(n, mean)
        )
        return -math.log(integrate.trapezoid(probability * stats.norm.pdf(k, 1, 0.5), k))

    for mu in (0.1, 0.5, 2):
        rise = model.nll({"mu": mu}) - model.nll({"mu": 0})
        assert rise == pytest.approx(exact(mu) - exact(0), abs=1e-4)
    if n == 12:
        assert stc.significance(model).z == pytest.approx(2.3669, abs=1e-4)


@given(
    st.sampled_from([1e2, 1e4, 1e6]),
    st.floats(1.02, 1.3),
    st.floats(0.9, 1.3),
    st.floats(0.95, 1.4),
)
def test_a_one_sided_systematic_gives_two_peaks(size, up, down, excess):
    made = builder(0.03 * size, size, round(excess * size))
    full = made.add_lognormal("x", up, down=down, processes="bkg").build()
    likelihood, x = full._likelihood, np.linspace(-7, 7, 100_001)
    data = likelihood.data.repeat(len(x))
    model, strengths = stc.marginalize(full, "x"), (0, 1, 3)
    exact = [
        -special.logsumexp(-likelihood.nll(np.array([mu + 0 * x, x]), data)) for mu in strengths
    ]
    found = [model.nll({"mu": mu}) for mu in strengths]
    assert np.diff(found) == pytest.approx(np.diff(exact), rel=1e-3, abs=3e-3)
