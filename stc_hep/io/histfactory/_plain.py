"""Restating a model's samples in HistFactory's terms: templates, additive shapes and factors.

HistFactory gives the yield of a sample in a bin as

    yield = (product of factors) * (nominal + sum of the changes due to shapes).

Combine's rules also normalise the variations, floor the bins and add MC statistics. This module
makes those steps explicit, by a translation of our own, and records each place where the result is
only an approximation. For example, Combine's MC statistics shift a bin by t * error, where t is a
unit Gaussian parameter. Here that becomes the factor

    1 + t * error / yield,

with the error and the yield taken at the start values.

The HistFactory model is described in K. Cranmer et al., "HistFactory: A tool for creating
statistical models for use with RooFit and RooStats", CERN-OPEN-2012-016 (2012).
"""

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
"""Each way in which the workspace differs from the model, with the names that it concerns."""


@dataclass
class Plain:
    """A sample in HistFactory's terms.

    ``errors`` holds the MC uncertainty of each bin. ``shapes`` holds, for each nuisance parameter,
    the changes that are added to ``nominal`` when the parameter is -1 and +1.
    """

    channel: str
    name: str
    nominal: Array
    errors: Array
    shapes: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    factors: list[LogNormal | Linear] = field(default_factory=list)

    def scale(self, factor: float, bin: int | None = None) -> None:
        """Multiply all bins, or one bin, by a constant, along with their errors and shapes."""
        factors = np.ones(len(self.nominal))
        factors[slice(None) if bin is None else bin] = factor
        self.nominal, self.errors = self.nominal * factors, self.errors * np.abs(factors)
        self.shapes = {n: (down * factors, up * factors) for n, (down, up) in self.shapes.items()}

    def single_bin(self, bin: int) -> "Plain":
        """Return one bin of the sample, as a sample in a channel of its own."""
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
    """Record that the workspace differs from the model in the way ``what``, for ``name``."""
    differences.setdefault(what, {})[name] = None


def plain_samples(
    spec: Spec, parameters: dict[str, Parameter], differences: Differences
) -> list[Plain]:
    """Return all samples, with Combine's normalising, flooring and MC statistics made explicit.

    Any new parameters that this needs are added to ``parameters``.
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
    """Restate one sample, and raise an error if HistFactory cannot express one of its factors."""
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
    """Return what a shape adds to each bin when its parameter is -1 and +1."""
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
    """Express one of Combine's MC-statistics parameters as factors on the samples in its bin."""
    name, bin = term.parameter, term.bin
    if term.process is not None and term.count is not None:
        samples[term.process].factors.append(Linear(name, 0.0, 1 / term.count, bin))
    elif term.process is not None:
        _add_mc_error(name, bin, [samples[term.process]], parameters)
    else:
        # The signal's MC error grows with the signal strength, so it needs a parameter of its own.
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
    """Make a unit Gaussian parameter move the samples' total in one bin by its MC error."""
    weights = np.array([_start_weight(sample, bin, parameters) for sample in samples])
    errors = weights * [sample.errors[bin] for sample in samples]
    error = float(np.linalg.norm(errors))
    total = float(weights @ [sample.nominal[bin] for sample in samples])
    if error and total > error / 10:
        for sample in samples:
            sample.factors.append(Linear(name, 1.0, error / total, bin))
    elif error:  # The yield is too small to scale, so a shape shifts the bin instead.
        largest = int(np.abs(errors).argmax())
        shift = np.zeros(len(samples[largest].nominal))
        shift[bin] = error / weights[largest]
        samples[largest].shapes[name] = -shift, shift


def _start_weight(sample: Plain, bin: int, parameters: Mapping[str, Parameter]) -> float:
    """Return the product of a sample's linear factors at their start values, or 1 if it is 0."""
    weight = 1.0
    for factor in sample.factors:
        if isinstance(factor, Linear) and factor.bin in (None, bin):
            weight *= factor.offset + factor.slope * parameters[factor.parameter].start
    return weight or 1.0
