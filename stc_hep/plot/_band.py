"""Smooth expected curves through the noisy points of a toy scan, for drawing only.

Each curve is turned into ``Z = Phi^-1(1 - CLs / 2)``, which is nearly a straight line in mu. It is
then replaced by the simplest spline that agrees with the points within their Monte Carlo errors
(Dierckx, Curve and Surface Fitting with Splines, 1993). Steps beyond the errors are kept.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator, splev, splrep
from scipy.special import ndtr, ndtri

from stc_hep.common import Array
from stc_hep.inference.results import LimitScan

EMPTY_TAIL = 3.0
"""The 95% upper bound from an empty tail, in units of its error, which is that of one toy."""

_TINY = 1e-300


def expected_curves(scan: LimitScan, quantiles: Sequence[float]) -> tuple[Array, Array]:
    """Signal strengths, and a row of the expected criterion at them for each quantile."""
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
    return np.asarray(-ndtri(np.clip(values, _TINY, 1.0) / 2))


def _smoothed(mu: Array, values: Array, errors: Array) -> Array:
    """Z at each point of one curve.

    An empty tail only bounds the criterion, and a logarithmic axis would show its 0 as a cliff.
    From the first one on, Z grows in proportion to mu, as far as those bounds allow.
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
