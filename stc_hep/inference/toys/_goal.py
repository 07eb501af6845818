"""The Monte Carlo error at which a run stops, and how many toys it takes to get there.

The error falls as 1 / sqrt(N). If N toys give an error that is too large by a factor f, then

    N_next = 1.1 * N * f^2

toys should be enough. The estimate of f is poor at first, so N grows at most tenfold in one round.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Goal:
    """The error that a result may have. Meeting any one of the first three conditions is enough.

    Attributes:
        relative: The largest error, as a fraction of the result.
        absolute: The largest error, in the units of the result.
        threshold: If given, a result that is three errors away from this value is precise enough.
        first: The number of toys with which the run starts.
        covers_band: Whether a limit's goal holds for the expected limits as well as the main one.
    """

    relative: float = 0.0
    absolute: float = 0.0
    threshold: float | None = None
    first: int = 2000
    covers_band: bool = True

    def __str__(self) -> str:
        parts = (self.relative, "{:g}"), (self.absolute, "+-{:g}")
        return " or ".join(text.format(size) for size, text in parts if size) or "0"

    def allowed(self, value: float) -> float:
        """Return the largest error that a result of this value may have."""
        distance = 0.0 if self.threshold is None else abs(value - self.threshold)
        return max(self.relative * value, self.absolute, distance / 3)

    def excess(self, value: float, error: float) -> float:
        """Return the factor by which an error is too large. The goal is met if it is at most 1."""
        allowed = self.allowed(value)
        return error / allowed if allowed else math.inf


def grown(size: int, excess: float) -> int:
    """Return the next number of toys, after ``size`` gave an error too large by ``excess``."""
    return math.ceil(size * min(max(1.1 * excess * excess, 1.3), 10.0))
