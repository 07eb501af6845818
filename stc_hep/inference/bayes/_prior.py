"""The prior density of the signal strength: flat, a formula or a Python function."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.expressions import names_in, parse_expression

from ._method import Bayesian

_SCALES = np.logspace(-30, 30, 6001)
"""The distances from 0 at which the prior is examined."""


class Prior:
    """A prior on the signal strength.

    Attributes:
        name: ``"flat"``, the formula, or the name of the function.
        low: The lower end of the range in which the prior is positive.
        high: The upper end of that range.
    """

    def __init__(self, method: Bayesian, poi: str) -> None:
        self.low, self.high = method.bounds
        self._poi, given = poi, method.prior
        self.name = given if isinstance(given, str) else getattr(given, "__name__", "a function")
        self._function = _formula(given, poi) if isinstance(given, str) else given
        if self._function is not None:
            self._narrow()

    def nll(self, mu: Array) -> Array:
        """Return minus the logarithm of the density, which is infinite where that is 0."""
        if self._function is None:
            return np.zeros(mu.shape)
        with np.errstate(all="ignore"):
            values = -np.log(self._values(mu))
        return np.where(np.isfinite(values), values, np.inf)

    def slope(self, mu: Array) -> Array:
        """Return the derivative of `nll`, by central differences."""
        if self._function is None:
            return np.zeros(mu.shape)
        step = 1e-5 * np.minimum(np.abs(mu), np.minimum(mu - self.low, self.high - mu))
        slope = (self.nll(mu + step) - self.nll(mu - step)) / (2 * step)
        return np.where(np.isfinite(slope), slope, 0.0)

    def _values(self, mu: Array) -> Array:
        assert self._function is not None
        try:
            return np.broadcast_to(np.asarray(self._function(mu.copy()), dtype=float), mu.shape)
        except (TypeError, ValueError):  # The function may take only one number at a time.
            return np.array([self._single(value) for value in mu.tolist()])

    def _single(self, mu: float) -> float:
        assert self._function is not None
        try:
            return float(self._function(mu))
        except (ArithmeticError, ValueError):
            return math.nan
        except TypeError as error:
            raise InputError(
                f"The prior must take one value of {self._poi} and return a number, but at "
                f"{mu:g} it failed: {error}"
            ) from None

    def _narrow(self) -> None:
        """Check the density, and shrink the range to where the density is positive."""
        inside = np.linspace(max(self.low, -1e30), min(self.high, 1e30), 1001)
        points = np.unique(np.concatenate([-_SCALES, _SCALES, inside]))
        points = points[(points > self.low) & (points < self.high)]
        with np.errstate(all="ignore"):
            values = self._values(points)
        is_moderate = (np.abs(points) > 1e-3) & (np.abs(points) < 10)
        wrong = (values < 0) | (is_moderate & ~np.isfinite(values))
        positive = np.flatnonzero((values > 0) & np.isfinite(values))
        if wrong.any():
            at = np.argmin(np.where(wrong, np.abs(np.log(np.abs(points) + 1e-99)), np.inf))
            raise InputError(
                f"The prior {self.name!r} is {values[at]:g} at {self._poi} = {points[at]:g}, but a "
                "density is finite and not negative. Change it, or narrow its range."
            )
        if not len(positive):
            raise InputError(
                f"The prior {self.name!r} is 0 everywhere from {self.low:g} to {self.high:g}."
            )
        # A density that fades away, such as exp(-mu), underflows to 0 but has no end. One that
        # overflows ends there, so a result that depends on that gets a warning.
        first, last = positive[0], positive[-1]
        noticeable = 1e-30 * np.median(values[positive])
        if first > 0 and values[first] > noticeable:
            self.low = self._edge(points[first], points[first - 1])
        if last < len(points) - 1 and values[last] > noticeable:
            self.high = self._edge(points[last], points[last + 1])

    def _edge(self, inside: float, outside: float) -> float:
        """Return the point between two others at which the density drops to 0, by bisection."""
        for _ in range(50):
            middle = (inside + outside) / 2
            is_inside = np.isfinite(self.nll(np.array([middle]))[0])
            inside, outside = (middle, outside) if is_inside else (inside, middle)
        return float(inside) if abs(inside) > 2 * _SCALES[0] else 0.0


def _formula(text: str, poi: str) -> Callable[..., Any] | None:
    """Return the function that a text stands for, or None for a flat prior."""
    if text.strip().lower() == "flat":
        return None
    names = (poi, "mu", "r")
    if unknown := [name for name in names_in(text) if name not in (*names, "x")]:
        raise InputError(
            f"The prior must be 'flat' or a formula of {poi} alone, such as '1/sqrt({poi})', but "
            f"it has the name {unknown[0][:40]!r}."
        )
    expression = parse_expression(text, names)
    return lambda mu: expression.evaluate([mu] * len(names))
