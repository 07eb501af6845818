"""The normal and chi-square distributions at single points.

Importing ``scipy.special`` takes as long as a small fit does. So these functions use Python's own
error function, and turn to SciPy only far out in the tails, or for more degrees of freedom.
"""

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from stc_hep.common import Array

_FAR = 30.0
"""Beyond about this many standard deviations, a tail's probability underflows."""


def normal_cdf(z: float) -> float:
    """Return Phi(z), the probability that a standard normal number is below ``z``."""
    return math.erfc(-z / math.sqrt(2)) / 2


def log_normal_cdf(z: ArrayLike) -> Array:
    """Return ln Phi(z), of a number or of an array."""
    z = np.asarray(z, dtype=float)
    if z.ndim or not z > -_FAR:
        from scipy.special import log_ndtr

        return np.asarray(log_ndtr(z))
    tail = normal_cdf(-abs(float(z)))
    return np.asarray(math.log(tail) if z < 0 else math.log1p(-tail))


def normal_quantile(p: float) -> float:
    """Return the z at which Phi(z) = p. It is infinite at 0 and 1, and NaN beyond them."""
    if 0 < p < 1:
        return NormalDist().inv_cdf(p)
    return -math.inf if p == 0 else math.inf if p == 1 else math.nan


def normal_quantile_of_log(log_p: float) -> float:
    """Return the z at which ln Phi(z) = ``log_p``."""
    if log_p < -(_FAR**2) / 2:
        from scipy.special import ndtri_exp

        return float(ndtri_exp(log_p))
    if log_p > -math.log(2):
        return -normal_quantile(-math.expm1(log_p))
    return normal_quantile(math.exp(log_p))


def chi_square_tail(freedom: int, value: float) -> float:
    """Return the probability that a chi-square is above a ``value`` that is not negative."""
    if freedom == 1:
        return math.erfc(math.sqrt(value / 2))
    from scipy.special import chdtrc

    return float(chdtrc(freedom, value))


def chi_square_at(freedom: int, tail: float) -> float:
    """Return the value above which a chi-square lies with the probability ``tail``."""
    from scipy.special import chdtri

    return float(chdtri(freedom, tail))
