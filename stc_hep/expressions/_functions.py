"""What can stand in the place of a formula: a spline, or a function written in Python."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from stc_hep.common import Array, InputError

from ._expression import Expression
from ._traced import Traced, Value, derived, plain


@dataclass(frozen=True, eq=False)
class Spline:
    """A piecewise polynomial of one argument, whose outer pieces go on beyond the knots.

    Piece i is ``sum over k of coefficients[k, i] * (x - knots[i]) ** (degree - k)``, as in SciPy.
    """

    knots: Array
    coefficients: Array

    @classmethod
    def through(cls, x: Any, y: Any, *, cubic: bool = True) -> "Spline":
        """Return the natural cubic spline through the points, or straight lines between them."""
        x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        is_usable = x.ndim == 1 and x.shape == y.shape and np.isfinite([x, y]).all()
        if not (is_usable and len(np.unique(x)) == len(x) > 1):
            raise InputError("A spline needs two or more distinct x, and a finite y for each.")
        x, y = np.sort(x), y[np.argsort(x)]
        if not cubic:
            return cls(x, np.array([np.diff(y) / np.diff(x), y[:-1]]))
        from scipy.interpolate import CubicSpline

        return cls(x, CubicSpline(x, y, bc_type="natural").c)

    def evaluate(self, values: Sequence[Value]) -> Value:
        """Return the spline's value."""
        x = np.asarray(plain(values[0]))
        piece = np.clip(np.searchsorted(self.knots, x, side="right") - 1, 0, len(self.knots) - 2)
        offset, result, slope = x - self.knots[piece], np.zeros(x.shape), np.zeros(x.shape)
        for coefficient in self.coefficients[:, piece]:
            result, slope = result * offset + coefficient, slope * offset + result
        return derived(result, values, lambda gradient: [gradient * slope])


@dataclass(frozen=True, eq=False)
class PythonFunction:
    """A user's function of arrays that broadcast. Its derivatives are central differences."""

    function: Callable[..., Any]

    def evaluate(self, values: Sequence[Value]) -> Value:
        """Return the function's value."""
        numbers = [np.atleast_2d(np.asarray(plain(value), dtype=float)) for value in values]
        shape = np.broadcast_shapes((1, 1), *(number.shape for number in numbers))

        def at(arguments: Sequence[Array]) -> Array:
            result = self.function(*arguments)
            try:
                return np.broadcast_to(np.asarray(result, dtype=float), shape)
            except (TypeError, ValueError):
                raise InputError(
                    f"{self.function!r} must return numbers in the shape to which its arguments "
                    f"broadcast, here {shape}. Write it with NumPy's functions."
                ) from None

        def pullback(gradient: Array) -> Iterator[Array | None]:
            for i, (value, x) in enumerate(zip(values, numbers, strict=True)):
                if not isinstance(value, Traced):
                    yield None
                    continue
                step = 1e-6 * np.maximum(np.abs(x), 1e-2)
                low, high = (at([*numbers[:i], x + d, *numbers[i + 1 :]]) for d in (-step, step))
                yield np.where(gradient == 0, 0.0, gradient * (high - low) / (2 * step))

        return derived(at(numbers), values, pullback)


Function: TypeAlias = Expression | Spline | PythonFunction
"""Anything with ``evaluate(values)``."""
