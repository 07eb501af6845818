"""Every shape against SciPy's quadrature, and its gradient against differences."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import stc_hep as stc
from stc_hep import shapes

EDGES = np.array([1.0, 1.5, 2.7, 3.0, 3.2, 5.0])
POINTS = np.array([1.1, 2.0, 2.9, 3.05, 3.6, 4.9])


def tail(t, alpha, n):
    if t < alpha:
        return math.exp(-(t**2) / 2)
    return (n / alpha) ** n * math.exp(-(alpha**2) / 2) * (n / alpha - alpha + t) ** -n


def normal(x, mean, sigma):
    return stats.norm.pdf(x, mean, sigma) / np.ptp(stats.norm.cdf([1, 5], mean, sigma))


# Each has the parameters a and b, which lie near 1.
CASES = {
    "gaussian": (lambda: shapes.gaussian("3*a", "b/2"), lambda x, a, b: normal(x, 3 * a, b / 2)),
    "far gaussian": (
        lambda: shapes.gaussian("-12*a", "b"),
        lambda x, a, b: math.exp(((1 + 12 * a) ** 2 - (x + 12 * a) ** 2) / (2 * b * b)),
    ),
    "lognormal": (
        lambda: shapes.gaussian("a", "b/5", x="log(x)"),
        lambda x, a, b: stats.norm.pdf(math.log(x), a, b / 5),
    ),
    "bifurcated": (
        lambda: shapes.bifurcated_gaussian("3*a", "b", 0.4),
        lambda x, a, b: math.exp(-(((x - 3 * a) / (b if x < 3 * a else 0.4)) ** 2) / 2),
    ),
    "left tail": (
        lambda: shapes.crystal_ball(3, "a/2", "b", "a"),
        lambda x, a, b: tail((3 - x) / (a / 2), b, a),
    ),
    "right tail": (
        lambda: shapes.crystal_ball("3*a", 0.5, "-b", 4),
        lambda x, a, b: tail((x - 3 * a) / 0.5, b, 4),
    ),
    "two tails": (
        lambda: shapes.double_crystal_ball("3*a", "b/3", "a", 2, 1.5, "3*b"),
        lambda x, a, b: tail(abs(x - 3 * a) * 3 / b, *((a, 2) if x < 3 * a else (1.5, 3 * b))),
    ),
    "breit-wigner": (
        lambda: shapes.breit_wigner("3*a", "b"),
        lambda x, a, b: stats.cauchy.pdf(x, 3 * a, b / 2),
    ),
    "voigtian": (
        lambda: shapes.voigtian("3*a", "b/2", "a/4"),
        lambda x, a, b: special.voigt_profile(x - 3 * a, a / 4, b / 4),
    ),
    "landau": (
        lambda: shapes.landau("2*a", "b/2"),
        lambda x, a, b: stats.landau.pdf((x - 2 * a) * 2 / b, math.log(math.pi / 2), math.pi / 2),
    ),
    "exponential": (lambda: shapes.exponential("a-b"), lambda x, a, b: math.exp((a - b) * x)),
    "power law": (lambda: shapes.power_law("-a*b"), lambda x, a, b: x ** (-a * b)),
    "polynomial": (lambda: shapes.polynomial(["a", "b"]), lambda x, a, b: 1 + a * x + b * x * x),
    "chebychev": (
        lambda: shapes.chebychev(["a/3", "b/4", 0.1]),
        lambda x, a, b: np.polynomial.chebyshev.chebval((x - 3) / 2, [1, a / 3, b / 4, 0.1]),
    ),
    "bernstein": (
        lambda: shapes.bernstein(["a", 0.1, "2*b"]),
        lambda x, a, b: stats.binom.pmf(range(4), 3, (x - 1) / 4) @ [1, a, 0.1, 2 * b],
    ),
    "steps": (
        lambda: shapes.steps([1, 2.5, 3, 5], [1, "a", "b"]),
        lambda x, a, b: 1 / 1.5 if x < 2.5 else 2 * a if x < 3 else b / 2,
    ),
    "formula": (
        lambda: shapes.formula("(1 - x/7)^(5*a) / x^b"),
        lambda x, a, b: (1 - x / 7) ** (5 * a) / x**b,
    ),
    "python": (
        lambda: shapes.formula(lambda x, p, q: 2 + p * np.sin(q * x), p="a", q="b"),
        lambda x, a, b: 2 + a * math.sin(b * x),
    ),
    "mixture": (
        lambda: shapes.mixture([shapes.gaussian(3, "b"), shapes.gaussian(2, 1)], ["a/2"]),
        lambda x, a, b: a / 2 * normal(x, 3, b) + (1 - a / 2) * normal(x, 2, 1),
    ),
    "product": (
        lambda: shapes.product([shapes.histogram(([1, 3], [1, 2.5, 5])), shapes.power_law("a*b")]),
        lambda x, a, b: (1 / 1.5 if x < 2.5 else 3 / 2.5) * x ** (a * b),
    ),
    "convolution": (
        lambda: shapes.convolution(shapes.gaussian("3*a", 0.6), shapes.gaussian(0, "b/5")),
        lambda x, a, b: normal(x, 3 * a, math.hypot(0.6, b / 5)),
    ),
    "spline": (
        lambda: shapes.gaussian(shapes.spline("a", {0: 1, 1: 3, 2: 4}, cubic=False), "b"),
        lambda x, a, b: normal(x, np.interp(a, [0, 1, 2], [1, 3, 4]), b),
    ),
}


def model_of(shape, *, unbinned):
    builder = stc.ModelBuilder().add_signal("s", shape, rate=6)
    builder.add_parameter(stc.Parameter("a", 1)).add_parameter(stc.Parameter("b", 1))
    if unbinned:
        return builder.add_events(POINTS, range=(1, 5)).build()
    return builder.add_data(([1, 0, 2, 3, 1], EDGES)).build()


def integrals(function, a, b):
    def over(low, high):
        kinks = [x for x in (2.5, 3 * a) if low < x < high]
        return integrate.quad(function, low, high, (a, b), points=kinks, epsabs=0, epsrel=1e-9)[0]

    return np.array([over(*ends) for ends in itertools.pairwise(EDGES)])


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("a", "b"), [(1, 1), (0.9, 1.2)])
def test_bins_and_events_against_quadrature(name, a, b):
    make, function = CASES[name]
    exact = integrals(function, a, b)
    expected = model_of(make(), unbinned=False).expected({"a": a, "b": b})["main"]
    assert expected == pytest.approx(6 * exact / exact.sum(), rel=1e-4)
    densities = np.array([function(x, a, b) for x in POINTS]) / exact.sum()
    nll = model_of(make(), unbinned=True).nll({"a": a, "b": b})
    assert nll == pytest.approx(-np.log(4 * densities).sum(), abs=2e-4)


def assert_gradient(model, seed=0, size=0.03):
    """In a batch of toys, so that every member has its own data and parameters."""
    likelihood, rng = model._likelihood, np.random.default_rng(seed)
    data = likelihood.draw(likelihood.start, 3, rng, "frequentist")
    free = [
        at
        for at in np.flatnonzero(likelihood.low < likelihood.high)
        if at not in likelihood.choices
    ]
    theta = np.repeat(likelihood.start[:, None], 3, axis=1)
    theta[free] += size * rng.normal(size=(len(free), 3)) * np.where(theta[free], theta[free], 9)
    for at, table in likelihood.choices.items():
        theta[at] = rng.integers(len(table), size=3)
    nll, gradient = likelihood.evaluate(theta, data)
    alone = [likelihood.nll(theta[:, [i]], data.take([i]))[0] for i in range(3)]
    assert nll == pytest.approx(alone, rel=1e-12)
    for at in free:
        step = 1e-6 * (np.arange(len(theta)) == at)[:, None]
        rise = likelihood.nll(theta + step, data) - likelihood.nll(theta - step, data)
        assert gradient[at] == pytest.approx(rise / 2e-6, rel=1e-4, abs=1e-4), likelihood.names[at]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("unbinned", [False, True])
def test_gradient(name, unbinned):
    assert_gradient(model_of(CASES[name][0](), unbinned=unbinned))


@given(st.floats(-2, 2))
def test_morphing_equals_that_of_templates(pull):
    nominal, down, up = (shapes.gaussian(mean, 1) for mean in (3, 2.9, 3.2))
    bins = [model_of(shape, unbinned=False).expected()["main"] for shape in (nominal, down, up)]
    builder = stc.ModelBuilder().add_signal("s", bins[0])
    templates = builder.add_shape("m", process="s", down=bins[1], up=bins[2]).build()
    model = model_of(shapes.morph(nominal, {"m": (down, up)}), unbinned=False)
    assert model.expected({"m": pull})["main"] == pytest.approx(
        templates.expected({"m": pull})["main"]
    )


def plane(shape, **data):
    builder = stc.ModelBuilder().add_signal("s", shape, rate=30)
    builder.add_parameter(stc.Parameter("a", 1)).add_parameter(stc.Parameter("b", 1))
    builder.add_observable("m", range=(1, 5), bins=2, **data)
    return builder.add_observable("r", bins=[0.3, 0.5, 0.6, 1]).build()


PLANES = {
    "product": (
        lambda: shapes.product([shapes.exponential("-b", x="r"), shapes.gaussian("2*a", 1, x="m")]),
        lambda m, r: math.exp(-r) * normal(m, 2, 1),
    ),
    "one axis": (lambda: shapes.exponential("-a*b", x="y"), lambda m, r: math.exp(-r)),
    "formula": (lambda: shapes.formula("a + b*m*r"), lambda m, r: 1 + m * r),
    "conditional": (
        lambda: shapes.product(
            [shapes.conditional(shapes.gaussian("2*a", "b*r")), shapes.power_law("a", x="r")]
        ),
        lambda m, r: normal(m, 2, r) * r,
    ),
    "conditional mixture": (
        lambda: shapes.conditional(
            shapes.mixture([shapes.exponential("-a*r"), shapes.formula("m + b*r")], ["r / 2"])
        ),
        lambda m, r: (
            r * r / 2 * math.exp(-m * r) / (math.exp(-r) - math.exp(-5 * r))
            + (1 - r / 2) * (m + r) / (12 + 4 * r)
        ),
    ),
    "conditional formula": (
        lambda: shapes.conditional(shapes.formula("exp(-a*b*m*r)")),
        lambda m, r: r * math.exp(-m * r) / (math.exp(-r) - math.exp(-5 * r)),
    ),
}


@pytest.mark.parametrize("name", PLANES)
def test_two_observables(name):
    make, function = PLANES[name]
    cells = [(m, r) for m in ((1, 3), (3, 5)) for r in ((0.3, 0.5), (0.5, 0.6), (0.6, 1))]
    nodes, weights = np.polynomial.legendre.leggauss(10)

    def over(ms, rs):
        m, r = (low + (high - low) * (nodes + 1) / 2 for low, high in (ms, rs))
        return (
            weights @ [[function(x, y) for y in r] for x in m] @ weights * np.ptp(ms) * np.ptp(rs)
        )

    exact = np.array([over(*cell) for cell in cells])
    assert plane(make()).expected()["main"] == pytest.approx(30 * exact / exact.sum(), rel=1e-4)
    assert_gradient(plane(make()))
    model = plane(make(), unbinned=True)
    assert_gradient(model)
    toy = next(stc.toy_datasets(model, 1, mu=1000, seed=1))
    counts = toy._spec.channels[0].events.histogram(toy._spec.channels[0].domain.grid)
    assert stats.chisquare(counts, counts.sum() * exact / exact.sum()).pvalue > 1e-3
