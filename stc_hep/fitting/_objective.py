"""The function that the minimisers see, and what they return."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array
from stc_hep.model.engine import Dataset, Likelihood, Profiled, as_index, column

WORK_SIZE = 2**19
"""The largest size of a work array when one dataset is evaluated at many points, to save memory."""


class Objective:
    """An NLL within bounds, as a function of its free outer parameters.

    ``bounds`` maps positions of parameters to ranges that replace the model's own. A range with
    equal ends fixes a parameter. In `descend`, a fixed outer parameter keeps whatever value each
    start vector gives it.
    """

    def __init__(self, likelihood: Likelihood, bounds: Mapping[int, tuple[float, float]]) -> None:
        self.likelihood, self.bounds = likelihood, dict(bounds)
        low, high, outer = likelihood.low.copy(), likelihood.high.copy(), likelihood.outer
        for at, ends in bounds.items():
            low[at], high[at] = ends
        self.low, self.high = column(low[:outer]), column(high[:outer])
        self.inner_bounds = column(low[outer:]), column(high[outer:])
        is_free = low[:outer] < high[:outer]
        self.choices = {at: table for at, table in likelihood.choices.items() if is_free[at]}
        is_free[list(self.choices)] = False
        self.free = np.flatnonzero(is_free)
        self.rows = as_index(self.free)
        self._latest: tuple[Dataset, bytes, Profiled] | None = None
        self._rounded: Objective | None = None

    def within(self, bounds: Mapping[int, tuple[float, float]]) -> "Objective":
        """Return a copy in which the given parameters have new bounds."""
        return Objective(self.likelihood, {**self.bounds, **bounds})

    def held_at(self, outer: Array) -> "Objective":
        """Return a copy whose fixed outer parameters are fixed at their values in ``outer``."""
        fixed = np.flatnonzero((self.low == self.high)[:, 0] & (self.low[:, 0] != outer))
        return self.within({at: (outer[at], outer[at]) for at in fixed.tolist()})

    def range_of(self, at: int) -> tuple[float, float]:
        """Return the bounds of the parameter at position ``at``."""
        own = float(self.likelihood.low[at]), float(self.likelihood.high[at])
        return self.bounds.get(at, own)

    def rounded(self, width: float) -> "Objective":
        """Return the objective with any kinks rounded off over ``width`` standard deviations."""
        if not width or (likelihood := self.likelihood.rounded(width)) is None:
            return self
        if self._rounded is None or self._rounded.likelihood is not likelihood:
            self._rounded = Objective(likelihood, self.bounds)
        return self._rounded

    def quick(self) -> "Objective":
        """Return the objective with fewer digits, if that is faster. It suits only a search."""
        likelihood = self.likelihood.quick()
        return self if likelihood is self.likelihood else Objective(likelihood, self.bounds)

    def __call__(self, outer: Array, data: Dataset) -> Profiled:
        if outer.shape[1] != 1:
            return self._evaluate(outer, data)
        latest = self._latest  # The stages of a single fit often ask for the same point.
        if latest is None or latest[0] is not data or latest[1] != outer.tobytes():
            latest = self._latest = data, outer.tobytes(), self._evaluate(outer, data)
        return Profiled(*[part.copy() for part in latest[2]])

    def _evaluate(self, outer: Array, data: Dataset) -> Profiled:
        found = self.likelihood.profile(outer, data, *self.inner_bounds)
        if self.likelihood.in_formulas and not np.isfinite(found.gradient[self.rows]).all():
            self._mend_slopes(outer, data, found)
        return found

    def _mend_slopes(self, outer: Array, data: Dataset, found: Profiled) -> None:
        """Take a slope that is not finite on a bound, as that of sqrt(1 - x), just inside it."""
        inward = 1.0 * (outer <= self.low) - (outer >= self.high)
        inward *= ~np.isfinite(found.gradient) & np.isfinite(found.nll)
        if len(members := np.flatnonzero(inward.any(axis=0))):
            inside = (outer + 1e-12 * inward * np.maximum(np.abs(outer), 1.0))[:, members]
            own = data.take(members) if data.size > 1 else data
            found.gradient[:, members] = self.likelihood.profile(inside, own, *self.inner_bounds)[1]

    def at_points(self, outer: Array, data: Dataset) -> Profiled:
        """Evaluate the NLL of one dataset at many points, in pieces that limit the memory used."""
        step = max(16, WORK_SIZE // self.likelihood.width)
        pieces = [
            np.ascontiguousarray(outer[:, i : i + step]) for i in range(0, outer.shape[1], step)
        ]
        results = [self(piece, data.repeat(piece.shape[1])) for piece in pieces]
        return Profiled(*(np.concatenate(part, axis=-1) for part in zip(*results, strict=True)))

    def lowest(self, outer: Array, data: Dataset) -> tuple[int, float]:
        """Return the index of the point with the lowest NLL on one dataset, and that NLL."""
        found = self.at_points(outer, data)
        nll = np.where(np.isnan(found.nll), np.inf, found.nll)
        at = int(nll.argmin())
        self._latest = data, outer[:, at].tobytes(), Profiled(*(x[..., [at]] for x in found))
        return at, float(nll[at])

    def pinned(self, outer: Array, gradient: Array) -> Array:
        """Return whether each free parameter of one point pushes against a bound."""
        is_pinned = (outer <= self.low) & ~(gradient < 0) | (outer >= self.high) & ~(gradient > 0)
        return np.asarray(is_pinned[self.rows, 0])

    def clip(self, outer: Array) -> Array:
        """Return the columns of outer parameters, moved inside the bounds."""
        return np.asarray(np.minimum(np.maximum(outer, self.low), self.high))


@dataclass
class Minima:
    """The state of a batch of fits, with one column or entry for each fit."""

    outer: Array
    nll: Array
    gradient: Array
    converged: Array

    def take(self, members: Array) -> "Minima":
        """Return a copy of the fits with the indices ``members``."""
        return Minima(*[array.take(members, axis=-1) for array in vars(self).values()])

    def put(self, members: Array, other: "Minima") -> None:
        """Overwrite the fits with the indices ``members`` by those of ``other``."""
        for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True):
            if mine.ndim == 2 and len(mine) < 8 and len(members) > 256:
                for row, values in zip(mine, theirs, strict=True):  # Faster than a 2-D index.
                    row[members] = values
            else:
                mine[..., members] = theirs

    def restore(self, members: Array, earlier: "Minima") -> None:
        """Give the fits with the indices ``members`` their earlier parameters, NLL and gradient."""
        self.nll[members] = earlier.nll[members]
        self.outer[:, members] = earlier.outer.take(members, axis=1)
        self.gradient[:, members] = earlier.gradient.take(members, axis=1)

    @classmethod
    def at(cls, objective: Objective, outer: Array, data: Dataset) -> "Minima":
        """Return the state of fits that are about to start at the points ``outer``."""
        nll, gradient, _ = objective(outer, data)
        return cls(outer, nll, gradient, np.zeros(len(nll), dtype=bool))
