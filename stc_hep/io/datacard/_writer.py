"""Writing a model as a datacard and a ROOT file of histograms."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from stc_hep.common import InputError, PathType, atomic_path, check_writable, checked, warn
from stc_hep.io.datacard.syntax import (
    DATA,
    FAKE,
    POI,
    Card,
    ShapeRule,
    format_card,
    located,
    parse_text,
    save_card,
)
from stc_hep.model import Model, spec_of
from stc_hep.model.engine import Column, columns_of
from stc_hep.model.spec import MC_STATS, Channel, Linear, Parameter, Spec
from stc_hep.model.templates import Template

from ._export_parameters import ParameterLines
from ._export_samples import flattened
from ._names import Names, clashing_channels, taken_by_combine
from ._reader import build_model

_LEAST = 1e-6
"""An expected yield below this is the floor of an empty bin, and is written as 0 events."""


@checked
def write_datacard(model: Model, path: PathType) -> None:
    """Write a model as a Combine datacard, with its histograms in ``<name>.shapes.root``.

    A counting model needs no ROOT file. The signal strength becomes ``r``, and a process with
    per-bin factors becomes one process for each bin. Names that Combine cannot take are changed,
    with a warning. Combine needs data, so a model without data gets its expected background as the
    observation, marked by a comment.

    Before any file is replaced, the card is read back and its yields are compared with the model's.

    Args:
        model: The model to write.
        path: The datacard, which is gzipped if its name ends in ``.gz``. The ROOT file is written
            beside it. Existing files are replaced.

    Raises:
        InputError: Combine cannot express a part of the model, which the message names, or a file
            cannot be written.

    Examples:
        >>> from pathlib import Path
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [8]).add_background("top", [20])
        >>> builder = builder.add_lognormal("top_norm", 1.1, processes="top").add_data([23])
        >>> stc.write_datacard(builder.build(), "card.txt")
        >>> print(Path("card.txt").read_text())
        # Datacard written by stc-hep ...
        observation   23
        ...
        bin           main  main
        process       sig   top
        process       0     1
        rate          8     20
        ---...
        top_norm lnN  -     1.1
    """
    spec_of(model).require_templates("a datacard")
    target = check_writable(path)
    stem = re.sub(r"[^\w.+-]", "_", Path(target.name.removesuffix(".gz")).stem, flags=re.ASCII)
    shapes = target.with_name(f"{stem}.shapes.root")
    export = _Export(spec_of(model if model.has_data else _with_background(model)), shapes.name)
    if not model.has_data:
        export.card.stand_ins = dict(export.card.observations or {})
    text = format_card(export.card)
    with ExitStack() as stack:
        if export.histograms:
            shapes = stack.enter_context(atomic_path(shapes))
            _write_histograms(shapes, export.histograms)
        _compare(model, _read_back(text, shapes), export)
        save_card(target, text)
    export.card.notes.issue()
    if not model.has_data:
        warn(
            f"The model has no data, and Combine needs some, so {target} has the expected "
            "background as its observation. What Combine calls observed is then no measurement: "
            "give it --run blind or -t -1."
        )


def _with_background(model: Model) -> Model:
    """Return the model with its expected yields at zero signal strength as its data."""
    expected = model.expected({model.poi: 0.0})
    return model.with_data({c: np.where(n > _LEAST, n, 0.0) for c, n in expected.items()})


class _Export:
    """The card and the histograms that express a model.

    ``histograms`` is keyed by the path in the ROOT file, and ``names`` gives the name that each
    parameter has in the card.
    """

    def __init__(self, spec: Spec, file: str) -> None:
        _check_strength(spec)
        self.card = card = Card("The card")
        self.histograms: dict[str, Template] = {}
        columns: dict[str, list[Column]] = {}
        for item in columns_of(spec):
            columns.setdefault(item.channel.name, []).append(item)
        channels = [flattened(spec, c, columns[c.name], card.notes) for c in spec.channels]
        declared = [name for name, p in spec.parameters.items() if p.kind != MC_STATS]
        declared += [formula.name for formula in spec.formulas]
        given, reserved = {spec.pois[0]: POI}, taken_by_combine(declared)
        self.names = Names("parameter", declared, card.notes, given=given, reserved=reserved)
        self._lines = ParameterLines(card, spec, channels, self.names)
        self._strength = Linear(spec.pois[0])
        self._processes = self._process_names(channels)
        processes = {c.name: [sample.name for sample in c.samples] for c in channels}
        channel_names = Names(
            "channel", processes, card.notes, reserved=clashing_channels(processes)
        )
        for channel in channels:
            self._add_channel(channel_names[channel.name], channel)
        if self.histograms:
            rule = ShapeRule(file, "$CHANNEL/$PROCESS", "$CHANNEL/$PROCESS_$SYSTEMATIC")
            card.shapes = {("*", "*"): rule} | card.shapes
        else:
            card.shapes = {}
        self._finish(spec)

    def _process_names(self, channels: list[Channel]) -> dict[bool, Names]:
        """Return the card's names for signals (under True) and backgrounds (under False).

        A card cannot use one name for both a signal and a background.
        """
        found: dict[bool, dict[str, None]] = {True: {}, False: {}}
        for sample in (sample for channel in channels for sample in channel.samples):
            found[self._strength in sample.factors][sample.name] = None
        signals = Names("process", found[True], self.card.notes, reserved=[DATA])
        self.card.signals = {signals[name] for name in found[True]}
        reserved = {DATA, *self.card.signals}
        return {
            True: signals,
            False: Names("process", found[False], self.card.notes, reserved=reserved),
        }

    def _add_channel(self, name: str, channel: Channel) -> None:
        """Add a channel's columns, observation and histograms."""
        card = self.card
        if all(self._strength in sample.factors for sample in channel.samples):
            raise InputError(f"Combine needs a background in channel {channel.name!r}.")
        counts = channel.size == 1 and not (
            channel.mc_stats or any(sample.shapes for sample in channel.samples)
        )
        histograms, rates = {}, card.rates.setdefault(name, {})
        for sample in channel.samples:
            process = self._processes[self._strength in sample.factors][sample.name]
            scale = self._lines.add((name, process), sample)
            histograms[process] = sample.template.scaled(scale)
            rates[process] = histograms[process].total
            for shape in sample.shapes:
                prefix = f"{process}_{self.names[shape.parameter]}"
                histograms[f"{prefix}Down"] = Template(shape.down * scale)
                histograms[f"{prefix}Up"] = Template(shape.up * scale)
        if channel.data is not None:
            histograms[DATA] = Template(channel.data)
            card.observations = card.observations or {}
            card.observations[name] = histograms[DATA].total
        if channel.mc_stats is not None:
            card.mc_stats[name] = channel.mc_stats
        if counts:
            card.shapes[name, "*"] = ShapeRule(FAKE)
        for key, template in () if counts else histograms.items():
            placed = replace(template, edges=channel.edges, label=channel.label)
            self.histograms[f"{name}/{key}"] = placed

    def _finish(self, spec: Spec) -> None:
        """Add the remaining parameters and formulas, and the groups."""
        card = self.card
        if unattached := self._lines.finish():
            # Only a rateParam line can define a formula, so these go on a column of rate 0.
            channel, process = next(iter(card.rates)), self._processes[False].fresh("formulas")
            card.rates[channel][process] = 0.0
            card.rate_params[channel, process] = unattached
        written = card.defined_names()
        groups = Names("group", spec.groups, card.notes)
        for group, members in spec.groups.items():
            named = [self.names[m] for m in members if spec.parameters[m].kind != MC_STATS]
            card.groups[groups[group]] = dict.fromkeys(name for name in named if name in written)


def _check_strength(spec: Spec) -> None:
    """Raise an error unless there is one parameter of interest, a free factor on the signals."""
    poi = spec.pois[0]
    if len(spec.pois) > 1:
        raise InputError(
            f"A datacard has one signal strength, but the model has {', '.join(spec.pois)}. "
            "Write the model with one; Combine adds others through a physics model."
        )
    samples = [sample for channel in spec.channels for sample in channel.samples]
    scaled = any(Linear(poi) in s.factors and s.template.values.any() for s in samples)
    if spec.parameters[poi].constraint is not None or not scaled:
        raise InputError(
            f"In a datacard the signal strength is a free factor on the signals, but {poi!r} is "
            "not. Write the original model, and use Combine's --redefineSignalPOIs."
        )


def _write_histograms(path: Path, templates: dict[str, Template]) -> None:
    import hist
    import uproot

    def histograms() -> Iterator[tuple[str, object]]:
        for name, template in templates.items():
            values, edges = template.values, template.edges
            if edges is None or not np.isfinite(edges).all():
                edges = np.arange(len(values) + 1.0)
            axis = hist.axis.Variable(edges, label=template.label)
            histogram = hist.Hist(axis, storage=hist.storage.Weight())
            variances = np.abs(values) if template.variances is None else template.variances
            histogram[...] = np.column_stack([values, variances])
            yield name, histogram

    with open(path, "w+b") as stream, uproot.recreate(stream) as file:
        file.update(dict(histograms()))


def _read_back(text: str, shapes: Path) -> Model:
    """Return the model of a card's text, with its histograms taken from the file ``shapes``."""
    with located("Combine cannot express this model"), warnings.catch_warnings(action="ignore"):
        card = parse_text(text, "its card")
        if card.shapes:
            card.shapes["*", "*"] = replace(card.shapes["*", "*"], file=str(shapes.resolve()))
        return build_model(card)


def _compare(model: Model, copy: Model, export: _Export) -> None:
    """Raise an error if the ``copy`` read from the card has other yields than the model.

    The yields are compared at the start values and at two points around them. Start values and
    bounds that differ give only a warning.
    """
    names = {n: export.names[n] for n, p in model.parameters.items() if p.kind != MC_STATS}
    names = {old: new for old, new in names.items() if new in copy.parameters}
    for channel, other in zip(spec_of(model).channels, spec_of(copy).channels, strict=True):
        if [(t.bin, t.count) for t in channel.mc_terms] != [
            (t.bin, t.count) for t in other.mc_terms
        ]:
            raise InputError(
                f"Combine would choose other MC-statistics parameters in channel {channel.name!r}, "
                "since the card's start values differ. Change the threshold a little."
            )
        pairs = zip(channel.mc_terms, other.mc_terms, strict=True)
        names |= {term.parameter: twin.parameter for term, twin in pairs}
    rng = np.random.default_rng(0)
    frozen = {export.names[n]: p.start for n, p in model.frozen.items() if n in model.pois}
    for spread in (0.0, 0.3, -0.3):
        point = {n: _moved(model.parameters[n], spread * rng.uniform(0.5, 1)) for n in names}
        with np.errstate(all="ignore"):
            wanted = model.expected(point)
            found = copy.expected(frozen | {names[name]: value for name, value in point.items()})
        for (name, a), b in zip(wanted.items(), found.values(), strict=True):
            same = np.isclose(a, b, rtol=1e-5, atol=1e-6 + 1e-8 * np.nansum(a), equal_nan=True)
            if not same.all():
                j = same.argmin()
                raise InputError(
                    f"Combine cannot express channel {name!r}: where the model expects {a[j]:.6g} "
                    f"events in bin {j}, a card gives {b[j]:.6g}. Negative bins, and per-bin "
                    "factors beside MC statistics, are the usual causes."
                )
    for old, new in names.items():
        if old not in model.pois:
            _note_differences(model.parameters[old], copy.parameters[new], export.card)


def _moved(parameter: Parameter, step: float) -> float:
    """Return a value near a parameter's start value and within its bounds."""
    value = parameter.start + step * (0.2 * abs(parameter.start) or 1.0)
    return min(max(value, parameter.low), parameter.high)


def _note_differences(ours: Parameter, written: Parameter, card: Card) -> None:
    """Note a warning if the card gives a parameter another start value, or wider bounds."""
    where = f"The parameter {ours.name!r}"
    if not math.isclose(ours.start, written.start, abs_tol=1e-12):
        message = (
            f"it starts at {written.start:g} in the card, not at {ours.start:g}, which shifts "
            f"blind results. Give Combine --setParameters {written.name}={ours.start:g}."
        )
        card.notes.add("start", where, message)
    if written.low < ours.low - 1e-9 or written.high > ours.high + 1e-9:
        message = "a card cannot hold its bounds. Give them to Combine with --setParameterRanges."
        card.notes.add("bounds", where, message)
