"""Datasets that are known by the names of channels and parameters, and so fit any matching model.

The engine's `Dataset` is a set of arrays in the order of one model. Here the same numbers carry
their names and their binning, so that they can be stored, and given to another model.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stc_hep.common import Array, InputError, listed, warn
from stc_hep.model import Model, as_events, likelihood_of, spec_of, with_dataset
from stc_hep.model.engine import Dataset
from stc_hep.model.spec import Channel, Constraint, Events

_AT_ONCE = 128
"""The number of datasets that are put into a model's order at once."""


@dataclass(frozen=True, eq=False)
class ChannelData:
    """The data of one channel in each of several datasets.

    Attributes:
        axes: The edges of the bins along each observable, by its name, as far as they are known.
        counts: A row of counts for each dataset. With events, it holds only their total weight.
        events: For each dataset, a row of values for each observable, and then a row of weights. It
            is None if the data are binned.
    """

    axes: Mapping[str, Array]
    counts: Array
    events: Sequence[Array] | None = None


@dataclass(frozen=True, eq=False)
class NamedDatasets:
    """Several datasets, with their data by channel and their global observables by name.

    Attributes:
        labels: The name that results give to each dataset.
        channels: The data of each channel.
        constraints: For each parameter that has a global observable here, the class of its
            constraint and the value that was really observed.
        observables: For each dataset, a row of global observables in the order of ``constraints``.
    """

    labels: Sequence[str]
    channels: Mapping[str, ChannelData]
    constraints: Mapping[str, tuple[str, float]]
    observables: Array

    @classmethod
    def of_model(cls, model: Model) -> "NamedDatasets":
        """Return the data of a model that has some."""
        spec = spec_of(model)
        channels = {
            c.name: _channel_data(c, np.reshape(np.asarray(c.data), (-1, 1)), c.events)
            for c in spec.channels
        }
        constraints = {
            n: signature(p.constraint) for n, p in spec.parameters.items() if p.constraint
        }
        values = [spec.observables.get(name, own) for name, (_, own) in constraints.items()]
        return cls([spec.data_label], channels, constraints, np.array([values], dtype=float))

    @classmethod
    def of_batch(cls, model: Model, data: Dataset, labels: Sequence[str]) -> "NamedDatasets":
        """Return a batch of datasets that is in the order of the model's likelihood."""
        likelihood, events = likelihood_of(model), iter(data.events)
        bins = likelihood.expectation.layout.channel_bins
        channels = {
            c.name: _channel_data(
                c, data.counts[bins[c.name]], next(events) if c.is_unbinned else None
            )
            for c in spec_of(model).channels
        }
        constraints = {likelihood.names[at]: signature(c) for at, _, c in likelihood.constrained()}
        return cls(labels, channels, constraints, data.observables.T)

    @classmethod
    def join(cls, parts: Sequence["NamedDatasets"]) -> "NamedDatasets":
        """Concatenate datasets, which must have the same channels, bins and constraints."""
        first = parts[0]
        for part in parts[1:]:
            if list(part.constraints) != list(first.constraints) or not _is_alike(first, part):
                raise InputError(
                    f"The datasets {first.labels[0]!r} and {part.labels[0]!r} differ in their "
                    "channels, bins or global observables. Keep them in separate files."
                )
        channels = {}
        for name, data in first.channels.items():
            pieces = [part.channels[name] for part in parts]
            events = data.events and [each for piece in pieces for each in piece.events or ()]
            counts = np.concatenate([piece.counts for piece in pieces])
            channels[name] = ChannelData(data.axes, counts, events)
        labels = [label for part in parts for label in part.labels]
        observables = np.concatenate([part.observables for part in parts])
        return cls(labels, channels, first.constraints, observables)

    def __len__(self) -> int:
        return len(self.labels)

    def part(self, start: int, stop: int) -> "NamedDatasets":
        """Return the datasets from the position ``start`` up to, but without, ``stop``."""
        at = slice(start, stop)
        channels = {
            name: ChannelData(data.axes, data.counts[at], data.events and data.events[at])
            for name, data in self.channels.items()
        }
        return NamedDatasets(self.labels[at], channels, self.constraints, self.observables[at])

    def without_observables(self) -> "NamedDatasets":
        """Return the datasets without global observables, so that a model keeps its own."""
        return replace(self, constraints={}, observables=self.observables[:, :0])

    def check(self, model: Model, where: str) -> None:
        """Raise an error if the model has other channels or bins, and warn of other constraints.

        The model's masked channels may be missing. ``where`` names the datasets' file.
        """
        channels = {channel.name: channel for channel in spec_of(model.unmask()).channels}
        if missing := [name for name in model.channels if name not in self.channels]:
            raise InputError(
                f"{where} has no data for the model's channel {listed(missing)}, only for "
                f"{listed(list(self.channels))}. Use a model with the same channels."
            )
        if extra := [name for name in self.channels if name not in channels]:
            raise InputError(
                f"{where} has data for the channel {listed(extra)}, which the model lacks. Use a "
                "model with the same channels, and mask those that are not to be fitted."
            )
        for name, data in self.channels.items():
            if problem := _mismatch(data, channels[name]):
                raise InputError(f"{where}, channel {name!r}: {problem}.")
        if self.constraints:
            self._note_constraints(model, where)

    def _note_constraints(self, model: Model, where: str) -> None:
        parameters = spec_of(model).parameters
        own = {n: signature(p.constraint) for n, p in parameters.items() if p.constraint}
        rows = self._columns(model)
        if kept := [name for name in own if name not in rows and not parameters[name].fixed]:
            warn(
                f"{where} has no global observables for the model's constraints on {listed(kept)}, "
                "so those keep their observed values."
            )
        if other := [n for n in rows if not np.isclose(own[n][1], self.constraints[n][1])]:
            warn(
                f"{where} has global observables for {listed(other)} from a model that constrains "
                "them around other values. They replace this model's, which shifts its fits."
            )

    def _columns(self, model: Model) -> dict[str, int]:
        """Return the column of each global observable whose constraint has the model's class."""
        parameters = spec_of(model).parameters
        return {
            name: column
            for column, (name, (kind, _)) in enumerate(self.constraints.items())
            if name in parameters and type(parameters[name].constraint).__name__ == kind
        }

    def batch(self, model: Model) -> Dataset:
        """Return the datasets in the order of the likelihood of a model that has passed `check`."""
        likelihood, columns = likelihood_of(model), self._columns(model)
        observables = np.repeat(likelihood.observables, len(self), axis=1)
        for at, row, _ in likelihood.constrained():
            if (column := columns.get(likelihood.names[at])) is not None:
                observables[row] = self.observables[:, column]
        counts, events = [], []
        for channel in spec_of(model).channels:
            data, domain = self.channels[channel.name], channel.domain
            if data.events is not None and not channel.is_unbinned:
                edges = list(_axes(channel).values())
                filled = [np.histogramdd(e[:-1].T, edges, weights=e[-1])[0] for e in data.events]
                counts.append(np.reshape(filled, (len(self), -1)).T)
                continue
            counts.append(data.counts.T)
            if data.events is not None and domain is not None:
                events.append(Events.join([as_events(e[:-1], e[-1], domain) for e in data.events]))
        return Dataset(np.concatenate(counts, dtype=float), observables, tuple(events))

    def models(self, model: Model) -> Iterator[Model]:
        """Yield a copy of the model for each dataset. The model must have passed `check`."""
        is_whole = bool(model.masked) and set(model.masked) <= self.channels.keys()
        target = model.unmask() if is_whole else model
        for start in range(0, len(self), _AT_ONCE):
            part = self.part(start, start + _AT_ONCE)
            data = part.batch(target)
            for number, label in enumerate(part.labels):
                found = with_dataset(target, data.take([number]), label)
                yield found.mask(model.masked) if is_whole else found


def signature(constraint: Constraint) -> tuple[str, float]:
    """Return what is stored of a constraint: the name of its class, and its observed value."""
    return type(constraint).__name__, float(constraint.observed)


def _axes(channel: Channel) -> dict[str, Array]:
    if channel.domain is not None:
        return {observable.name: observable.edges for observable in channel.domain.observables}
    return {} if channel.edges is None else {"": channel.edges}


def _channel_data(channel: Channel, counts: Array, events: Events | None) -> ChannelData:
    """Return one channel's part of a batch, without the events that only fill the batch up."""
    if events is None:
        return ChannelData(_axes(channel), counts.T)
    tables = np.concatenate([events.values, events.weights[None]]).transpose(2, 0, 1)
    return ChannelData(_axes(channel), counts.T, [table[:, table[-1] != 0] for table in tables])


def _is_alike(first: NamedDatasets, other: NamedDatasets) -> bool:
    return first.channels.keys() == other.channels.keys() and all(
        a.counts.shape[1] == b.counts.shape[1]
        and (a.events is None) == (b.events is None)
        and list(a.axes) == list(b.axes)
        and all(a.axes[k] is b.axes[k] or _is_same(a.axes[k], b.axes[k]) for k in a.axes)
        for a, b in ((data, other.channels[name]) for name, data in first.channels.items())
    )


def _is_same(first: Array, second: Array) -> bool:
    """Return whether two rows of edges agree to a small part of the narrowest bin."""
    return len(first) == len(second) and bool(
        np.allclose(first, second, rtol=0, atol=1e-4 * np.diff(second).min())
    )


def _mismatch(data: ChannelData, channel: Channel) -> str:
    """Say why a channel cannot take these data, or return nothing if it can.

    Events may be filled into the channel's bins, if both have the same range.
    """
    axes = _axes(channel)
    if data.events is None and channel.is_unbinned:
        return "the data are binned, but the model fits single events. Use a binned model"
    if data.events is None and data.counts.shape[1] != channel.size:
        return (
            f"the data have {data.counts.shape[1]} bin(s), but the model has {channel.size}. Use "
            "the same binning"
        )
    if data.events is not None and len(axes) != len(data.axes):
        return f"the events have {len(data.axes)} observable(s), but the model has {len(axes)}"
    if min(len(axes), len(data.axes)) > 1 and list(axes) != list(data.axes):
        return f"the data have the observables {list(data.axes)}, but the model has {list(axes)}"
    if len(axes) != len(data.axes):
        return ""
    for theirs, ours in zip(data.axes.values(), axes.values(), strict=True):
        ends = slice(None) if data.events is None else [0, -1]
        if not _is_same(theirs[ends], ours[ends]):
            shown = [listed([f"{edge:g}" for edge in edges[ends]]) for edges in (theirs, ours)]
            what = "the bin edges" if data.events is None else "the range"
            return f"the data have {what} {shown[0]}, but the model has {shown[1]}. Use the same"
    return ""
