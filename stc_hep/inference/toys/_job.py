"""The work that is sent to a worker: draw a chunk of toys, fit it and evaluate the statistic."""

from dataclasses import dataclass, field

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
    """Some chunks of one hypothesis, each given as (chunk number, how many toys are wanted)."""

    hypothesis: Hypothesis
    chunks: tuple[tuple[int, int], ...]


@dataclass
class ToyJob:
    """The model and the settings that all tasks of a run share. Each worker receives it once."""

    model: BaseModel
    statistic: Statistic
    kind: ToyKind
    seed: int
    chunk_size: int
    _guides: dict[float, Guide] = field(default_factory=dict)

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
    return [_run_chunk(job, task.hypothesis, number, count) for number, count in task.chunks]


def _run_chunk(job: ToyJob, hypothesis: Hypothesis, number: int, count: int) -> Chunk:
    """Draw the chunk of this number, and evaluate the statistic on its first ``count`` toys."""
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
    data, copies = _distinct(data if count == data.size else data.take(np.arange(count)))
    fits = BatchFits(job.guide(hypothesis), data)
    values, _ = evaluate(job.statistic, fits, hypothesis.mu)
    values[fits.failed] = np.nan
    if hypothesis.pair is not None:
        signal, background = (log_density(likelihood, theta, data) for theta in hypothesis.pair)
        with np.errstate(all="ignore"):
            weights = (1 / (1 + np.exp(background - signal)))[copies]
    place = Place(job.seed, *hypothesis.key, number)
    fallbacks = int(np.count_nonzero(fits.fallbacks[copies]))
    return Chunk(place, hypothesis.observed, values[copies], weights, fallbacks)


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
