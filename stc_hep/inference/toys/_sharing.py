"""The test of one signal strength, in which the toys of both hypotheses may serve both p-values.

Few toys with signal fall into the tail of CLs+b, but many background-only toys do. With f_s and f_b
the probability densities of a toy under the two hypotheses, every toy gets the *signal share*

    a = f_s / (f_s + f_b).

For N toys of each hypothesis, and with sums over the toys of both that lie in the tail,

    CLs+b = sum(a) / N        CLb = sum(1 - a) / N.

Both are unbiased for any test statistic, and no weight exceeds 1. They also fluctuate together, so
most of their error cancels in CLs. Near a 95% limit, that saves a factor of ten or more in toys.

This is the balance heuristic of E. Veach and L. Guibas, "Optimally combining sampling techniques
for Monte Carlo rendering", SIGGRAPH 1995. The error of a quantile follows J. S. Maritz and R. G.
Jarrett, J. Am. Stat. Assoc. 73 (1978) 194.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stc_hep.common import Array
from stc_hep.inference.results import ToyDistribution

from ._runner import ToyRunner
from ._tails import BLOCK, FEW_TOYS, Ratio, Tail, ToyTest, edge_of


@dataclass(frozen=True)
class _SharedTest(ToyTest):
    """A test with the signal ``shares`` of its toys: first those with signal, then the others."""

    shares: tuple[Array, Array]

    def at(self, value: float) -> Ratio:
        """Return CLs+b and CLb. If few toys carry all the weight, the toys are simply counted."""
        size = len(self.signal.values)
        sums, products, scatter, lost = np.zeros(2), np.zeros((2, 2)), np.zeros((2, 2)), np.zeros(2)
        for toys, shares in zip((self.signal, self.background), self.shares, strict=True):
            inside = shares[toys.values >= edge_of(toys, value, self.tie)]
            weights, failed = np.array([inside, 1 - inside]), shares[np.isnan(toys.values)]
            total, product = weights.sum(axis=1), weights @ weights.T
            sums, products = sums + total, products + product
            scatter += product - np.outer(total, total) / size
            lost += failed.sum(), (1 - failed).sum()
        counts = sums**2 / np.maximum(products.diagonal(), 1e-300)
        if counts.min() < FEW_TOYS:
            return super().at(value)
        # Outcomes that are too rare to have been drawn add an error of about one toy.
        errors = np.hypot(np.sqrt(np.maximum(scatter.diagonal(), 0.0)), sums / counts) + lost
        clsb, clb = (
            Tail(min(total / size, 1.0), error / size, count, size, weighted=True)
            for total, error, count in np.array([sums, errors, counts]).T.tolist()
        )
        return Ratio(clsb, clb, covariance=float(scatter[0, 1]) / size**2)

    def expected(self, quantiles: Sequence[float], criterion: str) -> list[Ratio]:
        """Return CLs+b and CLb at each quantile of the criterion over the background-only toys."""
        values = np.concatenate([self.signal.values[:BLOCK], self.background.values[:BLOCK]])
        order = np.argsort(-values)[: np.count_nonzero(~np.isnan(values))]
        shares = np.concatenate([part[:BLOCK] for part in self.shares])[order]
        falling, size = values[order], len(values) // 2
        own = falling[order >= size]
        ends = np.searchsorted(-falling, self.tie - own, side="right") - 1
        below = np.cumsum(1 - shares)[ends] if criterion == "cls" else size
        criteria = np.minimum(np.cumsum(shares)[ends] / np.maximum(below, 1e-300), 1.0)
        ranks = np.argsort(criteria, kind="stable")
        return [
            replace(
                self.at(float(own[ranks[max(math.ceil(quantile * len(own)), 1) - 1]])),
                spread=_quantile_error(criteria[ranks], quantile),
            )
            for quantile in quantiles
        ]


def _quantile_error(rising: Array, quantile: float) -> float:
    """Return the standard deviation of a quantile of sorted values, whose rank is binomial."""
    centre, width = quantile * len(rising), math.sqrt(quantile * (1 - quantile) * len(rising)) + 0.1
    ranks = np.arange(
        max(int(centre - 5 * width), 0), min(int(centre + 5 * width) + 1, len(rising))
    )
    chances = np.exp(-0.5 * ((ranks + 0.5 - centre) / width) ** 2)
    mean = np.average(rising[ranks], weights=chances)
    return math.sqrt(np.average((rising[ranks] - mean) ** 2, weights=chances))


def _test(
    mu: float, observed: float, tie: float, signal: ToyDistribution, background: ToyDistribution
) -> ToyTest:
    """Return the test of these toys, which shares them if they came with their signal shares.

    The mean of ``a`` without signal must equal that of ``1 - a`` with it. If it does not, the toys
    do not follow the densities that the likelihood gives, and are simply counted.
    """
    first, second = signal.weights, background.weights
    if first is None or second is None:
        return ToyTest(mu, observed, tie, signal, background)
    plain = mu, observed, tie, replace(signal, weights=None), replace(background, weights=None)
    error = math.sqrt((first.var() + second.var()) / len(first)) + 1 / len(first)
    if abs(first.mean() + second.mean() - 1) < 5 * error:
        return _SharedTest(*plain, (first, second))
    return ToyTest(*plain)


def toy_tests(runner: ToyRunner, strengths: Sequence[float]) -> list[ToyTest]:
    """Draw toys with and without signal for each signal strength, and return the tests."""
    observed = [runner.analysis.fits.statistic(runner.statistic, mu) for mu in strengths]
    pairs = list(zip(strengths, observed, strict=True))
    toys = runner.draw([each for mu, (q, _) in pairs for each in runner.both_hypotheses(mu, q)])
    return [_test(mu, q, tie, *toys[2 * i : 2 * i + 2]) for i, (mu, (q, tie)) in enumerate(pairs)]
