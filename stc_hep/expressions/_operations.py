"""The operators, functions and constants that formulas may use, with their derivatives.

Each entry of `OPERATIONS` gives a function y = f(x_1, ..., x_n) and its analytic partial
derivatives dy/dx_i, which `_expression.py` combines by the chain rule. The names are those of C++
and of ROOT's TMath.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._peaks import exprel, exprel_slope, landau, landau_slopes, voigt, voigt_slopes


@dataclass(frozen=True)
class Operation:
    """A function of ``arity`` arrays.

    ``slopes`` takes the result followed by the inputs, and returns the partial derivative with
    respect to each input. A costly one may be a function that computes it if it is needed. It may
    also be a pair of factors, of which the second has a single row.
    ``slopes`` is None for a function that is constant between its jumps.
    """

    arity: int
    value: Callable[..., Any]
    slopes: Callable[..., tuple[Any, ...]] | None = None


def _unary(value: Callable[[Any], Any], slope: Callable[[Any, Any], Any]) -> Operation:
    return Operation(1, value, lambda y, x: (slope(y, x),))


def _test(function: Callable[..., Any], arity: int = 2) -> Operation:
    """Return a comparison or logical operation, whose value is 1.0 if true and 0.0 if false."""
    return Operation(arity, lambda *inputs: 1.0 * function(*inputs))


def _special(name: str, x: Any) -> Any:
    """Evaluate a function of ``scipy.special``, which is imported only when it is needed."""
    import scipy.special

    return getattr(scipy.special, name)(x)


def _bell(x: Any) -> Any:
    """Return the derivative of the error function."""
    return 2 / math.sqrt(math.pi) * np.exp(-x * x)


def _power_slopes(y: Any, base: Any, exponent: Any) -> tuple[Any, Any]:
    return (
        lambda: np.where(exponent == 0, 0.0, exponent * np.power(base, exponent - 1)),
        lambda: np.where(y == 0, 0.0, y * np.log(base)),
    )


def _gaus(x: Any, mean: Any, sigma: Any) -> Any:
    z = (x - mean) / sigma
    if type(z) is not np.ndarray:
        return np.exp(-0.5 * z * z)
    z *= z
    z *= -0.5
    return np.exp(z, out=z)


def _gaus_slopes(y: Any, x: Any, mean: Any, sigma: Any) -> tuple[Any, ...]:
    inverse = 1 / sigma
    z = (x - mean) * inverse
    rise = y * z
    if np.ndim(sigma) == 2 and len(sigma) == 1:
        return lambda: (rise, -inverse), (rise, inverse), lambda: (rise * z, inverse)
    rise = rise * inverse
    return lambda: -rise, rise, lambda: rise * z


def _breit_wigner(x: Any, mean: Any, width: Any) -> Any:
    return width / math.tau / (np.square(x - mean) + np.square(width) / 4)


def _breit_wigner_slopes(y: Any, x: Any, mean: Any, width: Any) -> tuple[Any, ...]:
    in_mean = 2 * math.tau * y * y * (x - mean) / width
    return -in_mean, in_mean, y / width - math.pi * y * y


def _pick(first: Any) -> tuple[Any, Any]:
    """Return the two derivatives of a choice that takes its first input where ``first`` is true."""
    return lambda: 1.0 * first, lambda: 1.0 - first


OPERATIONS: dict[str, Operation] = {
    "+": Operation(2, np.add, lambda y, a, b: (1.0, 1.0)),
    "-": Operation(2, np.subtract, lambda y, a, b: (1.0, -1.0)),
    "*": Operation(2, np.multiply, lambda y, a, b: (b, a)),
    "/": Operation(2, np.divide, lambda y, a, b: (lambda: 1 / b, lambda: y / -b)),
    "<": _test(np.less),
    "<=": _test(np.less_equal),
    ">": _test(np.greater),
    ">=": _test(np.greater_equal),
    "==": _test(np.equal),
    "!=": _test(np.not_equal),
    "&&": _test(np.logical_and),
    "||": _test(np.logical_or),
    "!x": _test(np.logical_not, 1),
    "-x": _unary(np.negative, lambda y, x: -1.0),
    "?:": Operation(3, lambda c, a, b: np.where(c, a, b), lambda y, c, a, b: (0.0, *_pick(c != 0))),
    "pow": Operation(2, np.power, _power_slopes),
    "min": Operation(2, np.minimum, lambda y, a, b: _pick(a <= b)),
    "max": Operation(2, np.maximum, lambda y, a, b: _pick(a >= b)),
    "atan2": Operation(2, np.arctan2, lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b))),
    "hypot": Operation(2, np.hypot, lambda y, a, b: (a / y, b / y)),
    "fmod": Operation(2, np.fmod, lambda y, a, b: (1.0, -np.trunc(a / b))),
    "copysign": Operation(2, np.copysign, lambda y, a, b: (np.copysign(1, a * b), 0.0)),
    "abs": _unary(np.abs, lambda y, x: np.sign(x)),
    "sq": _unary(np.square, lambda y, x: 2 * x),
    "sqrt": _unary(np.sqrt, lambda y, x: 0.5 / y),
    "cbrt": _unary(np.cbrt, lambda y, x: 1 / (3 * y * y)),
    "exp": _unary(np.exp, lambda y, x: y),
    "exp2": _unary(np.exp2, lambda y, x: y * math.log(2)),
    "expm1": _unary(np.expm1, lambda y, x: y + 1),
    "log1p": _unary(np.log1p, lambda y, x: 1 / (1 + x)),
    "log": _unary(np.log, lambda y, x: 1 / x),
    "log2": _unary(np.log2, lambda y, x: 1 / (x * math.log(2))),
    "log10": _unary(np.log10, lambda y, x: 1 / (x * math.log(10))),
    "sin": _unary(np.sin, lambda y, x: np.cos(x)),
    "cos": _unary(np.cos, lambda y, x: -np.sin(x)),
    "tan": _unary(np.tan, lambda y, x: 1 + y * y),
    "asin": _unary(np.arcsin, lambda y, x: 1 / np.sqrt(1 - x * x)),
    "acos": _unary(np.arccos, lambda y, x: -1 / np.sqrt(1 - x * x)),
    "atan": _unary(np.arctan, lambda y, x: 1 / (1 + x * x)),
    "sinh": _unary(np.sinh, lambda y, x: np.cosh(x)),
    "cosh": _unary(np.cosh, lambda y, x: np.sinh(x)),
    "tanh": _unary(np.tanh, lambda y, x: 1 - y * y),
    "asinh": _unary(np.arcsinh, lambda y, x: 1 / np.sqrt(x * x + 1)),
    "acosh": _unary(np.arccosh, lambda y, x: 1 / np.sqrt(x * x - 1)),
    "atanh": _unary(np.arctanh, lambda y, x: 1 / (1 - x * x)),
    "erf": _unary(lambda x: _special("erf", x), lambda y, x: _bell(x)),
    "erfc": _unary(lambda x: _special("erfc", x), lambda y, x: -_bell(x)),
    "tgamma": _unary(lambda x: _special("gamma", x), lambda y, x: y * _special("psi", x)),
    "lgamma": _unary(lambda x: _special("gammaln", x), lambda y, x: _special("psi", x)),
    "exprel": _unary(exprel, exprel_slope),
    "landau": Operation(3, landau, landau_slopes),
    "voigt": Operation(3, voigt, voigt_slopes),
    "gaus": Operation(3, _gaus, _gaus_slopes),
    "breitwigner": Operation(3, _breit_wigner, _breit_wigner_slopes),
    "floor": Operation(1, np.floor),
    "ceil": Operation(1, np.ceil),
    "trunc": Operation(1, np.trunc),
    "rint": Operation(1, np.rint),
    "round": Operation(1, lambda x: np.trunc(x + np.copysign(0.5, x))),
}

_OTHER_SPELLINGS = {
    "power": "pow",
    "fabs": "abs",
    "fmin": "min",
    "fmax": "max",
    "sign": "copysign",
    "gamma": "tgamma",
    "lngamma": "lgamma",
    "int": "trunc",
    "nint": "rint",
}

CONSTANTS = {
    "pi": math.pi,
    "twopi": math.tau,
    "piover2": math.pi / 2,
    "piover4": math.pi / 4,
    "invpi": 1 / math.pi,
    "e": math.e,
    "sqrt2": math.sqrt(2),
    "ln10": math.log(10),
    "loge": math.log10(math.e),
    "true": 1.0,
    "false": 0.0,
}


def plain_name(spelling: str) -> str:
    """Return the key in `OPERATIONS` or `CONSTANTS` for a spelling such as ``TMath::Power``."""
    name = spelling.removeprefix("TMath::").removeprefix("std::").lower()
    return _OTHER_SPELLINGS.get(name, name)
