"""The likelihood of a model in which some shapes are functions, and some data may be unbinned.

It is the likelihood of `_binned.py`, whose `Expectation` evaluates the functions too. What is added
here are the events of Asimov and toy datasets, and the bookkeeping that functions need.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stc_hep.common import Array, CalculationError, listed
from stc_hep.expressions import plain
from stc_hep.model.engine.matrices import column
from stc_hep.model.shapes import Points, Rule, calibrated, centres
from stc_hep.model.spec import Events, Spec, Usage

from ._binned import BinnedLikelihood
from ._expectation import Expectation
from ._functions import Group
from ._likelihood import Dataset, Profiled

_TOY_CELLS = (4096, 192, 32)
"""Toy events are drawn from a histogram of the density, with this many cells along each axis."""

_MOST_TOY_EVENTS = 10**8

_PIECE = 2**17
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
        self.in_peaks = free
        self.in_formulas = list(dict.fromkeys([*free, *self.in_formulas]))
        self._fix_nodes()
        totals = self.expected(column(self.start))[:, 0]
        count = np.nan_to_num(sum(totals[c.bins[0]].sum() for c in self._functions.unbinned))
        self.width = max(self.width, int(min(count, 1e7)))

    def _fix_nodes(self) -> None:
        """Evaluate every shape at the start values, which chooses the nodes of its integrals.

        They are then the same in every process, whatever each is asked first.
        """
        start = column(self.start[: self.outer]).copy()
        corners = (np.array(list(c.centres.values()))[:, :1] for c in self._functions.unbinned)
        events = [Events(corner, np.ones((1, 1))) for corner in corners]
        with np.errstate(all="ignore"):
            for number in range(-1, max(map(len, self.choices.values()), default=0)):
                for at, table in self.choices.items() if number >= 0 else ():
                    start[at] = min(number, len(table) - 1)
                self.expectation.terms(start, events)
                for channel, corner in zip(self._functions.unbinned, events, strict=True):
                    self._density(channel, start, corner.points)

    def _pieces(self, points: Array, data: Dataset) -> list[tuple[Array, Dataset]]:
        """Split a batch into pieces whose work arrays are small."""
        rows = max(self.width, self._functions.height(data.events))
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
        means, rescalings = self._unscaled(theta)
        for bins, factor in rescalings:
            means[bins] *= factor
        return means

    def _unscaled(self, theta: Array) -> tuple[Array, list[tuple[slice, Array]]]:
        """Return the yields at the bins' centres, and the factor on each channel's bins."""
        with np.errstate(all="ignore"):
            terms, leftovers = self.expectation.with_leftovers(theta[: self.outer])
            means = np.maximum(
                self._total(terms.values, theta[self.outer :]), self.expectation.floor
            )
            return means, [
                (bins, 1 + left / np.maximum(means[bins].sum(axis=0), 1e-300))
                for bins, left in leftovers
            ]

    def sampling_nll(self, theta: Array, data: Dataset) -> Array:
        nll = super().sampling_nll(theta, data)
        for bins, factor in self._unscaled(theta)[1]:
            nll -= data.counts[bins].sum(axis=0) * np.log(factor)
        return nll - self._functions.penalty(theta)

    def saturated_nll(self, data: Dataset, low: float, high: float) -> Array:
        """The least penalty of the discrete choices counts towards it."""
        return super().saturated_nll(data, low, high) + self._functions.least_penalty

    def asimov(self, theta: Array, *, refit_observables: bool) -> Dataset:
        data = super().asimov(theta, refit_observables=refit_observables)
        outer = column(theta[: self.outer])
        events = (self._typical_events(c, outer, data.counts) for c in self._functions.unbinned)
        return replace(data, events=tuple(events))

    def _density(self, channel: Group, outer: Array, points: Points) -> Array:
        """Return the normalised density of one unbinned channel."""
        with np.errstate(all="ignore"):
            x, norms = self.expectation.inputs(outer)
            batch = self._functions.batch(x)
            return np.asarray(plain(channel.density(batch, norms, [points] * len(channel.stacks))))

    def _typical_events(self, channel: Group, outer: Array, counts: Array) -> Events:
        """Return weighted events that stand for the expected ones, at one parameter vector.

        They lie at the nodes of a quadrature or, as in Combine, at the centres of the bins.
        """

        def each_integral(panels: int) -> Array:
            rule = Rule(channel.ranges, panels, channel.breaks())
            with np.errstate(all="ignore"):
                at = self._functions.batch(self.expectation.inputs(outer)[0]).context
                each = (
                    at(s).density(s.shape, rule.points, channel.axes) for s, _ in channel.stacks
                )
                return np.hstack([rule.integrate(plain(density)) for density in each])

        points, volumes = channel.centres, channel.volumes
        if not channel.domain.at_centres:
            rule = Rule(channel.ranges, calibrated(each_integral, len(points)), channel.breaks())
            points, volumes = rule.points, rule.weights
        weights = np.fmax(self._density(channel, outer, points), 0.0) * volumes
        weights *= counts[channel.bins[0]] / (weights.sum() or 1.0)
        return Events(np.array(list(points.values())), weights)

    def draw_data(self, truth: Array, observables: Array, rng: np.random.Generator) -> Dataset:
        data = super().draw_data(truth, observables, rng)
        outer = truth[: self.outer]
        events = (self._drawn_events(c, outer, data.counts, rng) for c in self._functions.unbinned)
        return replace(data, events=tuple(events))

    def _drawn_events(
        self, channel: Group, outer: Array, counts: Array, rng: np.random.Generator
    ) -> Events:
        """Draw the events of toys whose ``counts`` are drawn already, at one vector or one each."""
        (numbers,), breaks = counts[channel.bins[0]].astype(int), channel.breaks()
        if numbers.max() * len(numbers) > _MOST_TOY_EVENTS:
            raise CalculationError(
                f"Channel {channel.names[0]!r} has too many events for unbinned toys. Bin them: "
                "with bins finer than the resolution, nothing is lost."
            )
        cells = _TOY_CELLS[min(len(breaks), 3) - 1] + 1
        grid = {
            axis: np.union1d(np.linspace(ends[0], ends[1], cells), np.clip(breaks[axis], *ends))
            for axis, ends in channel.ranges.items()
        }
        points, volumes = centres(grid)
        chances = rng.random((max(numbers.max(), 1), len(numbers)))
        chosen = np.empty(chances.shape, dtype=np.intp)
        for j in (
            [slice(None)] if outer.shape[1] == 1 else (slice(j, j + 1) for j in range(len(numbers)))
        ):
            sums = np.cumsum(np.fmax(self._density(channel, outer[:, j], points), 0.0) * volumes)
            chosen[:, j] = np.searchsorted(sums[:-1], chances[:, j] * sums[-1], side="right")
        values = []
        for edges in reversed(list(grid.values())):
            # Not np.unravel_index, which some versions of NumPy get wrong for a long column.
            chosen, at = np.divmod(chosen, len(edges) - 1)
            values.append(edges[at] + np.diff(edges)[at] * rng.random(at.shape))
        weights = np.arange(len(chosen))[:, None] < numbers
        return Events(np.array(values[::-1]), weights.astype(float))

    def doubts(self, theta: Array, data: Dataset) -> Iterator[str]:
        finer, vector = self._with(self.expectation.finer()), column(theta)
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
        for name in self._negative_channels(vector):
            yield (
                f"Channel {name!r}: at the best fit the density is negative where there are no "
                "events, which the likelihood rewards. Bound the parameters, or use shapes that "
                "stay positive, such as Bernstein polynomials."
            )

    def _negative_channels(self, theta: Array) -> Iterator[str]:
        """Yield the unbinned channels in which a noticeable part of the density is negative."""
        with np.errstate(all="ignore"):
            norms = self.expectation.inputs(theta[: self.outer])[1]
        for channel in self._functions.unbinned:
            density = self._density(channel, theta[: self.outer], channel.probes.points)
            negative = channel.probes.integrate(np.fmin(density, 0.0))[0, 0]
            if channel.yields(norms).sum() * negative < -0.1:
                yield channel.names[0]
