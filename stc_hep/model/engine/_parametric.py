"""The likelihood of a model in which some shapes are functions, and some data may be unbinned.

It is the likelihood of `_binned.py`, whose `Expectation` evaluates the functions too. What is added
here are the events of Asimov and toy datasets, and the bookkeeping that functions need.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stc_hep.common import Array, listed
from stc_hep.model.spec import Events, Spec, Usage

from ._binned import BinnedLikelihood
from ._expectation import Expectation
from ._likelihood import Dataset, Profiled
from ._matrix import column

_PIECE = 2**16
"""The most numbers in one work array. A shape makes dozens of them, which should fit the cache."""


class ParametricLikelihood(BinnedLikelihood):
    """The likelihood of a model that has functions among its shapes."""

    def __init__(self, spec: Spec, expectation: Expectation) -> None:
        super().__init__(spec, expectation)
        assert expectation.functions is not None
        self._functions, usage = expectation.functions, Usage(spec)
        if self.data is not None:
            events = tuple(channel.events for channel in spec.channels if channel.events)
            self.data = replace(self.data, events=events)
        self.choices = {
            self.index[index]: np.array(
                [np.isin(self.names[: self.outer], [*own]) for own in options]
            )
            for index, options in usage.optional.items()
        }
        signals = [
            s.function for c in spec.channels for s in c.samples if s.is_signal and s.function
        ]
        used = (
            usage.behind(part for shape in signals for part in shape.walk()) - usage.optional.keys()
        )
        free = [self.index[name] for name in sorted(used) if not spec.parameters[name].constraint]
        self.in_formulas = list(dict.fromkeys([*free, *self.in_formulas]))
        self._fix_nodes()
        totals = self.expected(column(self.start))[:, 0]
        count = np.nan_to_num(sum(totals[c.bins].sum() for c in self._functions.unbinned))
        self.width = max(self.width, int(min(count, 1e7)))

    def _fix_nodes(self) -> None:
        """Evaluate every shape at the start values, which chooses the nodes of its integrals.

        They are then the same in every process, whatever each is asked first.
        """
        start = column(self.start[: self.outer]).copy()
        corners = (np.array(list(c.centres.values()))[:, :1] for c in self._functions.unbinned)
        events = [Events(corner, np.ones((1, 1))) for corner in corners]
        with np.errstate(all="ignore"):
            self.expectation.terms(start, events)
            for number in range(max(map(len, self.choices.values()), default=0)):
                for at, table in self.choices.items():
                    start[at] = min(number, len(table) - 1)
                self.expectation.terms(start, events)

    def _pieces(self, points: Array, data: Dataset) -> list[tuple[Array, Dataset]]:
        """Split a batch into pieces whose work arrays are small."""
        rows = max([self.width, *(len(events.weights) for events in data.events)])
        size = points.shape[1]
        if (count := min(size * rows // _PIECE, size)) < 2:
            return [(points, data)]
        pieces = np.array_split(np.arange(size), count)
        return [
            (points.take(at, axis=1), data.take(at) if data.size > 1 else data) for at in pieces
        ]

    def evaluate(self, theta: Array, data: Dataset) -> tuple[Array, Array]:
        whole = super().evaluate
        nll, gradient = zip(*(whole(*piece) for piece in self._pieces(theta, data)), strict=True)
        return np.concatenate(nll), np.concatenate(gradient, axis=1)

    def profile(self, outer: Array, data: Dataset, low: Array, high: Array) -> Profiled:
        whole = super().profile
        parts = [whole(*piece, low, high) for piece in self._pieces(outer, data)]
        return Profiled(*(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))

    def expected(self, theta: Array) -> Array:
        """Yields that are taken at the bins' centres are scaled to their total, as in Combine."""
        means = super().expected(theta)
        for bins, factor in self._rescalings(theta, means):
            means[bins] *= factor
        return means

    def _rescalings(self, theta: Array, means: Array) -> list[tuple[slice, Array]]:
        if not self._functions.has_leftovers:
            return []
        with np.errstate(all="ignore"):
            found = self._functions(*self.expectation.inputs(theta[: self.outer]), ())
            sums = [np.maximum(means[bins].sum(axis=0), 1e-300) for bins, _ in found.leftovers]
        return [
            (at, 1 + left / sum_) for (at, left), sum_ in zip(found.leftovers, sums, strict=True)
        ]

    def sampling_nll(self, theta: Array, data: Dataset) -> Array:
        nll = super().sampling_nll(theta, data)
        for bins, factor in self._rescalings(theta, super().expected(theta)):
            nll -= data.counts[bins].sum(axis=0) * np.log(factor[0])
        return nll - self._functions.penalty(theta)

    def saturated_nll(self, data: Dataset, low: float, high: float) -> Array:
        """The least penalty of the discrete choices counts towards it."""
        return super().saturated_nll(data, low, high) + self._functions.least_penalty

    def asimov(self, theta: Array, *, refit_observables: bool) -> Dataset:
        data = super().asimov(theta, refit_observables=refit_observables)
        with np.errstate(all="ignore"):
            inputs = self.expectation.inputs(column(theta[: self.outer]))
            return replace(data, events=self._functions.asimov(*inputs, data.counts))

    def draw_data(self, truth: Array, observables: Array, rng: np.random.Generator) -> Dataset:
        data = super().draw_data(truth, observables, rng)
        with np.errstate(all="ignore"):
            inputs = self.expectation.inputs(truth[: self.outer])
        return replace(data, events=self._functions.draw(*inputs, data.counts, rng))

    def doubts(self, theta: Array, data: Dataset) -> Iterator[str]:
        finer, vector = copy.copy(self), column(theta)
        finer.expectation = self.expectation.finer()
        if (error := abs(finer.nll(vector, data) - self.nll(vector, data))[0]) > 0.005:
            yield (
                f"The numerical integrals of the shapes are off by {error:.2g} in NLL at the best "
                "fit. Their nodes are chosen at the start values, so start nearer to the fit, or "
                "write a narrow peak with one of the built-in shapes."
            )
        is_broken = ~np.isfinite(self.evaluate(vector, data)[1][:, 0]) & (self.low < self.high)
        if stuck := [
            self.names[at]
            for at in np.flatnonzero(is_broken)
            if theta[at] not in (self.low[at], self.high[at])
        ]:
            yield (
                f"The likelihood has no finite derivative in {listed(stuck)} at the best fit, so "
                "that may not be a minimum. Choose start values at which no shape overflows."
            )
        with np.errstate(all="ignore"):
            inputs = self.expectation.inputs(vector[: self.outer])
        for name in self._functions.negative_channels(*inputs):
            yield (
                f"Channel {name!r}: at the best fit the density is negative where there are no "
                "events, which the likelihood rewards. Bound the parameters, or use shapes that "
                "stay positive, such as Bernstein polynomials."
            )
