"""Impacts against a linear model in closed form, and against plain fits one by one."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize

import stc_hep as stc

BINS, LINES = 8, 15
RNG = np.random.default_rng(3)
SIGNAL, BACKGROUND = np.linspace(1, 8, BINS), np.linspace(60, 10, BINS)
TILTS = RNG.normal(0, 0.04, (LINES, BINS))
DATA = RNG.poisson(BACKGROUND + SIGNAL)


def model(data=DATA):
    """Each bin has a Gaussian factor of its own, which is inner, and shares 15 lognormal ones."""
    builder = stc.ModelBuilder()
    for at in range(BINS):
        own = {"channel": f"c{at}"}
        builder.add_signal("s", SIGNAL[at], **own).add_data(data[at], **own)
        builder.add_background("b", BACKGROUND[at], **own)
        where = {"processes": "b", "channels": f"c{at}"}
        for line in range(LINES):
            builder.add_lognormal(f"n{line}", np.exp(TILTS[line, at]), **where)
        builder.add_factor(f"g{at}", constraint=stc.Gaussian(1, 0.1), **where)
    return builder.build().bound({"mu": (-20, 20)})


def plain_fit(held=None, centres=0.0):
    """Returns mu, the pulls and the NLL, from a likelihood that is written out here."""

    def nll(x):
        background = BACKGROUND * np.exp(x[1 : LINES + 1] @ TILTS) * (1 + 0.1 * x[LINES + 1 :])
        nu = x[0] * SIGNAL + background
        return (nu - DATA - DATA * np.log(nu / DATA)).sum() + ((x[1:] - centres) ** 2).sum() / 2

    bounds = [(-0.5, 2)] + [(-3, 3)] * (LINES + BINS)
    if held:
        bounds[held[0]] = held[1], held[1]
    found = minimize(nll, np.mean(bounds, axis=1), bounds=bounds, tol=1e-13)
    return found.x, found.fun


def by_name(result):
    return {impact.name: impact for impact in result.impacts}


@pytest.mark.parametrize(("name", "at"), [("n4", 5), ("g6", LINES + 7)])
def test_full_impacts_of_a_batch_are_those_of_plain_fits(name, at):
    found, (best, lowest) = by_name(stc.impacts(model()))[name], plain_fit()
    for side, step in ((0, -2), (2, 2)):
        end = brentq(
            lambda x: plain_fit((at, x))[1] - lowest - 0.5, best[at], best[at] + step, xtol=1e-4
        )
        pull = found.fit[side] if name == "n4" else (found.fit[side] - 1) / 0.1
        assert pull == pytest.approx(end, abs=1e-3)
        assert found.poi[side] == pytest.approx(plain_fit((at, end))[0][0], abs=5e-4)


@pytest.mark.parametrize(("name", "at"), [("n4", 4), ("g6", LINES + 6)])
def test_global_impacts_are_those_of_plain_fits(name, at):
    result, shift = stc.impacts(model(), kind="global"), np.eye(LINES + BINS)[at]
    expected = [plain_fit(centres=sign * shift)[0][0] for sign in (-1, 0, 1)]
    assert by_name(result)[name].poi == pytest.approx(expected, abs=5e-4)
    assert (result.kind, str(result).split()[:2]) == ("global", ["Global", "impacts"])


def test_linear_impacts_on_the_asimov_dataset_are_those_of_least_squares():
    nu = SIGNAL + BACKGROUND
    slopes = np.vstack([SIGNAL, TILTS * BACKGROUND, 0.1 * np.diag(BACKGROUND)])
    covariance = np.linalg.inv(slopes / nu @ slopes.T + np.diag([0] + [1] * (LINES + BINS)))
    shifts = covariance[0] / np.sqrt(np.diag(covariance))
    result = stc.impacts(model(data=nu), kind="linear")
    names = [f"n{line}" for line in range(LINES)] + [f"g{at}" for at in range(BINS)]
    assert [by_name(result)[name].poi[2] - 1 for name in names] == pytest.approx(
        shifts[1:], abs=1e-5
    )
    assert result.poi_fit == pytest.approx([1 - shifts[0], 1, 1 + shifts[0]], abs=1e-5)


@pytest.mark.parametrize("kind", ["linear", "global"])
def test_a_strength_on_its_bound_has_no_quick_impacts(kind):
    with pytest.raises(stc.CalculationError, match="Widen its bounds"):
        stc.impacts(model(data=BACKGROUND - SIGNAL / 2).bound({"mu": (0, 5)}), kind=kind)


def test_a_free_normalisation_has_no_global_impact():
    builder = stc.ModelBuilder().add_signal("s", [1, 9]).add_background("b", [50, 10])
    builder.add_factor("k", processes="b").add_lognormal("eff", 1.1, processes="s")
    free = builder.add_data([52, 25]).build()
    assert list(by_name(stc.impacts(free, kind="global"))) == ["eff"]
    with pytest.raises(stc.InputError, match="with a constraint"):
        stc.impacts(free, parameters="k", kind="global")


def test_workers_change_nothing():
    one, two = ([(i.fit, i.poi) for i in stc.impacts(model(), workers=n).impacts] for n in (1, 2))
    assert one == two
