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

import functools
from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array
from stc_hep.model.engine import Dataset, dot

from ._curvature import Fisher, Metric
from ._memory import Inverse, Memory, memory_for
from ._objective import Minima, Objective

TOLERANCE = 1e-6
"""The expected distance to the minimum, in NLL, at which a toy's fit has converged."""

_MOST_HELD = 8
"""The largest number of parameters at bounds that one step eliminates from the inverse Hessian."""

_SHORT_STEP = 0.05
"""A step counts as short if it predicts a smaller fall in the NLL than this."""

_WALL = 1e7
"""A slope of this much in NLL, over one step or one standard deviation, means a pole is near."""

_POLE = 1e50
"""A slope beyond this is that of a pole itself, whatever the units of the parameter."""


@dataclass
class _Search:
    """The state of the fits that are still running.

    Attributes:
        members: The index of each fit in the original batch.
        budget: The largest fall in NLL that the next step may predict. It acts as a trust region.
        trusted: Whether the last step was short and found the curvature that it had assumed. Only
            then does a small expected distance to the minimum mean convergence.
        memory: The latest steps, which correct the shared inverse Hessian.
        held: If each fit has a parameter of its own that stays fixed, a 1 in that row and otherwise
            0, and then the column of the shared inverse Hessian for it, over its diagonal entry.
        may_touch: Whether any fit may have a parameter at a bound.
    """

    fits: Minima
    data: Dataset
    members: Array
    budget: Array
    trusted: Array
    memory: Memory
    held: tuple[Array, ...]
    may_touch: bool

    def take(self, keep: Array) -> "_Search":
        return _Search(
            self.fits.take(keep),
            self.data.take(keep),
            self.members[keep],
            self.budget[keep],
            self.trusted[keep],
            self.memory.take(keep),
            tuple(array.take(keep, axis=1) for array in self.held),
            self.may_touch,
        )


def descend(
    objective: Objective,
    start: Minima,
    data: Dataset,
    metric: Metric,
    *,
    tolerance: float = TOLERANCE,
    iterations: int = 400,
    held: Array | None = None,
) -> Minima:
    """Minimise the NLL of each dataset from ``start``, which is overwritten.

    A fit that does not converge raises no error: its entry of ``converged`` is False. ``held``
    may give each fit the position of one more parameter that it leaves as it is, unless that is no
    outer one.
    """
    size = data.size
    if not len(objective.free):
        start.converged = np.isfinite(start.nll)
        return start
    start.converged = np.zeros(size, dtype=bool)
    stepper = _Stepper(objective, metric)
    first = np.arange(size), np.full(size, 1e4), np.zeros(size, dtype=bool)
    shared = functools.partial(metric.matrix, len(objective.free)) if held is None else None
    memory, own = memory_for(len(objective.free), size, shared), tuple[Array, ...]()
    if held is not None:
        unit = (objective.free[:, None] == held).astype(float)
        own = unit, (response := metric(unit)) / np.maximum(dot(unit, response), 1e-300)
    if touches := stepper.touches_bounds(start.outer[objective.rows]):
        stepper.leave_poles(start, data, own)
    search = _Search(start, data, *first, memory, own, touches)
    result = None
    with np.errstate(all="ignore"):
        for remaining in range(iterations, -1, -1):
            fits = search.fits
            gradient, ascent = stepper.direction(search)
            distance = dot(gradient, ascent)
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
    result.converged[stepper.on_walls(result, own)] = False
    return result


def descend_from_afar(
    objective: Objective, outer: Array, data: Dataset, fisher: Fisher, tolerance: float, most: int
) -> Minima:
    """Like `descend`, from points far from any minimum, and with at most ``most`` iterations.

    The fits have only the digits of `Objective.quick`, but the NLL at their ends has all.
    """
    quick, damping = objective.quick(), fisher.damping
    fits = Minima.at(quick, outer, data)
    for stronger in (100 * damping, 10 * damping) if damping else ():
        fits = descend(quick, fits, data, fisher.metric(objective, stronger), iterations=5)
    metric = fisher.metric(objective, damping)
    fits = descend(quick, fits, data, metric, tolerance=tolerance, iterations=most)
    if quick is not objective:
        fits.nll, fits.gradient, _ = objective(fits.outer, data)
    return fits


class _Stepper:
    """Chooses and takes the quasi-Newton steps of a batch of fits."""

    def __init__(self, objective: Objective, metric: Metric) -> None:
        self._objective, self._metric, self._rows = objective, metric, objective.rows
        self._low, self._high = objective.low[self._rows], objective.high[self._rows]

    def touches_bounds(self, x: Array) -> bool:
        """Return whether any of the fits' free parameters is at a bound or beyond it."""
        lowest = highest = x
        if x.shape[1] > 128:  # Otherwise the comparisons cost less than this.
            lowest, highest = x.min(axis=1, keepdims=True), x.max(axis=1, keepdims=True)
        return int(np.count_nonzero((lowest > self._low) & (highest < self._high))) < lowest.size

    def direction(self, search: _Search) -> tuple[Array, Array]:
        """Return the gradient g and the uphill direction V g, both 0 where a bound blocks them."""
        gradient = search.fits.gradient[self._rows]
        if search.held:
            gradient = np.where(search.held[0], 0.0, gradient)
        if not search.may_touch:
            return gradient, self._inverse(search.memory, search.held, gradient)
        x = search.fits.outer[self._rows]
        side: Array = (x <= self._low).view(np.int8) - (x >= self._high)
        if search.held:
            side *= search.held[0] == 0
        rows = np.flatnonzero(side.any(axis=1))  # Few parameters touch, so only those are used.
        search.may_touch, side, slopes = bool(len(rows)), side[rows], gradient[rows]
        pinned = (side != 0) & (side * slopes >= 0)
        gradient = gradient.copy()
        gradient[rows] = np.where(pinned, 0.0, slopes)
        ascent = self._inverse(search.memory, search.held, gradient)
        at = (pinned | (side * ascent[rows] > 0)).any(axis=0).nonzero()[0]
        if len(x) > 1 and len(at) == x.shape[1]:
            inverse = functools.partial(self._inverse, search.memory, search.held)
            ascent = self._hold(inverse, ascent, rows, pinned, side)
        elif len(x) > 1 and len(at):
            held = tuple(array.take(at, axis=1) for array in search.held)
            inverse = functools.partial(self._inverse, search.memory.take(at), held)
            own = ascent.take(at, axis=1)
            ascent[:, at] = self._hold(inverse, own, rows, pinned[:, at], side[:, at])
        return gradient, ascent

    def leave_poles(self, fits: Minima, data: Dataset, held: tuple[Array, ...]) -> None:
        """Move the starts that have a pole at a bound a tenth of the way to the start values."""
        x, gradient = fits.outer[self._rows], fits.gradient[self._rows]
        is_stuck = (x <= self._low) & (gradient < -_POLE) | (x >= self._high) & (gradient > _POLE)
        if held:
            is_stuck &= held[0] == 0
        if not len(at := np.flatnonzero(is_stuck.any(axis=0))):
            return
        objective, outer = self._objective, fits.outer.take(at, axis=1)
        home = np.clip(objective.likelihood.start[objective.free, None], self._low, self._high)
        outer[self._rows] += 0.1 * (home - x[:, at]) * is_stuck[:, at]
        moved = Minima.at(objective, outer, data.take(at))
        possible = np.flatnonzero(np.isfinite(moved.nll))
        fits.put(at[possible], moved.take(possible))

    def on_walls(self, fits: Minima, held: tuple[Array, ...]) -> Array:
        """Return the fits whose gradient is far too steep for a minimum, even on a kink.

        Beside a pole, as of -ln(x) at 0, a fit learns such a curvature that it no longer moves.
        """
        gradient = fits.gradient[self._rows]
        at = np.flatnonzero((np.abs(gradient) > _WALL).any(axis=0))
        if not len(at):
            return at
        x, gradient = fits.outer[self._rows][:, at], gradient[:, at]
        is_held = np.where(gradient > 0, x <= self._low, x >= self._high)
        gradient[is_held | (held[0][:, at] != 0 if held else False)] = 0.0
        with np.errstate(all="ignore"):
            return at[~(dot(gradient, self._metric(gradient)) < _WALL**2)]

    def _inverse(self, memory: Memory, held: tuple[Array, ...], vectors: Array) -> Array:
        """Multiply each column by its fit's inverse Hessian."""

        def without_held(vectors: Array) -> Array:
            result = self._metric(vectors)
            return np.where(held[0], 0.0, result - held[1] * dot(held[0], result))

        return memory.times(without_held if held else self._metric, vectors)

    def _hold(
        self, inverse: Inverse, ascent: Array, rows: Array, pinned: Array, side: Array
    ) -> Array:
        """Return the Newton direction with the parameters that push against a bound held fixed.

        ``pinned`` and ``side`` are those of the parameters in ``rows``. They are eliminated from
        the inverse Hessian one after another. Any beyond the first ``_MOST_HELD`` are only left out
        of the step, which converges more slowly.
        """
        fits, held = np.arange(ascent.shape[1]), np.zeros(pinned.shape, dtype=bool)
        eliminated: list[tuple[Array, Array]] = []
        for _ in range(min(_MOST_HELD, len(rows))):
            waiting = (pinned | (side * ascent[rows] > 0)) & ~held
            first, chosen = waiting.argmax(axis=0), waiting.any(axis=0)
            if not chosen.any():
                break
            unit, own = np.zeros(ascent.shape), rows[first]
            unit[own, fits] = 1.0
            response = inverse(unit)
            for earlier_rows, earlier in eliminated:
                response -= earlier * response[earlier_rows, fits]
            response = np.where(chosen, response / response[own, fits], 0.0)
            ascent -= response * ascent[own, fits]
            held[first, fits] |= chosen
            eliminated.append((own, response))
        ascent[rows] = np.where(held | pinned, 0.0, ascent[rows])
        return ascent

    def step(self, search: _Search, gradient: Array, ascent: Array, distance: Array) -> None:
        """Try one step for each fit, keep it where the NLL fell, and update the L-BFGS history."""
        fits = search.fits
        x = fits.outer[self._rows]
        length = np.minimum(search.budget / distance, 1.0)
        moved = x - ascent * length
        if touches := self.touches_bounds(moved):
            moved = self._stop_at_bounds(x, moved, length)
        step = moved - x
        outer = moved
        if len(moved) < len(fits.outer):
            outer = fits.outer.copy()
            outer[self._rows] = moved
        outer = np.ascontiguousarray(outer)
        trial = Minima(outer, *self._objective(outer, search.data)[:2], fits.converged)
        predicted, rise = -dot(gradient, step), trial.nll - fits.nll
        change = trial.gradient[self._rows] - fits.gradient[self._rows]
        if search.held:
            change = np.where(search.held[0], 0.0, change)
        bend = dot(step, change)
        assumed = length * predicted
        usable = (rise < 1.0) & (np.abs(bend) < _WALL * (1 + predicted))
        flat = bend < 0.1 * assumed
        search.trusted = usable & ~flat & (predicted < _SHORT_STEP)
        if len(at := flat.nonzero()[0]):
            # Powell's damping keeps the curvature positive, and lets steps grow tenfold.
            change[:, at] -= gradient[:, at] * (length[at] * (0.1 - bend[at] / assumed[at]))
            bend[at] = 0.1 * assumed[at]
        weight = 1 / bend
        if len(useless := (~(usable & (bend > 1e-100))).nonzero()[0]):
            weight[useless], change[:, useless], step[:, useless] = 0.0, 0.0, 0.0
        search.memory.add(step, change, weight)
        search.budget = np.maximum(search.budget, 8 * predicted)
        refused = (~(usable & (rise + 1e-4 * predicted <= 1e-11))).nonzero()[0]
        if len(refused):
            trial.restore(refused, fits)
            fall = predicted[refused]
            search.budget[refused] = fall * np.fmin(
                np.fmax(fall / (2 * (rise[refused] + fall)), 0.1), 0.5
            )
        search.fits, search.may_touch = trial, touches or (search.may_touch and bool(len(refused)))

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
