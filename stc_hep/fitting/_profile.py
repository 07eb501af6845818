"""The profile likelihood of one dataset in one parameter, and root searches along it.

At each value x of the parameter, the NLL is minimised over all other parameters theta:

    rise(x) = min_theta NLL(x, theta) - NLL(best fit)

An interval ends where the rise reaches a given level, as in Minuit's MINOS (F. James and M. Roos,
Comput. Phys. Commun. 10 (1975) 343). The rise is nearly a parabola, so its square root is nearly
linear in x, and a secant search on that square root needs only a few fits.

A *valley* is the region around one local minimum in theta. The search for other valleys is our own.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from stc_hep.common import CalculationError
from stc_hep.model.engine import column

from ._best_fit import BestFit
from ._choices import minimise
from ._objective import Objective
from ._restarts import DISTINCT
from ._single import ImpossibleError, Minimum, as_near, require

_FARTHEST = 3e6
"""A root search gives up at this multiple of its first guess.

Farther out, rounding errors and the floors of templates make the NLL rise.
"""

_NEARBY = 0.02
"""A search for other minima at one value is not repeated within this relative distance of it."""


class Profile:
    """Fits at fixed values of the parameter at ``position``, each started from the nearest one.

    `at` stays in the local minimum that it starts in, which is quick and enough to close in on a
    root. A point that a result depends on is then given to `recheck`, which searches for lower
    minima there.
    """

    def __init__(self, fit: BestFit, position: int = 0) -> None:
        self.fit, self.position = fit, position
        self.objective, self.data = fit.objective, fit.data
        self.name = fit.objective.likelihood.names[position]
        self._points: dict[float, Minimum] = {}
        # For each rechecked value, how many lower minima had been found when it was checked.
        self._checked: dict[float, int] = {}
        self._used: set[float] = set()  # The values given to `recheck` since the last `review`.
        self._others: dict[int, Profile] = {}

    @property
    def best(self) -> Minimum:
        """Return the best fit, which is the lowest minimum known so far."""
        return self.fit.minimum

    @property
    def estimate(self) -> float:
        """Return the parameter's best-fit value."""
        return float(self.best.theta[self.position])

    @property
    def runs_away(self) -> bool:
        """Return whether the NLL keeps falling without end in the parameter."""
        return math.isfinite(self.best.nll) and self.position in self.fit.runaways

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """Return the bounds that the parameter has in the best fit."""
        return self.objective.range_of(self.position)

    def along(self, position: int) -> "Profile":
        """Return the profile in another parameter, which shares this one's best fit."""
        if position == self.position:
            return self
        return self._others.setdefault(position, Profile(self.fit, position))

    def at(self, value: float) -> Minimum:
        """Return the fit with the parameter fixed at ``value``."""
        if value == self.estimate:
            return self.best
        if value not in self._points:
            self._keep(value, require(self._fit_at(value), f"fit with {self.name} = {value:.6g}"))
        return self._points[value]

    def lowest_at(self, value: float) -> Minimum:
        """Return the fit with the parameter fixed at ``value``, after a search for lower minima."""
        self.recheck(value)
        return self.at(value)

    def rise(self, value: float) -> float:
        """Return the profiled NLL at ``value`` minus the NLL of the best fit."""
        return max(self.at(value).nll - self.best.nll, 0.0)

    def recheck(self, value: float) -> bool:
        """Search for other minima at ``value``, and return whether a lower one was found."""
        found, fit = self.at(value), self.fit
        nearby, was_used = _NEARBY / (100 if fit.valleys else 1), value in self._used
        self._used.add(value)
        is_vouched_for = any(
            valleys == fit.valleys and abs(other - value) <= nearby * abs(value)
            for other, valleys in self._checked.items()
        )
        if found is self.best or is_vouched_for:
            return False
        lowest = fit.search(self._fixed(value), found, also=self._walk(value))
        is_lower = lowest.is_below(found, DISTINCT)
        if is_lower:
            fit.revision += was_used
            self._points = {
                x: p for x, p in self._points.items() if x in self._checked or x in self._used
            }
            self._keep(value, lowest)
        self._checked[value] = fit.valleys
        return is_lower

    def review(self) -> None:
        """Recheck the points of a finished calculation, if lower minima were found after them."""
        for value in sorted(self._used):
            self.recheck(value)
        self._used = set()
        for other in self._others.values():
            other.review()

    def _walk(self, value: float) -> Callable[[], Minimum]:
        """Return a function that fits at ``value`` by moving there from the best fit in six steps.

        Small steps stay in the valley of the best fit, which a single jump can leave.
        """

        def walk() -> Minimum:
            walker, near = self.best, self.at(value)
            for step in np.linspace(self.estimate, value, 7)[1:]:
                near = walker = minimise(self._fixed(step), walker.theta, self.data, near=near)
            return walker

        return walk

    def _keep(self, value: float, found: Minimum) -> None:
        """Store the fit at ``value``, and update the best fit if this one is lower."""
        self._points[value] = found
        if self.bounds[0] <= value <= self.bounds[1]:
            self.fit.improve(found)

    def _fixed(self, value: float) -> Objective:
        return self.objective.within({self.position: (value, value)})

    def _fit_at(self, value: float) -> Minimum:
        """Fit at ``value``, starting from the nearest fit, an extrapolation or the start values."""
        fixed = self._fixed(value)
        known = sorted(
            {self.estimate: self.best, **self._points}.items(), key=lambda p: abs(p[0] - value)
        )
        starts = [known[0][1].theta, self.fit.start]
        if len(known) > 1:
            (nearest, first), (far, second) = known[:2]
            starts.append(
                first.theta + (second.theta - first.theta) * (value - nearest) / (far - nearest)
            )
            # A discrete parameter cannot be extrapolated.
            starts[-1][list(fixed.choices)] = first.theta[list(fixed.choices)]
        outer = fixed.clip(np.column_stack(starts)[: fixed.likelihood.outer])
        near = next((point for _, point in known if point is not self.best), None)
        near = near or as_near(self.best, self.objective, fixed)
        found = minimise(fixed, outer[:, fixed.lowest(outer, self.data)[0]], self.data, near=near)
        # The lowest minimum may switch valleys between two checked points, so start from the one on
        # each side as well.
        for side in (-1, 1) if self.fit.valleys else ():
            beside = (p for x, p in known if side * (x - value) > 0 and x in self._checked)
            if (point := next(beside, None)) is not None and point is not self.best:
                other = minimise(fixed, point.theta, self.data, near=point)
                found = min(found, other, key=lambda end: (not end.converged, end.nll))
        return found

    def width(self, direction: float = 1.0) -> float:
        """Estimate the distance at which the NLL rises by 0.5, with all other parameters fixed."""
        bound = self.bounds[direction > 0]
        steps = np.minimum(np.logspace(-30, 30, 121), abs(bound - self.estimate))
        points = np.repeat(column(self.best.theta), len(steps), axis=1)
        points[self.position] += direction * steps
        likelihood = self.objective.likelihood
        nll = likelihood.nll(points, self.data.repeat(len(steps)))
        return float(steps[np.argmax(np.append(~(nll[:-1] < self.best.nll + 0.2), True))])

    def crossing(self, rise: float, direction: float) -> tuple[float, bool]:
        """Return the value at which the profiled NLL has risen by ``rise``, and True.

        ``direction`` is -1 to search below the best fit and +1 to search above it. If the NLL never
        rises that far, return the parameter's bound on that side, and False.
        """
        for _ in range(MOST_ROUNDS):
            best = self.best
            value = self._crossing(rise, direction)
            if self.best is best and value is None:
                return self.bounds[direction > 0], False
            if value is not None and not self.recheck(value) and self.best is best:
                require_root(
                    math.sqrt(2 * self.rise(value)) - math.sqrt(2 * rise), self.name, value
                )
                return value, True
        raise restless()

    def _crossing(self, rise: float, direction: float) -> float | None:
        """Return the crossing, or None if there is none, without rechecking it for lower minima."""
        bound, centre, target = self.bounds[direction > 0], self.estimate, math.sqrt(rise)
        runs_away = self.runs_away
        if centre == bound or (runs_away and direction * centre > 0):
            return None

        def place(distance: float) -> float:
            return min(max(centre + direction * distance, self.bounds[0]), self.bounds[1])

        def miss(distance: float) -> float:
            try:
                return math.sqrt(self.rise(place(distance))) - target
            except ImpossibleError:  # The step went past the crossing, to negative yields.
                return math.inf

        distance = rising_root(
            miss,
            -target,
            self.width(direction) * target * math.sqrt(2),
            abs(bound - centre),
            1e-15 if runs_away else 1e-6,
        )
        return None if distance is None else place(distance)


MOST_ROUNDS = 8
"""The largest number of attempts at a calculation that keeps finding lower minima."""


def restless() -> CalculationError:
    """Return the error for a calculation that still finds lower minima in its last attempt."""
    return CalculationError(
        f"The fits still find lower minima after {MOST_ROUNDS} attempts, so no result is reliable. "
        "Symmetrise one-sided systematics, or merge bins with few simulated events."
    )


def require_root(miss: float, name: str, value: float) -> None:
    """Raise an error if a root search ended off its target, by ``miss`` standard deviations."""
    if not abs(miss) < 0.02:
        raise CalculationError(
            f"The profile likelihood jumps at {name} = {value:.6g}, so the crossing does not exist "
            "there. Look for a free parameter that can cancel it, formulas with steps, and yields "
            "that turn negative."
        )


def rising_root(
    function: Callable[[float], float],
    at_zero: float,
    guess: float,
    most: float = math.inf,
    tolerance: float = 1e-6,
) -> float | None:
    """Return the root in (0, most] of a nearly linear function, or None if it stays negative.

    ``at_zero`` is the function's value at 0, which must be negative. Every call may cost a fit, so
    the root is bracketed by extrapolation from ``guess``, and then narrowed down by secant steps to
    the relative ``tolerance``.
    """
    most = min(most, _FARTHEST * guess)
    low, high = 0.0, math.inf
    last, x = (0.0, at_zero), min(guess, most)
    for count in range(200):
        value = function(x)
        if value < 0 and x >= most:
            return None
        low, high = (x, high) if value < 0 else (low, x)
        slope = (value - last[1]) / (x - last[0]) if x != last[0] else math.nan
        step = x - value / slope if 0 < slope < math.inf else math.nan
        if abs(value) < 1e-9 or high - low <= tolerance * low:
            return x
        if abs(step - x) <= tolerance * x and abs(value) < 1e-3:
            return step
        last = x, value
        if high == math.inf:
            x = min(step if step < 30 * x else 30 * x, most)
            x = min(max(x, 2 * low), most) if count > 8 else x
        elif low < step < high and (count < 12 or count % 2):
            x = step
        else:
            x = math.sqrt(low * high) if low else high / 10
    raise CalculationError("A root search did not converge: the fits along it are not consistent.")
