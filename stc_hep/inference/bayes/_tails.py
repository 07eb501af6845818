"""Checks that the posterior can be normalised, and does not hang on the ends of the prior's range.

Chains cannot show that a tail goes on for ever, since they rarely enter it. The usual cause is a
signal efficiency whose prior reaches 0: any mu is then allowed in a narrow sliver of the nuisance
parameters. So the density is estimated at 10, 100, ... times the width of the posterior, as

    p(mu) ~ prior(mu) * profile likelihood(mu) * product of the nuisance parameters' widths.

Reference for such improper posteriors: J. Heinrich et al., "Interval estimation in the presence of
nuisance parameters. 1. Bayesian approach", arXiv:physics/0409129 (2004).
"""

import math
from collections.abc import Iterator

import numpy as np

from stc_hep.common import Array, CalculationError, advice, listed
from stc_hep.fitting import Objective, minimise
from stc_hep.model.engine import column

from ._table import Table
from ._target import FAR, Target

_NOTICEABLE = 0.01
"""The fraction of the probability outside the interval that counts as changing the result."""

_DECADES = 6


def hold_idle_parameters(target: Target, x: Array) -> Array:
    """Stop integrating over parameters that change nothing, and return which rows are left.

    Raise an error if the likelihood stays high as a parameter with a flat prior goes to infinity.
    """
    is_flat = np.array([target.likelihood.parameters[at].constraint is None for at in target.free])
    rows = np.flatnonzero(is_flat & np.isinf(target.high - target.low)[:, 0])
    rows, is_kept = rows[rows > 0], np.ones(len(x), dtype=bool)
    if len(rows):
        scale = np.maximum(np.abs(x[rows, 0]), 1.0)
        rises = np.array([target.rises(x, rows, k * scale) for k in (-FAR, FAR, -0.3, 0.3)])
        is_open = np.isinf(np.hstack([target.low, target.high])[rows].T)
        is_kept[rows] = (rises != 0).any(axis=0)
        if len(loose := rows[((rises[:2] < 20) & is_open).any(axis=0) & is_kept[rows]]):
            raise CalculationError(
                "The posterior is improper: the likelihood stays high however large "
                f"{listed([target.names[row] for row in loose])} becomes. {bounding()}"
            )
        target.keep(target.free[is_kept])
    return is_kept


def bounding() -> str:
    """Return the advice to give a nuisance parameter a proper prior."""
    how = advice("model.bound", stc="--bound", combine="--setParameterRanges")
    return f"Give such parameters a constraint, or bounds with {how}."


def check_bounds(target: Target, x: Array, spread: float) -> None:
    """Raise an error if the prior has a pole at one of its bounds that cannot be integrated."""
    for bound, side in ((target.prior.low, 1), (target.prior.high, -1)):
        if math.isfinite(bound):
            gaps = np.r_[1e-8, 1e-12] * abs(bound) if bound else np.r_[1e-15, 1e-30] * spread
            points = np.repeat(x, 2, axis=1)
            points[0] = bound + side * gaps
            near, nearer = np.log(gaps) - target.energy(points)
            # Below this power of the distance, the pole holds more than the coordinates can reach.
            if near - nearer < 0.15 * math.log(gaps[0] / gaps[1]):
                raise CalculationError(
                    f"The posterior is improper, or nearly so: the prior {target.prior.name!r} "
                    f"grows too fast towards {target.names[0]} = {bound:g}. Use a milder one, such "
                    f"as '1/sqrt({target.names[0]})', or keep its range away from that value."
                )


def doubts(target: Target, table: Table, x: Array, alpha: float) -> Iterator[str]:
    """Yield warnings about both tails of a posterior. Raise an error if it is clearly improper.

    ``x`` is a typical point, and ``alpha`` is the probability outside the interval.
    """
    poi, low, high = target.names[0], target.prior.low, target.prior.high
    how = advice("Bayesian(bounds=...)", stc="--prior-range", combine="--rMin and --rMax")
    for bound, side, word in ((high, 1, "upper"), (low, -1, "lower")):
        # A lower end of 0 or more says what is physical, and is meant to cut the posterior.
        if side * bound <= 0 and (side < 0 or bound == 0):
            continue
        cut = _cut_off(table, min(max(0.0, low), high), bound)
        masses = [] if cut > _NOTICEABLE * alpha else list(_far_masses(target, table, x, side))
        unseen = sum(max(mass - 3 * seen, 0.0) for mass, seen in masses)
        if math.isfinite(bound):
            if max(cut, unseen) > _NOTICEABLE * alpha:
                yield (
                    f"The result depends on the {word} end of the prior's range, {poi} = "
                    f"{bound:g}, which cuts the posterior. Unless that is meant, widen the range "
                    f"with {how}."
                )
        elif len(masses) == _DECADES and masses[-1][0] > 0.3 * masses[-2][0]:
            cause = (
                "A signal efficiency whose prior reaches 0 does that, as does a free factor on the "
                "signal. Give the signal log-normal uncertainties, choose a prior that falls, or "
                f"end the prior's range with {how}."
            )
            total = sum(mass for mass, _ in masses) + sum(seen for _, seen in masses[2:])
            if total > _NOTICEABLE * alpha or masses[-1][0] > 3 * masses[-2][0]:
                raise CalculationError(
                    f"The posterior is improper: its tail in {poi} has no finite area. {cause}"
                )
            yield (
                f"Strictly, the posterior is improper, but its endless tail in {poi} is so low "
                f"that it holds only {total:.0e} out to a million times the result, and is left "
                f"out. {cause}"
            )
        elif unseen > _NOTICEABLE * alpha:
            yield (
                f"The posterior has a long {word} tail in {poi} that the calculation has missed. "
                f"It holds about {unseen:.1g} of the probability, so the result is too tight. "
                f"Choose a prior that falls, or end the prior's range with {how}."
            )


def _cut_off(table: Table, origin: float, bound: float) -> float:
    """Estimate the probability that doubling the range would add, from its last two fifths."""
    if math.isinf(bound):
        return 0.0
    before, last = np.abs(np.diff(table.below(origin + (bound - origin) * np.r_[0.6, 0.8, 1.0])))
    return float(last * ((last / max(before, last, 1e-300)) ** np.arange(1, 6)).sum())


def _far_masses(target: Target, table: Table, x: Array, side: int) -> Iterator[tuple[float, float]]:
    """Yield the estimated and the tabulated probability in each decade of one tail.

    This stops at the prior's bound, or where the likelihood has fallen to nothing.
    """
    centre, inner, near, outer, edge = table.quantiles(0.5 + side * np.r_[0, 0.1, 0.15, 0.2, 0.49])
    # Chains that have run into an endless tail must not stretch the scale of the test.
    reach = min(abs(edge - centre), 30 * abs(outer - centre))
    bound = target.prior.high if side > 0 else target.prior.low
    nll, volume, x = _held_at(target, x, near)
    base = nll - volume + target.prior.nll(np.array([near]))[0] + np.log(0.1 / abs(outer - inner))
    for decade in range(1, _DECADES + 1):
        distance = reach * 10**decade
        if distance >= abs(bound - centre):
            return
        mu = centre + side * distance
        far, volume, x = _held_at(target, x, mu, nll + 100)
        if not far < nll + 100:
            return
        density = np.exp(base - far + volume - target.prior.nll(np.array([mu]))[0])
        seen = np.diff(table.below(centre + side * distance * np.r_[0.3, 3.0]))[0]
        yield float(density * distance * math.log(10)), abs(float(seen))


def _held_at(
    target: Target, x: Array, mu: float, highest: float = math.inf
) -> tuple[float, float, Array]:
    """Fit at fixed ``mu``, and return the NLL, the log of the widths' product, and the point.

    The widths are left out if the NLL is above ``highest``.
    """
    x = np.vstack([[mu], x[1:]])
    if len(x) == 1:
        return float(target.nll(x)[0]), 0.0, x
    theta = target.likelihood.start.copy()
    theta[target.free] = x[:, 0]
    try:
        found = minimise(Objective(target.likelihood, {0: (mu, mu)}), theta, target.data)
    except CalculationError:
        return math.inf, 0.0, x
    x = column(found.theta[target.free])
    return found.nll, float(np.log(target.widths(x)[1:]).sum()) if found.nll < highest else 0.0, x
