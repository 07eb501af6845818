"""What a worker does: draw a chunk of toys, fit it and evaluate the statistic."""

from dataclasses import dataclass, field

import numpy as np

from stc_hep.common import Array
from stc_hep.fitting import BatchFits, Guide
from stc_hep.inference.analysis import Statistic, evaluate
from stc_hep.model import BaseModel, likelihood_of
from stc_hep.model.engine import Dataset, Likelihood, ToyKind

from ._file import Chunk, Place
from ._importance import Mixture

_CHUNK_NUMBERS = 2**17
_DISTINCT_ROWS = 8


def chunk_size(likelihood: Likelihood) -> int:
    """Enough toys to hide Python's overhead, and few enough for the cache."""
    fewest = 128 if likelihood.width <= 8192 else 32
    return int(np.clip(2 ** round(np.log2(_CHUNK_NUMBERS / likelihood.width)), fewest, 32768))


@dataclass(frozen=True)
class Hypothesis:
    """Toys drawn at the vector ``truth``, on which the statistic tests ``mu``."""

    mu: float
    observed: float
    truth: Array
    typical: Dataset
    mixture: Mixture | None = None

    @property
    def key(self) -> tuple[float, float]:
        """The tested and the true signal strength."""
        return self.mu, float(self.truth[0])


@dataclass(frozen=True)
class Task:
    """Chunks of one hypothesis, as (number, how many of its toys are wanted)."""

    hypothesis: Hypothesis
    chunks: tuple[tuple[int, int], ...]


@dataclass
class ToyJob:
    """What all tasks of a run share."""

    model: BaseModel
    statistic: Statistic
    kind: ToyKind
    seed: int
    chunk_size: int
    _guides: dict[float, Guide] = field(default_factory=dict)

    def guide(self, hypothesis: Hypothesis) -> Guide:
        """The guide for a hypothesis. Only the latest few are kept: each holds a few matrices."""
        truth = hypothesis.key[1]
        guide = self._guides.get(truth)
        if guide is None:
            guide = Guide(
                likelihood_of(self.model), hypothesis.truth, hypothesis.typical, self.kind
            )
            self._guides = {**dict(list(self._guides.items())[-2:]), truth: guide}
        return guide


def run_task(job: ToyJob, task: Task) -> list[Chunk]:
    """The task's chunks."""
    # Once glibc has freed a block this large, it keeps smaller ones instead of unmapping each.
    np.empty(2**24, dtype=np.uint8)
    return [_run_chunk(job, task.hypothesis, number, count) for number, count in task.chunks]


def _run_chunk(job: ToyJob, hypothesis: Hypothesis, number: int, count: int) -> Chunk:
    # A chunk is always drawn in full, from a stream of its own. Its toys then depend neither on
    # the workers nor on the length of the run.
    words = np.array(hypothesis.key, dtype="<f8").view("<u4").tolist()
    stream = np.random.SeedSequence(job.seed, spawn_key=(*words, number))
    rng, likelihood = np.random.Generator(np.random.PCG64(stream)), likelihood_of(job.model)
    if hypothesis.mixture is None:
        data, weights = likelihood.draw(hypothesis.truth, job.chunk_size, rng, job.kind), None
    else:
        data, weights = hypothesis.mixture.draw(likelihood, job.chunk_size, rng)
        weights = weights[:count]
    data, copies = _distinct(data if count == data.size else data.take(np.arange(count)))
    fits = BatchFits(job.guide(hypothesis), data)
    values, _ = evaluate(job.statistic, fits, hypothesis.mu)
    values[fits.failed] = np.nan
    place = Place(job.seed, *hypothesis.key, number)
    fallbacks = int(np.count_nonzero(fits.fallbacks[copies]))
    return Chunk(place, hypothesis.observed, values[copies], weights, fallbacks)


def _distinct(data: Dataset) -> tuple[Dataset, Array | slice]:
    """The datasets without repeats, and which of those each one is, if they are a few counts."""
    if data.counts.dtype == object or len(data.counts) > _DISTINCT_ROWS:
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
