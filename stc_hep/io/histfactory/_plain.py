"""A model restated in HistFactory's terms: templates, additive shapes and plain factors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.model.engine import Column, columns_of
from stc_hep.model.spec import (
    MC_STATS,
    Channel,
    Linear,
    LogNormal,
    McTerm,
    Parameter,
    Shape,
    Spec,
    Tabulated,
    unit_gaussian,
)

Differences = dict[str, dict[str, None]]
"""The parameters or processes that each difference from the model concerns."""


@dataclass
class Plain:
    """A sample. ``shapes`` holds the changes at -1 and +1, which add to ``nominal``."""

    channel: str
    name: str
    nominal: Array
    errors: Array
    shapes: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    factors: list[LogNormal | Linear] = field(default_factory=list)

    def scale(self, factor: float, bin: int | None = None) -> None:
        """Multiply all bins, or one, by a constant."""
        factors = np.ones(len(self.nominal))
        factors[slice(None) if bin is None else bin] = factor
        self.nominal, self.errors = self.nominal * factors, self.errors * np.abs(factors)
        self.shapes = {n: (down * factors, up * factors) for n, (down, up) in self.shapes.items()}

    def single_bin(self, bin: int) -> "Plain":
        """One bin, as a sample in a channel of its own."""
        at = slice(bin, bin + 1)
        return Plain(
            f"{self.channel}_bin{bin}",
            self.name,
            self.nominal[at],
            self.errors[at],
            {name: (down[at], up[at]) for name, (down, up) in self.shapes.items()},
            [replace(factor, bin=None) for factor in self.factors if factor.bin in (None, bin)],
        )


def note(differences: Differences, what: str, name: str) -> None:
    """Record that something is not written exactly."""
    differences.setdefault(what, {})[name] = None


def plain_samples(
    spec: Spec, parameters: dict[str, Parameter], differences: Differences
) -> list[Plain]:
    """All samples, with Combine's normalising, flooring and MC statistics made explicit.

    What new parameters this takes are added to ``parameters``.
    """
    samples = [_plain(column, spec, differences) for column in columns_of(spec)]
    for channel in spec.channels:
        here = {sample.name: sample for sample in samples if sample.channel == channel.name}
        for term in channel.mc_terms:
            _add_mc_term(term, channel, here, parameters)
            if term.count is None:
                note(differences, "MC statistics scale a bin rather than shift it", MC_STATS)
    return samples


def _plain(column: Column, spec: Spec, differences: Differences) -> Plain:
    template, nominal = column.sample.template, column.nominal()
    variances = np.abs(template.values) if template.variances is None else template.variances
    plain = Plain(column.channel.name, column.sample.name, nominal, np.sqrt(variances))
    for shape in column.shapes:
        plain.shapes[shape.parameter] = _changes(column, shape, differences)
    for factor in column.factors():
        if isinstance(factor, Tabulated):
            raise InputError(
                f"HistFactory cannot express {factor.parameter!r}, which follows a distribution "
                "of your own. Use a lognormal, normal or control-region uncertainty."
            )
        if factor.parameter not in spec.parameters:
            raise InputError(f"HistFactory cannot express the formula {factor.parameter!r}.")
        if isinstance(factor, LogNormal) and spec.convention == "combine":
            logs = np.log([factor.down, factor.up])
            if abs(logs.sum()) > 1e-5 or abs(logs).max() > 1:
                what = "asymmetric or large normalisations interpolate differently within 1 sigma"
                note(differences, what, factor.parameter)
        plain.factors.append(factor)
    return plain


def _changes(column: Column, shape: Shape, differences: Differences) -> tuple[Array, Array]:
    nominal = column.nominal()
    down, up = (shape.scale * delta for delta in column.deltas(shape))
    if shape.scale != 1 or any(other.scale < 1 for other in column.shapes):
        note(differences, "scaled shapes interpolate differently near the nominal", shape.parameter)
    if shape.log:
        note(differences, "shapeN becomes linear morphing", shape.parameter)
        varied = [nominal * np.exp(delta) for delta in (down, up)]
        down, up = (values * (nominal.sum() / values.sum()) - nominal for values in varied)
    elif np.isfinite(column.floor):
        lowest = column.base + 2 * np.minimum(np.minimum(down, up), 0)
        if (lowest < -1e-6 * nominal.max()).any():
            what = "bins that turn negative within 2 sigma are not floored"
            note(differences, what, shape.parameter)
            floored = (column.base < 0) & (column.base + np.maximum(down, up) <= 0)
            down, up = np.where(floored, 0.0, down), np.where(floored, 0.0, up)
    return down, up


def _add_mc_term(
    term: McTerm, channel: Channel, samples: dict[str, Plain], parameters: dict[str, Parameter]
) -> None:
    name, bin = term.parameter, term.bin
    if term.process is not None and term.count is not None:
        samples[term.process].factors.append(Linear(name, 0.0, 1 / term.count, bin))
    elif term.process is not None:
        _add_mc_error(name, bin, [samples[term.process]], parameters)
    else:
        # The signal's share grows with its strength, so it needs a parameter of its own.
        own = f"{name}_signal"
        while own in parameters:
            own += "_"
        parameters[own] = replace(unit_gaussian(own, MC_STATS), fixed=parameters[name].fixed)
        for label, is_signal in ((name, False), (own, True)):
            group = [samples[s.name] for s in channel.samples if s.is_signal == is_signal]
            _add_mc_error(label, bin, group, parameters)


def _add_mc_error(
    name: str, bin: int, samples: list[Plain], parameters: Mapping[str, Parameter]
) -> None:
    """Let a unit normal parameter move the sum of some samples by its error in one bin."""
    weights = np.array([_start_weight(sample, bin, parameters) for sample in samples])
    errors = weights * [sample.errors[bin] for sample in samples]
    error = float(np.linalg.norm(errors))
    total = float(weights @ [sample.nominal[bin] for sample in samples])
    if error and total > error / 10:
        for sample in samples:
            sample.factors.append(Linear(name, 1.0, error / total, bin))
    elif error:  # There is next to nothing to scale.
        largest = int(np.abs(errors).argmax())
        shift = np.zeros(len(samples[largest].nominal))
        shift[bin] = error / weights[largest]
        samples[largest].shapes[name] = -shift, shift


def _start_weight(sample: Plain, bin: int, parameters: Mapping[str, Parameter]) -> float:
    """The product of a sample's linear factors at the start values."""
    weight = 1.0
    for factor in sample.factors:
        if isinstance(factor, Linear) and factor.bin in (None, bin):
            weight *= factor.offset + factor.slope * parameters[factor.parameter].start
    return weight or 1.0
