"""Choose the signal strengths at which to draw toys, so that a few locate a limit and its band.

The search starts at the asymptotic limits. In each round, every limit that is not yet located
proposes one more point: by extrapolation until it is bracketed, and then by interpolation between
the two points that bracket it,

    mu_next = mu_low + (mu_high - mu_low) * y_low / (y_low - y_high)

where y is the transformed CLs of `_points.py`. This is the method of false position, with our own
rules for noisy points (`Curve.next_point`).
"""

from collections.abc import Sequence

import numpy as np

from stc_hep.common import CalculationError, StcError
from stc_hep.inference.analysis import BUILT_IN, Analysis
from stc_hep.inference.asymptotics import AsymptoticTest, LimitSearch

from ._points import TestedPoints

_ROUNDS = 16
"""The most rounds of new points in one search."""

_SMALLEST = 0.02
"""If CLs+b excludes this fraction of the largest first guess, it is taken to exclude every mu."""

_LARGEST = 100.0
"""The search ends at this multiple of the largest first guess."""


def first_guesses(
    analysis: Analysis, cl: float, criterion: str, quantiles: Sequence[float]
) -> list[float]:
    """Return the signal strengths at which the search starts.

    These are the asymptotic limits. If there are none, they are the mu at which the profiled NLL of
    the data has risen by 2, and half and twice that mu.
    """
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


def explore(points: TestedPoints, guesses: Sequence[float], *, measures_slope: bool = True) -> None:
    """Add points until every target's crossing is located.

    With ``measures_slope``, further points beside the main limit then reduce its error.
    """
    points.smallest, points.largest = _SMALLEST * max(guesses), _LARGEST * max(guesses)
    _locate(points, [(mu, 0.03) for mu in guesses])
    if measures_slope:
        _surround(points)
        # The new points may have moved a limit out of its bracket.
        lost = [target for target in points.targets if points.limit(target) is None]
        _locate(points, [point for target in lost if (point := _next_point(points, target))])


def _locate(points: TestedPoints, wanted: Sequence[tuple[float, float]]) -> None:
    """Test the ``wanted`` points of `_next_point`, and then those that the targets ask for."""
    for _ in range(_ROUNDS):
        strengths: list[float] = []
        for mu, slack in wanted:
            # Rounding to four digits lets separate jobs arrive at the same points.
            mu = float(f"{mu:.4g}")
            if mu not in points.ratios and all(abs(mu / other - 1) > slack for other in strengths):
                strengths.append(mu)
        if not strengths:
            break
        points.test(strengths)
        wanted = [point for target in points.targets if (point := _next_point(points, target))]


def _surround(points: TestedPoints) -> None:
    """Test points at the main limit and just outside its error, which measure the slope there."""
    for least in (0.02, 0.0):
        limit, error = points.limit(points.main) or (0.0, 0.0)
        wanted = [
            (limit + side * np.clip(4.5 * error, least * limit, 0.12 * limit), error)
            for side in (-1, 0, 1)
        ]
        beside = {
            float(f"{mu:.4g}")
            for mu, slack in wanted
            if limit and all(abs(mu - old) > 1.5 * slack for old in points.ratios)
        }
        points.test(sorted(beside - points.ratios.keys()))


def _next_point(points: TestedPoints, target: int) -> tuple[float, float] | None:
    """Return the next mu to test for a target, or None if it needs no more.

    The second number is the relative distance within which another new point would do as well.
    """
    curve = points.curve(target)
    if not len(curve.x) or points.excludes_all(curve):
        return None
    # In a run to a precision, this search only needs to find the place for the toys that follow.
    is_final = target == points.main and points.runner.goal is None
    mu = curve.next_point(*((0.004, 0.004) if is_final else (0.05, 0.04)))
    if mu is None or mu > points.largest:
        return None
    return mu, 0.001 if is_final else 0.02
