"""The binned model."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

from stc_hep._arguments import checked
from stc_hep._errors import InputError
from stc_hep._tables import Table
from stc_hep._types import Array, Names
from stc_hep.model._base import BaseModel
from stc_hep.model._binned import BinnedLikelihood
from stc_hep.model._alignment import counts_for
from stc_hep.model._checks import check_data, unexpected_bins
from stc_hep.model._digest import digest_of
from stc_hep.model._expectation import Expectation
from stc_hep.model._likelihood import Dataset
from stc_hep.model._matrix import column
from stc_hep.model._selection import select
from stc_hep.model._spec import MC_STATS, Channel, Convention, Linear, Parameter, Sample, Spec


class Model(BaseModel):
    """Channels of templates with their uncertainties and data, from `ModelBuilder` or a reader.

    A model never changes: its methods return changed copies.
    """

    def __init__(self, spec: Spec) -> None:
        self._spec = spec

    @cached_property
    def _expectation(self) -> Expectation:
        return Expectation(self._spec)

    @cached_property
    def _likelihood(self) -> BinnedLikelihood:
        return self._compile()

    def _compile(self) -> BinnedLikelihood:
        return BinnedLikelihood(self._spec, self._expectation)

    def _with_same_yields(self, **changes: Any) -> Self:
        """A copy that differs in nothing that the compiled expectation depends on."""
        model = type(self)(replace(self._spec, **changes))
        model._expectation = self._expectation
        return model

    @property
    def _all_parameters(self) -> Mapping[str, Parameter]:
        return self._spec.parameters

    def _with_parameters(self, parameters: Mapping[str, Parameter]) -> Self:
        return self._with_same_yields(parameters=parameters)

    def _with_dataset(self, data: Dataset, label: str) -> Self:
        counts = self._by_channel(data.counts[:, 0].copy())
        channels = tuple(replace(c, data=counts[c.name]) for c in self._spec.channels)
        moved = self._moved(data.observables)
        return self._with_same_yields(channels=channels, observables=moved, data_label=label)

    def _without_data(self) -> Self:
        model = self.with_data(None)
        if self._convention == "combine":
            return model
        # HistFactory's auxiliary data are data too. As in pyhf, the start values replace them.
        likelihood = model._likelihood
        moved = model._moved(likelihood.observables_at(likelihood.start))
        return model._with_same_yields(observables=moved) if moved else model

    def _moved(self, observables: Array) -> dict[str, float]:
        """Those of a column of global observables that differ from their constraints' own."""
        names, observed = self._likelihood.names, observables[:, 0].tolist()
        rows = self._likelihood.constrained()
        return {names[at]: observed[row] for at, row, c in rows if observed[row] != c.observed}

    @property
    def _convention(self) -> Convention:
        return self._spec.convention

    @property
    def _data_label(self) -> str:
        return self._spec.data_label

    @property
    def pois(self) -> tuple[str, ...]:
        """The parameters of interest."""
        return self._spec.pois

    @property
    def groups(self) -> Mapping[str, tuple[str, ...]]:
        """The named groups of parameters."""
        return dict(self._spec.groups)

    @property
    def channels(self) -> tuple[str, ...]:
        """The channels' names."""
        return tuple(channel.name for channel in self._spec.channels)

    @cached_property
    def digest(self) -> str:
        """A hash of the model and its data, which saved results and toys carry."""
        return digest_of(self._spec)

    @property
    def data(self) -> dict[str, Array] | None:
        """The counts in each channel, or None without data."""
        data = self._likelihood.data
        return None if data is None else self._by_channel(data.counts[:, 0].copy())

    @checked
    def expected(self, values: Mapping[str, float] | None = None) -> dict[str, Array]:
        """The expected counts in each channel, with omitted parameters at their start values."""
        return self._by_channel(self._likelihood.expected(column(self._vector(values)))[:, 0])

    def _by_channel(self, values: Array) -> dict[str, Array]:
        return {name: values[at] for name, at in self._expectation.layout.channel_bins.items()}

    @checked
    def with_data(self, data: Any) -> Self:
        """A copy with other data: ``{channel: histogram}``, one histogram, or None for none."""
        if data is not None and not isinstance(data, Mapping):
            data = {self.channels[0]: data}
        if data is not None and set(data) != set(self.channels):
            raise InputError(f"Give data for the channels {self.channels}, not {tuple(data)}.")
        channels = tuple(
            replace(c, data=None) if data is None else _with_counts(c, data[c.name])
            for c in self._spec.channels
        )
        return self._with_same_yields(channels=channels, observables={}, data_label="observed")

    @checked
    def with_pois(self, names: Names, *, drop_constraints: bool = False) -> Self:
        """A copy with other parameters of interest, which are set free. The first is tested."""
        parameters = dict(self._spec.parameters)
        patterns = [names] if isinstance(names, str) else names
        pois = tuple(dict.fromkeys(n for p in patterns for n in select(p, parameters, "parameter")))
        if not pois:
            raise InputError("Name at least one parameter of interest.")
        for name in pois:
            if parameters[name].kind == MC_STATS:
                raise InputError(f"{name!r} stands for MC statistics and cannot be of interest.")
            constraint = None if drop_constraints else parameters[name].constraint
            parameters[name] = replace(parameters[name], constraint=constraint, fixed=False)
        return type(self)(replace(self._spec, parameters=parameters, pois=pois))

    @checked
    def with_signal_strengths(self, strengths: Mapping[str, Names] | None = None) -> Self:
        """A copy with several signal strengths, ``{name: processes}``, in place of the one.

        The default gives each signal process its own, ``<poi>_<process>``. Signals that are
        left out keep the old strength.
        """
        spec, old = self._spec, self.poi
        signals = dict.fromkeys(s.name for c in spec.channels for s in c.samples if s.is_signal)
        taken = {*spec.parameters, *(formula.name for formula in spec.formulas)}
        owner: dict[str, str] = {}
        for name, patterns in (strengths or {f"{old}_{s}": s for s in signals}).items():
            if name in taken:
                raise InputError(f"There is a parameter {name!r} already. Choose another name.")
            for process in select(patterns, signals, "signal process"):
                if owner.setdefault(process, name) != name:
                    raise InputError(f"Signal {process!r} is in {owner[process]!r} and {name!r}.")

        def rescaled(sample: Sample) -> Sample:
            if not sample.is_signal or sample.name not in owner:
                return sample
            if Linear(old) not in sample.factors:
                raise InputError(f"{old!r} does not scale the signal {sample.name!r}.")
            new = Linear(owner[sample.name])
            return replace(
                sample, factors=tuple(new if f == Linear(old) else f for f in sample.factors)
            )

        channels = tuple(replace(c, samples=tuple(map(rescaled, c.samples))) for c in spec.channels)
        parameters = {n: Parameter(n, 1.0, 0.0, math.inf, kind="poi") for n in owner.values()}
        still_used = len(owner) < len(signals) or any(old in f.arguments for f in spec.formulas)
        pois = (*parameters, *(name for name in spec.pois if name != old or still_used))
        parameters |= {n: p for n, p in spec.parameters.items() if n != old or still_used}
        return type(self)(replace(spec, channels=channels, parameters=parameters, pois=pois))

    def _tables(self) -> list[Table]:
        spec = self._spec
        title = (
            f"Model: {len(spec.channels)} channel(s), {self._expectation.bins} bin(s), "
            f"{len(self._free_names)} free parameter(s); signal strength {', '.join(self.pois)}"
        )
        data = f"data: {spec.data_label}" if self.has_data else "no data: results are expected ones"
        tables = [Table(f"{title}; {data}"), *map(_channel_table, spec.channels[:12])]
        if len(spec.channels) > 12:
            tables.append(Table(f"... and {len(spec.channels) - 12} more channels"))
        return [*tables, self._parameter_table()]


def _with_counts(channel: Channel, histogram: Any) -> Channel:
    changed = replace(channel, data=counts_for(channel, histogram))
    check_data(changed, accepts_floors=len(unexpected_bins(channel)) > 0)
    return changed


def _channel_table(channel: Channel) -> Table:
    rows = []
    for sample in channel.samples:
        names = list(dict.fromkeys(m.parameter for m in (*sample.factors, *sample.shapes)))
        listed = ", ".join(names[:5]) + f" and {len(names) - 5} more" * (len(names) > 5)
        role = "signal" if sample.is_signal else "background"
        rows.append((sample.name, role, f"{sample.template.total:.6g}", listed))
    if channel.data is not None:
        rows.append(("data", "", f"{channel.data.sum():.10g}", ""))
    title = f"Channel {channel.name}: {channel.size} bin(s)"
    title += ", with MC statistics" * bool(channel.mc_terms)
    return Table(title, rows, ("process", "role", "yield", "parameters"))
