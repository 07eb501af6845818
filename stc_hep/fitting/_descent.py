"""The batch solver, which runs many fits at once by quasi-Newton steps within bounds.

With g the gradient of the NLL and V an estimate of its inverse Hessian, each fit takes the step

    x -> x - a V g,    0 < a <= 1.

The length a is reduced where the step would cross a bound or predicts too large a fall in the NLL.
All fits share one `Metric`, the inverse Hessian at a typical minimum, as their first estimate of V.
Each corrects it with its own latest steps (L-BFGS), so that an iteration costs one gradient and a
matrix product. A fit leaves the batch once its expected distance to the minimum,

    EDM = g^T V g / 2,

is below the tolerance.

L-BFGS and Powell's damping are described in J. Nocedal and S. J. Wright, Numerical Optimization,
2nd edition (2006). Sharing the first estimate within a batch is our own addition.
"""

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from stc_hep.common import Array
from stc_hep.model.engine import Dataset

from ._curvature import Metric
from ._objective import Minima, Objective

TOLERANCE = 1e-6
"""The expected distance to the minimum, in NLL, at which a toy's fit has converged."""

_MEMORY = 24
"""The largest number of past steps that L-BFGS remembers."""

_MOST_HELD = 8
"""The largest number of parameters at bounds that one step eliminates from the inverse Hessian."""

_SHORT_STEP = 0.05
"""A step counts as short if it predicts a smaller fall in the NLL than this."""

_History: TypeAlias = list[tuple[Array, Array, Array]]


def _take(history: _History, keep: Array) -> _History:
    return [(s.take(keep, axis=1), y.take(keep, axis=1), w[keep]) for s, y, w in history]


def _dot(left: Array, right: Array) -> Array:
    result: Array = left[0] * right[0] if len(left) == 1 else np.einsum("ij,ij->j", left, right)
    return result


@dataclass
class _Search:
    """The state of the fits that are still running.

    Attributes:
        members: The index of each fit in the original batch.
        budget: The largest fall in NLL that the next step may predict. It acts as a trust region.
        trusted: Whether the last step was short and found the curvature that it had assumed. Only
            then does a small expected distance to the minimum mean convergence.
        history: For each of the latest steps: the step, the change in the gradient over it, and the
            reciprocal of their scalar product.
    """

    fits: Minima
    data: Dataset
    members: Array
    budget: Array
    trusted: Array
    history: _History = field(default_factory=list)

    def take(self, keep: Array) -> "_Search":
        return _Search(
            self.fits.take(keep),
            self.data.take(keep),
            self.members[keep],
            self.budget[keep],
            self.trusted[keep],
            _take(self.history, keep),
        )


def descend(
    objective: Objective,
    start: Minima,
    data: Dataset,
    metric: Metric,
    *,
    tolerance: float = TOLERANCE,
    iterations: int = 400,
) -> Minima:
    """Minimise the NLL of each dataset from ``start``, which is overwritten.

    A fit that does not converge raises no error: its entry of ``converged`` is False.
    """
    size = data.size
    if not len(objective.free):
        start.converged = np.isfinite(start.nll)
        return start
    start.converged = np.zeros(size, dtype=bool)
    stepper = _Stepper(objective, metric)
    search = _Search(start, data, np.arange(size), np.full(size, 1e4), np.zeros(size, dtype=bool))
    result = None
    with np.errstate(all="ignore"):
        for remaining in range(iterations, -1, -1):
            fits = search.fits
            gradient, ascent = stepper.direction(search)
            distance = _dot(gradient, ascent)
            fits.converged |= np.abs(distance) <= 2 * tolerance * search.trusted
            going = (distance > 0) & (search.budget > 1e-6 * tolerance) & ~fits.converged
            if not remaining or np.count_nonzero(going) < 0.75 * len(going):
                if result is None:
                    result = fits
                else:
                    result.put(search.members, fits)
                keep = np.flatnonzero(going)
                if not remaining or not len(keep):
                    break
                search, distance = search.take(keep), distance[keep]
                gradient, ascent = gradient.take(keep, axis=1), ascent.take(keep, axis=1)
            stepper.step(search, gradient, ascent, distance)
    assert result is not None
    result.converged &= np.isfinite(result.nll)
    return result


class _Stepper:
    """Chooses and takes the quasi-Newton steps of a batch of fits."""

    def __init__(self, objective: Objective, metric: Metric) -> None:
        self._objective, self._metric, self._rows = objective, metric, objective.rows
        self._low, self._high = objective.low[self._rows], objective.high[self._rows]
        self._memory = min(2 * len(objective.free) - 1, _MEMORY)

    def _touches_bounds(self, x: Array) -> bool:
        lowest, highest = x.min(axis=1, keepdims=True), x.max(axis=1, keepdims=True)
        return not ((lowest > self._low) & (highest < self._high)).all()

    def direction(self, search: _Search) -> tuple[Array, Array]:
        """Return the gradient g and the uphill direction V g, both 0 where a bound blocks them."""
        x, gradient = search.fits.outer[self._rows], search.fits.gradient[self._rows]
        if not self._touches_bounds(x):
            return gradient, self._inverse(search.history, gradient)
        side = (x <= self._low).astype(float) - (x >= self._high)
        pinned = (side != 0) & (side * gradient >= 0)
        gradient = np.where(pinned, 0.0, gradient)
        ascent = self._inverse(search.history, gradient)
        at = np.flatnonzero(side.any(axis=0) & gradient.any(axis=0))
        if len(x) > 1 and len(at):
            parts = (array.take(at, axis=1) for array in (ascent, pinned, side))
            ascent[:, at] = self._hold(_take(search.history, at), *parts)
        return gradient, ascent

    def _inverse(self, history: _History, vectors: Array) -> Array:
        """Multiply each column by its fit's inverse Hessian, with the L-BFGS two-loop recursion."""
        shares = []
        for step, change, weight in reversed(history):
            shares.append(_dot(step, vectors) * weight)
            vectors = vectors - change * shares[-1]
        result = self._metric(vectors)
        for (step, change, weight), share in zip(history, reversed(shares), strict=True):
            share -= _dot(change, result) * weight
            result += step * share
        return result

    def _hold(self, history: _History, ascent: Array, pinned: Array, side: Array) -> Array:
        """Return the Newton direction with the parameters that push against a bound held fixed.

        They are eliminated from the inverse Hessian one after another. Any beyond the first
        ``_MOST_HELD`` are only left out of the step, which converges more slowly.
        """
        fits, held = np.arange(ascent.shape[1]), np.zeros(ascent.shape, dtype=bool)
        eliminated: list[tuple[Array, Array]] = []
        for _ in range(_MOST_HELD):
            waiting = (pinned | (side * ascent > 0)) & ~held
            rows, chosen = waiting.argmax(axis=0), waiting.any(axis=0)
            if not chosen.any():
                break
            unit = np.zeros(ascent.shape)
            unit[rows, fits] = 1.0
            response = self._inverse(history, unit)
            for earlier_rows, earlier in eliminated:
                response -= earlier * response[earlier_rows, fits]
            response = np.where(chosen, response / response[rows, fits], 0.0)
            ascent -= response * ascent[rows, fits]
            held[rows, fits] |= chosen
            eliminated.append((rows, response))
        return np.where(held | pinned, 0.0, ascent)

    def step(self, search: _Search, gradient: Array, ascent: Array, distance: Array) -> None:
        """Try one step for each fit, keep it where the NLL fell, and update the L-BFGS history."""
        fits = search.fits
        x = fits.outer[self._rows]
        length = np.minimum(search.budget / distance, 1.0)
        moved = x - ascent * length
        if self._touches_bounds(moved):
            moved = self._stop_at_bounds(x, moved, length)
        step = moved - x
        outer = fits.outer.copy()
        outer[self._rows] = moved
        trial = Minima.at(self._objective, outer, search.data)
        trial.converged = fits.converged
        predicted, rise = -_dot(gradient, step), trial.nll - fits.nll
        change = trial.gradient[self._rows] - fits.gradient[self._rows]
        bend = _dot(step, change)
        assumed = length * predicted
        usable = (rise < 1.0) & np.isfinite(bend)
        flat = bend < 0.1 * assumed
        search.trusted = usable & ~flat & (predicted < _SHORT_STEP)
        if flat.any():
            # Powell's damping keeps the curvature positive, and lets steps grow tenfold.
            at = np.flatnonzero(flat)
            change[:, at] -= gradient[:, at] * (length[at] * (0.1 - bend[at] / assumed[at]))
            bend[at] = 0.1 * assumed[at]
        weight = 1 / bend
        useless = np.flatnonzero(~(usable & (bend > 1e-100)))
        weight[useless], change[:, useless], step[:, useless] = 0.0, 0.0, 0.0
        search.history.append((step, change, weight))
        del search.history[: -self._memory]
        search.budget = np.maximum(search.budget, 8 * predicted)
        refused = np.flatnonzero(~(usable & (rise + 1e-4 * predicted <= 1e-11)))
        if len(refused):
            trial.put(refused, fits.take(refused))
            fall = predicted[refused]
            search.budget[refused] = fall * np.fmin(
                np.fmax(fall / (2 * (rise[refused] + fall)), 0.1), 0.5
            )
        search.fits = trial

    def _stop_at_bounds(self, x: Array, moved: Array, length: Array) -> Array:
        """Shorten each step to end at the first bound that it meets, and scale ``length`` alike."""
        inside = np.minimum(np.maximum(moved, self._low), self._high)
        crossing = (inside != moved) & (inside != x)
        at = np.flatnonzero(crossing.any(axis=0))
        if len(at) and len(x) > 1:
            x, end, wanted = x.take(at, axis=1), inside.take(at, axis=1), moved.take(at, axis=1)
            room = np.where(crossing.take(at, axis=1), (end - x) / (wanted - x), 1.0)
            part = room.min(axis=0)
            shortened = np.minimum(np.maximum(x + (wanted - x) * part, self._low), self._high)
            inside[:, at] = np.where(room <= part, end, shortened)
            length[at] *= part
        elif len(at):
            length[at] *= (inside - x)[0, at] / (moved - x)[0, at]
        return np.asarray(inside)
