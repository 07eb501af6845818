"""p-values from toys, with their Monte Carlo errors.

A p-value is the fraction of the N toys whose statistic q is at least the observed one. These toys
are called the *tail*, and ties count into it. With weights w, which are 1 for plain toys,

    p = sum(w) / N        error = sqrt(sum(w^2) - sum(w)^2 / N) / N

where the sums run over the tail. For plain toys this is the binomial error. Toys whose fits failed
are left out of N, and their fraction is added to the error.

CLs is the ratio of two such p-values, CLs+b from toys with the tested signal and CLb from
background-only toys: A. L. Read, "Presentation of search results: the CLs technique", J. Phys. G 28
(2002) 2693. The expected values are the quantiles of CLs over the background-only toys, as in
Combine.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stc_hep.common import Array
from stc_hep.inference.analysis import Analysis
from stc_hep.inference.results import ToyDistribution

from ._importance import TESTED_SHARE
from ._runner import ToyRunner

FEW_TOYS = 10
"""A tail with fewer toys than this gets a warning."""

_FEW_WEIGHTED = 50
"""A tail of weighted toys gets a warning if its effective number of toys is below this."""

BLOCK = 2**19
"""The number of toys that are processed at once, which bounds the memory of long runs.

Tails are counted block by block, and quantiles are taken from the first block alone.
"""


@dataclass(frozen=True)
class Tail:
    """The fraction of toys whose statistic is at or above some value.

    Attributes:
        p: The fraction, which estimates the p-value.
        error: The Monte Carlo error of ``p``.
        count: The effective number of toys in the tail, ``sum(w)^2 / sum(w^2)``.
        size: The number of toys that did not fail.
        weighted: Whether the toys come from importance sampling.
    """

    p: float
    error: float
    count: float
    size: int
    weighted: bool = False

    @property
    def is_bound(self) -> bool:
        """Whether the tail is empty, so that only an upper bound on the p-value is known."""
        return self.count == 0

    @property
    def reported(self) -> float:
        """The p-value or, for an empty tail, its 95% upper bound."""
        bound = -math.expm1(math.log(0.05) / self.size) / (TESTED_SHARE if self.weighted else 1)
        return min(bound, 1.0) if self.is_bound else self.p

    @property
    def relative_error(self) -> float:
        """The error over the p-value, which is infinite for an empty tail."""
        return math.inf if self.is_bound else self.error / self.p

    def note_if_few(self, analysis: Analysis, name: str) -> None:
        """Warn if the tail holds too few toys for its error to be trusted."""
        if self.is_bound:
            analysis.note(
                f"None of {self.size} toys reached the observed statistic, so {name} is an upper "
                "bound at 95% CL. Use more toys"
                + ("." if self.weighted else ", or importance sampling.")
            )
        elif self.count < (_FEW_WEIGHTED if self.weighted else FEW_TOYS):
            what = "an effective sample of " * self.weighted
            analysis.note(f"The tail of {name} holds {what}only {self.count:.3g} toys. Use more.")


def edge_of(toys: ToyDistribution, value: float, tie: float) -> float:
    """Return the smallest statistic that belongs to the tail of ``value``.

    A toy that is below ``value`` by no more than ``tie``, or by rounding, counts as equal to it.
    """
    sample = np.abs(toys.values[:64])
    scale = max(abs(value), np.max(sample, initial=0.0, where=np.isfinite(sample)))
    return float(value - max(tie, 1e-10 * scale)) if math.isfinite(value) else value


def tail_of(toys: ToyDistribution, value: float, tie: float) -> Tail:
    """Return the tail of the toys whose statistic is at least ``value``, or ties with it."""
    edge = edge_of(toys, value, tie)
    total = squares = 0.0
    for first in range(0, len(toys.values), BLOCK):
        inside = toys.values[first : first + BLOCK] >= edge
        if toys.weights is None:
            total = squares = total + int(np.count_nonzero(inside))
        else:
            weights = toys.weights[first : first + BLOCK][inside]
            total, squares = total + float(weights.sum()), squares + float(weights @ weights)
    size, weighted = len(toys.values) - toys.failed, toys.weights is not None
    variance = squares - total**2 / size
    error = math.sqrt(variance if variance > 0 else 1.0) / size
    count = total**2 / squares if squares else 0.0
    return Tail(
        min(total / size, 1.0), error + toys.failed / len(toys.values), count, size, weighted
    )


@dataclass(frozen=True)
class Ratio:
    """The two p-values that make up CLs, at one value of the test statistic.

    Attributes:
        clsb: The tail of the toys with signal, CLs+b.
        clb: The tail of the background-only toys, CLb.
        spread: A further error, for when the value of the statistic is itself uncertain because it
            is a quantile of toys.
        covariance: That of the two p-values, which is 0 unless they come from the same toys.
    """

    clsb: Tail
    clb: Tail
    spread: float = 0.0
    covariance: float = 0.0

    def estimate(self, criterion: str) -> tuple[float, float]:
        """Return CLs or CLs+b with its error. CLs is taken as 1 if the tail of CLb is empty."""
        if criterion == "clsb":
            return self.clsb.p, math.hypot(self.clsb.error, self.spread)
        if self.clb.is_bound:
            return 1.0, 1.0
        cls = self.clsb.p / self.clb.p
        errors = self.clsb.error / self.clb.p, cls * self.clb.relative_error, self.spread
        variance = math.hypot(*errors) ** 2 - 2 * cls * self.covariance / self.clb.p**2
        return min(cls, 1.0), math.sqrt(max(variance, 0.0))


@dataclass(frozen=True)
class ToyTest:
    """The toys with and without signal that test one signal strength.

    Attributes:
        mu: The tested signal strength.
        statistic: The statistic of the observed data.
        tie: The distance within which two values of the statistic count as equal.
        signal: The toys drawn at ``mu``.
        background: The toys drawn without signal.
    """

    mu: float
    statistic: float
    tie: float
    signal: ToyDistribution
    background: ToyDistribution

    def at(self, value: float) -> Ratio:
        """Return CLs+b and CLb for data whose statistic is ``value``."""
        return Ratio(
            tail_of(self.signal, value, self.tie), tail_of(self.background, value, self.tie)
        )

    def expected(self, quantiles: Sequence[float], criterion: str) -> list[Ratio]:
        """Return CLs+b and CLb at each quantile of the criterion over the background-only toys."""
        ranked = self._ranked(criterion)

        def at_share(share: float) -> Ratio:
            return self.at(
                float(ranked[min(max(math.ceil(share * len(ranked)), 1), len(ranked)) - 1])
            )

        ratios = []
        for quantile in quantiles:
            error = math.sqrt(quantile * (1 - quantile) / len(ranked))
            low, high = (
                at_share(quantile + sign * error).estimate(criterion)[0] for sign in (-1, 1)
            )
            ratios.append(replace(at_share(quantile), spread=abs(high - low) / 2))
        return ratios

    def _ranked(self, criterion: str) -> Array:
        """Return the statistics of the background-only toys, sorted by increasing CLs or CLs+b.

        CLs+b falls as the statistic grows. CLs need not, so it is computed for every toy.
        """
        values = self.background.values[:BLOCK]
        rising = np.sort(values[~np.isnan(values)])
        if criterion == "clsb":
            return rising[::-1]
        edges, signal = rising - self.tie, self.signal.values[:BLOCK]
        if self.signal.weights is None:
            signal = np.sort(signal[~np.isnan(signal)])
            clsb = len(signal) - np.searchsorted(signal, edges)
        else:
            order = np.argsort(signal)[: np.count_nonzero(~np.isnan(signal))]
            beyond = np.append(np.cumsum(self.signal.weights[order][::-1])[::-1], 0.0)
            clsb = beyond[np.searchsorted(signal[order], edges)]
        cls = clsb / (len(rising) - np.searchsorted(rising, edges))
        return rising[::-1][np.argsort(cls[::-1], kind="stable")]


def single_tail(
    runner: ToyRunner, mu: float, truth: float, name: str
) -> tuple[float, Tail, ToyDistribution]:
    """Return the observed statistic at ``mu``, its tail, and the toys, drawn at ``truth``.

    ``name`` is what warnings call the p-value.
    """
    value, tie = runner.analysis.fits.statistic(runner.statistic, mu)
    hypothesis = runner.hypothesis(mu, value, truth)

    def attempt() -> tuple[tuple[Tail, ToyDistribution], float]:
        (toys,) = runner.draw([hypothesis])
        tail = tail_of(toys, value, tie)
        return (tail, toys), tail.relative_error

    tail, toys = runner.to_precision(attempt)
    tail.note_if_few(runner.analysis, name)
    return value, tail, toys
