"""The signal strengths that were tested with toys, and the limits that follow from them.

Before it is interpolated, CLs (or CLs+b) is transformed to

    y(mu) = Phi^-1(1 - CLs(mu) / 2) - Phi^-1(1 - alpha / 2),        alpha = 1 - cl

where Phi is the normal distribution function. The limit is the zero of y. In the asymptotic
approximation (arXiv:1007.1727) the median CLs is 2 * (1 - Phi(mu / sigma)), so y is nearly a
straight line, and a few points are enough to locate its zero.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from stc_hep.inference.asymptotics import TWO_SIDED, straighten
from stc_hep.inference.results import LimitScan
from stc_hep.inference.toys import Ratio, ToyRunner, ToyTest, toy_tests

from ._crossing import Curve
from ._pooling import neighbours, pooled, summed

_ENOUGH = 25
"""Close points are merged until the tail of CLs+b would hold this many toys at the limit."""

_TOYS_AT_ONCE = 2_000_000
"""Points are tested in batches of about this many toys for each of the two hypotheses."""


class TestedPoints:
    """The p-values at all signal strengths that have been tested so far.

    Attributes:
        ratios: For each tested mu, a `Ratio` for every target: the observed limit, then the band.
        sizes: For each tested mu, its number of toys for each hypothesis.
        targets: The targets that are sought. The observed limit is one only with ``observed``.
        median: The target whose quantile is closest to a half.
        main: The target that must be found: the observed limit or, without it, the median.
        smallest: The lower end of the range of a search, or 0 if a grid was given.
        largest: The upper end of that range, or 0 if a grid was given.
    """

    def __init__(
        self,
        runner: ToyRunner,
        cl: float,
        criterion: str,
        quantiles: Sequence[float],
        observed: bool,
    ) -> None:
        self.runner, self.criterion, self.quantiles = runner, criterion, quantiles
        self.alpha = 1 - cl
        self.ratios: dict[float, list[Ratio]] = {}
        self.sizes: dict[float, int] = {}
        # The ratios for the band, for which neighbouring points may have pooled their toys.
        self._band: dict[float, list[Ratio]] = {}
        self.targets = range(int(not observed), len(quantiles) + 1)
        self.median = 1 + int(np.argmin(np.abs(np.subtract(quantiles, 0.5))))
        self.main = 0 if observed else self.median
        self.smallest = self.largest = 0.0

    def test(self, strengths: Sequence[float], *, pool: bool = False) -> None:
        """Draw toys at these signal strengths, and record their p-values.

        With ``pool``, the strengths must be increasing, and close ones may share their toys for the
        expected band.
        """
        tests = self._tests(strengths)
        for group in neighbours(tests) if pool else ([test] for test in tests):
            for test in group:
                expected = test.expected(self.quantiles, self.criterion)
                self.ratios[test.mu] = [test.at(test.statistic), *expected]
                self.sizes[test.mu] = len(test.signal.values)
            if (joined := pooled(group)) is None:
                self._band |= {test.mu: self.ratios[test.mu] for test in group}
            else:
                expected = joined.expected(self.quantiles, self.criterion)
                self._band[joined.mu] = [self.ratios[group[0].mu][0], *expected]

    def forget(self) -> None:
        """Drop all points, so that a search can start again."""
        self.ratios, self.sizes, self._band = {}, {}, {}

    def unused(self, mu: float) -> float:
        """Return a short number close to ``mu`` that has not been tested, and so has new toys."""
        while (mu := float(f"{mu:.6g}")) in self.ratios:
            mu *= 1 + 1e-5
        return mu

    def _tests(self, strengths: Sequence[float]) -> Iterator[ToyTest]:
        step = max(_TOYS_AT_ONCE // self.runner.size, 1)
        for first in range(0, len(strengths), step):
            yield from toy_tests(self.runner, strengths[first : first + step])

    def _room(self, ratio: Ratio) -> float:
        """Return how many toys the tail of CLs+b would hold if this point were at the limit."""
        share = ratio.clb.p if self.criterion == "cls" else 1.0
        if ratio.clsb.weighted and share:
            return max(ratio.clsb.count, 1.0)
        return ratio.clsb.size * share * self.alpha

    def _pools(self, target: int) -> list[list[tuple[float, Ratio]]]:
        """Return the points in increasing order, with close ones grouped if they have few toys.

        Merging many jobs gives many points with few toys in their tails. These must be counted
        together, because the average of their logarithms would be biased.
        """
        two_sided = target == 0 and self.runner.statistic.name in TWO_SIDED
        lowest = self.runner.analysis.fits.profile().estimate if two_sided else 0.0
        pools: list[list[tuple[float, Ratio]]] = []
        for mu, ratios in sorted((self._band if target else self.ratios).items()):
            if mu > lowest:
                thin = pools and sum(self._room(ratio) for _, ratio in pools[-1]) < _ENOUGH
                thin = thin and self._room(ratios[target]) < 4 * _ENOUGH
                if not (thin and mu < 1.15 * pools[-1][0][0]):
                    pools.append([])
                pools[-1].append((mu, ratios[target]))
        return pools

    def curve(self, target: int) -> Curve:
        """Return the transformed CLs curve, y(mu), whose zero is the limit of this target."""
        goal, rows = straighten(math.log(self.alpha)), []
        for pool in self._pools(target):
            rooms = np.array([self._room(ratio) for _, ratio in pool])
            # With less, even a single toy in the tail would put the criterion above alpha.
            if rooms.sum() > 0.999:
                weights = rooms / rooms.sum()
                value, error = summed([ratio for _, ratio in pool]).estimate(self.criterion)
                y = straighten(math.log(value or 0.5 * min(error, self.alpha)))
                y_error = error * math.sqrt(math.pi / 2) * math.exp(y**2 / 2)
                toys = sum(ratio.clb.size for _, ratio in pool)
                rows.append((weights @ [mu for mu, _ in pool], y - goal, y_error, not value, toys))
        x, y_values, errors, empty, sizes = np.array(rows).reshape(-1, 5).T
        return Curve(x, y_values, errors, empty > 0, sizes, -goal)

    def excludes_all(self, curve: Curve) -> bool:
        """Return whether CLs+b excludes even the smallest mu of the search, so the limit is 0."""
        return bool(self.criterion == "clsb" and curve.split == 0 and curve.x[0] <= self.smallest)

    def _is_coarse(self, curve: Curve) -> bool:
        """Return whether the bracket is wide and ends at an empty tail, which is only a bound."""
        low, high = curve.x[curve.split - 1 : curve.split + 1]
        return bool(high > 1.6 * low and curve.is_empty[curve.split])

    def limit(self, target: int) -> tuple[float, float] | None:
        """Return a target's limit and its error, or None if no close points bracket it."""
        curve = self.curve(target)
        if len(curve.x) and self.excludes_all(curve):
            return 0.0, float(curve.x[0])
        return curve.crossing() if curve.is_bracketed and not self._is_coarse(curve) else None

    def lacks_toys(self, target: int) -> bool:
        """Return whether a target has no limit because the tails near it hold too few toys."""
        if self.limit(target) is not None:
            return False
        curve = self.curve(target)
        if curve.is_bracketed:
            return bool(self.largest)
        last = max(self.ratios) if curve.split else min(self.ratios)
        return not len(curve.x) or bool(abs(curve.x[-1 if curve.split else 0] / last - 1) > 0.15)

    def why_not(self, target: int) -> str:
        """Return the reason that a target has no limit, as the end of a message to the user."""
        curve, name = self.curve(target), "CLs" if self.criterion == "cls" else "CLs+b"
        if curve.is_bracketed:
            low, high = curve.x[curve.split - 1 : curve.split + 1]
            return (
                f"it lies between mu = {low:g} and {high:g}, which are too far apart. Add points."
            )
        last = max(self.ratios) if curve.split else min(self.ratios)
        if self.lacks_toys(target):
            return f"there are too few toys to resolve {name} = {self.alpha:.3g}. Use more toys."
        if self.largest:
            return (
                f"{name} has not crossed {self.alpha:.3g} by mu = {last:g}, where the search ends."
            )
        if curve.split:
            return (
                f"the grid ends too early: {name} is still above {self.alpha:.3g} at mu = {last:g}."
            )
        return f"the grid starts too late: its first point, mu = {last:g}, is excluded already."

    def _pools_near(self, target: int, limit: float) -> list[list[tuple[float, Ratio]]]:
        """Return the closest group of points to a limit, and any others within 5% of it."""
        pools = sorted(self._pools(target), key=lambda pool: abs(pool[0][0] - limit))
        return [pools[0], *(pool for pool in pools[1:] if abs(pool[0][0] - limit) < 0.05 * limit)]

    def deciding_toys(self, target: int, limit: float) -> float:
        """Return about how many toys in the tails of CLs+b decide a target's limit."""
        return sum(self._room(r) for pool in self._pools_near(target, limit) for _, r in pool) or 1

    def tail_counts(self, target: int, limit: float) -> tuple[float, float]:
        """Return about how many toys decide a target's limit: in total, and at a single point.

        The second number matters only for the band, where a point also needs background-only toys
        on both sides of the quantile. For the observed limit it is infinite.
        """
        pools = self._pools_near(target, limit)
        pool = [point for pool in pools for point in pool] if self.runner.goal else pools[0]
        rooms = [self._room(ratio) for _, ratio in pool]
        if not target:
            return sum(rooms), math.inf
        share = self.quantiles[target - 1]
        beyond = max(ratio.clb.size for _, ratio in pool) * min(share, 1 - share)
        return sum(rooms), min(max(rooms), beyond)

    def scan(self) -> LimitScan:
        """Return the observed and expected CLs (or CLs+b) at every tested point."""
        strengths = sorted(self.ratios)
        table = np.array(
            [[r.estimate(self.criterion) for r in self.ratios[mu]] for mu in strengths]
        ).T
        blind = self.main != 0
        return LimitScan(
            mu=np.array(strengths),
            observed=None if blind else table[0, 0],
            observed_error=None if blind else table[1, 0],
            expected=table[0, 1:],
            expected_error=table[1, 1:],
        )
