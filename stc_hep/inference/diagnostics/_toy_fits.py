"""The best fits and profile-likelihood intervals of many toys at once.

The square root of the rise of the profiled NLL is nearly linear in mu, so a few secant steps, taken
for all toys together, find each end of an interval. The parabolic error comes from the second
difference of that NLL.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array, CalculationError
from stc_hep.fitting import BatchFits, Guide, Minima, Objective
from stc_hep.model import Model, likelihood_of
from stc_hep.model.engine import Dataset

_MOST_STEPS = 30

_MOST_FAILURES = 2
"""The search for an end gives up after this many unconverged fits, since those are slow."""

_CLOSE = 2e-3
"""The search for an end stops within this many standard deviations, and takes one more step."""

_LOWER = 0.01
"""A best fit counts as failed if a fit at a fixed strength ends this far below its NLL."""

_PARABOLA = 0.2
"""The step of the second difference, in standard deviations."""


@dataclass(frozen=True, eq=False)
class FitTable:
    """One kind of fit to several datasets, with a column for each. A failed fit is all NaN.

    Attributes:
        theta: The parameters, in the order of the model's likelihood.
        nll: The NLL at the minimum.
        errors: The parabolic error of the signal strength, and then the distances down and up to
            the ends of each interval that was asked for.
    """

    theta: Array
    nll: Array
    errors: Array

    @classmethod
    def failed(cls, parameters: int, levels: int, size: int) -> "FitTable":
        """Return a table in which no fit has succeeded yet."""
        shapes = (parameters, size), size, (1 + 2 * levels, size)
        return cls(*(np.full(shape, np.nan) for shape in shapes))

    @classmethod
    def join(cls, parts: Sequence["FitTable"]) -> "FitTable":
        """Concatenate tables."""
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in fields))

    def put(self, members: Array | int, theta: Array, nll: Array | float, errors: Array) -> None:
        """Enter the fits of some datasets."""
        self.theta[:, members], self.nll[members], self.errors[:, members] = theta, nll, errors


class ToyFitter:
    """Fits batches of datasets that scatter around the start values of a model."""

    def __init__(self, model: Model) -> None:
        self._likelihood = own = likelihood_of(model)
        self._bounds = float(own.low[0]), float(own.high[0])
        self._guide = Guide(own, own.start, own.asimov(own.start, refit_observables=True))

    def fit(
        self, data: Dataset, mu: float | None, sigmas: Sequence[float] | None
    ) -> tuple[FitTable, FitTable]:
        """Return the fits with the signal strength fixed at ``mu``, and those with it free.

        The free fits get an interval for each number of ``sigmas``. None skips a kind of fit.
        """
        fits, count = BatchFits(self._guide, data), len(self._likelihood.names)
        fixed, free = (FitTable.failed(count, n, data.size) for n in (0, len(sigmas or ())))
        if mu is not None:
            with suppress(CalculationError):  # Events may be impossible without a signal.
                self._enter(fixed, fits.fixed(mu), data, np.zeros((1, data.size)))
                if sigmas is not None:
                    fits.rise(mu, *self._bounds)  # This repeats the free fits that ended higher.
        if sigmas is not None:
            with suppress(CalculationError):
                best = fits.best(*self._bounds)
                self._enter(free, best, data, self._errors(fits, best, sigmas))
        return fixed, free

    def _enter(self, table: FitTable, found: Minima, data: Dataset, errors: Array) -> None:
        good = found.converged & np.isfinite(found.nll) & np.isfinite(errors).all(axis=0)
        theta = np.vstack([found.outer, Objective(self._likelihood, {})(found.outer, data).inner])
        # The NLL is only huge, not infinite, where a bin has events and expects none.
        good &= ~((self._likelihood.expected(theta) <= 0) & (data.counts > 0)).any(axis=0)
        table.put(np.flatnonzero(good), theta[:, good], found.nll[good], errors[:, good])

    def _errors(self, fits: BatchFits, best: Minima, sigmas: Sequence[float]) -> Array:
        """Return the rows of `FitTable.errors`. On a bound, the interval gives the first too."""
        step, (low, high), mu = typical_step(self._guide, self._bounds), self._bounds, best.outer[0]
        rooms = {-1: mu - low, 1: high - mu}
        on_bound = (mu <= low) | (mu >= high)
        ends = [
            interval_ends(fits, best, side * size * step, size, room)
            for size in sigmas or [1.0] * bool(on_bound.any())
            for side, room in rooms.items()
        ]
        longer = np.maximum(*ends[:2]) if ends else np.full(len(mu), step[0, 0])
        width = np.minimum(_PARABOLA * longer, (high - low) / 2)
        centre = np.clip(mu, low + width, high - width)
        inside = np.flatnonzero(best.converged & ~on_bound & (width > 0))
        error = np.where(on_bound, longer, np.nan)
        if len(inside):
            moves = ((centre + side * width - mu) / step[0] for side in (-1, 0, 1))
            found = [fits.each_fixed((best.outer + step * x)[:, inside], inside) for x in moves]
            left, middle, right = (np.where(each.converged, each.nll, np.nan) for each in found)
            with np.errstate(all="ignore"):
                error[inside] = width[inside] / np.sqrt(left + right - 2 * middle)
        return np.array([error, *ends[: 2 * len(sigmas)]])


def typical_step(guide: Guide, bounds: tuple[float, float]) -> Array:
    """Return how the outer parameters move along the profile, for one standard deviation of mu."""
    plan = guide.plan(*bounds)
    covariance = plan.metric(np.eye(len(plan.objective.free), 1))
    step = np.zeros(plan.outer.shape)
    step[plan.objective.free] = covariance / np.sqrt(covariance[0])
    return step


def interval_ends(
    fits: BatchFits, best: Minima, step: Array, sigmas: float = 1.0, room: Array | float = math.inf
) -> Array:
    """Return how far from its best fit each toy's NLL has risen by ``sigmas``^2 / 2, or NaN.

    The search goes in the way of ``step``, and ends at a bound that is ``room`` away.
    """
    size = len(best.nll)
    most = np.broadcast_to(room / abs(step[0]), size)
    found, todo = np.where(most > 0, np.nan, 0.0), np.flatnonzero(best.converged & (most > 0))
    # Distances are in units of the step. Each end lies between ``inside`` and ``outside``.
    inside, outside, trial = np.zeros(size), np.full(size, np.inf), np.ones(size)
    last, last_miss, outer = np.zeros(size), np.full(size, -1.0), best.outer.copy()
    failures = np.zeros(size)
    for count in range(_MOST_STEPS):
        if not len(todo):
            break
        x = np.minimum(trial[todo], most[todo])
        ends = fits.each_fixed(outer[:, todo] + step * (x - last[todo]), todo)
        rise = np.where(ends.converged, ends.nll - best.nll[todo], np.inf)
        miss = np.sqrt(2 * np.maximum(rise, 0.0)) / sigmas - 1
        low = inside[todo] = np.where(miss < 0, x, inside[todo])
        high = outside[todo] = np.where(miss < 0, outside[todo], x)
        with np.errstate(all="ignore"):
            secant = x - miss * (x - last[todo]) / (miss - last_miss[todo])
        is_close = abs(miss) < _CLOSE
        is_done = is_close | ((miss < 0) & (x == most[todo]) & (rise > -_LOWER))
        end = np.where(is_close & (abs(secant - x) < 0.01 * x), secant, x)
        found[todo[is_done]] = np.minimum(end, most[todo])[is_done]
        is_safe = (secant > low) & (secant < np.minimum(high, 4 * x)) & (count < 8 or count % 2 > 0)
        trial[todo] = np.where(is_safe, secant, np.where(high < np.inf, (low + high) / 2, 2 * x))
        moved = todo[ends.converged]
        last[moved], last_miss[moved] = x[ends.converged], miss[ends.converged]
        outer[:, moved] = ends.outer[:, ends.converged]
        failures[todo] += ~ends.converged & np.isfinite(ends.nll)
        is_hopeful = (rise > -_LOWER) & (high - low > 1e-4 * x) & (failures[todo] < _MOST_FAILURES)
        todo = todo[~is_done & is_hopeful]
    return np.asarray(found * abs(step[0]))
