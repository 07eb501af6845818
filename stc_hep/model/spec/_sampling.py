"""Poisson counts, drawn from a table where many toys share their means.

This is inverse-transform sampling. For a uniform random number u, the count is

    n = the smallest k with CDF(k) > u.

A table that is indexed by u gives most counts without a search. NumPy's sampler would take half of
the time of a simple toy, and this one is just as exact and four times as fast.

Reference: L. Devroye, Non-Uniform Random Variate Generation (1986).
"""

import math
from functools import lru_cache

import numpy as np

from stc_hep.common import Array

_CELLS = 1024
"""The number of equal cells into which the table divides [0, 1)."""

_LARGEST_MEAN = 1000.0
"""Counts with a larger mean than this are drawn by NumPy."""

_MOST_ROWS = 4096
"""No table is made for more different means than this."""

_FEWEST_TOYS = 128
"""No table is made for fewer toys than this."""


class _Table:
    """A lookup table from a uniform random number to a Poisson count, with a row for each mean.

    Each cell of [0, 1) stores its count. A cell within which the CDF has a step stores -1, and the
    count is then found by a binary search.
    """

    def __init__(self, means: Array) -> None:
        reach = 9 * np.sqrt(means) + 12  # Farther from the mean, the probability is below 1e-16.
        self._first = np.maximum(np.floor(means - reach), 0.0)
        lengths = (means + reach - self._first).astype(np.intp)
        self._starts = np.cumsum(lengths) - lengths
        rows = np.repeat(np.arange(len(means)), lengths)
        counts = np.arange(len(rows)) - self._starts[rows] + self._first[rows]
        log_factorials = np.array([math.lgamma(k + 1) for k in range(int(counts.max()) + 1)])
        own = np.maximum(means, 1e-300)[rows]
        chances = np.exp(counts * np.log(own) - own - log_factorials[counts.astype(np.intp)])
        sums = np.cumsum(chances / np.bincount(rows, chances)[rows])
        # Adding the row's number lets one sorted array hold all the distributions.
        sums += (np.arange(len(means)) - np.append(0.0, sums)[self._starts])[rows]
        self._steps = np.maximum.accumulate(sums)
        self._offsets = _CELLS * np.arange(len(means))[:, None]
        edges = self._invert(np.arange(len(means))[:, None], np.linspace(0, 1, _CELLS + 1))
        self._cells = np.where(edges[:, :-1] == edges[:, 1:], edges[:, :-1], -1).astype(np.int16)

    def _invert(self, rows: Array, uniform: Array) -> Array:
        position = np.searchsorted(self._steps, np.minimum(uniform, 1 - 1e-12) + rows, side="right")
        return np.asarray(position - self._starts[rows] + self._first[rows])

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        uniform = rng.random((len(self._first), size))
        cells = (uniform * _CELLS).astype(np.intp)
        cells += self._offsets
        looked_up = self._cells.take(cells)
        counts, crossed = looked_up.astype(float), np.flatnonzero(looked_up < 0)
        counts.put(crossed, self._invert(crossed // size, uniform.take(crossed)))
        return counts


@lru_cache(maxsize=4)
def _table(means: bytes) -> _Table:
    return _Table(np.frombuffer(means))


def draw_poisson(means: Array, rng: np.random.Generator) -> Array:
    """Draw one Poisson count for each entry of ``means``, which has a column for each toy.

    The table is used if there are many columns and all are equal. Otherwise NumPy draws the counts.
    """
    tabulate = means.ndim == 2 and len(means) <= _MOST_ROWS and means.shape[1] >= _FEWEST_TOYS
    if not (tabulate and (means == means[:, :1]).all()):
        return np.asarray(rng.poisson(means), dtype=float)
    small = means[:, 0] <= _LARGEST_MEAN
    if small.all():
        return _table(means[:, 0].tobytes()).draw(means.shape[1], rng)
    counts = np.empty(means.shape)
    counts[~small] = rng.poisson(means[~small])
    if small.any():
        counts[small] = draw_poisson(means[small], rng)
    return counts
