"""The table of the usual shapes of one observable, most with their integrals in closed form.

Each function equals the unnormalised value of the RooFit class that its comment names. That matters
where Combine interpolates between unnormalised functions. To add a shape, add a row to `FORMS`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stc_hep.common import Array
from stc_hep.expressions import Value, apply, plain

from ._density import Context, Coordinate, Density, added, axes_of, differences
from ._integration import Grid, Points

_ROOT_HALF_PI = math.sqrt(math.pi / 2)


class Form(NamedTuple):
    """``value(x, *parameters)``, and ``integrals(edges, *parameters)`` if it has a closed form."""

    value: Callable[..., Value]
    integrals: Callable[..., Value] | None = None


def _differences(primitive: Callable[..., Value]) -> Callable[..., Value]:
    """Return the integrals between edges, from a function whose derivative is the shape."""

    def integrals(edges: Array, *parameters: Value) -> Value:
        if len(edges) == 2 and edges.ndim == 3:  # The parameters depend on another observable.
            return primitive(edges[1], *parameters) - primitive(edges[0], *parameters)
        return differences(primitive(edges, *parameters))

    return integrals


def _between(integral: Callable[..., Value]) -> Callable[..., Value]:
    """Return the integrals between edges, from ``integral(left, right, *parameters)``."""
    return lambda edges, *parameters: integral(
        edges[:-1].reshape(-1, 1), edges[1:].reshape(-1, 1), *parameters
    )


def _gaussian_integrals(edges: Array, mean: Value, sigma: Value) -> Value:
    # erfc keeps its precision if the peak lies far outside the range, where erf is 1.
    side = np.where(plain(mean) < edges.mean(), 1.0, -1.0)
    sigma = apply("abs", sigma)
    scale = side / (math.sqrt(2) * sigma)
    tails = _differences(lambda x: apply("erfc", (x - mean) * scale))(edges)
    return tails * (-side * _ROOT_HALF_PI * sigma)


def _bifurcated(x: Value, mean: Value, left: Value, right: Value) -> Value:
    return apply("gaus", x, mean, apply("?:", apply("<", x, mean), left, right))


def _bifurcated_primitive(x: Value, mean: Value, left: Value, right: Value) -> Value:
    sigma = apply("?:", apply("<", x, mean), left, right)
    return _ROOT_HALF_PI * sigma * apply("erf", (x - mean) / (math.sqrt(2) * sigma))


def _tail(t: Value, alpha: Value, n: Value) -> tuple[Value, Value]:
    """Split ``t`` into its part up to ``alpha``, and the logarithm of the power law's base."""
    core = apply("min", t, alpha)
    return core, apply("log1p", (t - core) * (alpha / n))


def _side(t: Value, alpha: Value, n: Value) -> Value:
    """Return a unit Gaussian that turns into a power law above ``alpha``."""
    core, log = _tail(t, alpha, n)
    return apply("exp", -0.5 * apply("sq", core) - n * log)


def _side_primitive(t: Value, alpha: Value, n: Value) -> Value:
    core, log = _tail(t, alpha, n)
    tail = log * apply("exprel", (1 - n) * log) * (apply("gaus", alpha, 0.0, 1.0) * n / alpha)
    return _ROOT_HALF_PI * apply("erf", core * math.sqrt(0.5)) + tail


def _one_tail(x: Value, mean: Value, sigma: Value, alpha: Value, n: Value) -> tuple[Value, ...]:
    """Return the scale and the arguments of `_side`. A positive alpha means a left tail."""
    scale = sigma * np.where(plain(alpha) < 0, 1.0, -1.0)
    return scale, (x - mean) / scale, apply("abs", alpha), n


def _two_tails(x: Value, mean: Value, *sides: Value) -> tuple[Value, ...]:
    """Return the scale and the arguments of `_side`, from (sigma, alpha, n) left and right."""
    is_left = apply("<", x, mean)
    lefts, rights = (-sides[0], *sides[1:3]), sides[3:]
    scale, alpha, n = (apply("?:", is_left, *pair) for pair in zip(lefts, rights, strict=True))
    return scale, (x - mean) / scale, apply("abs", alpha), n


def _crystal_ball(arguments: Callable[..., tuple[Value, ...]]) -> Form:
    def primitive(*given: Value) -> Value:
        scale, *rest = arguments(*given)
        return scale * _side_primitive(*rest)

    return Form(lambda *given: _side(*arguments(*given)[1:]), _differences(primitive))


def _exponential_integral(left: Array, right: Array, slope: Value) -> Value:
    return apply("exp", slope * left) * apply("exprel", slope * (right - left)) * (right - left)


def _polynomial(x: Value, *coefficients: Value) -> Value:
    result = coefficients[-1] + 0 * plain(x)
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def _polynomial_primitive(x: Value, *coefficients: Value) -> Value:
    return _polynomial(x, 0.0, *(c / power for power, c in enumerate(coefficients, 1)))


def _chebychev_terms(x: Value, low: Value, high: Value, order: int) -> Sequence[Value]:
    t = (2 * x - (low + high)) / (high - low)
    terms = [1 + 0 * plain(t), t]
    while len(terms) <= order:
        terms.append(2 * t * terms[-1] - terms[-2])
    return terms


def _chebychev(x: Value, low: Value, high: Value, *coefficients: Value) -> Value:
    terms = _chebychev_terms(x, low, high, len(coefficients))
    return added(c * term for c, term in zip((1.0, *coefficients), terms, strict=False))


def _chebychev_primitive(x: Value, low: Value, high: Value, *coefficients: Value) -> Value:
    t = _chebychev_terms(x, low, high, len(coefficients) + 2)
    terms = [t[1], t[2] / 4]
    terms += [(t[k + 1] / (k + 1) - t[k - 1] / (k - 1)) / 2 for k in range(2, len(t) - 1)]
    pairs = zip((1.0, *coefficients), terms, strict=False)
    return added(c * (term * ((high - low) / 2)) for c, term in pairs)


def _bernstein_terms(x: Value, low: Value, high: Value, order: int) -> list[Value]:
    t = (x - low) / (high - low)
    return [
        math.comb(order, k) * apply("pow", t, k) * apply("pow", 1 - t, order - k)
        for k in range(order + 1)
    ]


def _bernstein(x: Value, low: Value, high: Value, *coefficients: Value) -> Value:
    terms = _bernstein_terms(x, low, high, len(coefficients) - 1)
    return added(c * term for c, term in zip(coefficients, terms, strict=True))


def _bernstein_primitive(x: Value, low: Value, high: Value, *coefficients: Value) -> Value:
    terms, width = _bernstein_terms(x, low, high, len(coefficients)), (high - low)
    return added(
        c * (added(terms[k + 1 :]) * (width / len(coefficients)))
        for k, c in enumerate(coefficients)
    )


FORMS: dict[str, Form] = {
    # RooGaussian(x, mean, sigma)
    "gaussian": Form(lambda *given: apply("gaus", *given), _gaussian_integrals),
    # RooBifurGauss(x, mean, left sigma, right sigma)
    "bifurcated_gaussian": Form(_bifurcated, _differences(_bifurcated_primitive)),
    # RooCBShape(x, mean, sigma, alpha, n)
    "crystal_ball": _crystal_ball(_one_tail),
    # RooCrystalBall(x, mean, left sigma, alpha and n, right sigma, alpha and n)
    "double_crystal_ball": _crystal_ball(_two_tails),
    # RooBreitWigner(x, mean, width)
    "breit_wigner": Form(
        lambda x, mean, width: 1 / (apply("sq", x - mean) + width * width / 4),
        _differences(lambda x, mean, width: apply("atan", (x - mean) * (2 / width)) * (2 / width)),
    ),
    # RooVoigtian(x, mean, width, sigma)
    "voigtian": Form(lambda x, mean, width, sigma: apply("voigt", x - mean, sigma, width)),
    # RooLandau(x, location, scale)
    "landau": Form(lambda *given: apply("landau", *given)),
    # RooExponential(x, slope)
    "exponential": Form(lambda x, slope: apply("exp", slope * x), _between(_exponential_integral)),
    # (x, slope, origin): the exponential of x - origin, which does not underflow far from x = 0
    "shifted_exponential": Form(
        lambda x, slope, origin: apply("exp", slope * (x - origin)),
        _between(lambda a, b, slope, origin: _exponential_integral(a - origin, b - origin, slope)),
    ),
    # RooPower(x, exponent), which is an exponential in ln x
    "power_law": Form(
        lambda x, exponent: apply("exp", exponent * apply("log", x)),
        _between(lambda a, b, power: _exponential_integral(np.log(a), np.log(b), power + 1)),
    ),
    # RooPolynomial(x, the coefficients from the power 0 up)
    "polynomial": Form(_polynomial, _differences(_polynomial_primitive)),
    # RooChebychev(x, low, high, the coefficients from the order 1 up)
    "chebychev": Form(_chebychev, _differences(_chebychev_primitive)),
    # RooBernstein(x, low, high, the coefficients)
    "bernstein": Form(_bernstein, _differences(_bernstein_primitive)),
}


@dataclass(frozen=True, eq=False)
class Standard(Density):
    """The shape with the name ``form`` in `FORMS`. Its arguments are x and then the parameters."""

    form: str

    def value(self, at: Context, points: Points) -> Value:
        return FORMS[self.form].value(*(at.value(a, points) for a in self.arguments))

    def integrals(self, at: Context, grid: Grid) -> Value:
        if len(grid) == 1 and (closed := self.closed_form(*grid)):
            (edges,) = grid.values()
            return closed(edges[:, None], *(at.value(a, {}) for a in self.arguments[1:]))
        return super().integrals(at, grid)

    def closed_form(self, axis: int) -> Callable[..., Value] | None:
        """Return the integrals along an axis, if that is x and no parameter depends on it."""
        x, *parameters = self.arguments
        is_plain = x == Coordinate(axis) and not any(axis in axes_of(p) for p in parameters)
        return FORMS[self.form].integrals if is_plain else None
