"""The work that is sent to a worker: draw a chunk of toys, fit it and evaluate the statistic."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from stc_hep.common import Array
from stc_hep.fitting import BatchFits, Guide
from stc_hep.inference.analysis import Statistic, evaluate
from stc_hep.model import BaseModel, likelihood_of
from stc_hep.model.engine import Dataset, Likelihood, ToyKind

from ._file import Chunk, Place
from ._importance import Mixture, log_density

_CHUNK_NUMBERS = 2**17
"""About how many numbers the largest work array of a chunk should hold: 1 MiB of doubles."""

_DISTINCT_ROWS = 8
"""The most bins that a model may have for its toys to be searched for duplicates."""


_GROUP = 4
"""The number of chunks that are fitted together, if any are."""

Group: TypeAlias = tuple[tuple[int, int], ...]
"""Chunks that are fitted in one batch, each given as (chunk number, how many toys are wanted)."""


def chunk_size(likelihood: Likelihood) -> int:
    """Return the number of toys in a chunk of this model.

    It is large enough to make Python's overhead negligible, and small enough for the arrays to fit
    in the processor's cache.
    """
    fewest = 128 if likelihood.width <= 8192 else 32
    return int(np.clip(2 ** round(np.log2(_CHUNK_NUMBERS / likelihood.width)), fewest, 32768))


@dataclass(frozen=True)
class Hypothesis:
    """Everything that is needed to draw the toys of one hypothesis and to test them.

    Attributes:
        mu: The signal strength that the statistic tests.
        observed: The statistic of the observed data, which is saved with the toys.
        truth: The parameter vector at which the toys are drawn.
        typical: A dataset that resembles the toys, normally their Asimov dataset.
        mixture: The mixture to draw from under importance sampling, and otherwise None.
        pair: The parameter vectors with and without signal, if the toys are to serve both
            hypotheses. Their weights are then the signal shares of `_sharing.py`.
    """

    mu: float
    observed: float
    truth: Array
    typical: Dataset
    mixture: Mixture | None = None
    pair: tuple[Array, Array] | None = None

    @property
    def key(self) -> tuple[float, float]:
        """The tested and the true signal strength."""
        return self.mu, float(self.truth[0])


@dataclass(frozen=True)
class Task:
    """Some groups of chunks of one hypothesis."""

    hypothesis: Hypothesis
    groups: tuple[Group, ...]


@dataclass
class ToyJob:
    """The model and the settings that all tasks of a run share. Each worker receives it once."""

    model: BaseModel
    statistic: Statistic
    kind: ToyKind
    seed: int
    chunk_size: int
    _guides: dict[float, Guide] = field(default_factory=dict)

    def groups(self, toys: int) -> Iterator[Group]:
        """Yield the chunks of a run of so many toys, in the groups in which they are fitted.

        The few fits of a batch that end on a kink take ten times the steps of the others. For a
        small model, Python's overhead on those steps would be half of the time. So after the first
        few chunks of such a model, several share a batch.
        """
        size = self.chunk_size
        is_shared = size >= 2048 and likelihood_of(self.model).rounded(1.0) is not None
        chunks = ((n, min(size, toys - first)) for n, first in enumerate(range(0, toys, size)))
        for number, count in chunks:
            more = _GROUP - 1 if is_shared and number >= _GROUP else 0
            yield ((number, count), *itertools.islice(chunks, more))

    def guide(self, hypothesis: Hypothesis) -> Guide:
        """Return the `Guide` that the fits of this hypothesis's toys share.

        Only the latest three are cached, because each holds several matrices.
        """
        truth = hypothesis.key[1]
        guide = self._guides.get(truth)
        if guide is None:
            guide = Guide(
                likelihood_of(self.model), hypothesis.truth, hypothesis.typical, self.kind
            )
            self._guides = {**dict(list(self._guides.items())[-2:]), truth: guide}
        return guide


def run_task(job: ToyJob, task: Task) -> list[Chunk]:
    """Draw and fit the toys of a task, and return them chunk by chunk."""
    # This array is allocated only to be freed. Once glibc has freed a block this large, it keeps
    # smaller blocks for reuse instead of returning each to the operating system.
    np.empty(2**24, dtype=np.uint8)
    return [chunk for group in task.groups for chunk in _run_group(job, task.hypothesis, group)]


def _draw(
    job: ToyJob, hypothesis: Hypothesis, number: int, count: int
) -> tuple[Dataset, Array | None]:
    """Return the first ``count`` toys of the chunk of this number, and their weights, if any."""
    # A chunk is always drawn in full, from a random stream of its own. Its toys therefore depend
    # neither on the number of workers nor on the length of the run.
    words = np.array(hypothesis.key, dtype="<f8").view("<u4").tolist()
    stream = np.random.SeedSequence(job.seed, spawn_key=(*words, number))
    rng, likelihood = np.random.Generator(np.random.PCG64(stream)), likelihood_of(job.model)
    if hypothesis.mixture is None:
        data, weights = likelihood.draw(hypothesis.truth, job.chunk_size, rng, job.kind), None
    else:
        data, weights = hypothesis.mixture.draw(likelihood, job.chunk_size, rng)
        weights = weights[:count]
    return data if count == data.size else data.take(np.arange(count)), weights


def _run_group(job: ToyJob, hypothesis: Hypothesis, group: Group) -> Iterator[Chunk]:
    """Draw the toys of some chunks, and evaluate the statistic on them."""
    parts, own_weights = zip(*(_draw(job, hypothesis, *chunk) for chunk in group), strict=True)
    weights = None if hypothesis.mixture is None else np.concatenate(own_weights)
    data, copies = _distinct(parts[0] if len(parts) == 1 else Dataset.join(parts))
    likelihood = likelihood_of(job.model)
    fits = BatchFits(job.guide(hypothesis), data)
    values, _ = evaluate(job.statistic, fits, hypothesis.mu)
    values[fits.failed] = np.nan
    if hypothesis.pair is not None:
        signal, background = (log_density(likelihood, theta, data) for theta in hypothesis.pair)
        with np.errstate(all="ignore"):
            weights = (1 / (1 + np.exp(background - signal)))[copies]
    values, fallbacks, end = values[copies], fits.fallbacks[copies], 0
    for number, count in group:
        own = slice(end, end := end + count)
        yield Chunk(
            Place(job.seed, *hypothesis.key, number),
            hypothesis.observed,
            values[own],
            None if weights is None else weights[own],
            int(np.count_nonzero(fallbacks[own])),
        )


def _distinct(data: Dataset) -> tuple[Dataset, Array | slice]:
    """Remove duplicate toys, so that each is fitted only once.

    Return the distinct datasets, and the index among them of each original one. Duplicates are
    sought only if a dataset consists of a few whole numbers with a small range. Each dataset is
    then encoded as one integer, with its counts as the digits.
    """
    if data.counts.dtype == object or data.events or len(data.counts) > _DISTINCT_ROWS:
        return data, slice(None)
    code, room = np.zeros(data.size), 1.0
    for row in (*data.observables, *data.counts):
        low, high = row.min(), row.max()
        if low < high:
            if not room * (high - low + 1) <= 64 * data.size or (row != np.rint(row)).any():
                return data, slice(None)
            code += (row - low) * room
            room *= high - low + 1
    cells = code.astype(np.intp)
    example = np.full(int(room), -1)
    example[cells] = np.arange(data.size)
    chosen = example[example >= 0]
    example[cells[chosen]] = np.arange(len(chosen))
    return data.take(chosen), example[cells]
