"""The profile likelihood of one signal bin with one control bin, free of cancellations.

The textbook forms subtract terms of the size of the yields to get a result of size s^2/b. Here
each difference is derived from the excess, and each Poisson term is a deviance, never negative.
"""

import numpy as np

from stc_hep.common import Array

_SERIES_BELOW = 0.02


def deviance(count: Array, mean: Array, excess: Array) -> Array:
    """``2 (count ln(count/mean) - excess)``, where ``excess = count - mean`` is known precisely."""
    with np.errstate(all="ignore"):
        # ln(count/mean) = 2 artanh(v), whose leading term cancels against the excess.
        v = excess / (count + mean)
        u = v * v
        series = v * (excess + 2 * count * u * (1 / 3 + u * (1 / 5 + u * (1 / 7 + u / 9))))
        log = np.log(count / mean)
        if not np.isfinite(log).all():
            log = np.where(np.isfinite(log), log, np.log(count) - np.log(mean))
        direct = np.where(count > 0, count * log - excess, mean)
    return np.asarray(2 * np.where(np.abs(v) < _SERIES_BELOW, series, direct))


def conditional_background(n: Array, signal: Array, b: Array, weight: Array) -> Array:
    """The background that fits best if the signal yield is ``signal``."""
    linear = weight * (n - signal) + (b - signal)
    root = np.hypot(linear, 2 * np.sqrt((1 + weight) * b) * np.sqrt(signal))
    with np.errstate(all="ignore"):
        above, below = (linear + root) / (2 * (1 + weight)), b * (2 * signal / (root - linear))
    return np.asarray(np.where(linear >= 0, above, below))


def profile(n: Array, signal: Array, b: Array, weight: Array, excess: Array) -> Array:
    """``-2 ln lambda`` of the yield ``signal``, where ``excess = n - signal - b``."""
    if not weight.any():
        return deviance(n, signal + b, excess)
    fitted = conditional_background(n, signal, b, weight)
    mean, spread = signal + fitted, weight * fitted
    # The fit shares the excess between the two bins in proportion to their variances.
    variance = np.where(mean > 0, mean + spread, 1.0)
    on = deviance(n, mean, excess * np.where(mean > 0, mean / variance, 1.0))
    off = deviance(b, fitted, -excess * (spread / variance))
    return np.asarray(on + np.divide(off, weight, out=np.zeros_like(off), where=weight > 0))


def asimov_discovery(s: Array, b: Array, weight: Array) -> Array:
    """q0 where the counts are those expected with the signal."""
    return profile(s + b, np.zeros_like(s), b, weight, s)


def asimov_exclusion(s: Array, b: Array, weight: Array) -> Array:
    """q_mu of the yield ``s`` where the counts are those expected without a signal."""
    return profile(b, s, b, weight, -s)
