"""The expected limits: quantiles of the Bayesian limits of background-only toys.

The toys are frequentist ones, drawn at the nuisance parameters that fit the data at mu = 0. Two
things keep them cheap:

- Many more toys are drawn than are used. They are sorted by a likelihood ratio that nearly orders
  their limits, and one is picked from each run of neighbours (stratified sampling).
- All toys share the coordinates that suit their Asimov dataset, so each needs only two short
  chains. The noise of those widens the band a little, which is measured and added to its errors.
"""

import math
from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array
from stc_hep.inference.analysis import Truth
from stc_hep.model.engine import Dataset

from ._chains import Chains, Tally
from ._exact import integrate
from ._sampler import Sampler
from ._table import Table

_MOST_POOLED = 32
"""The most toys that are drawn for each one that is used."""

_BATCH = 1000
"""The most toys whose chains run together."""

_STEPS, _MOST_STEPS = 18, 18 * 16
"""The steps of a toy's chains at first, and at most."""


@dataclass(frozen=True, eq=False)
class Band:
    """The expected limits with their errors, and the posterior of each toy.

    ``noise`` is the Monte Carlo error of one toy's limit, relative to the median limit.
    """

    limits: Array
    errors: Array
    tables: list[Table]
    noise: float


def expected_band(
    sampler: Sampler,
    truth: Truth,
    count: int,
    cl: float,
    quantiles: tuple[float, ...],
    rng: np.random.Generator,
) -> Band:
    """Return the band from ``count`` toys. ``sampler`` has the posterior of a typical one."""
    likelihood = sampler.target.likelihood
    pooled = min(max(2**23 // (likelihood.width * min(count, _BATCH)), 1), _MOST_POOLED)
    tables: list[Table] = []
    for part in np.array_split(np.arange(count), math.ceil(count / _BATCH)):
        pool = likelihood.draw(truth.theta, len(part) * pooled, rng, "frequentist")
        order = np.argsort(_signal_likeness(sampler, pool), kind="stable")
        toys = pool.take(
            order[pooled * np.arange(len(part)) + rng.integers(pooled, size=len(part))]
        )
        if sampler.chains is None:
            tables += _integrated(sampler, toys)
        else:
            tables += _sampled(sampler, toys, cl, rng)
    limits, singles = _limits(tables, cl)
    levels = np.array(quantiles)
    values = np.quantile(limits, levels)
    # Within a stratum, the variance of a count is half the squared difference of neighbours.
    changes = np.abs(np.diff(1.0 * (limits <= values[:, None]), axis=1)).sum(axis=1)
    shift = np.sqrt(changes / (2 * count**2) + levels * (1 - levels) / (count * pooled))
    lower, upper = (np.quantile(limits, np.clip(levels + k * shift, 0, 1)) for k in (-1.5, 1.5))
    # One chain has twice the noise of two, so it widens the band by as much again. Without chains,
    # this is the error of the numerical integrals.
    widening = np.quantile(singles if sampler.chains else singles[:, 1], levels) - values
    return Band(values, np.hypot((upper - lower) / 3, widening), tables, _noise(limits, singles))


def _limits(tables: list[Table], cl: float) -> tuple[Array, Array]:
    """Return the limit of each toy, and those from each of its two rows alone."""
    limits = np.array([table.quantiles([cl])[0] for table in tables])
    return limits, np.array([[t.quantiles([cl], row)[0] for row in t.rows] for t in tables])


def _noise(limits: Array, singles: Array) -> float:
    scale = max(abs(np.median(limits)), limits.std())
    relative = (singles[:, 0] - singles[:, 1]) / np.maximum(np.abs(limits), scale)
    return float(np.sqrt(np.mean(relative**2)) / 2)


def _signal_likeness(sampler: Sampler, pool: Dataset) -> Array:
    """Return each toy's log-likelihood ratio of a large typical signal to a small one."""
    order = np.argsort(sampler.typical[0])
    if sampler.chains is None:
        points = sampler.table.quantiles([0.2, 0.8])[None]
    else:
        points = np.column_stack([sampler.typical[:, h].mean(1) for h in np.array_split(order, 2)])
        coordinates = sampler.chains.coordinates
        y = np.repeat(coordinates.of(sampler.typical).mean(axis=1, keepdims=True), 2, axis=1)
        y[0] = coordinates.axis.u(points[0])
        points = coordinates.evaluate(sampler.target, y)[2]
    target = sampler.target.on(pool)
    small, large = (target.nll(np.repeat(points[:, [i]], pool.size, axis=1)) for i in (0, 1))
    return np.asarray(np.nan_to_num(small - large))


def _integrated(sampler: Sampler, toys: Dataset) -> list[Table]:
    """Return the posterior of each toy without nuisance parameters. Equal toys share theirs."""
    distinct = which = np.arange(toys.size)
    if toys.counts.dtype != object and not toys.events:
        rows = np.vstack([toys.counts, toys.observables]).T
        _, distinct, which = np.unique(rows, return_index=True, return_inverse=True, axis=0)
    target, points = sampler.target.on(toys.take(distinct)), 401 if len(distinct) > 50 else 4001
    tables = integrate(target, sampler.typical, sampler.axis, points, 16.0)
    return [tables[i] for i in which.ravel()]


def _sampled(sampler: Sampler, toys: Dataset, cl: float, rng: np.random.Generator) -> list[Table]:
    """Return the posterior of each toy, from two chains that run until their noise is small."""
    assert sampler.chains is not None
    coordinates, size = sampler.chains.coordinates, toys.size
    starts = sampler.typical[:, rng.integers(sampler.typical.shape[1], size=2 * size)]
    chains = Chains(sampler.target.on(toys), coordinates, starts, rng)
    chains.step, seen = sampler.chains.step, []
    for number in range(12):
        chains.advance(number, None, adapt=True)
        seen.append(chains.state.y[0])
    tally, steps = Tally(np.concatenate(seen[6:]), chains.size, 4), 0
    while True:
        for number in range(steps or _STEPS):
            chains.advance(number, tally)
        steps += steps or _STEPS
        both = tally.table(coordinates)
        tables = [Table(both.mu, both.rows[i::size], both.stride) for i in range(size)]
        if steps >= _MOST_STEPS or _noise(*_limits(tables, cl)) < 0.07:
            return tables
