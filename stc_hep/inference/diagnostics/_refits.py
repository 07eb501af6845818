"""Toys that are drawn from one model and fitted with others, as in a bias study."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.fitting import BatchFits, BestFit, Guide, Objective
from stc_hep.inference.analysis import Truth
from stc_hep.inference.parallel import executor, with_progress
from stc_hep.inference.toys import chunk_size
from stc_hep.model import Model, likelihood_of, spec_of
from stc_hep.model.engine import Dataset
from stc_hep.model.spec import Channel

_LARGEST_CHUNK = 512
"""Studies need few toys, so their chunks are small enough to be shared among workers."""


def check_same_bins(first: Model, second: Model, both: str) -> None:
    """Raise an error unless a dataset of one model can serve as a dataset of the other."""
    if first.channels != second.channels:
        raise InputError(
            f"{both} must have the same channels in the same order, but have {first.channels} and "
            f"{second.channels}."
        )
    for one, other in zip(spec_of(first).channels, spec_of(second).channels, strict=True):
        if one.is_unbinned != other.is_unbinned:
            raise InputError(f"{both} must both be binned or both unbinned in {one.name!r}.")
        ours, theirs = _edges(one), _edges(other)
        is_same = len(ours) == len(theirs) and all(
            len(a) == len(b) and np.allclose(a, b, rtol=0, atol=1e-6 * np.diff(a).min())
            for a, b in zip(ours, theirs, strict=True)
        )
        if one.size != other.size or (ours and theirs and not is_same):
            raise InputError(f"{both} must have the same range and bins in {one.name!r}.")


def _edges(channel: Channel) -> list[Array]:
    if channel.domain is not None:
        return list(channel.domain.grid.values())
    is_known = channel.edges is not None and np.isfinite(channel.edges).all()
    return [np.asarray(channel.edges)] if is_known else []


@dataclass
class Refit:
    """The fits of ``model`` to toys from ``truth``, with the signal strength within ``bounds``.

    The constraints of the parameters in ``apart`` keep their own global observables.
    """

    truth: Truth
    model: Model
    bounds: tuple[float, float]
    apart: frozenset[str] = frozenset()

    @cached_property
    def _rows(self) -> dict[int, int]:
        """For each of the model's global observables, the row of the truth's with that name."""
        source, target = likelihood_of(self.truth.model), likelihood_of(self.model)
        rows = {source.names[at]: row for at, row, _ in source.constrained()}
        named = ((row, target.names[at]) for at, row, _ in target.constrained())
        return {row: rows[name] for row, name in named if name in rows and name not in self.apart}

    def unmatched(self) -> list[str]:
        """Return the model's free, constrained parameters whose measurements the toys lack."""
        own = likelihood_of(self.model)
        return [
            own.names[at]
            for at, row, _ in own.constrained()
            if row not in self._rows and own.low[at] < own.high[at]
        ]

    def _converted(self, data: Dataset) -> Dataset:
        observables = np.repeat(likelihood_of(self.model).observables, data.size, axis=1)
        observables[list(self._rows)] = data.observables[list(self._rows.values())]
        return replace(data, observables=observables)

    @cached_property
    def guide(self) -> Guide:
        """The start points of the fits, from the model's best fit to the truth's Asimov dataset."""
        own, typical = likelihood_of(self.model), self._converted(self.truth.typical("frequentist"))
        start = np.append(np.clip(self.truth.theta[0], *self.bounds), own.start[1:])
        best = BestFit(Objective(own, {0: self.bounds}), typical, start).minimum
        return Guide(own, best.theta, typical)

    def fits(self, data: Dataset) -> BatchFits:
        """Return the fits of a batch of the truth's toys."""
        return BatchFits(self.guide, self._converted(data))


@dataclass
class Study:
    """Toys of one truth, and what is measured on each. Each worker receives it once.

    Attributes:
        measure: Takes the ``refits`` and a batch of toys, and returns a column for each toy.
        stream: A number that separates the random streams of studies with the same seed.
    """

    refits: tuple[Refit, ...]
    measure: Callable[[tuple[Refit, ...], Dataset], Array]
    seed: int
    stream: int = 0

    @property
    def size(self) -> int:
        """The number of toys in a chunk, which depends on the truth alone."""
        return min(chunk_size(likelihood_of(self.refits[0].truth.model)), _LARGEST_CHUNK)

    def run(self, toys: int, workers: int, client: Any) -> Array:
        """Return the measurements of that many toys, which are the same for any workers."""
        size = self.size
        tasks = list(enumerate(min(size, toys - first) for first in range(0, toys, size)))
        with executor(self, workers, client) as pool:
            done = dict(with_progress(pool.run(_run_chunk, tasks), len(tasks), "chunks"))
        return np.concatenate([done[task] for task in tasks], axis=-1)


def _run_chunk(study: Study, task: tuple[int, int]) -> Array:
    """Draw a whole chunk from a random stream of its own, and measure as many toys as wanted."""
    (number, count), truth = task, study.refits[0].truth
    rng = np.random.default_rng(
        np.random.SeedSequence(study.seed, spawn_key=(study.stream, number))
    )
    data = likelihood_of(truth.model).draw(truth.theta, study.size, rng, "frequentist")
    return study.measure(study.refits, data.take(np.arange(count)))
