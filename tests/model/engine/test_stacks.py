"""Shapes of one form are evaluated together. The NLL and its gradient are those of each alone."""

import numpy as np
import pytest
from scipy import stats

import stc_hep as stc
from stc_hep import Parameter, shapes
from stc_hep.fitting import Objective, minimise
from stc_hep.model import likelihood_of
from stc_hep.model.shapes import Context, Coordinate, Standard

EVENTS = [np.random.default_rng(n).uniform(0, 10, (2, n)) for n in (3, 40, 25)]
WIDTHS = (0.7, "wide", "1.2 * wide")


def channels(fill, peak):
    """Return three channels with a peak and a slope each, whose arguments are of mixed kinds."""
    builder = stc.ModelBuilder()
    builder.add_parameter(Parameter("wide", 1.0, 0.5, 2))
    builder.add_parameter(Parameter("centre", 5.0, fixed=True))
    for i, (events, width) in enumerate(zip(EVENTS, WIDTHS, strict=True)):
        fill(builder, events, f"c{i}")
        falling = shapes.exponential(Parameter(f"slope{i}", -0.1, -1, 1))
        builder.add_signal("s", peak(shapes.gaussian("centre", width)), rate=4, channel=f"c{i}")
        builder.add_background("b", peak(falling), rate=20, channel=f"c{i}")
        builder.add_background("fixed", peak(shapes.gaussian("centre", 3)), rate=6, channel=f"c{i}")
    return likelihood_of(builder.build())


def unbinned(builder, events, channel):
    builder.add_events(events[0], range=(0, 10), channel=channel)


def binned(builder, events, channel):
    builder.add_data(np.histogram(events[0], 5, (0, 10)), channel=channel)


def plane(builder, events, channel):
    ranges = {"x": (0, 10), "y": (0, 10)}
    builder.add_events(dict(zip("xy", events, strict=True)), range=ranges, channel=channel)


def by_hand(likelihood, theta, data, fill):
    """Return the NLL of one parameter vector on one dataset, up to a constant."""
    value, nll = dict(zip(likelihood.names, theta, strict=True)), 0.0

    def normal(sigma, mean=value["centre"]):
        return stats.truncnorm(-mean / sigma, (10 - mean) / sigma, mean, sigma)

    for i, width in enumerate((0.7, value["wide"], 1.2 * value["wide"])):
        scale = -1 / value[f"slope{i}"]
        parts = [(4 * theta[0], normal(width)), (20, stats.truncexpon(10 / scale, 0, scale))]
        parts.append((6, normal(3)))
        if fill is binned:
            weights = data.counts[5 * i : 5 * i + 5, 0]
            means = sum(n * np.diff(f.cdf(np.linspace(0, 10, 6))) for n, f in parts)
        else:
            weights, (x, *y) = data.events[i].weights[:, 0], data.events[i].values[:, :, 0]
            means = sum(n * f.pdf(x) for n, f in parts)
            means = means * (normal(4 * value["wide"], 2).pdf(y[0]) if y else 1)
        nll += sum(n for n, _ in parts) - weights @ np.log(means)
    return nll


@pytest.mark.parametrize("kind", ["observed", "asimov", "toys"])
@pytest.mark.parametrize("fill", [unbinned, binned, plane])
def test_values_and_slopes(fill, kind):
    along_y = shapes.gaussian(2, "4 * wide", x="y")
    likelihood = channels(fill, lambda f: shapes.product([f, along_y]) if fill is plane else f)
    rng, start = np.random.default_rng(0), likelihood.start
    data = {
        "observed": lambda: likelihood.data.repeat(2),
        "asimov": lambda: likelihood.asimov(start, refit_observables=False).repeat(2),
        "toys": lambda: likelihood.draw(start, 2, rng, "frequentist"),
    }[kind]()
    home, is_free = np.repeat(start[:, None], 2, axis=1), likelihood.low < likelihood.high
    for moves in (is_free, True, is_free):  # What was kept must not outlive a frozen value.
        theta = home * (1 + 0.1 * rng.normal(size=home.shape) * np.reshape(moves, (-1, 1)))
        nll, gradient = likelihood.evaluate(theta, data)
        rise = nll - likelihood.nll(home, data)
        one, step = data.take([1]), 1e-5 * rng.normal(size=len(start)) * is_free
        assert likelihood.nll(theta[:, 1:], one)[0] == pytest.approx(nll[1], abs=1e-9)
        at_home, here, up, down = (
            by_hand(likelihood, point, one, fill)
            for point in (start, theta[:, 1], theta[:, 1] + step, theta[:, 1] - step)
        )
        assert rise[1] == pytest.approx(here - at_home, abs=1e-8)
        assert gradient[:, 1] @ step == pytest.approx((up - down) / 2, rel=1e-5)


def test_the_share_in_a_part_of_the_range():
    at = Context({0: np.array([0.0, 10.0])}, lambda _: None, {})
    peak = Standard((Coordinate(0), 5.0, 0.5), "gaussian")
    assert at.shares(peak, {0: np.array([5.0, 5.5])})[0, 0] == pytest.approx(0.3413447)


def test_a_resolution_may_be_a_sum():
    resolution = shapes.mixture([shapes.gaussian(0, 1), shapes.gaussian(0, 3)], [0.7])
    edges = np.linspace(100, 150, 11)
    builder = stc.ModelBuilder().add_data((np.ones(10), edges))
    builder.add_signal("s", shapes.convolution(shapes.gaussian(125, 2), resolution), rate=1)
    likelihood = likelihood_of(builder.add_background("b", (np.ones(10), edges)).build())
    exact = 0.7 * stats.norm.cdf(edges, 125, 5**0.5) + 0.3 * stats.norm.cdf(edges, 125, 13**0.5)
    ours = likelihood.expected(likelihood.start[:, None])[:, 0] - 1
    assert ours == pytest.approx(np.diff(exact), abs=1e-4)


def test_a_fit_leaves_a_start_without_a_slope():
    builder = stc.ModelBuilder().add_data(([30, 50], [0, 1, 2]))
    builder.add_parameter(Parameter("f", 0, -1, 1))
    steps = shapes.steps([0, 1, 2], ["1 - copysign(sqrt(abs(f)), f)", 1])
    result = stc.fit(builder.add_signal("s", steps, rate=80).build())
    assert result.values["f"] == pytest.approx(0.4**2, abs=1e-4)


def test_a_fit_may_end_on_a_bound_without_a_slope():
    builder = stc.ModelBuilder().add_data(([30, 50], [0, 1, 2]))
    builder.add_parameter(Parameter("f", 0.5, 0, 1))
    steps = shapes.steps([0, 1, 2], ["1 + 2 * sqrt(1 - f) - sqrt(f * (1 - f))", 1])
    likelihood = likelihood_of(builder.add_signal("s", steps, rate=80).build())
    objective = Objective(likelihood, {})
    assert objective(np.ones((2, 1)), likelihood.data).gradient[1, 0] < 0
    assert minimise(objective, likelihood.start, likelihood.data).theta == pytest.approx([1, 1])
