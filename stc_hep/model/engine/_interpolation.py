"""The one-dimensional curves that interpolate between a systematic's down and up values.

Combine joins the two sides of an asymmetric effect with a smooth version of the sign function:

    S(z) = (3z^5 - 10z^3 + 15z) / 8 for |z| < 1,        and the sign of z elsewhere

HistFactory joins the two sides of a normalisation factor with a polynomial of degree 6 (pyhf's
interpolation code 4). Both follow those programs' sources. Any other curve is tabulated, and is
read by cubic Hermite interpolation.
"""

import numpy as np

from stc_hep.common import Array
from stc_hep.model.spec import Curve


def rounded_abs(x: Array, sharpness: Array | float) -> tuple[Array, Array]:
    """Return a smoothed ``|x|``, which is ``x * S(sharpness * x)``, and its derivative."""
    z = x * sharpness
    np.minimum(np.maximum(z, -1.0, out=z), 1.0, out=z)
    square = z * z
    # In place, these are ((0.375 z^2 - 1.25) z^2 + 1.875) z x and ((2.25 z^2 - 5) z^2 + 3.75) z.
    value, slope = 0.375 * square, 2.25 * square
    for result, middle, last in ((value, 1.25, 1.875), (slope, 5.0, 3.75)):
        result -= middle
        result *= square
        result += last
        result *= z
    value *= x
    return value, slope


def polynomial_coefficients(down: Array, up: Array) -> Array:
    """Return the coefficients of x^0 to x^6 of HistFactory's normalisation factors, one row each.

    The polynomial is 1 at 0. It meets ``up^x`` at +1 and ``down^-x`` at -1 in value, slope and
    curvature.
    """
    power = np.arange(1.0, 7.0)
    at_plus = np.array([power**0, power, power * (power - 1)])
    at_minus = at_plus * (-1.0) ** (power - np.arange(3)[:, None])
    log_up, log_down = np.log(up), np.log(down)
    targets = [up - 1, up * log_up, up * log_up**2, down - 1, -down * log_down, down * log_down**2]
    solved = np.linalg.solve(np.vstack([at_plus, at_minus]), np.array(targets))
    return np.column_stack([np.ones(len(up)), solved.T])


def polynomial_curve(down: float, up: float) -> Curve:
    """Tabulate one HistFactory normalisation factor, for extreme ones that dip below zero."""
    knots = np.linspace(-10.0, 10.0, 8001)
    inside = np.polynomial.Polynomial(polynomial_coefficients(np.array([down]), np.array([up]))[0])
    rate = np.where(knots > 0, np.log(up), -np.log(down))
    outside, within = np.exp(rate * knots), np.abs(knots) < 1
    return Curve(
        knots,
        np.where(within, inside(knots), outside),
        np.where(within, inside.deriv()(knots), rate * outside),
    )


def interpolate(curve: Curve, x: Array) -> tuple[Array, Array]:
    """Return a curve's cubic Hermite interpolation and its slope. Beyond the ends it is flat."""
    step = curve.knots[1] - curve.knots[0]
    inside = np.clip(np.nan_to_num(x), curve.knots[0], curve.knots[-1])
    position = (inside - curve.knots[0]) / step
    left = np.minimum(position.astype(np.intp), len(curve.knots) - 2)
    u = position - left
    rise = curve.values[left + 1] - curve.values[left]
    first, second = curve.slopes[left] * step, curve.slopes[left + 1] * step
    square, cube = 3 * rise - 2 * first - second, first + second - 2 * rise
    value = curve.values[left] + u * (first + u * (square + u * cube))
    return value, (first + u * (2 * square + 3 * u * cube)) * (inside == x) / step
