"""Pool the toys of neighbouring signal strengths, where each has too few of its own.

A quantile of a few toys is biased, and averaging it over many points shrinks its error but not its
bias. So the toys are put together first, and the quantile is taken of all of them. The pooled toys
count as one test at the mean of the signal strengths, weighted by their numbers of toys N:

    mu = sum(N * mu) / sum(N)

The method is our own.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from stc_hep.inference.results import ToyDistribution
from stc_hep.inference.toys import Ratio, Tail, ToyTest

_ENOUGH = 8000
"""This many toys put ten into the tail that decides the lower edge of a 95% band."""

_WIDEST = 1.05
"""The largest ratio of two signal strengths that are pooled. It smears the limits by about 0.1%."""

_MOST_TIES = 0.005
"""A statistic counts as discrete if two toys are equal with a higher probability than this."""


def neighbours(tests: Iterable[ToyTest]) -> Iterator[list[ToyTest]]:
    """Group tests of increasing mu. A group ends once it has enough toys, or would be too wide."""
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
    """Return one test with all the toys of a group, at the group's mean signal strength.

    Return None for a group of one, and for a discrete statistic. Toys with equal counts have
    slightly different statistics at each signal strength, so pooling would break their ties.
    """
    if len(group) < 2 or _chance_of_tie(group) > _MOST_TIES:
        return None
    sizes = [len(test.background.values) for test in group]
    mu = float(np.average([test.mu for test in group], weights=sizes))
    signal, background = _joined([t.signal for t in group]), _joined([t.background for t in group])
    return ToyTest(mu, math.nan, group[0].tie, signal, background)


def _chance_of_tie(group: Sequence[ToyTest]) -> float:
    """Return the probability that two toys of the same mu and hypothesis have equal statistics.

    Zeros are left out, because a one-sided statistic has many of them even if it is continuous.
    """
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
    """Add up the tails of neighbouring points, which is not the same as averaging their CLs."""
    if len(ratios) == 1:
        return ratios[0]
    size = sum(ratio.clb.size for ratio in ratios)
    spread = math.hypot(*(ratio.spread * ratio.clb.size for ratio in ratios)) / size
    return Ratio(_sum([r.clsb for r in ratios]), _sum([r.clb for r in ratios]), spread)


def _sum(tails: Sequence[Tail]) -> Tail:
    size, count = sum(tail.size for tail in tails), sum(tail.count for tail in tails)
    # An empty tail is given the error of one toy, which must not add up over many points.
    errors = [tail.error * tail.size for tail in tails if tail.count] or [1.0]
    p = sum(tail.p * tail.size for tail in tails) / size
    return Tail(p, math.hypot(*errors) / size, count, size, tails[0].weighted)
