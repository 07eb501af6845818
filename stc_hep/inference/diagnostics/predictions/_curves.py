"""The smooth curves of the channels whose shapes are functions, along each observable.

Each bin is divided into parts. A process's yield in the bin is shared among them as its function
says, or evenly if it is a template. A curve therefore adds up to the yields of the bins, with all
per-bin uncertainties. With two observables, the other one is then summed over.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from stc_hep.common import Array
from stc_hep.inference.results import Projection
from stc_hep.model import Model, binned, likelihood_of, spec_of
from stc_hep.model.spec import Channel, Domain

_POINTS = (400, 160)
"""About how many points a curve has, in a channel with one observable and in one with more."""


@dataclass(frozen=True)
class _Axis:
    """One observable of one channel. ``key`` names the channel that holds its finer bins."""

    key: str
    channel: Channel
    domain: Domain
    number: int

    @property
    def edges(self) -> Array:
        return self.domain.observables[self.number].edges

    @property
    def parts(self) -> int:
        return max(_POINTS[len(self.domain.observables) > 1] // (len(self.edges) - 1), 1)

    @property
    def fine_edges(self) -> Array:
        places = np.arange((len(self.edges) - 1) * self.parts + 1) / self.parts
        return np.asarray(np.interp(places, range(len(self.edges)), self.edges))

    def finer(self) -> Channel:
        """Return the channel's functions alone, in bins that are divided along this observable."""
        observables = list(self.domain.observables)
        observables[self.number] = replace(observables[self.number], edges=self.fine_edges)
        samples = tuple(
            replace(sample, factors=tuple(f for f in sample.factors if f.bin is None))
            for sample in self.channel.samples
            if sample.function
        )
        return Channel(self.key, samples, domain=Domain(tuple(observables)))

    def arranged(self, values: Array, parts: int = 1) -> Array:
        """Reshape (cells, batch) to (bins along this observable, parts, other bins, batch)."""
        sizes = [len(observable.edges) - 1 for observable in self.domain.observables]
        sizes[self.number] *= parts
        grid = np.moveaxis(values.reshape(*sizes, -1), self.number, 0)
        return grid.reshape(len(self.edges) - 1, parts, -1, values.shape[1])


class Curves:
    """Computes all curves of a binned model as rows of one array, so errors propagate at once.

    Attributes:
        cells: About how many numbers one parameter vector puts in the largest array.
    """

    def __init__(self, model: Model) -> None:
        spec, self._model = spec_of(model), model
        self._axes = [
            _Axis(f"{at} {number}", channel, channel.domain, number)
            for at, channel in enumerate(spec.channels)
            if channel.domain and any(sample.function for sample in channel.samples)
            for number in channel.domain.grid
        ]
        self.cells = 0
        if self._axes:
            channels = tuple(axis.finer() for axis in self._axes)
            self._fine = Model(binned(replace(spec, channels=channels)))
            fine, index = likelihood_of(self._fine), likelihood_of(model).index
            self._order = [index[name] for name in fine.names]
            self.cells = len(fine.expectation.layout.nominal)

    def __call__(self, theta: Array) -> Array:
        return np.concatenate([theta[:0], *self._rows(theta)])

    def _rows(self, theta: Array) -> Iterator[Array]:
        """Yield for each observable the binned total, its curve, and each process's curve."""
        if not self._axes:
            return
        own = likelihood_of(self._model)
        coarse, fine = _cells(self._model, theta), _cells(self._fine, theta[self._order])
        expected = own.expected(theta)
        for axis in self._axes:
            name, widths = axis.channel.name, np.diff(axis.fine_edges)[:, None]
            total = axis.arranged(expected[own.expectation.layout.channel_bins[name]])
            rest, curves = total, []
            for sample in axis.channel.samples:
                cells = axis.arranged(coarse[name, sample.name])
                shares = np.full((1, axis.parts, 1, 1), 1 / axis.parts)
                if sample.function:
                    parts = axis.arranged(fine[axis.key, sample.name], axis.parts)
                    sums = parts.sum(axis=1, keepdims=True)
                    shares = np.where(sums == 0, shares, parts / np.where(sums == 0, 1.0, sums))
                curves.append((cells * shares).sum(axis=2).reshape(len(widths), -1) / widths)
                rest = rest - cells
            # The rest is what acts on the total alone, such as its MC statistics.
            steps = np.repeat(rest.sum(axis=(1, 2)), axis.parts, axis=0) / (axis.parts * widths)
            yield from (total.sum(axis=(1, 2)), sum(curves, steps), *curves)

    def by_channel(
        self, values: Array, errors: Array, counts: Mapping[str, Array]
    ) -> dict[str, tuple[Projection, ...]]:
        """Split the rows of values and errors into the projections of each channel."""
        found: dict[str, tuple[Projection, ...]] = {}
        for axis in self._axes:
            channel, bins = axis.channel, len(axis.edges) - 1
            ends = bins + bins * axis.parts * np.arange(len(channel.samples) + 2)
            total, curve, *curves, values = np.split(values, ends)
            total_error, curve_error, *_, errors = np.split(errors, ends)
            data, observable = None, axis.domain.observables[axis.number]
            if channel.name in counts:
                data = axis.arranged(counts[channel.name][:, None]).sum(axis=(1, 2, 3))
            projection = Projection(
                name=observable.name,
                label=observable.label,
                edges=axis.edges,
                data=data,
                total=total,
                total_error=total_error,
                fine_edges=axis.fine_edges,
                curve=curve,
                curve_error=curve_error,
                curves={s.name: c for s, c in zip(channel.samples, curves, strict=True)},
            )
            found[channel.name] = (*found.get(channel.name, ()), projection)
        return found


def _cells(model: Model, theta: Array) -> dict[tuple[str, str], Array]:
    """Return the yields of each process in its bins, by the names of its channel and itself."""
    expectation = likelihood_of(model).expectation
    with np.errstate(all="ignore"):
        parts = np.split(expectation.cells(theta), expectation.layout.first_cell[1:-1])
    pairs = zip(expectation.layout.columns, parts, strict=True)
    return {(item.channel.name, item.sample.name): part for item, part in pairs}
