"""The folders ``shapes_*`` and the sets ``norm_*`` of ``fitDiagnostics.root``.

As in Combine, contents are divided by the widths of the bins, and an error is the root mean square
of the deviation from the central value, over random draws of the parameters.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, ndtr

from stc_hep.common import Array, InputError, listed, warn
from stc_hep.inference.diagnostics.predictions import (
    BACKGROUND,
    SIGNAL,
    TOTAL,
    Estimate,
    Moments,
    Sums,
    sampled,
)
from stc_hep.io.roofit.results import Variable, stored_variables
from stc_hep.io.root import Stored, graph, histogram
from stc_hep.model import Model, spec_of

from ._binning import Binning, binnings, check_names, yield_name

_SUMS = {
    TOTAL: ("total", "Total signal+background"),
    SIGNAL: ("total_signal", "Total signal"),
    BACKGROUND: ("total_background", "Total background"),
}
_COVARIANCE = "Covariance signal+background"

_MOST_BINS = 6000
"""The most bins of which a covariance matrix is stored. It then takes 300 MB."""


@dataclass(frozen=True)
class Contents:
    """What ``fitDiagnostics.root`` holds besides the fits and their trees.

    Attributes:
        norms: Whether it has the yield of each process.
        shapes: Whether it has the histograms of each channel.
        overall: Whether it has histograms with the bins of all channels side by side.
        draws: The number of draws of the parameters for the errors, or 0 for no errors.
        seed: The seed of those draws.
        predictions: Whether the trees have the yields of each dataset.
        correlations: Whether it has each fit's correlations as a histogram.
        old_names: Whether the yields have the names of Combine's workspace.
        only: A text that those names must hold, for a process to be included.
    """

    norms: bool = False
    shapes: bool = False
    overall: bool = False
    draws: int = 0
    seed: int = 0
    predictions: bool = False
    correlations: bool = False
    old_names: bool = False
    only: str = ""


class Shapes:
    """Makes the shapes and normalisations of a view of the model, at any estimate.

    Attributes:
        sums: The yields of the processes that are included.
        axes: The axes of the channels that get histograms.
        processes: For the name of each yield in Combine's workspace, in alphabetical order, its
            channel and its line in ``sums``.
    """

    def __init__(self, view: Model, contents: Contents) -> None:
        channels = {channel.name: channel for channel in spec_of(view).channels}
        if not any(contents.only in yield_name(c, s) for c in channels.values() for s in c.samples):
            raise InputError(
                f"The filter {contents.only!r} leaves no process. It must be part of a name of the "
                "form n_exp_binCHANNEL_proc_PROCESS."
            )
        self._contents, self._channels = contents, channels
        self.sums = Sums(
            view, like_combine=True, keeps=lambda c, s: contents.only in yield_name(c, s)
        )
        self.axes = {name: axis for name, axis in binnings(view).items() if name in self.sums.bins}
        self.processes = dict(
            sorted(
                (yield_name(channels[name], sample), (name, line))
                for name, samples in self.sums.samples.items()
                for line, sample in enumerate(samples)
            )
        )
        if contents.shapes:
            check_names(view, ("data", "total_covar", *(name for name, _ in _SUMS.values())))
            self._check_sizes()

    def _check_sizes(self) -> None:
        sizes = [len(axis.edges) - 1 for axis in self.axes.values()]
        if self._contents.overall and self._contents.draws and sum(sizes) > _MOST_BINS:
            raise InputError(
                f"The covariance of all {sum(sizes):,} bins is too large to store; the most is "
                f"{_MOST_BINS:,}. Leave out the overall shapes."
            )
        if max(sizes, default=0) > _MOST_BINS:
            warn(f"Channels of more than {_MOST_BINS:,} bins get no total_covar.")
        if flat := [name for name in self.sums.bins if name not in self.axes]:
            warn(
                f"As in Combine, a channel with several observables gets no histograms: "
                f"{listed(flat)}. 'stc yields' gives their projections."
            )

    def objects(
        self, stage: str, estimate: Estimate, data: Mapping[str, Array], rng: np.random.Generator
    ) -> Iterator[tuple[str, Stored]]:
        """Yield the path and the object of all that is stored for a stage, such as ``fit_s``."""
        contents, sums = self._contents, self.sums
        axes = self.axes if contents.shapes else {}
        totals = {name: sums.bins[name][TOTAL] for name in axes}
        small = [name for name, axis in axes.items() if len(axis.edges) - 1 <= _MOST_BINS]
        blocks = [totals[name] for name in small]
        if has_overall := contents.overall and bool(axes):
            blocks += [np.concatenate(list(totals.values()))] * bool(contents.draws)
        moments = sampled(sums, estimate, contents.draws, rng, blocks)
        yield f"norm_{stage}", stored_variables(f"norm_{stage}", list(self._norms(moments)))
        for name, axis in axes.items():
            for key, item in self._channel(name, axis, moments, data.get(name)):
                yield f"shapes_{stage}/{name}/{key}", item
        for name, product in zip(small, moments.products, strict=False):
            matrix = axes[name].density(axes[name].density(product).T)
            edges = np.arange(len(matrix) + 1.0)
            item = histogram("total_covar", _COVARIANCE, edges, matrix, axis="Bin number")
            yield f"shapes_{stage}/{name}/total_covar", item
        for key, item in self._overall(moments, data) if has_overall else ():
            yield f"shapes_{stage}/{key}", item

    def _norms(self, moments: Moments) -> Iterator[Variable]:
        lines = [
            (
                old if self._contents.old_names else f"{name}/{self.sums.samples[name][line].name}",
                name,
                line,
            )
            for old, (name, line) in self.processes.items()
        ]
        lines += [
            (f"{n}/{key}", n, at) for n in sorted(self.sums.bins) for at, (key, _) in _SUMS.items()
        ]
        for label, name, line in lines:
            row = self.sums.integrals[name][line]
            yield Variable(label, moments.values[row], moments.square[row] ** 0.5, is_constant=True)

    def _channel(
        self, name: str, axis: Binning, moments: Moments, data: Array | None
    ) -> Iterator[tuple[str, Stored]]:
        samples, rows = self.sums.samples[name], self.sums.bins[name]
        values, errors = (
            axis.density(moments.values[rows]),
            axis.density(moments.square[rows] ** 0.5),
        )
        if data is not None:
            yield "data", _data_graph("data", f"Data in {name}", axis.edges, axis.padded(data))
        order = [line for channel, line in self.processes.values() if channel == name]
        kinds = {TOTAL, *(SIGNAL if sample.is_signal else BACKGROUND for sample in samples)}
        lines = {line: (samples[line].name,) * 2 for line in order}
        for line, (key, title) in (lines | {k: v for k, v in _SUMS.items() if k in kinds}).items():
            numbers = axis.edges, values[line], errors[line]
            yield key, histogram(key, f"{title} in {name}", *numbers, axis=axis.observable)

    def _overall(self, moments: Moments, data: Mapping[str, Array]) -> Iterator[tuple[str, Stored]]:
        """Yield the histograms in which the bins of all channels follow each other."""
        axes, bins = self.axes, self.sums.bins
        labels = [
            f"{name}_{at}" for name, axis in axes.items() for at in range(len(axis.edges) - 1)
        ]
        widths = np.concatenate([np.diff(axis.edges) for axis in axes.values()])
        edges = np.arange(len(labels) + 1.0)

        def joined(numbers: Array, line: int = TOTAL) -> Array:
            return np.concatenate([a.padded(numbers[bins[n][line]]) for n, a in axes.items()])

        def stored(key: str, title: str, *numbers: Array) -> tuple[str, Stored]:
            return key, histogram(key, title, edges, *numbers, labels=labels, precision="D")

        yield stored("total_bin_width", "Bin widths", widths, 0 * widths)
        for line, (key, title) in _SUMS.items():
            values, errors = joined(moments.values, line), joined(moments.square, line) ** 0.5
            yield stored(
                key + "_overall" * (line == TOTAL), title, values / widths, errors / widths
            )
        if all(name in data for name in axes):
            counts = np.concatenate([axis.padded(data[name]) for name, axis in axes.items()])
            yield "total_data", _data_graph("total_data", "Total data", edges, counts, widths)
        if not self._contents.draws:
            return
        real = np.flatnonzero(joined(np.ones(len(moments.values))))
        covariance = np.zeros((len(labels), len(labels)))
        covariance[np.ix_(real, real)] = moments.products[-1]
        covariance /= np.outer(widths, widths)
        mean, square = joined(moments.mean) / widths, np.diag(covariance)
        third = joined(moments.cube) / widths**3 - 3 * mean * square + 2 * mean**3
        yield stored("overall_total_covar", _COVARIANCE, covariance)
        yield stored("overall_total_M1", "Mean", joined(moments.values) / widths + mean)
        yield stored(
            "overall_total_M2", "Second central moments", covariance - np.outer(mean, mean)
        )
        yield stored("overall_total_M3", "Third central moment", third)


def garwood(counts: Array) -> tuple[Array, Array]:
    """Return the distances down and up to the ends of the 68% interval of each Poisson count."""
    seen = np.maximum(counts, 0.0)
    return seen - np.nan_to_num(gammaincinv(seen, ndtr(-1))), gammaincinv(seen + 1, ndtr(1)) - seen


def _data_graph(
    name: str, title: str, edges: Array, counts: Array, unit: Array | None = None
) -> Stored:
    """Return counts divided by ``unit``, or else by the widths of their bins."""
    half = np.diff(edges) / 2
    unit = 2 * half if unit is None else unit
    errors = half, half, *(side / unit for side in garwood(counts))
    return graph(name, title, edges[:-1] + half, counts / unit, errors)
