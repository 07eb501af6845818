"""The best fit of one dataset, and the record of the search for its other minima."""

import math
from collections.abc import Callable

import numpy as np

from stc_hep.common import Array
from stc_hep.model.engine import Dataset, column

from ._objective import Minima, Objective
from ._restarts import DISTINCT, look_elsewhere
from ._single import Minimum, confirm, minimise, require

_MOST_VALLEYS = 24
"""Searches stop once this many of them have found a lower minimum, which bounds the work."""


class BestFit:
    """The lowest minimum that is known. It moves when any fit within its bounds ends lower.

    Args:
        objective: The likelihood with the bounds of the fit.
        data: One dataset.
        start: Where the fit begins, by default at the start values.
        minimum: The best fit, if it is known already.
        searches: Whether to search for other minima at all.

    Attributes:
        valleys: How many searches have found a lower minimum than the fit that they checked.
        is_rough: Whether any search has seen a second minimum, even a higher one.
        seen: Where the fits of each search for the best fit ended.
        revision: How often a minimum that was handed out has been replaced by a lower one.
    """

    def __init__(
        self,
        objective: Objective,
        data: Dataset,
        start: Array | None = None,
        *,
        minimum: Minimum | None = None,
        searches: bool = True,
    ) -> None:
        self.objective, self.data = objective, data
        self.start = objective.likelihood.start if start is None else start
        self.valleys, self.is_rough, self.revision = 0, False, 0
        self._minimum, self._searches = minimum, searches
        self.seen: list[Minima] = []
        self._ends: list[Array] = []
        self._runaways: list[int] | None = None

    @property
    def minimum(self) -> Minimum:
        """The best fit."""
        if self._minimum is None:
            self._minimum = self._fit(*self._scaled_start(), self.start)
        return self._minimum

    @property
    def is_exhausted(self) -> bool:
        """Whether the search for other minima was given up because it kept finding them."""
        return self.valleys >= _MOST_VALLEYS

    def improve(self, found: Minimum) -> None:
        """Fit again from a point within the bounds, if it is lower than the best fit."""
        if found.is_below(before := self.minimum):
            refitted = self._fit(found.theta)
            if refitted.nll < before.nll:
                self._minimum, self._runaways = refitted, None
                self.revision += refitted.is_below(before, DISTINCT / 10)
                self.valleys += refitted.is_below(before, DISTINCT)

    def search(
        self, objective: Objective, found: Minimum, *, also: Callable[[], Minimum] | None = None
    ) -> Minimum:
        """The lowest minimum from scattered starts and from the ends of earlier searches.

        ``also`` makes one more fit, which is worth its time only if the likelihood is rough.
        """
        if not self._searches or self.is_exhausted:
            return found
        known = self._ends[::-1][:: 1 + len(self._ends) // 16]
        lowest, ends = look_elsewhere(objective, found, self.data, known, len(self._ends))
        if ends is not None:
            above = ends.nll - ends.nll[0]
            self.is_rough |= bool(above.min() < -DISTINCT / 10)
            self.is_rough |= bool((above[ends.converged] > 10 * DISTINCT).any())
            self.seen += [ends] * (objective is self.objective)
        if self.is_rough and also is not None:
            lowest = min(lowest, also(), key=lambda end: (not end.converged, end.nll))
        is_lower = lowest.is_below(found, DISTINCT)
        self.valleys += is_lower
        self._ends += [found.theta, lowest.theta][not is_lower :]
        return lowest

    @property
    def runaways(self) -> list[int]:
        """The positions of the parameters in which the NLL keeps falling without end."""
        if self._minimum is None:
            return []
        if self._runaways is None:
            self._runaways = [at for at in self.objective.free.tolist() if self._runs_away(at)]
        return self._runaways

    def _runs_away(self, at: int) -> bool:
        """Whether the NLL hardly rises until the parameter is most of the way back to its start.

        In a parabola it has risen by a quarter at half the way.
        """
        likelihood, best = self.objective.likelihood, self.minimum
        start, value = float(self.start[at]), float(best.theta[at])
        bound = self.objective.range_of(at)[value > start]
        if likelihood.parameters[at].constraint is not None or math.isfinite(bound):
            return False
        alone = column(self.start.copy())
        alone[at] = value
        if abs(value) < 10 * abs(start) or likelihood.nll(alone, self.data)[0] < best.nll + 1e3:
            return False
        half, home = (
            minimise(self.objective.within({at: (x, x)}), origin, self.data).nll - best.nll
            for x, origin in (((start + value) / 2, best.theta), (start, self.start))
        )
        return bool(home > DISTINCT and half < min(1e-3 * home, DISTINCT))

    def _fit(self, *starts: Array) -> Minimum:
        fits = [minimise(self.objective, starts[0], self.data)]
        # A fit on a kink began with the kinks rounded off, and so depends little on its start.
        if not (fits[0].rounding and fits[0].converged):
            fits += [minimise(self.objective, start, self.data) for start in starts[1:]]
        best = min(fits, key=lambda found: (not found.converged, found.nll))
        lowest = self.search(self.objective, best)
        return require(confirm(self.objective, lowest, self.data), "best fit")

    def _scaled_start(self) -> list[Array]:
        """The start with a signal strength of the right size, if its own is far off."""
        outer = np.repeat(column(self.start[: self.objective.likelihood.outer]), 50, axis=1)
        outer[0] = np.append(0.0, np.logspace(-12, 12, 49))
        outer = self.objective.clip(outer)
        best = outer[:, self.objective.lowest(outer, self.data)[0]]
        return [] if best[0] / 5 <= self.start[0] <= best[0] * 5 else [best]
