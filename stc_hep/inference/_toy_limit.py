"""The limit and its band from toys."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from stc_hep._errors import CalculationError, InputError, StcError
from stc_hep.inference._analysis import Analysis
from stc_hep.inference._asymptotic_limit import LimitSearch, note_artefacts
from stc_hep.inference._asymptotics import TWO_SIDED, AsymptoticTest, straighten
from stc_hep.inference._crossing import Curve
from stc_hep.inference._methods import Toys
from stc_hep.inference._pooling import neighbours, pooled, summed
from stc_hep.inference._results import LimitResult, LimitScan
from stc_hep.inference._statistics import BUILT_IN, Statistic
from stc_hep.inference._tails import FEW_TOYS, Ratio, ToyTest, toy_tests
from stc_hep.inference._toy_runner import ToyRunner

_ROUNDS = 16
_ENOUGH = 25
_TOYS_AT_ONCE = 2_000_000
_SMALLEST = 0.02
"""CLs+b that excludes this share of the typical limit is taken to exclude everything."""

_LARGEST = 100.0


class _Search:
    """The tested points. Each has a `Ratio` for every target: the observed limit, then the band."""

    def __init__(self, runner: ToyRunner, cl: float, criterion: str, quantiles: Sequence[float]):
        self.runner, self.criterion, self.quantiles, self.alpha = (
            runner,
            criterion,
            quantiles,
            1 - cl,
        )
        self.points: dict[float, list[Ratio]] = {}
        self._band: dict[float, list[Ratio]] = {}  # The same with neighbours' toys pooled.
        self.targets = range(int(runner.analysis.blind), len(quantiles) + 1)
        self.median = 1 + int(np.argmin(np.abs(np.subtract(quantiles, 0.5))))
        self.main = self.median if runner.analysis.blind else 0
        self._smallest = self._largest = 0.0

    def test(self, strengths: Sequence[float], *, pool: bool = False) -> None:
        """Draw toys at these points. With ``pool`` they rise, and may share toys for the band."""
        tests = self._tests(strengths)
        for group in neighbours(tests) if pool else ([test] for test in tests):
            for test in group:
                expected = test.expected(self.quantiles, self.criterion)
                self.points[test.mu] = [test.at(test.statistic), *expected]
            if (joined := pooled(group)) is None:
                self._band |= {test.mu: self.points[test.mu] for test in group}
            else:
                expected = joined.expected(self.quantiles, self.criterion)
                self._band[joined.mu] = [self.points[group[0].mu][0], *expected]

    def _tests(self, strengths: Sequence[float]) -> Iterator[ToyTest]:
        step = max(_TOYS_AT_ONCE // self.runner.size, 1)
        for first in range(0, len(strengths), step):
            yield from toy_tests(self.runner, strengths[first : first + step])

    def _room(self, ratio: Ratio) -> float:
        """How many toys the tail of CLs+b would hold if the criterion were at its goal."""
        share = ratio.clb.p if self.criterion == "cls" else 1.0
        if ratio.clsb.weighted and share:
            return max(ratio.clsb.count, 1.0)
        return ratio.clsb.size * share * self.alpha

    def _pools(self, target: int) -> list[list[tuple[float, Ratio]]]:
        """The points in rising order, with close neighbours together where their tails are thin.

        Many merged jobs give many such points, whose logarithms would not average to the truth.
        """
        two_sided = target == 0 and self.runner.statistic.name in TWO_SIDED
        lowest = self.runner.analysis.fits.profile().estimate if two_sided else 0.0
        pools: list[list[tuple[float, Ratio]]] = []
        for mu, ratios in sorted((self._band if target else self.points).items()):
            if mu > lowest:
                thin = pools and sum(self._room(ratio) for _, ratio in pools[-1]) < _ENOUGH
                if not (thin and mu < 1.15 * pools[-1][0][0]):
                    pools.append([])
                pools[-1].append((mu, ratios[target]))
        return pools

    def curve(self, target: int) -> Curve:
        goal, rows = straighten(math.log(self.alpha)), []
        for pool in self._pools(target):
            rooms = np.array([self._room(ratio) for _, ratio in pool])
            if rooms.sum() > 0.999:  # Else even one toy in the tail would lie above the goal.
                weights = rooms / rooms.sum()
                value, error = summed([ratio for _, ratio in pool]).estimate(self.criterion)
                y = straighten(math.log(value or 0.5 * min(error, self.alpha)))
                y_error = error * math.sqrt(math.pi / 2) * math.exp(y**2 / 2)
                rows.append((weights @ [mu for mu, _ in pool], y - goal, y_error, not value))
        x, y_values, errors, empty = np.array(rows).reshape(-1, 4).T
        return Curve(x, y_values, errors, empty > 0, -goal)

    def explore(self, guesses: Sequence[float]) -> None:
        """Add points until every target's crossing is located."""
        self._smallest, self._largest = _SMALLEST * max(guesses), _LARGEST * max(guesses)
        wanted = [(mu, 0.03) for mu in guesses]
        for _ in range(_ROUNDS):
            strengths: list[float] = []
            for mu, slack in wanted:
                # Short numbers let separate jobs meet at the same points.
                mu = float(f"{mu:.4g}")
                if mu not in self.points and all(
                    abs(mu / other - 1) > slack for other in strengths
                ):
                    strengths.append(mu)
            if not strengths:
                break
            self.test(strengths)
            wanted = [point for target in self.targets if (point := self._next_point(target))]
        # Points just clear of the main limit measure the slope there, and sharpen it.
        for least in (0.02, 0.0):
            limit, error = self.limit(self.main) or (0.0, 0.0)
            wanted = [
                (limit + side * np.clip(4.5 * error, least * limit, 0.12 * limit), error)
                for side in (-1, 0, 1)
            ]
            beside = {
                float(f"{mu:.4g}")
                for mu, slack in wanted
                if limit and all(abs(mu - old) > 1.5 * slack for old in self.points)
            }
            self.test(sorted(beside - self.points.keys()))

    def _next_point(self, target: int) -> tuple[float, float] | None:
        curve = self.curve(target)
        if not len(curve.x) or self._excludes_all(curve):
            return None
        mu = curve.next_point(*((0.004, 0.004) if target == self.main else (0.05, 0.04)))
        if mu is None or mu > self._largest:
            return None
        return mu, 0.001 if target == self.main else 0.02

    def _excludes_all(self, curve: Curve) -> bool:
        return bool(self.criterion == "clsb" and curve.split == 0 and curve.x[0] <= self._smallest)

    def _is_coarse(self, curve: Curve) -> bool:
        """Whether the bracket is wide and ends at an empty tail, which is only a bound."""
        low, high = curve.x[curve.split - 1 : curve.split + 1]
        return bool(high > 1.6 * low and curve.is_empty[curve.split])

    def limit(self, target: int) -> tuple[float, float] | None:
        """A target's limit and its error, if the points bracket it."""
        curve = self.curve(target)
        if len(curve.x) and self._excludes_all(curve):
            return 0.0, float(curve.x[0])
        return curve.crossing() if curve.is_bracketed and not self._is_coarse(curve) else None

    def why_not(self, target: int) -> str:
        """Why a target has no limit."""
        curve, name = self.curve(target), "CLs" if self.criterion == "cls" else "CLs+b"
        if curve.is_bracketed:
            low, high = curve.x[curve.split - 1 : curve.split + 1]
            return (
                f"it lies between mu = {low:g} and {high:g}, which are too far apart. Add points."
            )
        last = max(self.points) if curve.split else min(self.points)
        if not len(curve.x) or abs(curve.x[-1 if curve.split else 0] / last - 1) > 0.15:
            return f"there are too few toys to resolve {name} = {self.alpha:.3g}. Use more toys."
        if self._largest:
            return (
                f"{name} has not crossed {self.alpha:.3g} by mu = {last:g}, where the search ends."
            )
        if curve.split:
            return (
                f"the grid ends too early: {name} is still above {self.alpha:.3g} at mu = {last:g}."
            )
        return f"the grid starts too late: its first point, mu = {last:g}, is excluded already."

    def tail_counts(self, target: int, limit: float) -> tuple[float, float]:
        """About how many toys decide a target's limit: in all, and at a single point.

        For the band, a point also needs background toys on both sides of the quantile.
        """
        pool = min(self._pools(target), key=lambda pool: abs(pool[0][0] - limit))
        rooms = [self._room(ratio) for _, ratio in pool]
        if not target:
            return sum(rooms), math.inf
        share = self.quantiles[target - 1]
        beyond = max(ratio.clb.size for _, ratio in pool) * min(share, 1 - share)
        return sum(rooms), min(max(rooms), beyond)

    def scan(self) -> LimitScan:
        strengths = sorted(self.points)
        table = np.array(
            [[r.estimate(self.criterion) for r in self.points[mu]] for mu in strengths]
        ).T
        blind = self.runner.analysis.blind
        return LimitScan(
            mu=np.array(strengths),
            observed=None if blind else table[0, 0],
            observed_error=None if blind else table[1, 0],
            expected=table[0, 1:],
            expected_error=table[1, 1:],
        )


def _guesses(
    analysis: Analysis, cl: float, criterion: str, quantiles: Sequence[float]
) -> list[float]:
    """The asymptotic limits or, failing those, the reach of the observed likelihood."""
    try:
        test = AsymptoticTest(analysis, BUILT_IN["qtilde"], prefit=False)
        search = LimitSearch(test, cl, criterion)
        limits = [search.expected(quantile) for quantile in quantiles]
        limits.insert(0, None if analysis.blind else search.observed())
    except StcError:
        limits = []
    if not any(limits):
        limit, found = analysis.fits.profile().crossing(2.0, 1.0)
        if not found:
            raise CalculationError(
                f"The likelihood does not bound {analysis.model.poi} from above. Constrain or "
                "freeze the parameter that absorbs the signal."
            )
        limits = [limit, limit / 2, limit * 2]
    return [limit for limit in limits if limit]


def toy_limit(
    analysis: Analysis,
    statistic: Statistic,
    method: Toys,
    cl: float,
    criterion: Literal["cls", "clsb"],
    quantiles: tuple[float, ...],
    grid: Sequence[float] | None,
) -> LimitResult:
    """The limits from the stored points, from the user's grid, or from a search."""
    guesses: list[float] = []
    if not (grid or method._files):
        analysis.require_finite_fit(analysis.fits.profile())
        guesses = analysis.settled(lambda: _guesses(analysis, cl, criterion, quantiles))

    def calculate() -> LimitResult:
        with ToyRunner(analysis, statistic, method) as runner:
            return _toy_limit(runner, cl, criterion, quantiles, grid, guesses)

    return analysis.settled(calculate)


def _toy_limit(
    runner: ToyRunner,
    cl: float,
    criterion: Literal["cls", "clsb"],
    quantiles: tuple[float, ...],
    grid: Sequence[float] | None,
    guesses: Sequence[float],
) -> LimitResult:
    analysis = runner.analysis
    if grid is None and (stored := runner.stored_strengths()) is not None:
        grid = [mu for mu in stored if runner.has_stored(mu, mu) and runner.has_stored(mu, 0.0)]
        if not grid:
            raise InputError("The files hold no mu with toys of both hypotheses. Finish the runs.")

    def attempt() -> tuple[_Search, float]:
        search = _Search(runner, cl, criterion, quantiles)
        if grid:
            search.test(grid, pool=True)
        else:
            search.explore(guesses)
        main = search.limit(search.main)
        if main is None:
            return search, 0.0 if len(search.curve(search.main).x) else math.inf
        return search, main[1] / main[0] if main[0] else 0.0

    search = runner.to_precision(attempt)
    limits = _limits(search)
    values, errors = ([None if pair is None else pair[i] for pair in limits] for i in (0, 1))
    note_artefacts(analysis, values)
    return LimitResult(
        observed=values[0],
        observed_error=errors[0],
        expected=tuple(values[1:]),
        expected_error=tuple(errors[1:]),
        quantiles=quantiles,
        cl=cl,
        criterion=criterion,
        poi=analysis.model.poi,
        scan=search.scan(),
        **runner.provenance(grid=grid and tuple(grid)),
    )


def _limits(search: _Search) -> list[tuple[float, float] | None]:
    """Each target's limit, with a note for those that are missing or thinly founded."""
    analysis = search.runner.analysis
    names = ["observed limit", *(f"{100 * p:.3g}% expected limit" for p in search.quantiles)]
    limits: list[tuple[float, float] | None] = [None] * len(names)
    if search.limit(search.main) is None:
        raise CalculationError(
            f"The {names[search.main]} is not bracketed: {search.why_not(search.main)}"
        )
    for target in search.targets:
        limits[target] = found = search.limit(target)
        if found is None:
            analysis.note(f"The {names[target]} is missing: {search.why_not(target)}")
        elif (counts := search.tail_counts(target, found[0]))[0] < FEW_TOYS:
            analysis.note(f"The {names[target]} rests on fewer than {FEW_TOYS} toys. Use more.")
        elif counts[1] < FEW_TOYS / 2:
            analysis.note(
                f"The {names[target]} may be biased by more than its error, because each tested mu "
                "has too few toys of its own. Use fewer points with more toys, or give all jobs "
                "the same grid."
            )
        elif found[0] and found[1] > 0.1 * found[0]:
            analysis.note(f"The {names[target]} is uncertain by over 10%. Use more toys or points.")
    # Noise can swap neighbours in the band. The one nearer the median is the better measured.
    order = sorted(range(1, len(names)), key=lambda target: search.quantiles[target - 1])
    middle = order.index(search.median)
    for side, pick in ((order[middle::-1], min), (order[middle:], max)):
        for inner, outer in itertools.pairwise(side):
            if (near := limits[inner]) and (far := limits[outer]):
                limits[outer] = pick(near[0], far[0]), far[1]
    return limits
