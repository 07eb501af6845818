"""The search for the cut or the bins of a score that maximise a sum over bins.

The best bins are found by dynamic programming. With F_k(j) the best sum for k bins that end at the
boundary j, and merit(i, j) the contribution of a bin from i to j,

    F_k(j) = max over i < j of (F_(k-1)(i) + merit(i, j)).

This is exact, but its cost grows with the square of the number of boundaries. Where there are many,
a heuristic of our own applies it to a coarse grid and then to finer ones. A *boundary* is an index
into the distinct scores (see `ScoredEvents`).
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from stc_hep.common import Array

from ._scored_events import Bins, ScoredEvents

Merit: TypeAlias = Callable[[Bins], Array]
"""A function that returns what each bin adds to the sum, or minus infinity for a forbidden bin."""

EXACT_SCORES = 1000
"""Up to this many distinct scores, every one is tried as an edge."""

_COARSE = 300
"""The number of candidate edges on the coarse grid, unless very many bins are asked for."""

_ZOOM = 3
"""The factor by which each refinement of the grid reduces its step."""


def best_threshold(events: ScoredEvents, merit: Merit) -> Array | None:
    """Return the boundaries of the best single bin that extends to the highest score.

    Return None if no such bin is allowed.
    """
    merits = merit(events.above[:-1])
    best = len(merits) - 1 - int(merits[::-1].argmax())
    return np.array([best, events.end]) if np.isfinite(merits[best]) else None


def best_partition(events: ScoredEvents, merit: Merit, most: int) -> Array | None:
    """Return the boundaries of the best division of all events into at most ``most`` bins.

    Return None if no division is allowed. With many scores, the best edges on a coarse grid are
    refined on ever finer grids around them.
    """
    if events.end <= EXACT_SCORES:
        return _best_among(np.arange(events.end + 1), events, merit, most)
    grid = _coarse_grid(events, max(_COARSE, 4 * most))
    best = _best_among(grid, events, merit, most)
    step = int(np.diff(grid).max())
    while best is not None and step > 1:
        step = -(-step // _ZOOM)
        around = best[:, None] + step * np.arange(-2 * _ZOOM, 2 * _ZOOM + 1)
        best = _best_among(np.unique(np.clip(around, 0, events.end)), events, merit, most)
    return best


def _coarse_grid(events: ScoredEvents, size: int) -> Array:
    """Return about ``size`` candidate boundaries.

    A third each are spaced evenly in the rank of the score, evenly in the signal yield, and
    geometrically in the background's tail at high scores.
    """
    signal = np.maximum.accumulate(events.above.signal[::-1])
    variance = events.above.variance[::-1]
    tail = np.geomspace(variance[variance > 0][0], variance[-1], size // 3)
    from_top = np.concatenate(
        [
            np.linspace(0, events.end, size // 3).astype(int),
            np.searchsorted(signal, np.linspace(0, signal[-1], size // 3)),
            np.searchsorted(variance, tail, side="right") - 1,
        ]
    )
    return np.unique(events.end - np.clip(from_top, 0, events.end))


def _best_among(candidates: Array, events: ScoredEvents, merit: Merit, most: int) -> Array | None:
    """Return the best boundaries out of ``candidates``, by dynamic programming, or None.

    Each pass finds the best sum up to every candidate with one more bin. Among equally good
    results, the one with the fewest bins is chosen.
    """
    size = len(candidates)
    low, high = np.triu_indices(size, 1)
    merits = np.full((size, size), -np.inf)
    merits[high, low] = merit(events.between(candidates[low], candidates[high]))
    sums = np.where(np.arange(size) == 0, 0.0, -np.inf)
    previous: list[Array] = []
    totals: list[float] = []
    while len(totals) < most and np.isfinite(sums[:-1]).any():
        options = merits + sums
        previous.append(options.argmax(axis=1))
        sums = options[np.arange(size), previous[-1]]
        totals.append(sums[-1])
    if not np.isfinite(max(totals)):
        return None
    fewest = int(np.argmax(np.array(totals) >= max(totals) * (1 - 1e-12)))
    path = [size - 1]
    for steps in previous[fewest::-1]:
        path.append(int(steps[path[-1]]))
    return np.asarray(candidates[path[::-1]])
