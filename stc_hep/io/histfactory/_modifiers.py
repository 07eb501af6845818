"""Translating the samples of `_plain.py` into pyhf's modifiers and parameter settings.

What acts on all bins of a sample is written as follows:

    lognormal factor                               normsys
    shape                                          histosys
    free factor                                    normfactor
    factor with a Poisson constraint               normfactor and a control channel
    factor with a Gaussian constraint, named lumi  lumi
    any other factor with a Gaussian constraint    symmetric histosys

Parameters that act on single bins arrive in the families of `_per_bin.py`, and each family becomes
one staterror, shapesys or shapefactor.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.model.spec import Gaussian, Linear, LogNormal, Parameter, Poisson

from ._parameters import KINDS
from ._per_bin import Family, above_zero, reference
from ._plain import Differences, Plain, note

Json = dict[str, Any]

_FAR = 1e4
"""JSON has no infinity, so an open bound is written as this times max(abs(start), 1)."""


@dataclass
class Translation:
    """Collects the modifiers of each sample, and the settings of the parameters that they use."""

    parameters: Mapping[str, Parameter]
    differences: Differences
    modifiers: dict[tuple[str, str], list[Json]] = field(default_factory=dict)
    settings: dict[str, Json] = field(default_factory=dict)
    controls: dict[str, Poisson] = field(default_factory=dict)
    """The Poisson constraints that become control channels, by the name of their parameter."""

    def add_sample(self, sample: Plain) -> None:
        """Write the modifiers that act on all bins, after moving constants into the template."""
        lognormals: dict[str, Array] = {}
        linears = []
        for factor in sample.factors:
            parameter = self.parameters[factor.parameter]
            if factor.bin is not None:
                if isinstance(factor, Linear):
                    sample.scale(reference(parameter, factor), factor.bin)
            elif isinstance(factor, LogNormal):
                kappas = np.array([factor.down, factor.up])
                lognormals[parameter.name] = lognormals.get(parameter.name, 1.0) * kappas
            elif not self._add_multiplier(sample, parameter, factor):
                linears.append((parameter, factor))
        pulls = {p.name: self._as_shape(sample, p, factor) for p, factor in linears}
        for name, (down, up) in lognormals.items():
            data: Json = {"lo": float(down), "hi": float(up)}
            self._put(sample, "normsys", _unit(self.parameters[name]), data)
        for name, changes in sample.shapes.items():
            down, up = ((sample.nominal + change).tolist() for change in changes)
            parameter = _unit(pulls.get(name, self.parameters[name]))
            self._put(sample, "histosys", parameter, {"lo_data": down, "hi_data": up})

    def add_family(self, family: Family) -> None:
        """Write a modifier that has a parameter for each bin.

        Bins for which the model has no parameter get an uncertainty of 0, which fixes them.
        """
        name = family.name
        while name in self.settings or name in self.parameters:
            name += "_"
        spare = Parameter(name, 1.0, *KINDS[family.kind].bounds)
        members = [family.members.get(j, spare) for j in range(len(family.samples[0].nominal))]
        self.settings[name] = _settings(name, family.kind, members)
        if family.kind == "shapefactor":
            errors = [None] * len(family.samples)
        else:
            errors = _errors(family.samples, np.array([_width(member) for member in members]))
        for sample, data in zip(family.samples, errors, strict=True):
            self._of(sample).append({"name": name, "type": family.kind, "data": data})

    def _add_multiplier(self, sample: Plain, parameter: Parameter, factor: Linear) -> bool:
        """Write a factor as a normfactor or lumi if possible, and return whether it was.

        The factor must be proportional to its parameter.
        """
        constraint = parameter.constraint
        is_lumi = isinstance(constraint, Gaussian) and parameter.name == "lumi"
        if factor.offset or not (is_lumi or constraint is None or isinstance(constraint, Poisson)):
            return False
        if any(modifier["name"] == parameter.name for modifier in self._of(sample)):
            _refuse(parameter, f"it multiplies process {sample.name!r} twice")
        if isinstance(constraint, Poisson):
            self.controls[parameter.name] = constraint
            parameter = above_zero(parameter)
        sample.scale(factor.slope)
        self._put(sample, "lumi" if is_lumi else "normfactor", parameter, None)
        return True

    def _as_shape(self, sample: Plain, parameter: Parameter, factor: Linear) -> Parameter:
        """Turn a factor with a Gaussian constraint into a symmetric shape of the sample.

        Return its parameter, rescaled to the unit width that a histosys needs.
        """
        constraint = parameter.constraint
        if not isinstance(constraint, Gaussian):
            _refuse(parameter, "it has no modifier for this factor and constraint")
        centre = 0.0 if factor.offset else constraint.observed
        nominal = factor.offset + factor.slope * centre
        if parameter.name in sample.shapes or not nominal:
            _refuse(parameter, f"it acts on process {sample.name!r} twice, or vanishes")
        if sample.shapes:
            what = "normal factors add to the other shapes of a process instead of multiplying"
            note(self.differences, what, parameter.name)
        sample.scale(nominal)
        change = sample.nominal * (factor.slope * constraint.sigma / nominal)
        start, low, high, observed = (
            (x - centre) / constraint.sigma
            for x in (parameter.start, parameter.low, parameter.high, constraint.observed)
        )
        sample.shapes[parameter.name] = -change, change
        return replace(parameter, start=start, low=low, high=high, constraint=Gaussian(observed))

    def _put(self, sample: Plain, kind: str, parameter: Parameter, data: Json | None) -> None:
        """Add a modifier to a sample, and record the settings of its parameter."""
        settings = _settings(parameter.name, kind, [parameter])
        if self.settings.setdefault(parameter.name, settings) != settings:
            _refuse(parameter, "it would be modifiers of types that cannot share a parameter")
        self._of(sample).append({"name": parameter.name, "type": kind, "data": data})

    def _of(self, sample: Plain) -> list[Json]:
        """Return the list of a sample's modifiers."""
        return self.modifiers.setdefault((sample.channel, sample.name), [])


def _refuse(parameter: Parameter, reason: str) -> NoReturn:
    raise InputError(
        f"HistFactory cannot express {parameter.name!r} ({parameter.kind}): {reason}. Use another "
        "kind of uncertainty, or write a datacard."
    )


def _unit(parameter: Parameter) -> Parameter:
    """Return the parameter of a normsys or histosys, which must have a Gaussian width of 1."""
    if not (isinstance(parameter.constraint, Gaussian) and parameter.constraint.sigma == 1):
        _refuse(parameter, "shapes and lognormal factors need a unit normal constraint there")
    return parameter


def _width(parameter: Parameter) -> float:
    """Return the relative uncertainty of a factor near 1, or 0 if it is unconstrained."""
    constraint = parameter.constraint
    if isinstance(constraint, Poisson):
        return 1 / math.sqrt(constraint.scale)
    return constraint.sigma if isinstance(constraint, Gaussian) else 0.0


def _errors(samples: Sequence[Plain], widths: Array) -> list[Any]:
    """Share out the uncertainty of each bin among the samples, as absolute errors.

    The shares are proportional to the samples' own MC errors. Added in quadrature and divided by
    the total yield, they give the relative ``widths``.
    """
    shares = np.array([sample.errors for sample in samples])
    shares[:, ~shares.any(axis=0)] = 1.0
    total = np.abs(np.sum([sample.nominal for sample in samples], axis=0))
    return list((shares / np.linalg.norm(shares, axis=0) * widths * total).tolist())


def _settings(name: str, kind: str, members: Sequence[Parameter]) -> Json:
    """Return a modifier's entry in the ``parameters`` list of the measurement."""
    settings: Json = {
        "name": name,
        "inits": [float(member.start) for member in members],
        "bounds": [_finite_bounds(member) for member in members],
    }
    if KINDS[kind].settings:
        settings["auxdata"] = [
            float(m.constraint.observed) if m.constraint else 1.0 for m in members
        ]
    if kind == "lumi":
        settings["sigmas"] = [_width(members[0])]
    if members[0].fixed:
        settings["fixed"] = True
    return settings


def _finite_bounds(parameter: Parameter) -> list[float]:
    far = _FAR * max(abs(parameter.start), 1.0)
    low, high = float(parameter.low), float(parameter.high)
    return [low if math.isfinite(low) else -far, high if math.isfinite(high) else far]
