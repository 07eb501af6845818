"""Where a rising curve, known with errors at a few points, reaches a goal."""

import math
from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array


@dataclass(frozen=True)
class Curve:
    """Points at rising, positive ``x``. ``y`` is measured from the goal, and is ``origin`` at 0.

    Where ``is_empty``, ``y`` is only a guess that stands for a lower bound.
    """

    x: Array
    y: Array
    error: Array
    is_empty: Array
    origin: float

    @property
    def split(self) -> int:
        """How many points lie before the crossing: the choice that the points fit best."""
        pulls = self.y / self.error
        too_high = np.concatenate([[0.0], np.cumsum(np.where(pulls > 0, pulls**2, 0.0))])
        too_low = np.concatenate(
            [np.cumsum(np.where(pulls > 0, 0.0, pulls**2 + 1e-12)[::-1])[::-1], [0.0]]
        )
        return int(np.argmin(too_high + too_low))

    @property
    def is_bracketed(self) -> bool:
        """Whether there are points on both sides."""
        return 0 < self.split < len(self.x)

    def next_point(self, closeness: float, narrowness: float) -> float | None:
        """Where to measure next, or None if the crossing is located.

        That is so once a neighbour agrees with the goal, within its error or ``closeness``, or
        the two neighbours are within the relative distance ``narrowness``.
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
        # Staying off the ends narrows the bracket even where the curve jumps.
        share = np.clip(ys[0] / (ys[0] - ys[1]), *((0.3, 0.7) if close.any() else (0.05, 0.95)))
        return float(low + share * (high - low))

    def crossing(self) -> tuple[float, float]:
        """The crossing of a bracketed curve and its error, from all points that are near it."""
        split, slope = self.split, self._slope()
        (low, high), (below, above) = self.x[split - 1 : split + 1], self.y[split - 1 : split + 1]
        share = below / (below - above)
        guess = low + share * (high - low)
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
            return float(mean), float(weights.sum() ** -0.5 / slope)
        error = math.hypot((1 - share) * self.error[split - 1], share * self.error[split]) / slope
        # Between points that both miss the goal, the curve may bend or jump.
        unknown = 0.0 if near.any() else 0.3 * min(guess - low, high - guess)
        return float(guess), math.hypot(error, unknown)

    def _slope(self) -> float:
        """Between the closest points around the crossing whose difference is well measured.

        Without such points nearby, it is that of the straight line from the origin.
        """
        low, high = self.split - 1, self.split
        centre = math.sqrt(self.x[low] * self.x[high])
        distance = np.abs(np.log(np.concatenate([self.x, [np.inf]]) / centre))
        while self.y[high] - self.y[low] < 6 * math.hypot(self.error[low], self.error[high]):
            if min(distance[low - 1], distance[high + 1]) > 1:
                return float(-self.origin / centre)
            low, high = (
                (low - 1, high) if distance[low - 1] < distance[high + 1] else (low, high + 1)
            )
        return float((self.y[high] - self.y[low]) / (self.x[high] - self.x[low]))
