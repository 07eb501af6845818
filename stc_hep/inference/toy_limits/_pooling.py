"""Pooling the toys of neighbouring signal strengths, where each has too few of its own.

A quantile of a few toys is biased, and averaging over many points shrinks its error but not its
bias. So the toys are put together first, and the quantile is taken of all of them.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from stc_hep.inference.results import ToyDistribution
from stc_hep.inference.toys import Ratio, Tail, ToyTest

_ENOUGH = 8000
"""This many toys put ten into the tail that decides the lower edge of a 95% band."""

_WIDEST = 1.05
"""The largest ratio of pooled strengths. It smears the limits by about 0.1%."""

_MOST_TIES = 0.005
"""The chance of two toys being equal, above which a statistic counts as discrete."""


def neighbours(tests: Iterable[ToyTest]) -> Iterator[list[ToyTest]]:
    """Tests at rising strengths, in narrow groups that end once they have enough toys."""
    group: list[ToyTest] = []
    toys = 0
    for test in tests:
        if group and (toys >= _ENOUGH or test.mu > _WIDEST * group[0].mu):
            yield group
            group, toys = [], 0
        group.append(test)
        toys += len(test.background.values)
    yield group


def pooled(group: Sequence[ToyTest]) -> ToyTest | None:
    """One test with all the toys of a group, at its mean strength.

    None for a single test, and for a discrete statistic: equal counts have slightly different
    values at each strength, and would no longer tie.
    """
    if len(group) < 2 or _chance_of_tie(group) > _MOST_TIES:
        return None
    sizes = [len(test.background.values) for test in group]
    mu = float(np.average([test.mu for test in group], weights=sizes))
    signal, background = _joined([t.signal for t in group]), _joined([t.background for t in group])
    return ToyTest(mu, math.nan, group[0].tie, signal, background)


def _chance_of_tie(group: Sequence[ToyTest]) -> float:
    """Among the toys of one strength and hypothesis. A one-sided statistic's zeros always tie."""
    ties = pairs = 0
    for toys in (each for test in group for each in (test.signal, test.background)):
        counts = np.unique(toys.values[toys.values != 0], return_counts=True, equal_nan=False)[1]
        ties += int(counts @ (counts - 1))
        pairs += int(counts.sum() * (counts.sum() - 1))
    return ties / pairs if pairs else 1.0


def _joined(parts: Sequence[ToyDistribution]) -> ToyDistribution:
    weights = [part.weights for part in parts if part.weights is not None]
    return ToyDistribution(
        mu=parts[0].mu,
        values=np.concatenate([part.values for part in parts]),
        weights=np.concatenate(weights) if weights else None,
        failed=sum(part.failed for part in parts),
    )


def summed(ratios: Sequence[Ratio]) -> Ratio:
    """The tails of neighbouring points counted together, which an average of ratios is not."""
    if len(ratios) == 1:
        return ratios[0]
    spread = math.hypot(*(ratio.spread for ratio in ratios)) / len(ratios)
    return Ratio(_sum([r.clsb for r in ratios]), _sum([r.clb for r in ratios]), spread)


def _sum(tails: Sequence[Tail]) -> Tail:
    size, count = sum(tail.size for tail in tails), sum(tail.count for tail in tails)
    # An empty tail has the error of one toy, which must not add up over many points.
    errors = [tail.error * tail.size for tail in tails if tail.count] or [1.0]
    p = sum(tail.p * tail.size for tail in tails) / size
    return Tail(p, math.hypot(*errors) / size, count, size, tails[0].weighted)
