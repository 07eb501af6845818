"""The values of all parameters before or after a fit, and how far they may be off.

An estimate belongs to a *view* of the model: all its channels, masked or not, in bins.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from stc_hep.common import Array
from stc_hep.fitting import WORK_SIZE
from stc_hep.inference.analysis import prior_intervals
from stc_hep.model import Model, binned, likelihood_of, spec_of
from stc_hep.model.engine import Dataset, column


def view_of(model: Model, *, like_combine: bool = False) -> Model:
    """Return the model with all its channels, and with its functions integrated over bins.

    ``like_combine`` takes functions at the centres of the bins instead, if a card says so.
    """
    whole = model.unmask()
    if not (spec := spec_of(whole)).has_functions:
        return whole
    channels = [
        replace(new, domain=replace(new.domain, at_centres=True))
        if like_combine and old.domain and new.domain and old.domain.at_centres
        else new
        for old, new in zip(spec.channels, binned(spec).channels, strict=True)
    ]
    return Model(replace(spec, channels=tuple(channels)))


def data_of(model: Model) -> dict[str, Array]:
    """Return the counts in the bins of each channel that has data, whether it is masked or not."""
    spec = spec_of(model)
    every = replace(spec, channels=(*spec.channels, *(spec.mask.channels if spec.mask else ())))
    return {c.name: c.data for c in binned(every).channels if c.data is not None}


class Estimate(ABC):
    """The parameter vector ``theta`` of a view, with uncertainties.

    Parameters that are not among the ``values`` are at their start values.
    """

    def __init__(self, view: Model, values: Mapping[str, float]) -> None:
        self.view, self._likelihood = view, likelihood_of(view)
        pairs = zip(self._likelihood.names, self._likelihood.start, strict=True)
        self.theta = np.array([values.get(name, start) for name, start in pairs])

    def _priors(self) -> dict[int, tuple[float, float, float]]:
        """Return the pre-fit interval of each free constrained parameter, by its position."""
        own = self._likelihood
        intervals = prior_intervals(own, Dataset(np.zeros((0, 1)), own.observables))
        return {at: ends for at, ends in intervals.items() if own.low[at] < own.high[at]}

    def batch_size(self, rows: int) -> int:
        """Return how many parameter vectors to take at once, if each gives that many numbers."""
        return max(16, WORK_SIZE // max(rows, len(self.theta)))

    @abstractmethod
    def sides(self, rows: int) -> Iterator[tuple[Array, Array]]:
        """Yield batches of independent one-sigma shifts, down and up, as columns."""

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Return random parameter vectors within the bounds, as columns."""


class Prefit(Estimate):
    """The parameters before the fit, which vary as their constraints allow."""

    def sides(self, rows: int) -> Iterator[tuple[Array, Array]]:
        priors, step = list(self._priors().items()), self.batch_size(rows)
        for first in range(0, len(priors), step):
            places, intervals = zip(*priors[first : first + step], strict=True)
            low, centre, high = np.transpose(intervals)
            shifts = np.zeros((2, len(self.theta), len(places)))
            shifts[:, places, range(len(places))] = low - centre, high - centre
            yield shifts[0], shifts[1]

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self._likelihood.draw_priors(self.theta, size, rng)


class Postfit(Estimate):
    """The parameters after a fit, with the covariance sum_k d_k d_k^T of the ``shifts`` d_k.

    The shifts come in batches of columns, with a row for each of the ``names``. The parameters in
    ``unfitted`` keep their pre-fit widths, if they have a constraint.
    """

    def __init__(
        self,
        view: Model,
        values: Mapping[str, float],
        names: Sequence[str],
        shifts: Iterable[Array],
        unfitted: Iterable[str] = (),
    ) -> None:
        super().__init__(view, values)
        index, size = self._likelihood.index, len(self.theta)
        known = [row for row, name in enumerate(names) if name in index]
        places = [index[names[row]] for row in known]
        self._roots: list[Any] = []
        for batch in shifts:
            root = np.zeros((size, batch.shape[1]))
            root[places] = batch[known]
            # Most shifts of per-bin parameters move only one of them.
            is_sparse = 10 * np.count_nonzero(root) < root.size
            self._roots.append(sparse.csc_array(root) if is_sparse else root)
        wanted = [index[name] for name in unfitted]
        priors = self._priors() if wanted else {}
        if rows := [at for at in wanted if at in priors]:
            widths = [(priors[at][2] - priors[at][0]) / 2 for at in rows]
            self._roots.append(
                sparse.csc_array((widths, (rows, range(len(rows)))), shape=(size, len(rows)))
            )

    def sides(self, rows: int) -> Iterator[tuple[Array, Array]]:
        step = self.batch_size(rows)
        for root in self._roots:
            for first in range(0, root.shape[1], step):
                shifts = _dense(root[:, first : first + step])
                yield -shifts, shifts

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        own, drawn = self._likelihood, np.repeat(column(self.theta), size, axis=1)
        for root in self._roots:
            drawn += root @ rng.standard_normal((root.shape[1], size))
        ends = np.minimum(own.low, self.theta), np.maximum(own.high, self.theta)
        return np.asarray(np.clip(drawn, *map(column, ends)))

    def errors(self) -> dict[str, float]:
        """Return the error of each parameter."""
        variances = sum(((root * root).sum(axis=1) for root in self._roots), 0 * self.theta)
        return dict(zip(self._likelihood.names, np.sqrt(variances).tolist(), strict=True))

    def covariance(self, names: Sequence[str]) -> Array:
        """Return the covariance matrix of some parameters."""
        places, size = [self._likelihood.index[name] for name in names], len(self.theta)
        full = [np.zeros((size, 0)), *(r for r in self._roots if not sparse.issparse(r))]
        thin = [sparse.csc_array((size, 0)), *filter(sparse.issparse, self._roots)]
        parts = np.hstack(full)[places], sparse.hstack(thin, "csr")[places]
        return np.asarray(sum(_dense(part @ part.T) for part in parts))


def _dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)
