"""Where toys come from: `FreshToys` draws and fits them, and `StoredToys` reads saved ones."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing

import numpy as np

from stc_hep.common import InputError, PathType, resolve_seed
from stc_hep.inference.analysis import Statistic
from stc_hep.inference.parallel import executor, progress_bar
from stc_hep.inference.results import ToyDistribution
from stc_hep.model import BaseModel

from ._file import Chunk, Header, Place, ToyFile
from ._job import Group, Hypothesis, Task, ToyJob, run_task
from ._merging import check_poolable
from ._method import Toys


class _Collection:
    """The toys of one hypothesis, filled in as their chunks arrive."""

    def __init__(self, hypothesis: Hypothesis, size: int) -> None:
        self.hypothesis = hypothesis
        self.values = np.empty(size)
        is_plain = hypothesis.mixture is None and hypothesis.pair is None
        self.weights = None if is_plain else np.empty(size)
        self.chunks: dict[int, tuple[int, int]] = {}

    def put(self, start: int, chunk: Chunk) -> None:
        """Copy in the toys of a chunk from the position ``start`` on, as far as they fit."""
        count = min(len(chunk.values), len(self.values) - start)
        self.values[start : start + count] = chunk.values[:count]
        if self.weights is not None and chunk.weights is not None:
            self.weights[start : start + count] = chunk.weights[:count]
        self.chunks[start] = count, chunk.fallbacks

    def grow(self, size: int) -> None:
        self.values = np.resize(self.values, size)
        self.weights = None if self.weights is None else np.resize(self.weights, size)

    def distribution(self) -> ToyDistribution:
        return ToyDistribution(
            mu=self.hypothesis.key[1],
            values=self.values,
            weights=self.weights,
            failed=int(np.count_nonzero(np.isnan(self.values))),
            fallbacks=sum(fallbacks for _, fallbacks in self.chunks.values()),
        )


class FreshToys:
    """Draws and fits toys, except for those that an earlier run left in the output file.

    The output file, the workers and the progress bar stay open until ``stack`` is closed.
    """

    def __init__(
        self, model: BaseModel, statistic: Statistic, method: Toys, header: Header, stack: ExitStack
    ) -> None:
        self._output = None
        if method.output is not None:
            self._output = stack.enter_context(closing(ToyFile(method.output, create=header)))
            header = self._output.header
        self.seed = _seed(method, self._output.seeds if self._output else set())
        self._job = ToyJob(model, statistic, method.kind, self.seed, header.chunk_size)
        self._executor = stack.enter_context(executor(self._job, method.workers, method.client))
        self._bar = stack.enter_context(closing(progress_bar("toys", wanted=method.progress)))
        self._latest: dict[tuple[float, float], _Collection] = {}

    def collect(self, hypotheses: Sequence[Hypothesis], size: int) -> list[ToyDistribution]:
        """Return ``size`` toys of each hypothesis, reusing those of the previous call."""
        self._latest = {h.key: self._latest.get(h.key) or _Collection(h, size) for h in hypotheses}
        self._complete(size)
        return [self._latest[hypothesis.key].distribution() for hypothesis in hypotheses]

    def _complete(self, size: int) -> None:
        """Draw the chunks that are missing from the current collections, and save them."""
        missing = {
            key: list(self._missing(collection, size)) for key, collection in self._latest.items()
        }
        # Long tasks make the cost of sending them negligible, but many short ones spread the load
        # more evenly over the workers.
        slots, total = self._executor.slots, sum(map(len, missing.values()))
        step = 1 if slots == 1 else min(max(total // (32 * slots), 1), 8)
        tasks = (
            Task(self._latest[key].hypothesis, tuple(groups[first : first + step]))
            for key, groups in missing.items()
            for first in range(0, len(groups), step)
        )
        every = itertools.chain(*missing.values())
        self._bar.total += sum(count for group in every for _, count in group)
        for task, chunks in self._executor.run(run_task, tasks):
            for chunk in chunks:
                if self._output is not None and not _has_more(self._output, chunk):
                    self._output.append(chunk)
                self._latest[task.hypothesis.key].put(
                    chunk.place.number * self._job.chunk_size, chunk
                )
                self._bar.update(len(chunk.values))

    def _missing(self, collection: _Collection, size: int) -> Iterator[Group]:
        """Load the chunks in the output file, and yield the groups that still lack toys."""
        if len(collection.values) != size:
            collection.grow(size)
        for group in self._job.groups(size):
            is_complete = True
            for number, wanted in group:
                start = number * self._job.chunk_size
                place = Place(self._job.seed, *collection.hypothesis.key, number)
                if self._output is not None and place in self._output.places:
                    collection.put(start, _checked(self._output, place, collection.hypothesis))
                is_complete &= collection.chunks.get(start, (0, 0))[0] >= wanted
            if not is_complete:
                yield group


class StoredToys:
    """Reads all the toys in the files of earlier runs, which must be of this model and statistic.

    Attributes:
        strengths: The values of mu that the files test, in increasing order.
        seeds: The seeds of the runs.
    """

    def __init__(self, paths: Sequence[PathType], header: Header, stack: ExitStack) -> None:
        self._files = [stack.enter_context(closing(ToyFile(path))) for path in paths]
        for file in self._files:
            header.check(file.header, file.path)
        check_poolable(self._files)
        self._keys = {(place.mu, place.truth) for file in self._files for place in file.places}
        self.strengths = sorted({mu for mu, _ in self._keys})
        self.seeds = tuple(sorted({seed for file in self._files for seed in file.seeds}))

    def grid(self) -> list[float]:
        """Return the values of mu that have toys both with that signal and without any."""
        grid = [mu for mu in self.strengths if {(mu, mu), (mu, 0.0)} <= self._keys]
        if not grid:
            raise InputError("The files hold no mu with toys of both hypotheses. Finish the runs.")
        return grid

    def collect(self, hypotheses: Sequence[Hypothesis], size: int) -> list[ToyDistribution]:
        """Return all stored toys of each hypothesis. ``size`` is ignored."""
        return [self._pooled(hypothesis) for hypothesis in hypotheses]

    def _pooled(self, hypothesis: Hypothesis) -> ToyDistribution:
        keys = {key for key in self._keys if np.allclose(key, hypothesis.key, rtol=1e-9, atol=0)}
        found = [
            _checked(file, place, hypothesis)
            for file in self._files
            for place in file.places
            if (place.mu, place.truth) in keys
        ]
        if not found:
            tested = ", ".join(f"{mu:g}" for mu in self.strengths) or "nothing"
            raise InputError(
                f"The files have no toys at mu = {hypothesis.key[1]:g} for a test of mu = "
                f"{hypothesis.mu:g}; they test {tested}. Test one of those, or finish the runs."
            )
        collection, start = _Collection(hypothesis, sum(len(chunk.values) for chunk in found)), 0
        for chunk in sorted(found, key=lambda chunk: chunk.place):
            collection.put(start, chunk)
            start += len(chunk.values)
        return collection.distribution()


def _seed(method: Toys, stored: set[int]) -> int:
    """Return the seed of the run, which must be that of any toys already in its output file."""
    if len(stored) > 1 or (stored and method.seed not in (None, *stored)):
        raise InputError(
            f"{method.output} holds toys of seed {', '.join(map(str, sorted(stored)))}. "
            "Extend a run with its own seed, or write another file and merge the two."
        )
    return min(stored) if stored else resolve_seed(method.seed)


def _has_more(file: ToyFile, chunk: Chunk) -> bool:
    """Return whether a longer run has left this chunk in the file, with more toys."""
    return chunk.place in file.places and len(file.read(chunk.place).values) > len(chunk.values)


def _checked(file: ToyFile, place: Place, hypothesis: Hypothesis) -> Chunk:
    """Read a chunk, and raise an error if the observed statistic has changed since it was saved."""
    chunk = file.read(place)
    if not math.isclose(chunk.observed, hypothesis.observed, rel_tol=1e-4, abs_tol=1e-3):
        raise InputError(
            f"{file.path} was made with an observed statistic of {chunk.observed:g} at mu = "
            f"{place.mu:g}, but now it is {hypothesis.observed:g}: the statistic or the likelihood "
            "has changed. Use a new file."
        )
    return chunk
