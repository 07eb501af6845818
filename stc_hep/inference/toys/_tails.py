"""p-values from toys, with their Monte Carlo errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stc_hep.common import Array
from stc_hep.inference.analysis import Analysis
from stc_hep.inference.results import ToyDistribution

from ._runner import ToyRunner

FEW_TOYS = 10
_FEW_WEIGHTED = 50
_BLOCK = 2**19
"""Long runs are counted in blocks, and give their quantiles from the first, to bound the memory."""


@dataclass(frozen=True)
class Tail:
    """The share of toys at or above a value.

    Attributes:
        count: The effective number of toys in the tail.
        size: The number of toys with a statistic.
    """

    p: float
    error: float
    count: float
    size: int
    weighted: bool = False

    @property
    def is_bound(self) -> bool:
        """Whether no toy is in the tail."""
        return self.count == 0

    @property
    def reported(self) -> float:
        """The p-value or, for an empty tail, its 95% upper bound."""
        # No weight exceeds one over the share of the unshifted component, a tenth.
        bound = -math.expm1(math.log(0.05) / self.size) * (10 if self.weighted else 1)
        return min(bound, 1.0) if self.is_bound else self.p

    @property
    def relative_error(self) -> float:
        """Infinite for an empty tail."""
        return math.inf if self.is_bound else self.error / self.p

    def note_if_few(self, analysis: Analysis, name: str) -> None:
        """Warn where the tail is too thinly filled for its error to be trusted."""
        if self.is_bound:
            analysis.note(
                f"None of {self.size} toys reached the observed statistic, so {name} is an upper "
                "bound at 95% CL. Use more toys"
                + ("." if self.weighted else ", or importance sampling.")
            )
        elif self.count < (_FEW_WEIGHTED if self.weighted else FEW_TOYS):
            what = "an effective sample of " * self.weighted
            analysis.note(f"The tail of {name} holds {what}only {self.count:.3g} toys. Use more.")


def tail_of(toys: ToyDistribution, value: float, tie: float) -> Tail:
    """The tail from ``value`` up. Toys within ``tie``, or within rounding, are equal to it."""
    sample = np.abs(toys.values[:64])
    scale = max(abs(value), np.max(sample, initial=0.0, where=np.isfinite(sample)))
    edge = value - max(tie, 1e-10 * scale) if math.isfinite(value) else value
    total = squares = 0.0
    for first in range(0, len(toys.values), _BLOCK):
        inside = toys.values[first : first + _BLOCK] >= edge
        if toys.weights is None:
            total = squares = total + int(np.count_nonzero(inside))
        else:
            weights = toys.weights[first : first + _BLOCK][inside]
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
    """CLs+b and CLb at one value of the statistic. ``spread`` comes from that value's own error."""

    clsb: Tail
    clb: Tail
    spread: float = 0.0

    def estimate(self, criterion: str) -> tuple[float, float]:
        """CLs or CLs+b with its error. CLs is taken as 1 if CLb's tail is empty."""
        if criterion == "clsb":
            return self.clsb.p, math.hypot(self.clsb.error, self.spread)
        if self.clb.is_bound:
            return 1.0, 1.0
        cls = self.clsb.p / self.clb.p
        errors = self.clsb.error / self.clb.p, cls * self.clb.relative_error, self.spread
        return min(cls, 1.0), math.hypot(*errors)


@dataclass(frozen=True)
class ToyTest:
    """The toys of both hypotheses at one tested mu."""

    mu: float
    statistic: float
    tie: float
    signal: ToyDistribution
    background: ToyDistribution

    def at(self, value: float) -> Ratio:
        """Both tails from ``value`` up."""
        return Ratio(
            tail_of(self.signal, value, self.tie), tail_of(self.background, value, self.tie)
        )

    def expected(self, quantiles: Sequence[float], criterion: str) -> list[Ratio]:
        """The tails of the background-only toys at each quantile of the criterion."""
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
        """The background-only statistics by rising criterion. CLs need not fall as they grow."""
        values = self.background.values[:_BLOCK]
        rising = np.sort(values[~np.isnan(values)])
        if criterion == "clsb":
            return rising[::-1]
        edges, signal = rising - self.tie, self.signal.values[:_BLOCK]
        if self.signal.weights is None:
            signal = np.sort(signal[~np.isnan(signal)])
            clsb = len(signal) - np.searchsorted(signal, edges)
        else:
            order = np.argsort(signal)[: np.count_nonzero(~np.isnan(signal))]
            beyond = np.append(np.cumsum(self.signal.weights[order][::-1])[::-1], 0.0)
            clsb = beyond[np.searchsorted(signal[order], edges)]
        cls = clsb / (len(rising) - np.searchsorted(rising, edges))
        return rising[::-1][np.argsort(cls[::-1], kind="stable")]


def toy_tests(runner: ToyRunner, strengths: Sequence[float]) -> list[ToyTest]:
    """Test each signal strength against the background."""
    observed = [runner.analysis.fits.statistic(runner.statistic, mu) for mu in strengths]
    pairs = list(zip(strengths, observed, strict=True))
    toys = runner.draw(
        [runner.hypothesis(mu, q, truth) for mu, (q, _) in pairs for truth in (mu, 0.0)]
    )
    return [ToyTest(mu, q, tie, *toys[2 * i : 2 * i + 2]) for i, (mu, (q, tie)) in enumerate(pairs)]


def single_tail(
    runner: ToyRunner, mu: float, truth: float, name: str
) -> tuple[float, Tail, ToyDistribution]:
    """The observed statistic at ``mu``, its tail, and the toys at the strength ``truth``."""
    value, tie = runner.analysis.fits.statistic(runner.statistic, mu)
    hypothesis = runner.hypothesis(mu, value, truth)

    def attempt() -> tuple[tuple[Tail, ToyDistribution], float]:
        (toys,) = runner.draw([hypothesis])
        tail = tail_of(toys, value, tie)
        return (tail, toys), tail.relative_error

    tail, toys = runner.to_precision(attempt)
    tail.note_if_few(runner.analysis, name)
    return value, tail, toys
