"""Find where a rising curve crosses zero, given a few points with Monte Carlo errors.

The curve is close to a straight line, so each point (x, y) near the crossing gives an estimate of
it. These estimates are averaged with weights w = 1 / error^2:

    crossing = sum(w * (x - y / slope)) / sum(w)        its error = 1 / (slope * sqrt(sum(w)))

If fewer than two points are near, the two that bracket the crossing are interpolated linearly. The
method is our own.
"""

import math
from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array


@dataclass(frozen=True)
class Curve:
    """Noisy measurements of a rising function whose zero is sought.

    Attributes:
        x: The positions of the points, which are positive and increasing.
        y: The measured values, minus the value at which the limit lies.
        error: The error of each ``y``.
        is_empty: Whether no toy was in a point's tail. Its ``y`` is then only a guess that stands
            in for a lower bound.
        toys: The number of toys of each hypothesis at each point.
        origin: The value of ``y`` at ``x = 0``, which is negative.
    """

    x: Array
    y: Array
    error: Array
    is_empty: Array
    toys: Array
    origin: float

    @property
    def split(self) -> int:
        """The number of points before the crossing.

        Noise can put points on the wrong side of zero. The split with the smallest chi-square of
        such points is chosen.
        """
        pulls = self.y / self.error
        too_high = np.concatenate([[0.0], np.cumsum(np.where(pulls > 0, pulls**2, 0.0))])
        too_low = np.concatenate(
            [np.cumsum(np.where(pulls > 0, 0.0, pulls**2 + 1e-12)[::-1])[::-1], [0.0]]
        )
        return int(np.argmin(too_high + too_low))

    @property
    def is_bracketed(self) -> bool:
        """Whether there are points on both sides of the crossing."""
        return 0 < self.split < len(self.x)

    def next_point(self, closeness: float, narrowness: float) -> float | None:
        """Return the ``x`` at which to measure next, or None if the crossing is located.

        It is located once the two points that bracket it are within the relative distance
        ``narrowness``. It is also located if they are within a factor of 1.6, and one of them is
        compatible with zero: within twice its error, or within ``closeness``.
        """
        split = self.split
        if not self.is_bracketed:
            end = -1 if split else 0
            ratio = -self.origin / max(self.y[end] - self.origin, 1e-3)
            ratio = np.clip(ratio * 1.08, 1.1, 4) if split else np.clip(ratio / 1.08, 0.25, 0.9)
            return float(self.x[end] * ratio)
        pair = slice(split - 1, split + 1)
        (low, high), ys = self.x[pair], self.y[pair]
        close = np.abs(ys) < np.maximum(2 * self.error[pair], closeness)
        if high < low * (1 + narrowness) or (close.any() and high < 1.6 * low):
            return None
        # Keeping away from the ends of the bracket narrows it even where the curve has a step.
        share = np.clip(ys[0] / (ys[0] - ys[1]), *((0.3, 0.7) if close.any() else (0.05, 0.95)))
        return float(low + share * (high - low))

    def crossing(self) -> tuple[float, float]:
        """Return the crossing of a bracketed curve and its error, from all points near it."""
        split, slope = self.split, self.slope
        (low, high), (below, above) = self.x[split - 1 : split + 1], self.y[split - 1 : split + 1]
        share = below / (below - above)
        guess = low + share * (high - low)
        # A step between close points may be noise, as where a quantile flips between two counts.
        steady = min(slope, -3 * self.origin / guess)
        near = np.abs(self.x - guess) < np.minimum(6 * self.error / slope, 0.15 * guess)
        near &= (np.abs(self.y) < 8 * self.error) & ~self.is_empty
        if near.sum() > 1:
            weights = self.error[near] ** -2.0
            estimates = self.x[near] - self.y[near] / slope
            mean = np.clip(
                weights @ estimates / weights.sum(),
                min(low, *self.x[near]),
                max(high, *self.x[near]),
            )
            return float(mean), float(weights.sum() ** -0.5 / steady)
        error = math.hypot((1 - share) * self.error[split - 1], share * self.error[split]) / steady
        # If no point is near the crossing, the curve may bend or jump there: widen the error.
        unknown = 0.0 if near.any() else 0.3 * min(guess - low, high - guess)
        return float(guess), math.hypot(error, 0.3 * (high - low) if self.jumps else unknown)

    @property
    def jumps(self) -> bool:
        """Whether the curve crosses zero in a step, as the CLs of a few events can."""
        pair = slice(self.split - 1, self.split + 1)
        is_clear = (np.abs(self.y[pair]) > 2 * self.error[pair]).all()
        return bool(is_clear and self.slope * self.x[self.split] > -4 * self.origin)

    @property
    def slope(self) -> float:
        """The slope of a line through the points around the crossing, as far as they differ.

        If there are no such points nearby, it is the slope of the straight line from
        ``(0, origin)`` to the crossing.
        """
        if (ends := self._baseline()) is None:
            return -self.origin / math.sqrt(self.x[self.split - 1] * self.x[self.split])
        slope = float(np.diff(self.y[ends])[0] / np.diff(self.x[ends])[0])
        if ends[1] - ends[0] == 1:
            return slope
        # These two were picked for differing, so alone they would overstate the slope.
        centre = math.sqrt(self.x[self.split - 1] * self.x[self.split])
        used = (np.abs(np.log(self.x / centre)) < 0.35) & ~self.is_empty
        used[ends] = True
        fitted = float(np.polyfit(self.x[used], self.y[used], 1, w=1 / self.error[used])[0])
        return fitted if fitted > 0.3 * slope else slope

    def _baseline(self) -> list[int] | None:
        """Return the positions of the two points that give the slope, if there are any."""
        low, high = self.split - 1, self.split
        centre = math.sqrt(self.x[low] * self.x[high])
        distance = np.abs(np.log(np.concatenate([self.x, [np.inf]]) / centre))
        while self.y[high] - self.y[low] < 6 * math.hypot(self.error[low], self.error[high]):
            if min(distance[low - 1], distance[high + 1]) > 1:
                return None
            low, high = (
                (low - 1, high) if distance[low - 1] < distance[high + 1] else (low, high + 1)
            )
        return [low, high]

    def point_for_slope(self, crossing: float) -> float | None:
        """Return an ``x`` at which to measure the slope, or None if it is known well enough."""
        ends = self._baseline()
        offset = 1.0 if ends is None else math.log(math.sqrt(self.x[ends].prod()) / crossing)
        return None if abs(offset) < 0.2 else crossing * math.exp(-math.copysign(0.25, offset))
