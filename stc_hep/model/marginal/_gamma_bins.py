"""The Poisson probability of a bin, averaged over a gamma-distributed yield in closed form.

A control region with g events and the mean ``rate * x`` gives the parameter x a gamma prior of the
shape a = g + 1. If a bin expects ``base + rise * x`` events, its averaged probability is

    P(n) = sum_{k=0..n} Poisson(n - k | base) NB(k),

    NB(k) = Gamma(a + k) / (Gamma(a) k!) * m^k / (1 + m)^(a + k),    m = rise / rate.

This uses the standard result that a Poisson count with a gamma-distributed mean follows a negative
binomial distribution, NB.
"""

import math
from collections.abc import Sequence

import numpy as np

from stc_hep.common import Array
from stc_hep.model.engine import NOTHING, column
from stc_hep.model.spec import Poisson

from ._dependence import Component
from ._quadrature import Prior

_MOST_EVENTS = 500
"""The largest count for which the closed form is used, since its sum has a term for each event."""


class GammaBins:
    """Bins with the mean ``base + rise * x``, each with its own gamma-distributed x."""

    def __init__(self, bins: list[int], shapes: list[float], rates: list[float]) -> None:
        self.bins, self._shape, self._rate = bins, column(shapes), column(rates)

    @classmethod
    def of(cls, linked: Sequence[Component], priors: dict[str, Prior]) -> "GammaBins | None":
        """Return the closed form for the components, or None if it does not hold for all of them.

        Each must be one parameter, from 0 to infinity, that has a Poisson constraint and acts
        linearly on one bin.
        """
        shapes, rates = [], []
        for component in linked:
            prior = priors[component.names[0]]
            count, bounds = prior.parameter.constraint, (prior.parameter.low, prior.parameter.high)
            simple = component.linear and len(component.names) == len(component.bins) == 1
            if not (simple and type(count) is Poisson and bounds == (0, math.inf)):
                return None
            shapes.append(prior.observable + 1)
            rates.append(count.scale)
        return cls([min(component.bins) for component in linked], shapes, rates)

    def accepts(self, counts: Array) -> bool:
        """Return whether the counts are whole numbers, and small enough to sum event by event."""
        own = counts[self.bins]
        return bool(own.max() <= _MOST_EVENTS and (own == np.rint(own)).all())

    def convolve(self, base: Array, rise: Array, counts: Array) -> tuple[Array, Array, Array]:
        """Return the bins' averaged NLL, and its derivatives in ``base`` and in ``rise``.

        The NLL is relative to the saturated model. In each term of the sum, k of the events come
        from ``rise * x`` and are negative binomial, and the rest are Poisson.
        """
        from scipy.special import gammaln, xlogy

        n, shape = counts.astype(np.intp), self._shape
        base, mean = np.maximum(base, NOTHING), np.maximum(rise / self._rate, NOTHING)
        k = np.arange(n.max() + 1)[:, None, None]
        log_factorial = np.append(gammaln(k + 1), np.full(len(k), np.inf))
        ways = gammaln(shape + k) - gammaln(shape) - log_factorial[k]
        terms = ways - log_factorial[n - k] + k * (np.log(mean / base) - np.log1p(mean))
        largest = terms.max(axis=0)
        terms = np.exp(terms - largest)
        total = terms.sum(axis=0)
        varied, steady = ((terms * events).sum(axis=0) / total for events in (k, n - k))
        saturated = xlogy(n, n / base) - n - log_factorial[n]
        nll = saturated + base + shape * np.log1p(mean) - largest - np.log(total)
        in_mean = (shape + varied) / (1 + mean) - varied / mean
        return nll, 1 - steady / base, in_mean / self._rate
