"""The best fit of one dataset, and the record of the search for its other minima.

A likelihood can have several local minima, for example because of one-sided systematics, whose up
and down variations move a yield the same way. The best fit is therefore made in three steps:

1. `minimise` finds a local minimum.
2. `look_elsewhere` repeats the fit from scattered start points, and keeps the lowest minimum.
3. iminuit confirms that minimum.

If a later fit, such as one at a fixed signal strength, ends lower still, the steps are repeated
from there. The procedure is our own, and cannot guarantee the global minimum. In the code, a
*valley* is the region around one local minimum, and a likelihood is *rough* if it has several.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from stc_hep.common import Array
from stc_hep.model.engine import Dataset, column

from ._choices import minimise
from ._curvature import Fisher, is_large
from ._objective import Minima, Objective
from ._restarts import DISTINCT, look_elsewhere
from ._single import Minimum, confirm, require

_MOST_VALLEYS = 24
"""Searches stop once this many of them have found a lower minimum, which bounds the work."""

_SIMILAR = 15.0
"""Points of a profile within this in NLL have about the same expected curvature."""


class BestFit:
    """The lowest known minimum, which is replaced when any fit within its bounds ends lower.

    Args:
        objective: The likelihood with the bounds of the fit.
        data: One dataset.
        start: The parameter vector at which the fit begins, by default the model's start values.
        minimum: The best fit, if it is known already.
        searches: Whether to search for other minima at all.

    Attributes:
        valleys: How many searches have found a lower minimum than the fit that they checked.
        is_rough: Whether any search has seen a second minimum, even a higher one.
        seen: The end points of the fits in each search for the best fit.
        revision: How often a minimum that was handed out has been replaced by a lower one. A
            calculation during which this changes must be repeated.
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
        self._fisher: tuple[float, Fisher | None] = math.inf, None

    @property
    def minimum(self) -> Minimum:
        """Return the best fit, which is made on first use."""
        if self._minimum is None:
            self._minimum = self._fit(*self._scaled_start(), self.start)
        return self._minimum

    @property
    def is_exhausted(self) -> bool:
        """Return whether the search for lower minima was given up because it kept finding them."""
        return self.valleys >= _MOST_VALLEYS

    def improve(self, found: Minimum) -> None:
        """Repeat the best fit from ``found``, a point within the bounds, if that point is lower."""
        if found.is_below(before := self.minimum):
            refitted = self._fit(found.theta)
            if refitted.nll < before.nll:
                self._minimum, self._runaways = refitted, None
                self.revision += refitted.is_below(before, DISTINCT / 10)
                self.valleys += refitted.is_below(before, DISTINCT)

    def search(
        self,
        objective: Objective,
        found: Minimum,
        *,
        also: Callable[[], Minimum] | None = None,
        again: bool = False,
        more: Sequence[Array] = (),
    ) -> Minimum:
        """Return the lowest of ``found`` and the minima that other start points lead to.

        The starts are scattered points and the results of earlier searches. ``also`` makes one more
        fit, which is worth its time only if the likelihood is known to have several minima. With
        ``again``, this point has had its scattered starts, and only the results are tried. ``more``
        holds further starts, for this search alone.
        """
        if not self._searches or self.is_exhausted:
            return found
        earlier = [*self._ends, *more]
        known, seed = earlier[::-1][:: 1 + len(earlier) // 16], None if again else len(earlier)
        lowest, ends = look_elsewhere(objective, found, self.data, known, seed, self._fisher_for)
        if ends is not None:
            above = ends.nll - ends.nll[0]
            self.is_rough |= bool(above.min() < -DISTINCT) or lowest.is_below(found, DISTINCT / 10)
            self.is_rough |= bool((above[ends.converged] > 10 * DISTINCT).any())
            self.seen += [ends] * (objective is self.objective)
        if self.is_rough and also is not None:
            lowest = min(lowest, also(), key=lambda end: (not end.converged, end.nll))
        is_lower = lowest.is_below(found, DISTINCT)
        self.valleys += is_lower
        self._ends += [found.theta, lowest.theta][not is_lower :]
        return lowest

    def _fisher_for(self, objective: Objective, found: Minimum) -> Fisher | None:
        """Return the `Fisher` for a search around ``found``, shared by points of similar NLL."""
        if not is_large(objective):
            return None
        if not abs(found.nll - self._fisher[0]) < _SIMILAR:
            self._fisher = found.nll, Fisher.at(self.objective, found.outer, self.data)
        fisher = self._fisher[1]
        return fisher if fisher and fisher.serves(objective) else None

    @property
    def runaways(self) -> list[int]:
        """Return the positions of the parameters in which the NLL keeps falling without end."""
        if self._minimum is None:
            return []
        if self._runaways is None:
            self._runaways = [at for at in self.objective.free.tolist() if self._runs_away(at)]
        return self._runaways

    def _runs_away(self, at: int) -> bool:
        """Return whether the parameter at position ``at`` has drifted off towards infinity.

        That can happen only to an unconstrained, unbounded parameter that ends far from its start
        value. The test is that the profiled NLL has hardly risen halfway back to the start value.
        Around a true minimum it would be a parabola, and have made a quarter of its rise there.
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
        """Fit from the ``starts``, search for lower minima, and confirm the lowest with iminuit."""
        objective, outer = self.objective, column(starts[0][: self.objective.likelihood.outer])
        fisher = self._fisher[1] or Fisher.at(objective, objective.clip(outer), self.data)
        fits = [minimise(objective, starts[0], self.data, fisher=fisher)]
        # In a large fit, further starts cost less as members of the search.
        more = starts[1:] if fisher and fits[0].converged else ()
        # A fit on a kink began with the kinks rounded off, and so depends little on its start.
        if not (more or (fits[0].rounding and fits[0].converged)):
            fits += [minimise(objective, start, self.data, fisher=fisher) for start in starts[1:]]
        best = min(fits, key=lambda found: (not found.converged, found.nll))
        lowest = self.search(objective, best, more=more)
        return require(confirm(self.objective, lowest, self.data), "best fit")

    def _scaled_start(self) -> list[Array]:
        """Return an extra start with mu of the right magnitude, if the usual start is far off."""
        outer = np.repeat(column(self.start[: self.objective.likelihood.outer]), 50, axis=1)
        outer[0] = np.append(0.0, np.logspace(-12, 12, 49))
        outer = self.objective.clip(outer)
        best = outer[:, self.objective.lowest(outer, self.data)[0]]
        return [] if best[0] / 5 <= self.start[0] <= best[0] * 5 else [best]
