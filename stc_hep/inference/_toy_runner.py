"""A run of toys: what to draw, where it runs, and what is kept or already on disk."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import Any, Self, TypeVar

import numpy as np

from stc_hep._errors import CalculationError, InputError
from stc_hep.inference._analysis import Analysis
from stc_hep.inference._executors import executor
from stc_hep.inference._importance import mixture_towards_data
from stc_hep.inference._methods import Toys, resolve_seed
from stc_hep.inference._progress import progress_bar
from stc_hep.inference._results import ToyDistribution
from stc_hep.inference._statistics import Statistic
from stc_hep.inference._toy_file import Chunk, Header, Place, ToyFile, check_poolable
from stc_hep.inference._toy_job import Hypothesis, Task, ToyJob, chunk_size, run_task
from stc_hep.model._spec import FLAT_KINDS

_R = TypeVar("_R")

_MOST_FAILED = 0.05
_FIRST_ROUND = 2000


class _Collection:
    """The toys of one hypothesis, filled in as their chunks arrive."""

    def __init__(self, hypothesis: Hypothesis, size: int) -> None:
        self.hypothesis = hypothesis
        self.values = np.empty(size)
        self.weights = None if hypothesis.mixture is None else np.empty(size)
        self.chunks: dict[int, tuple[int, int]] = {}

    def put(self, start: int, chunk: Chunk) -> None:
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


class ToyRunner:
    """Draws toys for one analysis and statistic. Use it as a context manager.

    Attributes:
        size: The number of toys that `draw` gives for each hypothesis.
    """

    def __init__(
        self, analysis: Analysis, statistic: Statistic, method: Toys, *, varies_poi: bool = True
    ) -> None:
        if varies_poi:
            analysis.note_frozen_poi()
        self.analysis, self.statistic, self.method = analysis, statistic, method
        self.size = method._most if method.precision is None else min(_FIRST_ROUND, method._most)
        self._stack = ExitStack()
        self._latest: dict[tuple[float, float], _Collection] = {}
        self._tally: dict[tuple[float, float], tuple[int, int, int]] = {}

    def __enter__(self) -> Self:
        analysis, method = self.analysis, self.method
        about = (analysis.digest, analysis.label, str(self.statistic.name), method.kind)
        header = Header(*about, method.importance, chunk_size(analysis.likelihood))
        with ExitStack() as stack:
            self._files = [stack.enter_context(closing(ToyFile(path))) for path in method._files]
            for file in self._files:
                header.check(file.header, file.path)
            check_poolable(self._files)
            self._output = None
            if method.output is not None:
                self._output = stack.enter_context(closing(ToyFile(method.output, create=header)))
                header = self._output.header
            self._job = ToyJob(
                analysis.model, self.statistic, method.kind, self._seed(), header.chunk_size
            )
            self._executor = stack.enter_context(executor(self._job, method.workers, method.client))
            self._bar = stack.enter_context(closing(progress_bar("toys", wanted=method.progress)))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *problem: Any) -> None:
        self._stack.__exit__(*problem)
        if isinstance(problem[1], KeyboardInterrupt) and self._output is not None:
            problem[1].add_note(
                f"The finished toys are in {self._output.path}; run again to resume."
            )

    def _seed(self) -> int:
        seed = self.method.seed
        stored = self._output.seeds if self._output else set()
        if len(stored) > 1 or (stored and seed not in (None, *stored)):
            raise InputError(
                f"{self.method.output} holds toys of seed {', '.join(map(str, sorted(stored)))}. "
                "Extend a run with its own seed, or write another file and merge the two."
            )
        return stored.pop() if stored else resolve_seed(seed)

    def stored_strengths(self) -> list[float] | None:
        """The values of mu that the given files test, or None if toys are to be drawn."""
        return (
            sorted({place.mu for f in self._files for place in f.places}) if self._files else None
        )

    def hypothesis(self, mu: float, observed: float, truth: float) -> Hypothesis:
        """Toys at the strength ``truth``. Those of the tested hypothesis may be weighted."""
        analysis, kind = self.analysis, self.method.kind
        tested, hybrid = analysis.tested(truth, kind), kind == "hybrid"
        theta = tested.theta
        try:
            typical = tested.typical(kind)
        except InputError:  # A custom model need not know its expected dataset.
            typical = analysis.data
        weighted = self.method.importance and truth == mu
        mixture = mixture_towards_data(analysis, theta, hybrid=hybrid) if weighted else None
        return Hypothesis(mu, observed, theta, typical, mixture)

    def draw(self, hypotheses: Sequence[Hypothesis]) -> list[ToyDistribution]:
        """The toys of each hypothesis. Those of the last call are extended, not drawn again."""
        if self._files:
            collections = [self._pooled(hypothesis) for hypothesis in hypotheses]
        else:
            self._latest = {
                h.key: self._latest.get(h.key) or _Collection(h, self.size) for h in hypotheses
            }
            self._complete()
            collections = [self._latest[hypothesis.key] for hypothesis in hypotheses]
        distributions = [collection.distribution() for collection in collections]
        for hypothesis, toys in zip(hypotheses, distributions, strict=True):
            self._tally[hypothesis.key] = len(toys.values), toys.failed, toys.fallbacks
            if toys.failed > _MOST_FAILED * len(toys.values):
                raise CalculationError(
                    f"{toys.failed} of {len(toys.values)} toys at mu = {toys.mu:g} have a fit that "
                    "failed or a statistic that is NaN. Bound the parameters that the data cannot "
                    "determine, or check the statistic."
                )
        return distributions

    def _complete(self) -> None:
        missing = {key: list(self._missing(collection)) for key, collection in self._latest.items()}
        # Long tasks hide the cost of sending them, and many tasks even out the load.
        slots, total = self._executor.slots, sum(map(len, missing.values()))
        step = 1 if slots == 1 else min(max(total // (32 * slots), 1), 8)
        tasks = (
            Task(self._latest[key].hypothesis, tuple(chunks[first : first + step]))
            for key, chunks in missing.items()
            for first in range(0, len(chunks), step)
        )
        self._bar.total += sum(count for _, count in itertools.chain(*missing.values()))
        for task, chunks in self._executor.run(run_task, tasks):
            for chunk in chunks:
                if self._output is not None:
                    self._output.append(chunk)
                self._latest[task.hypothesis.key].put(
                    chunk.place.number * self._job.chunk_size, chunk
                )
                self._bar.update(len(chunk.values))

    def _missing(self, collection: _Collection) -> Iterator[tuple[int, int]]:
        """Take what the output file has, and list the chunks that are still to be drawn."""
        if len(collection.values) != self.size:
            collection.grow(self.size)
        for number, start in enumerate(range(0, self.size, self._job.chunk_size)):
            wanted = min(self._job.chunk_size, self.size - start)
            place = Place(self._job.seed, *collection.hypothesis.key, number)
            if self._output is not None and place in self._output.places:
                collection.put(start, _checked(self._output, place, collection.hypothesis))
            if collection.chunks.get(start, (0, 0))[0] < wanted:
                yield number, wanted

    def _pooled(self, hypothesis: Hypothesis) -> _Collection:
        found = [
            _checked(file, place, hypothesis)
            for file in self._files
            for place in file.places
            if np.allclose((place.mu, place.truth), hypothesis.key, rtol=1e-9, atol=0)
        ]
        if not found:
            tested = ", ".join(f"{mu:g}" for mu in self.stored_strengths() or ()) or "nothing"
            raise InputError(
                f"The files have no toys at mu = {hypothesis.key[1]:g} for a test of mu = "
                f"{hypothesis.mu:g}; they test {tested}. Test one of those, or finish the runs."
            )
        collection, start = _Collection(hypothesis, sum(len(chunk.values) for chunk in found)), 0
        for chunk in sorted(found, key=lambda chunk: chunk.place):
            collection.put(start, chunk)
            start += len(chunk.values)
        return collection

    def has_stored(self, mu: float, truth: float) -> bool:
        """Whether the given files hold any toys of that hypothesis."""
        return any(place[1:3] == (mu, truth) for file in self._files for place in file.places)

    def to_precision(self, attempt: Callable[[], tuple[_R, float]]) -> _R:
        """Repeat ``attempt``, which gives a result and its relative error, with more toys."""
        goal, most = self.method.precision, self.method._most
        while True:
            result, error = attempt()
            if goal is None or error <= goal:
                return result
            if self.size >= most:
                self.analysis.note(
                    f"The precision of {goal:g} was not reached with {most} toys. Allow more."
                )
                return result
            growth = min(max(1.1 * (error / goal) ** 2, 1.3), 10.0)
            self.size = min(math.ceil(self.size * growth), most)

    def provenance(self, **settings: Any) -> dict[str, Any]:
        """The shared fields of a result, with the notes on failed toys."""
        method = self.method
        sizes, failed, fallbacks = zip(*self._tally.values(), strict=True)
        if sum(failed):
            self.analysis.note(
                f"{sum(failed)} of {sum(sizes)} toys failed to fit. They are left out of the "
                "p-values, whose errors are widened by their share."
            )
        if method.kind == "hybrid":
            self._note_free_parameters()
        settings |= {
            "statistic": self.statistic.name,
            "toys": max(sizes) if self._files else self.size,
        }
        settings |= {
            "importance": method.importance,
            "failed": sum(failed),
            "fallbacks": sum(fallbacks),
        }
        if method.precision is not None:
            settings |= {"precision": method.precision, "most_toys": method._most}
        if self._files:
            settings["seeds"] = tuple(sorted(seed for file in self._files for seed in file.seeds))
        seed = None if self._files else self._job.seed
        return self.analysis.provenance(f"{method.kind} toys", seed, **settings)

    def _note_free_parameters(self) -> None:
        pois = self.analysis.model.pois
        free = [
            p.name
            for p in self.analysis.likelihood.parameters[1:]
            if not p.fixed
            and (p.name in pois or (p.constraint is None and p.kind not in FLAT_KINDS))
        ]
        if free:
            self.analysis.note(
                f"Parameters without a prior ({', '.join(free[:3])}) stay at their start values in "
                "hybrid toys, as in Combine. Frequentist toys fit them to the data."
            )


def _checked(file: ToyFile, place: Place, hypothesis: Hypothesis) -> Chunk:
    chunk = file.read(place)
    if not math.isclose(chunk.observed, hypothesis.observed, rel_tol=1e-4, abs_tol=1e-3):
        raise InputError(
            f"{file.path} was made with an observed statistic of {chunk.observed:g} at mu = "
            f"{place.mu:g}, but now it is {hypothesis.observed:g}: the statistic or the likelihood "
            "has changed. Use a new file."
        )
    return chunk
