"""How a fit has moved and constrained a parameter, by the definitions of ``diffNuisances.py``.

Let x be the fitted value and x0 the pre-fit one, with the errors s and s0. Then

    relDiffAsymErrs   (x - x0) / s0
    unconstPullAsym   (x - x0) / s
    diffPullAsym      (x - x0) / sqrt(s0^2 - s^2)
    compatAsym        (x - y) / sqrt(s^2 + t^2),   t = 1 / (1 / s^2 - 1),   y = (x - x0 / s0^2) t

The third is that of L. Demortier and L. Lyons, CDF note 5776 (2002). The last is written as Combine
computes it.
"""

import math
from typing import NamedTuple

from stc_hep.io.roofit.results import Variable

DEFINITIONS = ("unconstPullAsym", "compatAsym", "relDiffAsymErrs", "diffPullAsym")

UNDEFINED = 999.0
"""Combine's error of a pull that has no value."""


class Errors(NamedTuple):
    """A value with its errors. ``error`` is the one that stands for both sides."""

    value: float
    error: float
    down: float
    up: float

    @classmethod
    def of(cls, variable: Variable) -> "Errors":
        """Return those of a stored variable."""
        return cls(variable.value, variable.error, *(variable.sides or (variable.error,) * 2))

    @property
    def is_symmetric(self) -> bool:
        """Whether the errors are printed as one."""
        return abs(self.down - self.up) < 0.01 or self.down == 0

    def as_fitted(self) -> "Errors":
        """Return a fitted parameter as Combine takes it: the upper error replaces a similar one."""
        return self._replace(error=self.up) if self.is_symmetric else self


def pull(definition: str, fit: Errors, prefit: Errors) -> tuple[float, float, float]:
    """Return a pull with its errors down and up."""
    shift = fit.value - prefit.value
    error, width = (fit.down, prefit.down) if shift > 0 else (fit.up, prefit.up)
    try:
        if definition == "relDiffAsymErrs":
            moves = shift - fit.down, shift, shift + fit.up
            low, centre, high = (d / (prefit.up if d >= 0 else prefit.down) for d in moves)
            return centre, centre - low, high - centre
        if definition == "unconstPullAsym":
            return shift / error, 0.0, 0.0
        if definition == "compatAsym":
            scale = 1 / (error**-2 - 1)
            alone = (fit.value - prefit.value / width**2) * scale
            return (fit.value - alone) / math.hypot(error, scale), 0.0, 0.0
        if error**2 <= 0.999 * width**2:
            return shift / math.sqrt(width**2 - error**2), 0.0, 0.0
    except ArithmeticError:
        pass
    return 0.0, UNDEFINED, UNDEFINED
