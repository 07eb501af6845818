"""Smooth expected curves through the noisy points of a toy scan, for drawing only.

Each expected curve of CLs (or CLs+b) is transformed to

    Z = Phi^-1(1 - CLs / 2),

where Phi is the standard normal distribution function, because Z is nearly a straight line in mu. Z
is then replaced by the simplest spline that agrees with the n points within their Monte Carlo
errors, which means

    chi^2 <= n + 2 sqrt(2 n).

Steps that are larger than the errors are therefore kept. The transformation is our own choice. The
spline is SciPy's ``splrep``; see P. Dierckx, Curve and Surface Fitting with Splines, 1993.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator, splev, splrep
from scipy.special import ndtr, ndtri

from stc_hep.common import Array
from stc_hep.inference.results import LimitScan

EMPTY_TAIL = 3.0
"""The 95% upper bound on a p-value with no toy in its tail, in units of its error.

That error is the contribution of one toy, and the 95% Poisson limit for no events is about 3.
"""

_TINY = 1e-300


def expected_curves(scan: LimitScan, quantiles: Sequence[float]) -> tuple[Array, Array]:
    """Return signal strengths, and the expected CLs or CLs+b there with a row for each quantile.

    Curves from toys are smoothed, and are kept from crossing each other.
    """
    if scan.expected_error is None or len(scan.mu) < 2:
        return scan.mu, scan.expected
    pairs = zip(scan.expected, scan.expected_error, strict=True)
    z = np.array([_smoothed(scan.mu, values, errors) for values, errors in pairs])
    mu = np.union1d(scan.mu, np.linspace(scan.mu[0], scan.mu[-1], 200))
    rows = 2 * ndtr(-PchipInterpolator(scan.mu, z, axis=1)(mu))
    falling = np.argsort(quantiles)[::-1]
    rows[falling] = np.minimum.accumulate(rows[falling])
    return mu, rows


def _z(values: Array) -> Array:
    """Return Z = Phi^-1(1 - CLs / 2) for values of CLs."""
    return np.asarray(-ndtri(np.clip(values, _TINY, 1.0) / 2))


def _smoothed(mu: Array, values: Array, errors: Array) -> Array:
    """Return the smoothed Z at each point of one expected curve.

    A point with no toy in the tail gives only an upper bound on CLs, and its value of 0 would look
    like a sudden drop on a logarithmic axis. From the first such point on, Z is therefore taken to
    grow in proportion to mu, or faster where those bounds require it.
    """
    z, is_empty = _z(values), values == 0
    end = int(is_empty.argmax()) if is_empty.any() else len(mu)
    measured = np.flatnonzero((values[:end] < 1) & (errors[:end] > 0))
    if (count := len(measured)) > 2:
        weights = math.sqrt(2 / math.pi) * np.exp(-(z[measured] ** 2) / 2) / errors[measured]
        allowed = count + 2 * math.sqrt(2 * count)
        degree = 1 if count < 5 else 2
        spline = splrep(mu[measured], z[measured], weights, k=degree, s=allowed, full_output=True)
        z[measured] = np.maximum(splev(mu[measured], spline[0]), 0.0)
    if 0 < end < len(mu) and mu[end - 1] > 0:
        least = _z(np.where(is_empty, EMPTY_TAIL * errors, 1.0))[end:]
        z[end:] = np.maximum.accumulate(np.maximum(z[end - 1] * mu[end:] / mu[end - 1], least))
    return z
