"""`Model`, the model that the builder and the file readers return."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

from stc_hep.common import Array, InputError, Names, Table, checked, listed, select, warn
from stc_hep.model.engine import (
    BinnedLikelihood,
    Dataset,
    Expectation,
    ParametricLikelihood,
    column,
)
from stc_hep.model.spec import (
    DISCRETE,
    MC_STATS,
    Channel,
    Linear,
    Parameter,
    Physics,
    Spec,
    digest_of,
    masking,
    unmasked,
    used_by,
    with_physics,
    without_masked_data,
)
from stc_hep.model.templates import counts_for

from ._base import BaseModel, likelihood_of
from ._checks import check_data, check_finite, unexpected_bins
from ._unbinned import events_from


class Model(BaseModel):
    """A model: channels of templates or functions, with their uncertainties and their data.

    Get one from `ModelBuilder`, or from a reader such as `read_datacard`, and not by calling this
    class. A model never changes: its methods return changed copies. Where they take patterns for
    parameters, each is a name, a glob or ``rgx{...}``. Printing a model shows its yields and its
    parameters.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [2, 8]).add_background("bkg", [50, 20])
        >>> model = builder.add_data([49, 31]).add_lognormal("lumi", 1.025).build()
        >>> model.channels, list(model.parameters)
        (('main',), ['mu', 'lumi'])
        >>> model.data["main"].tolist(), model.expected()["main"].round(1).tolist()
        ([49.0, 31.0], [52.0, 28.0])
    """

    def __init__(self, spec: Spec, _expectation: Expectation | None = None) -> None:
        self._spec = spec
        if _expectation is not None:
            self._expectation = _expectation

    @cached_property
    def _expectation(self) -> Expectation:
        return Expectation(self._spec)

    @cached_property
    def _likelihood(self) -> BinnedLikelihood:
        kind = ParametricLikelihood if self._spec.has_functions else BinnedLikelihood
        return kind(self._spec, self._expectation)

    def _with_same_yields(self, **changes: Any) -> Self:
        """Return a copy that reuses the compiled yields, which ``changes`` must not affect."""
        if "channels" in changes:  # Masked channels must not keep data that the others lose.
            changes["mask"] = without_masked_data(self._spec)
        return type(self)(replace(self._spec, **changes), self._expectation)

    def _with_parameters(self, parameters: Mapping[str, Parameter]) -> Self:
        if self._spec.has_functions:  # They are compiled for what is frozen, at the start values.
            return type(self)(replace(self._spec, parameters=parameters))
        return self._with_same_yields(parameters=parameters)

    def _with_dataset(self, data: Dataset, label: str) -> Self:
        counts = self._by_channel(data.counts[:, 0].copy())
        unbinned = [c.name for c in self._spec.channels if c.is_unbinned]
        events = dict(zip(unbinned, data.events, strict=True))
        channels = tuple(
            replace(c, data=counts[c.name], events=events.get(c.name)) for c in self._spec.channels
        )
        moved = self._moved(data.observables)
        return self._with_same_yields(channels=channels, observables=moved, data_label=label)

    def _without_data(self) -> Self:
        channels = tuple(
            replace(channel, data=None, events=None) for channel in self._spec.channels
        )
        moved = {}
        if self._spec.convention == "histfactory":
            # HistFactory's auxiliary data are data too. As in pyhf, they are replaced by those
            # expected at the start values.
            likelihood = likelihood_of(self.with_data(None))
            moved = self._moved(likelihood.observables_at(likelihood.start))
        return self._with_same_yields(channels=channels, observables=moved, data_label="observed")

    def _moved(self, observables: Array) -> dict[str, float]:
        """Return the global observables that differ from their constraints' own values, by name."""
        names, observed = self._likelihood.names, observables[:, 0].tolist()
        rows = self._likelihood.constrained()
        return {names[at]: observed[row] for at, row, c in rows if observed[row] != c.observed}

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the channels, without the masked ones."""
        return tuple(channel.name for channel in self._spec.channels)

    @property
    def masked(self) -> tuple[str, ...]:
        """The names of the channels that `mask` has taken out of the likelihood."""
        mask = self._spec.mask
        return tuple(channel.name for channel in mask.channels) if mask else ()

    @checked
    def mask(self, channels: Names) -> Self:
        """Return a copy whose likelihood leaves some channels out, as Combine's channel masks do.

        `yields` still predicts them, from the fit of the other channels. A parameter without a
        constraint that only masked channels use is frozen while they are masked.

        Args:
            channels: Names or patterns of the channels, in addition to those masked already.

        Returns:
            The changed copy of the model.

        Raises:
            InputError: If a pattern matches no channel, or if no channel would be left.

        Examples:
            A fit of the control region alone predicts the background in the signal region.

            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_signal("sig", 10, channel="sr")
            >>> builder = builder.add_background("top", 20, channel="sr").add_data(35, channel="sr")
            >>> builder = builder.add_background("top", 400, channel="cr")
            >>> model = builder.add_data(500, channel="cr").add_factor("k", processes="top").build()
            >>> masked = model.freeze({"mu": 0}).mask("sr")
            >>> masked.channels, masked.masked
            (('cr',), ('sr',))
            >>> round(stc.fit(masked).values["k"], 2)
            1.25
        """
        names = select(channels, (*self.channels, *self.masked), "channel")
        spec = masking(self._spec, {*names, *self.masked})
        tested = spec.parameters[self.poi]
        if names and not (tested.fixed or tested.name in used_by(spec, spec.channels)):
            warn(
                f"No channel that is left depends on {tested.name}, so the data say nothing about "
                "it. Freeze it, to fit the other parameters."
            )
        return type(self)(spec)

    def unmask(self) -> Self:
        """Return a copy with all its channels.

        If the masked model was given other data, the masked channels have none, and so the copy has
        no data at all.
        """
        return type(self)(unmasked(self._spec)) if self.masked else self

    @cached_property
    def digest(self) -> str:
        """A hash of the model and its data, which saved results and toys carry."""
        return digest_of(self._spec)

    @property
    def data(self) -> dict[str, Array] | None:
        """The observed counts in each channel, or None if the model has no data."""
        data = self._likelihood.data
        return None if data is None else self._by_channel(data.counts[:, 0].copy())

    @checked
    def expected(self, values: Mapping[str, float] | None = None) -> dict[str, Array]:
        """Return the expected counts at the given parameter values.

        Args:
            values: Parameter values by name. Omitted parameters are at their start values.

        Returns:
            For each channel, the expected count in each bin, summed over the processes.

        Raises:
            InputError: If a name is not that of a parameter.

        Examples:
            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_signal("s", [2, 8]).add_background("b", [50, 20])
            >>> builder.build().expected({"mu": 0.5})["main"].round(1).tolist()
            [51.0, 24.0]
        """
        return self._by_channel(self._likelihood.expected(column(self._vector(values)))[:, 0])

    def _by_channel(self, values: Array) -> dict[str, Array]:
        return {name: values[at] for name, at in self._expectation.layout.channel_bins.items()}

    @checked
    def with_data(self, data: Any) -> Self:
        """Return a copy with other data.

        The global observables return to the constraints' own values, if pseudo-data had moved them.

        Args:
            data: A mapping from each channel to its histogram, a single histogram if there is only
                one channel, or None for no data. An unbinned channel takes its events as
                `add_events` does, without weights.

        Returns:
            The changed copy of the model.

        Raises:
            InputError: If the channels or bins do not match the model's, if a count is negative, or
                if there are events in a bin to which no process contributes.

        Examples:
            >>> import stc_hep as stc
            >>> model = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100).build()
            >>> [round(stc.significance(model.with_data(n)).z, 1) for n in (110, 130, 150)]
            [1.0, 2.9, 4.7]
        """
        if data is not None and not isinstance(data, Mapping):
            data = {self.channels[0]: data}
        if data is not None and set(data) != set(self.channels):
            raise InputError(f"Give data for the channels {self.channels}, not {tuple(data)}.")
        channels = tuple(
            replace(c, data=None, events=None) if data is None else _with_counts(c, data[c.name])
            for c in self._spec.channels
        )
        return self._with_same_yields(channels=channels, observables={}, data_label="observed")

    @checked
    def with_pois(self, names: Names, *, drop_constraints: bool = False) -> Self:
        """Return a copy with other parameters of interest, which are freed if they were frozen.

        Args:
            names: Names or patterns of the parameters. Significances and limits test the first.
            drop_constraints: Whether to remove the constraints of these parameters.

        Returns:
            The changed copy of the model.

        Raises:
            InputError: If no parameter is named, if a pattern matches none, or if a parameter
                stands for MC statistics.

        Examples:
            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_signal("s", [0, 30]).add_data([600, 150])
            >>> builder = builder.add_background("b", [500, 100]).add_factor("norm", processes="b")
            >>> result = stc.fit(builder.build().with_pois("norm"))
            >>> result.poi, [round(end, 2) for end in result.mu_interval]
            ('norm', [1.15, 1.25])
        """
        parameters = dict(self._spec.parameters)
        patterns = [names] if isinstance(names, str) else names
        pois = tuple(dict.fromkeys(n for p in patterns for n in select(p, parameters, "parameter")))
        if not pois:
            raise InputError("Name at least one parameter of interest.")
        for name in pois:
            if parameters[name].kind == MC_STATS:
                raise InputError(f"{name!r} stands for MC statistics and cannot be of interest.")
            if parameters[name].kind == DISCRETE:
                raise InputError(f"{name!r} chooses among shapes, and cannot be of interest.")
            constraint = None if drop_constraints else parameters[name].constraint
            parameters[name] = replace(parameters[name], constraint=constraint, fixed=False)
        mask = self._spec.mask
        mask = mask and replace(mask, frozen=tuple(n for n in mask.frozen if n not in pois))
        if pois == self._spec.pois and mask is None:
            return self._with_parameters(parameters)
        return type(self)(replace(self._spec, parameters=parameters, pois=pois, mask=mask))

    @checked
    def with_signal_strengths(self, strengths: Mapping[str, Names] | None = None) -> Self:
        """Return a copy with several signal strengths in place of the single one.

        Args:
            strengths: For the name of each new signal strength, the names or patterns of the signal
                processes that it multiplies. Signals that are left out keep the old strength. By
                default each signal process gets its own, ``<poi>_<process>``.

        Returns:
            The changed copy of the model, with the new strengths as its first parameters of
            interest.

        Raises:
            InputError: If a new name is taken, if a pattern matches no signal, or if a signal is
                given two strengths or is not multiplied by the old one.

        Examples:
            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_signal("ggH", [30, 0]).add_signal("VBF", [0, 10])
            >>> model = builder.add_background("bkg", [100, 10]).add_data([130, 30]).build()
            >>> result = stc.fit(model.with_signal_strengths())
            >>> {name: round(value, 2) for name, value in result.values.items()}
            {'mu_ggH': 1.0, 'mu_VBF': 2.0}
        """
        spec, old = unmasked(self._spec), self.poi
        signals = dict.fromkeys(s.name for c in spec.channels for s in c.samples if s.is_signal)
        taken = {*spec.parameters, *(formula.name for formula in spec.formulas)}
        owner: dict[str, str] = {}
        for name, patterns in (strengths or {f"{old}_{s}": s for s in signals}).items():
            if name in taken:
                raise InputError(f"There is a parameter {name!r} already. Choose another name.")
            for process in select(patterns, signals, "signal process"):
                if owner.setdefault(process, name) != name:
                    raise InputError(f"Signal {process!r} is in {owner[process]!r} and {name!r}.")

        for sample in (s for channel in spec.channels for s in channel.samples if s.is_signal):
            if sample.name in owner and Linear(old) not in sample.factors:
                raise InputError(f"{old!r} does not scale the signal {sample.name!r}.")
        signal = {(c.name, s.name) for c in spec.channels for s in c.samples if s.is_signal}
        scales = {place: owner[place[1]] for place in signal if place[1] in owner}
        new = [Parameter(name, 1.0, 0.0, math.inf) for name in dict.fromkeys(owner.values())]
        return self._scaled(scales, new)

    @checked
    def with_scales(
        self, scales: Mapping[str, str | float], parameters: Parameter | Iterable[Parameter] = ()
    ) -> Self:
        """Return a copy in which yields are formulas of parameters, such as couplings.

        The scale of a signal takes the place of its signal strength, and that of a background
        multiplies its yield. Other processes stay as they are. The old signal strength is removed
        if nothing depends on it any more.

        Args:
            scales: For each name or pattern of processes, a formula of parameters or a number. A
                pattern such as ``"sr_*/ggH"`` chooses channels too. Of two that match, the later
                counts.
            parameters: The new parameters. They become the first parameters of interest, and
                replace any of the same name.

        Returns:
            The changed copy of the model.

        Raises:
            InputError: If a pattern matches no process, if a formula is malformed or uses an
                unknown name, or if no yield depends on a new parameter.

        Examples:
            The yield of an effective field theory is SM + c * interference + c^2 * quadratic.

            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_background("sm", [400, 100]).add_data([370, 124])
            >>> builder = builder.add_signal("linear", [-25, 2], signed=True)
            >>> model = builder.add_signal("quadratic", [5, 5]).build()
            >>> eft = model.with_scales({"linear": "c", "quadratic": "c^2"}, stc.Parameter("c", 0))
            >>> eft.pois, round(stc.fit(eft).mu_hat, 2)
            (('c',), 2.0)
        """
        channels = unmasked(self._spec).channels
        places = {f"{c.name}/{s.name}": (c.name, s.name) for c in channels for s in c.samples}
        processes = dict.fromkeys(process for _, process in places.values())
        chosen: dict[tuple[str, str], str | float] = {}
        for pattern, scale in scales.items():
            if not (isinstance(scale, str) or math.isfinite(scale)):
                raise InputError(f"The scale of {pattern!r} must be finite, not {scale}.")
            if "/" in pattern and pattern not in processes:
                chosen |= {places[n]: scale for n in select(pattern, places, "channel/process")}
            else:
                names = set(select(pattern, processes, "process"))
                chosen |= {place: scale for place in places.values() if place[1] in names}
        new = [parameters] if isinstance(parameters, Parameter) else list(parameters)
        model = self._scaled(chosen, new)
        whole = unmasked(model._spec)  # noqa: SLF001
        if idle := sorted({p.name for p in new} - used_by(whole, whole.channels)):
            raise InputError(f"No yield depends on {idle[0]!r}. Use it in a scale, or drop it.")
        check_finite(model.unmask().expected())
        return model

    def _scaled(self, scales: Mapping[tuple[str, str], str | float], new: list[Parameter]) -> Self:
        if taken := {p.name for p in new} & {formula.name for formula in self._spec.formulas}:
            raise InputError(f"There is a formula {min(taken)!r} already. Choose another name.")
        added = {p.name: replace(p, kind="poi") for p in new}
        spec = replace(self._spec, parameters={**self._spec.parameters, **added})
        return type(self)(with_physics(spec, Physics(lambda *at: scales.get(at), tuple(added))))

    def _totals(self, channel: Channel) -> dict[str, float]:
        """Return the yield of each template, and that of each function at the start values."""
        totals = {sample.name: sample.template.total for sample in channel.samples}
        if channel.domain is not None:
            start = column(self._likelihood.start[: self._likelihood.outer])
            norms = self._expectation.inputs(start)[1][:, 0]
            for item, norm in zip(self._expectation.layout.columns, norms, strict=True):
                if item.channel.name == channel.name and item.sample.function:
                    totals[item.sample.name] *= norm
        return totals

    def _tables(self) -> list[Table]:
        spec = self._spec
        title = (
            f"Model: {len(spec.channels)} channel(s), {self._expectation.bins} bin(s), "
            f"{len(spec.free_names)} free parameter(s); signal strength {', '.join(self.pois)}"
        )
        data = f"data: {spec.data_label}" if self.has_data else "no data: results are expected ones"
        tables = [
            Table(f"{title}; {data}"),
            *(_channel_table(c, self._totals(c)) for c in spec.channels[:12]),
        ]
        if self.masked:
            tables.insert(1, Table(f"Masked channels: {listed(self.masked)}"))
        if len(spec.channels) > 12:
            tables.append(Table(f"... and {len(spec.channels) - 12} more channels"))
        return [*tables, self._parameter_table()]


def _with_counts(channel: Channel, histogram: Any) -> Channel:
    """Return the channel with this histogram as its data, after matching and checking it."""
    templates, where = [s.template for s in channel.samples], f"Channel {channel.name!r}, data"
    if channel.domain is not None and channel.domain.is_unbinned:
        events = events_from(histogram, None, channel.domain, where)
        return replace(channel, data=events.weights.sum(axis=0), events=events)
    changed = replace(channel, data=counts_for(templates, histogram, where))
    check_data(changed, accepts_floors=len(unexpected_bins(channel)) > 0)
    return changed


def _channel_table(channel: Channel, yields: Mapping[str, float]) -> Table:
    rows = []
    for sample in channel.samples:
        names = list(dict.fromkeys(m.parameter for m in (*sample.factors, *sample.shapes)))
        names += (
            dict.fromkeys(a for a in sample.function.walk() if isinstance(a, str))
            if sample.function
            else ()
        )
        role = "signal" if sample.is_signal else "background"
        rows.append((sample.name, role, f"{yields[sample.name]:.6g}", listed(names)))
    if channel.data is not None:
        rows.append(("data", "", f"{channel.data.sum():.10g}", ""))
    bins = "unbinned" if channel.is_unbinned else f"{channel.size} bin(s)"
    title = f"Channel {channel.name}: {bins}"
    title += ", with MC statistics" * bool(channel.mc_terms)
    return Table(title, rows, ("process", "role", "yield", "parameters"))
