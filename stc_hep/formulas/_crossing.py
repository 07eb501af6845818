"""The search for the limit on mu, given a significance that rises with mu, for whole arrays.

With Z(mu) the median significance for excluding mu, and Phi the standard normal distribution
function, the expected limit at the quantile p of background-only outcomes solves

    Z(mu) = Phi^-1(p) - Phi^-1((1 - cl) p)      for CLs,
    Z(mu) = Phi^-1(p) - Phi^-1(1 - cl)          for CLs+b.

This follows from the asymptotic distributions of Cowan, Cranmer, Gross and Vitells, arXiv:1007.1727
(2010). The root is bracketed in ln(mu), starting from mu = (1 + sqrt(b)) / s, and then found by
SciPy's elementwise ``find_root``.
"""

from collections.abc import Callable
from numbers import Real

import numpy as np

from stc_hep.common import Array, CalculationError, Criterion, InputError, check_level, warn

from ._normal import normal_quantile

_STEPS = 2.0 ** np.arange(7)
"""The successive steps in ln(mu) of the search for a bracket. They span 55 powers of ten."""


def required_z(cl: float, criterion: Criterion, quantile: float) -> float:
    """Return the median exclusion significance that mu has at the ``quantile`` expected limit."""

    check_level(cl, criterion, above=0.5)
    if not (isinstance(quantile, Real) and 0 < quantile < 1):
        raise InputError(f"quantile must lie between 0 and 1, such as 0.16; got {quantile!r}.")
    clb = quantile if criterion == "cls" else 1.0
    return normal_quantile(quantile) - normal_quantile((1 - cl) * clb)


def crossing(margin: Callable[[Array], Array], signal: Array, background: Array) -> Array:
    """Return the mu at which ``margin(mu)``, which rises with mu, passes through zero.

    The total yields ``signal`` and ``background`` set the shape of the result and the start of the
    search. The result is infinite where no mu is excluded, and zero where every mu is.
    """
    with np.errstate(divide="ignore", over="ignore"):
        start = np.log1p(np.sqrt(background)) - np.log(signal)
    solvable = start < 500
    low = high = np.where(solvable, start, 0.0)
    too_high = margin(np.exp(low)) > 0
    too_low, too_high = solvable & ~too_high, solvable & too_high
    for step in _STEPS:
        if not (too_low | too_high).any():
            break
        low, high = (
            np.where(too_low, high, low - step * too_high),
            np.where(too_high, low, high + step * too_low),
        )
        excluded = margin(np.exp(np.where(too_low, high, low))) > 0
        too_low, too_high = too_low & ~excluded, too_high & excluded
    if too_low.any():
        warn("No signal strength is excluded, however large: the limit is infinite.")
    if too_high.any():
        warn("Every signal strength is excluded, so the limit is 0. CLs guards against that.")
    limit = np.where(too_high, 0.0, np.inf)
    bracketed = solvable & ~too_low & ~too_high
    if bracketed.any():
        limit[bracketed] = np.exp(_refine(margin, low, high, bracketed))
    return limit


def _refine(margin: Callable[[Array], Array], low: Array, high: Array, chosen: Array) -> Array:
    """Return the root in ln(mu) between ``low`` and ``high``, for the ``chosen`` experiments."""
    from scipy.optimize.elementwise import find_root

    trial = np.array(np.exp(low), order="C")

    def at(log_mu: Array, index: Array) -> Array:
        # A user's formula may hold arrays of its own, so it always sees the full shape.
        trial.flat[index] = np.exp(log_mu)
        return np.asarray(np.ravel(margin(trial))[index])

    found = find_root(
        at,
        (low[chosen], high[chosen]),
        args=(np.flatnonzero(chosen),),
        tolerances={"xatol": 1e-12},
    )
    if not found.success.all():
        raise CalculationError("The search for the limit failed: Z must rise steadily with mu.")
    return np.asarray(found.x)
