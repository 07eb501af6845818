"""The nuisance parameter for each kind of uncertainty, and the factor that it puts on a yield."""

import math
from typing import Any

import numpy as np

from stc_hep.common import InputError

from ._constraints import Gaussian, Poisson
from ._spec import Curve, Parameter

GAUSSIAN_RANGE = 7.0
"""The bound on a Gaussian nuisance parameter, in standard deviations, as for Combine's ``lnN``."""

SHAPE_RANGE = 4.0
"""The bound on a shape nuisance parameter, in standard deviations, as for Combine's ``shape``."""


def unit_gaussian(
    name: str, kind: str, low: float = -GAUSSIAN_RANGE, high: float = GAUSSIAN_RANGE
) -> Parameter:
    """Return a nuisance parameter with a Gaussian constraint of 0 +- 1."""
    return Parameter(name, 0.0, low, high, Gaussian(window=(low, high)), kind=kind)


def linear_bounds(slope: float, reach: float = GAUSSIAN_RANGE) -> tuple[float, float]:
    """Return the part of ``[-reach, reach]`` in which ``1 + slope * x`` is not negative."""
    edge = min(reach, 1 / abs(slope)) if slope else reach
    return (-edge, reach) if slope > 0 else (-reach, edge)


def control_count(name: str, events: float) -> Parameter:
    """Return the parameter for the true mean of a control region in which ``events`` were seen."""
    return Parameter(name, events, 0.0, math.inf, Poisson(events), kind="gmN")


def quantile_curve(name: str, distribution: Any) -> tuple[Curve, float]:
    """Return the curve that maps a unit normal x to ``distribution``, and the lower bound on x.

    With F the cumulative distribution of the factor and Phi that of a unit normal variable,

        factor(x) = F^-1(Phi(x))

    has the distribution F. A lognormal or normal F gives exactly the built-in uncertainty of that
    name. The lower bound is where the factor falls to 0, or else ``-GAUSSIAN_RANGE``.
    """
    from scipy.interpolate import PchipInterpolator
    from scipy.special import ndtr, ndtri

    if not all(hasattr(distribution, method) for method in ("ppf", "isf", "cdf", "pdf")):
        raise InputError(
            f"Uncertainty {name!r}: give a frozen continuous scipy.stats distribution of the "
            "factor, such as scipy.stats.gamma(25, scale=1/25). For a count, use "
            "add_control_region."
        )
    try:
        negative = float(distribution.cdf(0.0))
    except TypeError as error:
        raise InputError(
            f"Uncertainty {name!r}: freeze the distribution by calling it with one value for each "
            "of its parameters."
        ) from error
    if not negative < 0.5:
        raise InputError(
            f"Uncertainty {name!r}: the distribution describes a factor on the yield, so it must "
            f"lie around 1, but its median is {float(distribution.ppf(0.5)):g}."
        )
    low = max(-GAUSSIAN_RANGE, float(ndtri(negative)))
    knots = np.linspace(low, GAUSSIAN_RANGE, 1401)
    tail = ndtr(-np.abs(knots))
    with np.errstate(all="ignore"):
        values = np.where(knots < 0, distribution.ppf(tail), distribution.isf(tail))
        slopes = np.exp(-0.5 * knots**2) / math.sqrt(2 * math.pi) / distribution.pdf(values)
    if not np.isfinite(values).all():
        raise InputError(f"Uncertainty {name!r}: the distribution's quantiles are not all finite.")
    values = np.maximum.accumulate(np.maximum(values, 0.0))
    # Where the density is rough or vanishes, exact slopes would make the interpolation overshoot.
    safe = PchipInterpolator(knots, values)(knots, 1)
    slopes = np.where(np.abs(slopes - safe) <= 0.1 * safe, slopes, safe)
    return Curve(knots, values, slopes), low
