"""The profile likelihood of one signal bin with one control bin, known as the on/off problem.

For n events in the signal region, m in the control region and a true background B,

    L(signal, B) = Poisson(n | signal + B) Poisson(m | tau B).

The functions take the estimate b = m / tau and weight = 1 / tau, so that weight = 0 is a known
background. With B the background that fits best for the given signal,

    -2 ln lambda = D(n, signal + B) + D(b, B) / weight,
    D(count, mean) = 2 (count ln(count / mean) - count + mean).

The textbook forms subtract terms of the size of the yields to get a result of the size s^2/b, and
so lose digits. Here each difference is derived from the excess n - signal - b, and each Poisson
term is a deviance D, which is never negative. This rearrangement is our own.

Reference for the likelihood: Cowan, Cranmer, Gross and Vitells, arXiv:1007.1727 (2010).
"""

import numpy as np

from stc_hep.common import Array

_SERIES_BELOW = 0.02
"""The deviance is summed as a series where ``|count - mean| / (count + mean)`` is below this."""


def deviance(count: Array, mean: Array, excess: Array) -> Array:
    """Return the Poisson deviance ``2 (count ln(count/mean) - excess)``.

    The caller supplies ``excess = count - mean``, which it can compute without cancellation.
    """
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
    """Return the background that fits best if the signal yield is ``signal``.

    It is the positive root of a quadratic, taken in whichever form avoids a cancellation.
    """
    linear = weight * (n - signal) + (b - signal)
    root = np.hypot(linear, 2 * np.sqrt((1 + weight) * b) * np.sqrt(signal))
    with np.errstate(all="ignore"):
        above, below = (linear + root) / (2 * (1 + weight)), b * (2 * signal / (root - linear))
    return np.asarray(np.where(linear >= 0, above, below))


def profile(n: Array, signal: Array, b: Array, weight: Array, excess: Array) -> Array:
    """Return ``-2 ln lambda`` for the yield ``signal``, given ``excess = n - signal - b``."""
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
    """Return q0 on the Asimov dataset that contains the signal ``s``."""
    return profile(s + b, np.zeros_like(s), b, weight, s)


def asimov_exclusion(s: Array, b: Array, weight: Array) -> Array:
    """Return q_mu for the signal yield ``s`` on the background-only Asimov dataset."""
    return profile(b, s, b, weight, -s)
