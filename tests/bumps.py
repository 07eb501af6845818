"""Small bump hunts that many tests use."""

import numpy as np

import stc_hep as stc
from stc_hep import shapes

RANGE = (100, 160)


def masses(background=600, signal=25, seed=1):
    """An exponential spectrum with a peak at 125."""
    rng = np.random.default_rng(seed)
    falling = 100 - 30 * np.log1p(-rng.random(background) * (1 - np.exp(-2)))
    return np.append(falling, rng.normal(125, 2, signal))


def backgrounds(tag=""):
    def p(name, *numbers):
        return stc.Parameter(name + tag, *numbers)

    return {
        "exponential": shapes.exponential(p("slope", -0.02, -1, 1)),
        "power law": shapes.power_law(p("power", -3, -20, 5)),
        "chebychev 1": shapes.chebychev([p("t", -0.5, -1, 1)]),
        "bernstein 2": shapes.bernstein([p("b1", 0.5, 0, 10), p("b2", 0.3, 0, 10)]),
        "log-parabola": shapes.formula(
            "exp(a * log(x/130) + b * log(x/130)^2)", a=p("a", -3, -50, 50), b=p("b", 0, -99, 99)
        ),
    }


def add_channel(builder, background, channel="main", unbinned=False, events=600, seed=1):
    data = masses(events, seed=seed)
    if unbinned:
        builder.add_events(data, range=RANGE, bins=30, channel=channel)
    else:
        builder.add_data(np.histogram(data, 30, RANGE), channel=channel)
    builder.add_parameter(stc.Parameter("MH", 125, fixed=True))
    builder.add_parameter(stc.Parameter("scale", 0, -5, 5, stc.Gaussian()))
    peak = shapes.gaussian("MH * (1 + 0.005 * scale)", 2)
    builder.add_signal("H", peak, rate=20, channel=channel)
    return builder.add_background("continuum", background, channel=channel)


def bump_hunt(background="exponential", **options):
    shape = shapes.choice(backgrounds()) if background == "choice" else backgrounds()[background]
    builder = add_channel(stc.ModelBuilder(), shape, **options)
    return builder.add_lognormal("lumi", 1.05, processes="H").build()


def with_choices(channels, events=2000):
    builder = stc.ModelBuilder()
    for i in range(channels):
        shape = shapes.choice(backgrounds(str(i)), name=f"index{i}")
        add_channel(builder, shape, f"c{i}", events=events, seed=i)
    return builder.build()
