"""Where to draw toys next, so that a few points locate a limit and its band."""

from collections.abc import Sequence

import numpy as np

from stc_hep.common import CalculationError, StcError
from stc_hep.inference.analysis import BUILT_IN, Analysis
from stc_hep.inference.asymptotics import AsymptoticTest, LimitSearch

from ._points import TestedPoints

_ROUNDS = 16
_SMALLEST = 0.02
"""CLs+b that excludes this share of the typical limit is taken to exclude everything."""

_LARGEST = 100.0


def first_guesses(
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


def explore(points: TestedPoints, guesses: Sequence[float]) -> None:
    """Add points until every target's crossing is located."""
    points.smallest, points.largest = _SMALLEST * max(guesses), _LARGEST * max(guesses)
    wanted = [(mu, 0.03) for mu in guesses]
    for _ in range(_ROUNDS):
        strengths: list[float] = []
        for mu, slack in wanted:
            # Short numbers let separate jobs meet at the same points.
            mu = float(f"{mu:.4g}")
            if mu not in points.ratios and all(abs(mu / other - 1) > slack for other in strengths):
                strengths.append(mu)
        if not strengths:
            break
        points.test(strengths)
        wanted = [point for target in points.targets if (point := _next_point(points, target))]
    # Points just clear of the main limit measure the slope there, and sharpen it.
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
    curve = points.curve(target)
    if not len(curve.x) or points.excludes_all(curve):
        return None
    mu = curve.next_point(*((0.004, 0.004) if target == points.main else (0.05, 0.04)))
    if mu is None or mu > points.largest:
        return None
    return mu, 0.001 if target == points.main else 0.02
