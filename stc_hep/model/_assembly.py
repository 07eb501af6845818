"""Turn what the builder has collected into a checked model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from stc_hep.common import InputError, nearest, select, warn
from stc_hep.expressions import parse_expression
from stc_hep.model.spec import (
    MC_STATS,
    Channel,
    Convention,
    Factor,
    Formula,
    Gaussian,
    Linear,
    McStats,
    Parameter,
    Sample,
    Shape,
    Spec,
)
from stc_hep.model.templates import Template, align, as_template, check_binning, check_early

from ._base import spec_of
from ._checks import check_data, check_sample
from ._mc_stats import with_known_mc_terms
from ._model import Model

_SIDES = ("down", "up")


@dataclass
class Draft:
    """The parts of a model under construction.

    Attributes:
        samples: The processes of each channel, still without their modifiers.
        modifiers: The factors and shapes that act on each (channel, process).
        notes: Warnings to issue once the model has been built.
        is_card: Whether the model comes from a datacard. Events in a bin to which no process
            contributes then give a warning and not an error, because Combine runs such cards.
    """

    poi: str
    convention: Convention
    samples: dict[str, dict[str, Sample]] = field(default_factory=dict)
    modifiers: dict[tuple[str, str], list[Factor | Shape]] = field(default_factory=dict)
    data: dict[str, Template] = field(default_factory=dict)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    formulas: dict[str, Formula] = field(default_factory=dict)
    groups: dict[str, list[str]] = field(default_factory=dict)
    mc_stats: dict[str, McStats] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    is_card: bool = False
    variations: dict[Shape, tuple[Template, Template]] = field(default_factory=dict)
    """The (down, up) histograms of each shape, kept so that `align` can put their bins in order."""

    def copy(self) -> "Draft":
        """Return a draft that can take more parameters and modifiers without changing this one."""
        return replace(
            self,
            samples={name: dict(samples) for name, samples in self.samples.items()},
            data=dict(self.data),
            modifiers={key: list(items) for key, items in self.modifiers.items()},
            parameters=dict(self.parameters),
            mc_stats=dict(self.mc_stats),
        )

    def add_sample(self, channel: str, name: str, histogram: Any, *, is_signal: bool) -> None:
        """Add a process to a channel."""
        if not all(isinstance(text, str) and text for text in (channel, name)):
            raise InputError(
                "A process needs its name, then its histogram, and names must be non-empty "
                f"strings; got process {name!r:.40} in channel {channel!r:.40}."
            )
        where = f"Channel {channel!r}, process {name!r}"
        template = as_template(histogram, where)
        siblings = self.samples.setdefault(channel, {})
        if name in siblings:
            raise InputError(f"{where} is added twice. Add the histograms up, or rename one.")
        if siblings:
            first = _reference(siblings)
            check_early(template, first.template, where, f"process {first.name!r}")
        siblings[name] = Sample(name, template, is_signal)
        self.modifiers[channel, name] = []

    def align(self, channel: str) -> bool:
        """Put a channel's histograms on the same bins, and return whether any were reordered."""
        samples = self.samples[channel]
        given = {f"process {name!r}": sample.template for name, sample in samples.items()}
        if channel in self.data:
            given["data"] = self.data[channel]
        shapes = {}
        for name in samples:
            for place, shape in enumerate(self.modifiers[channel, name]):
                if isinstance(shape, Shape) and shape in self.variations:
                    keys = [f"process {name!r}, variation {shape.parameter!r} {x}" for x in _SIDES]
                    given |= zip(keys, self.variations[shape], strict=True)
                    shapes[name, place] = shape, keys
        if not any(template.axes for template in given.values()):
            return False
        aligned = align(given, f"Channel {channel!r}, ")
        found = aligned.templates
        for name, sample in samples.items():
            samples[name] = replace(sample, template=found[f"process {name!r}"])
        if channel in self.data:
            self.data[channel] = found["data"]
        for (name, place), (shape, keys) in shapes.items():
            down, up = (found[key].values for key in keys)
            self.modifiers[channel, name][place] = replace(shape, down=down, up=up)
        return aligned.is_reordered

    def sample(self, channel: str, process: str) -> Sample:
        """Return a process that was added before, or raise an error that suggests similar names."""
        if channel not in self.samples:
            raise InputError(f"There is no channel {channel!r}. {nearest(channel, self.samples)}")
        if process not in self.samples[channel]:
            raise InputError(
                f"Channel {channel!r} has no process {process!r}; add it first. "
                + nearest(process, self.samples[channel])
            )
        return self.samples[channel][process]

    def attach(self, channel: str, process: str, modifier: Factor | Shape) -> None:
        """Attach a factor or a shape to a process."""
        if (channel, process) not in self.modifiers:
            self.sample(channel, process)
        self.modifiers[channel, process].append(modifier)

    def declare_formula(self, name: str, expression: str, arguments: Sequence[str]) -> None:
        """Add a formula of parameters or of other formulas."""
        if name in self.formulas:
            raise InputError(f"Formula {name!r} is defined twice.")
        names = (arguments,) if isinstance(arguments, str) else tuple(arguments)
        self.formulas[name] = Formula(name, parse_expression(expression, names), names)

    def declare(self, parameter: Parameter) -> None:
        """Add a parameter, or share the one that already has its name.

        A shared parameter gets the tighter of the two bounds, and is frozen if either is. It is an
        error if the constraints or the start values differ.
        """
        known = self.parameters.setdefault(parameter.name, parameter)
        if known is parameter or known == parameter:
            return
        first, second = known.constraint, parameter.constraint
        low, high = max(known.low, parameter.low), min(known.high, parameter.high)
        if isinstance(first, Gaussian) and isinstance(second, Gaussian):
            window = max(first.window[0], second.window[0]), min(first.window[1], second.window[1])
            first, second = replace(first, window=window), replace(second, window=window)
        if first != second or known.start != parameter.start:
            raise InputError(
                f"Parameter {known.name!r} is declared as {known.kind} (start {known.start:g}) "
                f"and as {parameter.kind} (start {parameter.start:g}), with constraints that "
                "cannot be shared. Rename one of them."
            )
        known = replace(known, low=low, high=high, fixed=known.fixed or parameter.fixed)
        self.parameters[known.name] = replace(known, constraint=first)


def _reference(samples: dict[str, Sample]) -> Sample:
    """Return the sample that defines a channel's binning: the first with edges, else the first."""
    first = next(iter(samples.values()))
    return next((s for s in samples.values() if s.template.edges is not None), first)


def assemble(draft: Draft) -> Model:
    """Check a draft and turn it into a model."""
    if not any(s.is_signal for samples in draft.samples.values() for s in samples.values()):
        raise InputError("The model has no signal. Add one with add_signal.")
    for name in draft.data:
        if name not in draft.samples:
            raise InputError(
                f"There are data for channel {name!r}, but no processes. "
                + nearest(name, draft.samples)
            )
    given = draft.parameters.pop(draft.poi, None)
    if given is not None and given.kind != "poi":
        raise InputError(f"{draft.poi!r} is the signal strength. Give the {given.kind} a new name.")
    poi = given or Parameter(draft.poi, 1.0, 0.0, math.inf, kind="poi")
    spec = Spec(
        channels=tuple(_channel(name, draft) for name in draft.samples),
        parameters={poi.name: poi, **draft.parameters},
        pois=(poi.name,),
        formulas=_ordered_formulas(draft),
        convention=draft.convention,
    )
    spec = with_known_mc_terms(spec)
    groups = {
        name: tuple(select(members, spec.parameters, f"parameter for group {name!r}"))
        for name, members in draft.groups.items()
    }
    automatic = tuple(name for name, p in spec.parameters.items() if p.kind == MC_STATS)
    if automatic:
        groups[MC_STATS] = tuple(dict.fromkeys((*groups.get(MC_STATS, ()), *automatic)))
    for channel in spec.channels:
        check_data(channel, accepts_floors=draft.is_card)
    model = Model(replace(spec, groups=groups))
    _check_start(model)
    for note in draft.notes:
        warn(note)
    return model


def _check_start(model: Model) -> None:
    """Raise an error if all signals are empty, or a yield is not finite at the start values."""
    channels = spec_of(model).channels
    signals = [(c, s) for c in channels for s in c.samples if s.is_signal]
    if not any(sample.template.values.any() for _, sample in signals):
        channel, sample = signals[0]
        raise InputError(
            f"Channel {channel.name!r}, process {sample.name!r}: every bin is empty, and the model "
            "has no other signal. Check the selection and the histogram's name."
        )
    for name, values in model.expected().items():
        if not np.isfinite(values).all():
            raise InputError(
                f"Channel {name!r}, bin {np.isfinite(values).argmin()}: the expected yield is not "
                "finite at the start values. Check the formulas and their arguments' start values."
            )


def _channel(name: str, draft: Draft) -> Channel:
    """Build and check one channel, with the signal strength as a factor on each signal."""
    samples = []
    for sample in draft.samples[name].values():
        modifiers = draft.modifiers[name, sample.name]
        strength = (Linear(draft.poi),) if sample.is_signal else ()
        factors = strength + tuple(m for m in modifiers if not isinstance(m, Shape))
        shapes = tuple(m for m in modifiers if isinstance(m, Shape))
        samples.append(replace(sample, factors=factors, shapes=shapes))
        check_sample(name, samples[-1], draft.convention, draft.mc_stats.get(name))
    reference = _reference(draft.samples[name])
    data = draft.data.get(name)
    if data is not None:
        where = f"Channel {name!r}, data"
        if not data.axes:  # Otherwise they are aligned already.
            check_binning(data, reference.template, where, f"process {reference.name!r}")
    elif draft.data:
        raise InputError(f"Channel {name!r} has no data, but others do. Give all or none.")
    return Channel(
        name,
        tuple(samples),
        None if data is None else data.values,
        reference.template.edges,
        reference.template.label,
        draft.mc_stats.get(name),
    )


def _ordered_formulas(draft: Draft) -> tuple[Formula, ...]:
    """Check the formulas, and return them ordered so that each follows those that it uses."""
    known = {draft.poi, *draft.parameters, *draft.formulas}
    for name, formula in draft.formulas.items():
        if name == draft.poi or name in draft.parameters:
            raise InputError(f"{name!r} names both a parameter and a formula. Rename one.")
        for argument in formula.arguments:
            if argument not in known:
                raise InputError(
                    f"Formula {name!r} uses {argument!r}, which is not defined. "
                    + nearest(argument, known)
                )
    graph = {name: formula.arguments for name, formula in draft.formulas.items()}
    try:
        order = list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        loop = " -> ".join(error.args[1])
        raise InputError(f"Formulas refer to each other in a circle: {loop}.") from None
    return tuple(draft.formulas[name] for name in order if name in draft.formulas)
