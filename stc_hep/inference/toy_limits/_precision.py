"""Add toys where a limit lies, until its Monte Carlo error is as small as was asked for.

A search with few toys first locates every limit. A limit whose error is still too large then gets a
new point at its present estimate. If one toy there would measure it with the error e, the point has

    N = 1.1 * e^2 * (1 / allowed error^2 - 1 / present error^2)

toys, so that the old and the new points together reach the goal. N is at most six times what the
present error is worth, which keeps the new point within a few of its own errors of the limit. On a
user's grid, the two points around the limit get more toys instead. The method is our own.
"""

import math
from collections.abc import Sequence

import numpy as np

from stc_hep.inference.toys import BLOCK, Goal, grown

from ._crossing import Curve
from ._points import TestedPoints
from ._search import explore

_LOOSER = 3.0
"""The quantiles of the band other than the median may have this many times the requested error."""

_ENOUGH = 50
"""An error is trusted once this many toys in the tail decide the limit."""

_ROUNDS = 200
"""The most rounds of new points. The cap on the toys normally ends a run long before."""


def refine(
    points: TestedPoints, goal: Goal, grid: Sequence[float] | None, guesses: Sequence[float]
) -> list[int]:
    """Test points until the limits meet the goal, and return the targets that still do not."""
    runner = points.runner
    targets = list(points.targets) if goal.covers_band else [points.main]
    while True:
        if grid:
            points.test(grid)
        else:
            explore(points, guesses, measures_slope=False)
        if runner.size >= runner.most or not any(map(points.lacks_toys, targets)):
            break
        points.forget()
        runner.size = min(4 * runner.size, runner.most)
    least, left = runner.size, dict.fromkeys(targets, runner.most)
    for _ in range(_ROUNDS):
        wanted: dict[float, int] = {}
        for target in targets:
            if grid:
                wanted |= _on_grid(points, goal, target)
            elif left[target] > 0 and (point := _next_point(points, goal, target, least)):
                mu, size = point[0], min(point[1], max(left[target], least))
                # Limits that coincide, as they do with few events, can use the same point.
                if all(abs(mu - other) > 0.1 * goal.allowed(mu) for other in wanted):
                    wanted[mu] = size
                    left[target] -= size
        if not wanted:
            break
        for runner.size in sorted(set(wanted.values())):
            points.test([mu for mu, size in wanted.items() if size == runner.size])
    return [target for target in targets if _excess(points, goal, target) > 1]


def _allowed(points: TestedPoints, goal: Goal, target: int, limit: float) -> float:
    return goal.allowed(limit) * (1 if target in (points.main, points.median) else _LOOSER)


def _excess(points: TestedPoints, goal: Goal, target: int) -> float:
    """Return the factor by which a limit's error is too large, or 0 if it is missing or 0."""
    limit, error = points.limit(target) or (0.0, 0.0)
    if not limit:
        return 0.0
    few = math.sqrt(_ENOUGH / points.deciding_toys(target, limit))
    return max(error / max(_allowed(points, goal, target, limit), 1e-100), few)


def _nearest(curve: Curve, limit: float) -> int:
    """Return the position of the best measured point within 15% of a limit, or else the closest."""
    distance = np.abs(np.log(curve.x / limit))
    return int(np.argmin(np.where(distance < 0.15, curve.error, 1e6 * distance)))


def _next_point(
    points: TestedPoints, goal: Goal, target: int, least: int
) -> tuple[float, int] | None:
    """Return the next mu to test for a target and its number of toys, or None if it is done."""
    curve, found = points.curve(target), points.limit(target)
    if not len(curve.x) or points.excludes_all(curve):
        return None
    if found is None:  # The new toys have moved the limit out of its bracket.
        mu = curve.next_point(0.0, 0.0)
        is_inside = mu is not None and points.smallest <= mu <= points.largest
        return (points.unused(mu), least) if mu and is_inside else None
    (limit, error), excess = found, _excess(points, goal, target)
    if excess <= 1:
        # The error is only as good as the slope, which needs a point that is not too far away.
        mu = curve.point_for_slope(limit) if target in (points.main, points.median) else None
        is_new = mu is not None and all(abs(mu / old - 1) > 0.03 for old in points.ratios)
        return (points.unused(mu), least) if mu and is_new else None
    at = _nearest(curve, limit)
    worth = curve.toys[at] * (curve.error[at] / curve.slope / error) ** 2
    size = worth * min(1.1 * excess * excess - 1, 6.0)
    mu = curve.next_point(0.0, 0.0) if curve.jumps else None
    return points.unused(mu or limit), max(min(math.ceil(size), BLOCK), least)


def _on_grid(points: TestedPoints, goal: Goal, target: int) -> dict[float, int]:
    """Return the points of a grid that need more toys for a target, with their new numbers."""
    found, excess = points.limit(target), _excess(points, goal, target)
    if found is None or excess <= 1:
        return {}
    curve, limit, most = points.curve(target), found[0], points.runner.most
    own_error = curve.error[curve.split - 1 : curve.split + 1].max() / curve.slope
    is_coarse = own_error < _allowed(points, goal, target, limit) / 3
    if is_coarse and points.deciding_toys(target, limit) >= _ENOUGH:
        return {}  # The error comes from the distance between the points.
    strengths = sorted(points.ratios)
    above = int(np.searchsorted(strengths, limit))
    pair = strengths[max(above - 1, 0) : above + 1]
    size = min(grown(max(points.sizes[mu] for mu in pair), excess), most)
    return {mu: size for mu in pair if points.sizes[mu] < size}
