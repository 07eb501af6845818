"""Special functions for line shapes, each with its derivatives, in the conventions of ROOT."""

import functools
import math
from typing import Any

import numpy as np


@functools.cache
def _log_landau() -> Any:
    """Return a spline of the logarithm of the standard Landau density, against ``asinh(x)``."""
    from scipy import interpolate, stats

    knots = np.linspace(-2.2, 14.0, 3000)
    density = stats.landau.pdf(np.sinh(knots), math.log(math.pi / 2), math.pi / 2)
    return interpolate.CubicSpline(knots, np.log(density))


def landau(x: Any, location: Any, scale: Any) -> Any:
    """Return ``TMath::Landau(x, location, scale)``, which is not divided by the scale."""
    place = np.arcsinh((x - location) / scale)
    return np.exp(_log_landau()(np.clip(place, -2.2, 14.0))) * (place > -2.2)


def landau_slopes(y: Any, x: Any, location: Any, scale: Any) -> tuple[Any, ...]:
    """Return the derivatives of `landau`, whose value is ``y``."""
    z = (x - location) / scale
    slope = y * _log_landau()(np.clip(np.arcsinh(z), -2.2, 14.0), 1) / (np.hypot(1, z) * scale)
    return slope, -slope, -slope * z


def voigt(x: Any, sigma: Any, width: Any) -> Any:
    """Return ``TMath::Voigt``: a Gaussian convolved with a Breit-Wigner of that full width."""
    from scipy.special import voigt_profile

    return voigt_profile(x, np.abs(sigma), np.abs(width) / 2)


def voigt_slopes(y: Any, x: Any, sigma: Any, width: Any) -> tuple[Any, ...]:
    """Return the derivatives of `voigt`. The Faddeeva function has ``w' = 2i/sqrt(pi) - 2zw``."""
    from scipy.special import wofz

    unit = math.sqrt(2) * np.maximum(np.abs(sigma), 1e-4 * np.abs(width))
    z = (x + 0.5j * np.abs(width)) / unit
    slope = (2j / math.sqrt(math.pi) - 2 * z * wofz(z)) / math.sqrt(math.pi) / unit**2
    in_sigma = -math.sqrt(2) * np.sign(sigma) * ((slope * z).real + y / unit)
    return slope.real, in_sigma, -np.copysign(0.5, width) * slope.imag


def exprel(x: Any) -> Any:
    """Return ``(exp(x) - 1) / x``, which is 1 at 0."""
    x = np.where(x == 0, 1e-300, x)
    return np.expm1(x) / x


def exprel_slope(y: Any, x: Any) -> Any:
    """Return the derivative of `exprel`, from its series where the exact form cancels."""
    is_small = np.abs(x) < 1e-3
    return np.where(is_small, 0.5 + x / 3 + x * x / 8, y + (1 - y) / np.where(is_small, 1.0, x))
