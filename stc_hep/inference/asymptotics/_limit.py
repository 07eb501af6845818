"""The upper limit and its expected band from the asymptotic formulas.

The observed limit is the root of CLs(mu) = alpha, where alpha = 1 - cl. An expected limit is found
in two steps. The first needs no fits: it finds the ``reach``, mu / sigma, at which data at the
quantile p of the background-only hypothesis are just excluded. The second finds the mu at which the
statistic q_A of the Asimov dataset gives that reach. For CLs with a one-sided statistic, the two
steps amount to

    sqrt(q_A(mu)) = Phi^-1(p) + Phi^-1(1 - alpha * p)

This is the equation that Combine's ``AsymptoticLimits`` solves. It follows from Cowan, Cranmer,
Gross and Vitells, arXiv:1007.1727 (2010).
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from stc_hep.common import CalculationError, Criterion
from stc_hep.fitting import MOST_ROUNDS, require_root, restless, rising_root
from stc_hep.formulas import normal_quantile
from stc_hep.inference.analysis import Analysis
from stc_hep.inference.results import LimitResult, LimitScan

from ._distributions import TWO_SIDED, AsymptoticTest, expected_log_tails, log_criterion, straighten

_SCAN_POINTS = 8
"""The number of evenly spaced points in the default scan, which also includes the limits."""


class LimitSearch:
    """Finds the signal strengths at which CLs (or CLs+b) falls to ``1 - cl``."""

    def __init__(self, test: AsymptoticTest, cl: float, criterion: str) -> None:
        self._test, self._criterion = test, criterion
        self._goal = straighten(math.log1p(-cl))
        self._width = test.asimov.profile().width()

    def expected(self, quantile: float) -> float | None:
        """Return the expected limit at a quantile, or None if no signal strength is excluded."""

        def excess(reach: float) -> float:
            tails = expected_log_tails(self._test.name, quantile, reach)
            return straighten(log_criterion(self._criterion, tails)) - self._goal

        lowest = max(normal_quantile(quantile), 0.0) if self._test.name in TWO_SIDED else 0.0
        reach = _root_above(excess, lowest, 2.0, 1e-10)
        if not reach:
            return reach

        def miss(mu: float) -> float:
            return math.sqrt(self._test.asimov_statistic(mu)) - reach

        mu = self._checked(
            lambda: rising_root(miss, -reach, reach * self._width), miss, self._test.recheck_asimov
        )
        self._width = mu / reach if mu else self._width
        return mu

    def observed(self) -> float | None:
        """Return the observed limit, or None if no signal strength is excluded."""
        return self._checked(self._observed, self._miss, self._test.recheck)

    def _checked(
        self,
        find: Callable[[], float | None],
        miss: Callable[[float], float],
        recheck: Callable[[float], bool],
    ) -> float | None:
        """Repeat the root search ``find`` until ``recheck`` finds no lower minimum at the root.

        Raise an error if the root does not solve its equation, ``miss(mu) = 0``.
        """
        data = self._test.analysis.fits.profile()
        for _ in range(MOST_ROUNDS):
            mu = find()
            if not mu:
                return mu
            off = miss(mu)
            if not recheck(mu):
                # At a low confidence level the limit can be the best fit, where CLs has a step.
                require_root(0.0 if mu == data.estimate else off, data.name, mu)
                return mu
        raise restless()

    def _miss(self, mu: float) -> float:
        """Return how far the observed, straightened criterion is from its value at the limit."""
        return straighten(log_criterion(self._criterion, self._test.observed(mu)[1])) - self._goal

    def _observed(self) -> float | None:
        """Search once for the observed limit, without looking for other minima of the fits."""
        best = self._test.analysis.fits.profile().estimate
        # Below the best fit, one-sided p-values are a half or more, so at the usual confidence
        # levels the search can start at the best fit.
        above_best = self._test.name in TWO_SIDED or self._goal >= straighten(math.log(0.5))
        if above_best and best > 1e-3 * self._width:
            limit = _root_above(self._miss, best, self._goal * self._width, 1e-6)
            return best if limit == 0 else limit
        if self._criterion == "cls" and self._test.name not in TWO_SIDED:
            return rising_root(self._miss, -self._goal, self._goal * self._width)
        return _root_above(self._miss, 1e-3 * self._width, self._width, 1e-6)


def _root_above(
    function: Callable[[float], float], lowest: float, guess: float, tolerance: float
) -> float | None:
    """Return the root of a rising function above ``lowest``, or None if it has none.

    Return 0 if the function is not negative at ``lowest``.
    """
    first = function(lowest)
    if first >= 0:
        return 0.0
    distance = rising_root(lambda x: function(lowest + x), first, guess, tolerance=tolerance)
    return None if distance is None else lowest + distance


def asymptotic_limit(
    test: AsymptoticTest,
    cl: float,
    criterion: Criterion,
    quantiles: tuple[float, ...],
    grid: Sequence[float] | None,
) -> LimitResult:
    """Return the observed and expected limits, with a scan of CLs around them for plots."""
    analysis, search = test.analysis, LimitSearch(test, cl, criterion)
    poi = analysis.model.poi
    if not analysis.blind:
        analysis.require_finite_fit(analysis.fits.profile())
    expected = tuple(search.expected(quantile) for quantile in quantiles)
    observed = None if analysis.blind else search.observed()
    if (observed is None and not analysis.blind) or all(limit is None for limit in expected):
        raise CalculationError(
            f"No value of {poi} is excluded at {100 * cl:g}% CL. A free or very "
            "uncertain parameter can absorb any signal: constrain or freeze it."
        )
    band = [
        limit for _, limit in sorted(zip(quantiles, expected, strict=True)) if limit is not None
    ]
    if test.name not in TWO_SIDED and band != sorted(band):
        raise CalculationError(
            f"The expected limits are out of order: the fits at large {poi} disagree."
        )
    if None in expected:
        analysis.note(f"Some expected limits are missing: no value of {poi} is excluded there.")
    limits = [limit for limit in (observed, *expected) if limit is not None]
    note_artefacts(analysis, limits)
    top = max(limits) or search.expected(0.999) or 1.0
    test.note_few_events(top)
    if grid is None:
        grid = sorted({*np.linspace(0.01, 1.15, _SCAN_POINTS) * top, *filter(None, limits)})
    scan = _scan(test, criterion, quantiles, grid)
    if observed and scan.observed is not None:
        again = scan.mu[(scan.mu > 1.01 * observed) & (scan.observed > 1.02 * (1 - cl))]
        if len(again):
            analysis.note(
                f"{poi} = {again[0]:.4g} is not excluded, although it lies above the observed "
                "limit: the likelihood has a second minimum there. Look at the limit's scan."
            )
    return LimitResult(
        observed=observed,
        expected=expected,
        quantiles=quantiles,
        cl=cl,
        criterion=criterion,
        poi=poi,
        scan=scan,
        **analysis.provenance("asymptotic", statistic=test.name, prefit=test.prefit),
    )


def note_artefacts(analysis: Analysis, limits: Sequence[float | None]) -> None:
    """Add notes on limits that depend on the floors of the templates, and on limits of 0.

    ``limits`` starts with the observed one. A limit of 0 issues a warning only if it is the
    observed limit, and is otherwise just recorded in the result.
    """
    if analysis.likelihood.signal_in_floors(max(filter(None, limits), default=0.0)) > 0.05:
        analysis.note(
            "The limits are so large that the floors of the signal's empty bins, 1e-9 as in "
            "Combine, add to them. Scale the signal up, or constrain what absorbs it."
        )
    if 0.0 in limits:
        analysis.note(
            "A limit of 0 means that CLs+b excludes every signal strength, as it does after a "
            "downward fluctuation. CLs does not.",
            quiet=analysis.blind or limits[0] != 0,
        )


def _scan(
    test: AsymptoticTest, criterion: str, quantiles: Sequence[float], grid: Sequence[float]
) -> LimitScan:
    """Return the observed and expected CLs (or CLs+b) at each signal strength of the grid."""
    rows = []
    for mu in map(float, grid):
        # The scan is only for plots, so a point whose fit fails is left out without an error.
        with suppress(CalculationError):
            if test.has_several_minima:
                test.recheck(mu)
            reach = math.sqrt(test.asimov_statistic(mu))
            tails: list[tuple[ArrayLike, ArrayLike]] = [
                test.observed(mu)[1],
                *(expected_log_tails(test.name, p, reach) for p in quantiles),
            ]
            rows.append([mu, *(math.exp(log_criterion(criterion, pair)) for pair in tails)])
    table = np.array(rows).reshape(-1, 2 + len(quantiles)).T
    return LimitScan(
        mu=table[0], observed=None if test.analysis.blind else table[1], expected=table[2:]
    )
