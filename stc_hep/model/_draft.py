"""The parts of a model, as the builder and the file readers collect them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from stc_hep.common import Array, InputError, nearest
from stc_hep.expressions import parse_expression
from stc_hep.model.shapes import Density
from stc_hep.model.spec import (
    Convention,
    Domain,
    Events,
    Factor,
    Formula,
    Gaussian,
    McStats,
    Parameter,
    Physics,
    Sample,
    Shape,
)
from stc_hep.model.templates import Template, align, as_template, check_early

_SIDES = ("down", "up")


@dataclass
class Draft:
    """The parts of a model under construction.

    Attributes:
        samples: The processes of each channel, still without their modifiers.
        modifiers: The factors and shapes that act on each (channel, process).
        domains: The observables of the channels whose shapes are functions.
        observables: The RooFit variable of the channels whose templates are from a workspace.
        events: The data of the unbinned channels.
        left_out: The `Channel.left_out` of each channel.
        unused_variances: The `Channel.unused_variances` of each channel.
        rates: The yield of each (channel, process) whose shape is a function. None makes it free.
        penalties: The formulas that are added to the NLL.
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
    domains: dict[str, Domain] = field(default_factory=dict)
    observables: dict[str, str] = field(default_factory=dict)
    events: dict[str, Events] = field(default_factory=dict)
    left_out: dict[str, list[str]] = field(default_factory=dict)
    unused_variances: dict[str, dict[str, Array]] = field(default_factory=dict)
    rates: dict[tuple[str, str], Any] = field(default_factory=dict)
    penalties: tuple[str, ...] = ()
    physics: Physics | None = None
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
            formulas=dict(self.formulas),
            domains=dict(self.domains),
        )

    def add_sample(
        self,
        channel: str,
        name: str,
        histogram: Any,
        *,
        is_signal: bool,
        rate: Any = None,
        is_signed: bool = False,
    ) -> None:
        """Add a process to a channel. If its shape is a function, ``rate`` is its yield."""
        if not all(isinstance(text, str) and text for text in (channel, name)):
            raise InputError(
                "A process needs its name, then its histogram, and names must be non-empty "
                f"strings; got process {name!r:.40} in channel {channel!r:.40}."
            )
        where = f"Channel {channel!r}, process {name!r}"
        function = histogram if isinstance(histogram, Density) else None
        if function is None and rate is not None:
            raise InputError(
                f"{where}: a histogram has its own yield. Scale it, or use add_factor."
            )
        if function is not None and is_signed:
            raise InputError(f"{where}: only a histogram can be signed. Give it a negative rate.")
        if function is not None and is_signal and rate is None:
            raise InputError(f"{where}: give its yield at a signal strength of 1, as in rate=40.")
        template = self.template(channel, 1.0 if function else histogram, where)
        siblings = self.samples.setdefault(channel, {})
        if name in siblings:
            raise InputError(f"{where} is added twice. Add the histograms up, or rename one.")
        if function is not None:
            self.rates[channel, name] = rate
        elif siblings and (first := reference_sample(siblings)).function is None:
            check_early(template, first.template, where, f"process {first.name!r}")
        siblings[name] = Sample(name, template, is_signal, function=function, is_signed=is_signed)
        self.modifiers[channel, name] = []

    def template(self, channel: str, histogram: Any, where: str) -> Template:
        """Convert a histogram. It may have several axes if the channel has functions."""
        samples = self.samples.get(channel, {}).values()
        has_functions = channel in self.domains or any(sample.function for sample in samples)
        return as_template(histogram, where, unroll=has_functions)

    def set_events(self, channel: str, events: Events) -> None:
        """Give an unbinned channel its data."""
        self.events[channel], self.data[channel] = events, Template(events.weights.sum())

    def align(self, channel: str) -> bool:
        """Put a channel's histograms on the same bins, and return whether any were reordered."""
        samples = {n: s for n, s in self.samples[channel].items() if s.function is None}
        given = {f"process {name!r}": sample.template for name, sample in samples.items()}
        if has_counts := channel in self.data and channel not in self.events:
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
            self.samples[channel][name] = replace(sample, template=found[f"process {name!r}"])
        if has_counts:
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


def reference_sample(samples: dict[str, Sample]) -> Sample:
    """Return the sample that defines a channel's binning: the first with edges, else the first."""
    return min(samples.values(), key=lambda s: (s.function is not None, s.template.edges is None))
