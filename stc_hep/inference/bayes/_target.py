"""The joint posterior density of all free parameters, which is what gets integrated.

Its *energy* is minus its logarithm, up to a constant:

    U(mu, nuisances) = NLL(mu, nuisances) - ln prior(mu)

The NLL holds the constraint terms, which so become the priors of the nuisance parameters.
"""

import copy
from contextlib import suppress

import numpy as np

from stc_hep.common import Array, CalculationError, InputError, advice, listed
from stc_hep.fitting import BestFit, Objective, Profile
from stc_hep.model.engine import Dataset, Likelihood, column

from ._prior import Prior

_PIECE = 2**16
"""The most numbers in one work array, which should fit the processor's cache."""

FAR = 1e8
"""The multiple of a parameter's own scale that stands in for infinity."""


class Target:
    """The energy as a function of the free parameters, of which the signal strength is the first.

    Points are the columns of an array. With several datasets, column i belongs to the dataset i
    modulo their number.

    Attributes:
        free: The positions in the likelihood of the parameters that are integrated over.
        low: Their lower bounds, as a column.
        high: Their upper bounds, as a column.
    """

    def __init__(self, likelihood: Likelihood, data: Dataset, prior: Prior) -> None:
        self.likelihood, self.data, self.prior = likelihood, data, prior
        self._pieces: dict[tuple[int, int], Dataset] = {}
        is_free = likelihood.low < likelihood.high
        if choices := [likelihood.names[at] for at in likelihood.choices if is_free[at]]:
            how = advice("model.freeze", stc="--freeze", combine="--freezeParameters")
            raise InputError(
                f"A Bayesian result cannot average over the discrete choice {listed(choices)}, "
                "since the weight of each shape would depend on the arbitrary ranges of its "
                f"parameters. Choose one shape with {how}."
            )
        outer = column(likelihood.start[: likelihood.outer])
        is_free[: likelihood.outer] &= ~likelihood.unused(outer)[:, 0]
        self.keep(np.union1d([0], np.flatnonzero(is_free)))

    def keep(self, free: Array) -> None:
        """Integrate only over the parameters at these positions, and hold the others."""
        self.free = free
        self.names = [self.likelihood.names[at] for at in free]
        self.low = column(np.append(self.prior.low, self.likelihood.low[free[1:]]))
        self.high = column(np.append(self.prior.high, self.likelihood.high[free[1:]]))

    def on(self, data: Dataset) -> "Target":
        """Return the same target for other datasets."""
        twin = copy.copy(self)
        vars(twin).update(data=data, _pieces={})
        return twin

    def _split(self, x: Array) -> list[tuple[Array, Dataset]]:
        """Return whole parameter vectors with their datasets, in pieces that fit the cache."""
        theta = x
        if len(x) < len(self.likelihood.start):
            theta = np.repeat(column(self.likelihood.start), x.shape[1], axis=1)
            theta[self.free] = x
        size, step = self.data.size, max(64, _PIECE // self.likelihood.width)
        period, pieces = size if size > 1 else x.shape[1], []
        for base in range(0, x.shape[1], period):
            for first in range(0, period, step):
                last = min(first + step, period)
                key = (first, last) if size > 1 else (0, last - first)
                if key not in self._pieces:
                    self._pieces[key] = self.data.take(np.arange(*key) % size)
                part = np.ascontiguousarray(theta[:, base + first : base + last])
                pieces.append((part, self._pieces[key]))
        return pieces

    def nll(self, x: Array) -> Array:
        """Return the NLL without the prior. It is infinite where the likelihood is not defined."""
        nll = np.concatenate([self.likelihood.nll(*piece) for piece in self._split(x)])
        return np.where(np.isfinite(nll), nll, np.inf)

    def energy(self, x: Array) -> Array:
        """Return the energy of each point."""
        return np.asarray(self.nll(x) + self.prior.nll(x[0]))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Return the energy of each point, and its gradient."""
        parts = zip(*(self.likelihood.evaluate(*piece) for piece in self._split(x)), strict=True)
        nll, gradient = (np.concatenate(part, axis=-1) for part in parts)
        gradient = gradient[self.free]
        gradient[0] += self.prior.slope(x[0])
        return np.where(np.isfinite(nll), nll, np.inf) + self.prior.nll(x[0]), gradient

    def best_fits(self) -> Array:
        """Return the best fit and any other minimum of similar depth, as columns.

        If there is no best fit, which a proper prior can make up for, return the start values.
        """
        likelihood = self.likelihood
        points = [likelihood.start]
        fit = BestFit(Objective(likelihood, {0: (self.prior.low, self.prior.high)}), self.data)
        with suppress(CalculationError):
            if not Profile(fit).runs_away and not fit.runaways:
                points, depths = [fit.minimum.theta], [fit.minimum.nll]
                for ends in fit.seen:
                    for outer, nll in zip(ends.outer.T, ends.nll, strict=True):
                        if (
                            nll < depths[0] + 4
                            and np.abs(outer - points[0][: len(outer)]).max() > 1
                        ):
                            points.append(np.append(outer, points[0][len(outer) :]))
        return np.asarray(np.clip(np.column_stack(points)[self.free], self.low, self.high))

    def rises(self, x: Array, rows: Array, steps: Array) -> Array:
        """Return the change of the NLL when each of ``rows`` alone moves from the point ``x``."""
        base, rises = self.nll(x)[0], []
        for part in np.array_split(np.arange(len(rows)), 1 + len(rows) * len(x) // 2**22):
            points = np.repeat(x, len(part), axis=1)
            points[rows[part], np.arange(len(part))] += steps[part]
            rises.append(self.nll(np.clip(points, self.low, self.high)) - base)
        return np.concatenate(rises)

    def widths(self, x: Array) -> Array:
        """Return how far each parameter alone can move from ``x`` until the NLL rises by 0.5.

        It is the mean of the two directions, each of which ends at the parameter's bound.
        """
        rows, signs = np.tile(np.arange(len(x)), 2), np.repeat([-1.0, 1.0], len(x))
        scale = np.maximum(np.abs(x[rows, 0]), 1.0)
        near, far = 1e-16 * scale, FAR * scale
        for _ in range(9):
            middle = np.sqrt(near * far)
            is_within = self.rises(x, rows, signs * middle) < 0.5
            near, far = np.where(is_within, middle, near), np.where(is_within, far, middle)
        room = np.concatenate([x - self.low, self.high - x])[:, 0]
        return np.asarray(np.minimum(far, room).reshape(2, -1).mean(axis=0))
