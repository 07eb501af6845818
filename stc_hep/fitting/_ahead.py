"""The next points of a scan, fitted ahead of their turn as the members of one batch.

A scan fits each point from the result of its neighbour, so that it stays in one valley of the
likelihood. A batch is several times as fast, but the neighbours' results are not known yet. So all
its points are first fitted roughly, from the last known one. Then each is fitted precisely, from
the rough result of its neighbour. When its turn comes, that fit counts only if the neighbour has
indeed ended there. The scheme is our own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stc_hep.common import Array
from stc_hep.model.engine import Dataset

from ._curvature import is_large
from ._descent import descend
from ._objective import WORK_SIZE, Minima, Objective
from ._restarts import DISTINCT
from ._single import Minimum, minimise_together

_FEWEST = 4
"""Fewer points than this are not worth their two fits each."""


class Ahead(NamedTuple):
    """A fit, and the NLL of the neighbour from which it started."""

    found: Minimum
    neighbour_nll: float

    def follows(self, nll: float) -> bool:
        """Return whether the fit started from the minimum of the neighbour that has this NLL."""
        return abs(nll - self.neighbour_nll) < DISTINCT


def points_ahead(objective: Objective, near: Minimum | None) -> int:
    """Return how many points to fit ahead, after the point ``near``, or 0 if none would pay."""
    if near is None or near.rounding or near.metric is None or not is_large(objective):
        return 0
    return int(np.clip(WORK_SIZE // objective.likelihood.width, 16, 48))


def fit_ahead(
    objective: Objective,
    data: Dataset,
    near: Minimum,
    values: dict[int, Array],
    neighbours: Sequence[int | tuple[Array, float]],
) -> list[Ahead | None]:
    """Fit some points of a scan. One that must wait for its turn gives None.

    Args:
        objective: That of any one point.
        data: The dataset.
        near: The latest point that was fitted.
        values: For the position of each scanned parameter, its value at each point.
        neighbours: For each point, the number of an earlier one among them, or the parameters and
            the NLL of a finished one.
    """
    count, size = len(neighbours), objective.likelihood.outer
    if count < _FEWEST or near.metric is None or max(values) >= size:
        return [None] * count

    def starts(origins: Sequence[Array]) -> Array:
        outer = np.column_stack([origin[:size] for origin in origins])
        outer[list(values)] = list(values.values())
        return outer

    origins: list[Array] = []
    for neighbour in neighbours:
        origins.append(origins[neighbour] if isinstance(neighbour, int) else neighbour[0])
    copies = data.repeat(count)
    rough = Minima.at(objective, starts(origins), copies)
    rough = descend(objective, rough, copies, near.metric, tolerance=DISTINCT / 30, iterations=60)
    ends = [(rough.outer[:, n], rough.nll[n]) if isinstance(n, int) else n for n in neighbours]
    fits = minimise_together(objective, starts([end[0] for end in ends]), data, near.metric)
    return [
        Ahead(found, nll) if found else None for found, (_, nll) in zip(fits, ends, strict=True)
    ]
