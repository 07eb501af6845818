"""Writing a model's parameters, factors and shapes as the lines of a card.

A factor goes on a nuisance line if Combine has a type for it, such as lnN, gmN or trG. Any other
becomes a rateParam, if need be with a formula. For a lognormal factor that is ``down`` at t = -1
and ``up`` at t = +1, the formula spells out the model's interpolation. That of Combine is

    factor = exp(t / 2 * (ln(up / down) + S(2 t) * ln(up * down))),
    S(x) = (3 x^5 - 10 x^3 + 15 x) / 8 for |x| < 1, and sign(x) otherwise,

as in Combine's source. That of HistFactory (pyhf's ``code4``) is up^t for t >= 1, down^(-t) for t
<= -1, and a polynomial in between.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from stc_hep.common import InputError
from stc_hep.expressions import Expression, to_root
from stc_hep.io.datacard.syntax import POI, Card, Column, Entry, Nuisance, Variable, is_shape
from stc_hep.model.engine import polynomial_coefficients
from stc_hep.model.spec import (
    FLAT_KINDS,
    MC_STATS,
    Channel,
    DoubleFermi,
    Factor,
    Gamma,
    Gaussian,
    Linear,
    LogNormal,
    Parameter,
    Poisson,
    Sample,
    Shape,
    Spec,
    SplitGaussian,
    Tabulated,
)

from ._names import Names
from ._parameters import line_parameter

_KNOWN = (Gaussian, SplitGaussian, Poisson, Gamma, DoubleFermi, type(None))
"""The types of constraint that a card can express."""


class ParameterLines:
    """Writes the nuisance, rateParam, extArg and param lines of a card.

    Call `add` for each column and then `finish`. Each factor is written with the nuisance type that
    Combine has for it or, failing that, as a formula.
    """

    def __init__(self, card: Card, spec: Spec, channels: list[Channel], names: Names) -> None:
        self._card, self._spec, self._names = card, spec, names
        self._lines: dict[tuple[str, str], Nuisance] = {}
        self._helpers: dict[tuple[str, str], Variable] = {}
        self._attached: set[str] = set()
        self._formulas = {
            f.name: self._formula(
                names[f.name], to_root(f.expression.text, f.arguments), f.arguments
            )
            for f in spec.formulas
            if isinstance(f.expression, Expression)
        }
        self._in_formulas = {name for formula in spec.formulas for name in formula.arguments}
        samples = [sample for channel in channels for sample in channel.samples]
        self._morphs = {shape.parameter for sample in samples for shape in sample.shapes}
        self._logs = {f.parameter for s in samples for f in s.factors if isinstance(f, LogNormal)}
        self._parameters: Mapping[str, Parameter] = {
            name: _exportable(parameter, spec, name in self._morphs)
            for name, parameter in spec.parameters.items()
        }

    def add(self, column: Column, sample: Sample) -> float:
        """Write a sample's shapes and factors, and return the number to scale its templates by."""
        for shape in sample.shapes:
            parameter = self._parameters[shape.parameter]
            self._line(parameter, _shape_kind(parameter, shape)).entries[column] = shape.scale
        control = next((f for f in sample.factors if self._is_control(f, sample)), None)
        scale = self._add_control(column, sample, control) if isinstance(control, Linear) else 1.0
        factors = list(sample.factors)
        for done in (control, Linear(self._spec.pois[0])):
            if done in factors:
                factors.remove(done)
        for factor in factors:
            if isinstance(factor, Tabulated):
                raise InputError(
                    f"Combine has no factor with the distribution of {factor.parameter!r}. Use "
                    "add_lognormal, add_normal or add_control_region."
                )
            if not self._add_entry(column, factor):
                self._card.rate_params.setdefault(column, []).append(self._rate_param(factor))
        return scale

    def finish(self) -> list[Variable]:
        """Add the collected lines to the card, and declare the remaining parameters.

        Return the formulas that multiply no column directly, which the caller must still define.
        """
        first: dict[str, Nuisance] = {}
        for (name, _), line in sorted(self._lines.items(), key=lambda i: not is_shape(i[1].kind)):
            first.setdefault(name, line)
            self._card.nuisances.append(line)
        for name, parameter in self._parameters.items():
            if parameter.kind != MC_STATS and name not in self._spec.pois:
                self._declare(parameter, first.get(name))
        return [variable for name, variable in self._formulas.items() if name not in self._attached]

    def _line(self, parameter: Parameter, kind: str, *arguments: float) -> Nuisance:
        """Return the nuisance line of this parameter and type, creating it if necessary."""
        line = Nuisance(self._names[parameter.name], kind, arguments)
        return self._lines.setdefault((parameter.name, kind), line)

    def _is_control(self, factor: Factor, sample: Sample) -> bool:
        """Return whether a factor comes from a control region, and so can be written as gmN."""
        if not isinstance(factor, Linear) or factor.parameter not in self._parameters:
            return False
        is_count = isinstance(self._parameters[factor.parameter].constraint, Poisson)
        return is_count and factor.offset == 0 and factor.slope > 0 and sample.template.total > 0

    def _add_control(self, column: Column, sample: Sample, factor: Linear) -> float:
        """Write a gmN entry, and return the factor that scales the template to the card's rate."""
        parameter = self._parameters[factor.parameter]
        assert parameter.constraint is not None
        count = round(parameter.constraint.observed)
        self._line(parameter, "gmN", count).entries[column] = sample.template.total * factor.slope
        return factor.slope * (count or 1)

    def _add_entry(self, column: Column, factor: LogNormal | Linear) -> bool:
        """Write a factor as an entry of a nuisance line, and return whether that was possible.

        It is not if Combine has no type for the factor, or if the column has an entry already.
        """
        if factor.parameter not in self._parameters:
            return False
        parameter = self._parameters[factor.parameter]
        found = self._entry(parameter, factor)
        if found is None:
            return False
        kind, value, arguments = found
        if value == 1 and kind == "lnN":
            return True
        entries = self._line(parameter, kind, *arguments).entries
        is_free = column not in entries
        entries.setdefault(column, value)
        return is_free

    def _entry(
        self, parameter: Parameter, factor: LogNormal | Linear
    ) -> tuple[str, Entry, tuple[float, ...]] | None:
        """Return the type of line, entry and line arguments for a factor, or None if none fits."""
        constraint = parameter.constraint
        if isinstance(factor, LogNormal):
            kind = "lnN" if _is_unit(parameter) else "lnU" if _is_flat(parameter) else None
            symmetric = math.isclose(factor.down * factor.up, 1, rel_tol=1e-12)
            value = factor.up if symmetric else (factor.down, factor.up)
            return (kind, value, ()) if kind and self._spec.convention == "combine" else None
        if isinstance(constraint, Gamma) and (factor.offset, factor.slope) == (0, 1):
            return "gmM", constraint.width, ()
        if factor.offset != 1 or factor.slope == 0:
            return None
        if isinstance(constraint, DoubleFermi):
            return "dFD" if constraint.shifts else "dFD2", factor.slope, (constraint.steepness,)
        if parameter.name in self._morphs or parameter.name in self._logs:
            return None
        is_bounded = math.isfinite(parameter.high - parameter.low)
        if parameter.kind == "unif" and constraint is None and factor.slope > 0 and is_bounded:
            return "unif", factor.slope, (parameter.low, parameter.high)
        return ("trG", factor.slope, ()) if _is_unit(parameter) else None

    def _rate_param(self, factor: LogNormal | Linear) -> Variable:
        """Return the rateParam for a factor: the parameter itself, or a formula of it."""
        name = factor.parameter
        parameter = self._parameters.get(name)
        is_constant = parameter is not None and parameter.fixed and parameter.constraint is None
        if factor == Linear(name) and name not in self._spec.pois and not is_constant:
            self._attached.add(name)
            return self._formulas[name] if parameter is None else self._variable(parameter)
        self._in_formulas.add(name)
        key = name, _factor_formula(factor, self._spec)
        if key not in self._helpers:
            label = self._names.fresh(f"{self._names[name]}_factor{len(self._helpers)}")
            self._helpers[key] = self._formula(label, key[1], (name,))
        return self._helpers[key]

    def _formula(self, name: str, text: str, arguments: tuple[str, ...]) -> Variable:
        named = tuple(self._names[argument] for argument in arguments)
        return Variable(name, formula=text, arguments=named or (POI,))

    def _variable(self, parameter: Parameter) -> Variable:
        """Return the definition of a parameter as a rateParam or extArg."""
        name, bounds = self._names[parameter.name], (parameter.low, parameter.high)
        if parameter.constraint is not None:
            return Variable(name, parameter.start)
        plain = parameter.fixed or bounds == (-math.inf, math.inf)
        return Variable(name, parameter.start, None if plain else bounds, parameter.fixed)

    def _declare(self, parameter: Parameter, line: Nuisance | None) -> None:
        """Add the param or extArg line that a parameter still needs, and freeze it if fixed.

        ``line`` is its first nuisance line, if it has one.
        """
        name, constraint = self._names[parameter.name], parameter.constraint
        if isinstance(constraint, Gaussian | SplitGaussian):
            self._declare_param(parameter, constraint, line)
        elif line is None and constraint is None and parameter.name not in self._attached:
            self._card.ext_args[name] = self._variable(parameter)
            return
        elif line is None and constraint is not None:
            if parameter.name in self._attached or parameter.name in self._in_formulas:
                raise InputError(
                    f"Combine has no line for the {type(constraint).__name__} constraint of "
                    f"{parameter.name!r} as it acts here. A process takes one control region."
                )
            return
        if parameter.fixed:
            self._card.frozen.add(name)

    def _declare_param(
        self, parameter: Parameter, constraint: Gaussian | SplitGaussian, line: Nuisance | None
    ) -> None:
        """Add a ``param`` line for a Gaussian constraint, unless ``line`` already says it all.

        After another line of the same name, a ``param`` line sets only the start value and range.
        """
        mean = parameter.start if parameter.fixed else constraint.observed
        bounds = parameter.low, parameter.high
        if line is not None:
            own = line_parameter(line)
            if np.allclose((own.start, own.low, own.high), (mean, *bounds), rtol=1e-12, atol=0):
                return
        if isinstance(constraint, Gaussian):
            widths = constraint.sigma, constraint.sigma
        else:
            widths = constraint.below, constraint.above
        name = self._names[parameter.name]
        self._card.nuisances.append(Nuisance(name, "param", (mean, *widths, *bounds)))


def _exportable(parameter: Parameter, spec: Spec, morphs: bool) -> Parameter:
    """Return the parameter as it will be written, or raise an error if a card cannot hold it.

    A parameter that is frozen at a value other than Combine's start value is written as a constant,
    unless it ``morphs`` a template.
    """
    name, constraint = parameter.name, parameter.constraint
    if name in spec.observables:
        raise InputError(
            f"The global observable of {name!r} has moved, as in post-fit pseudo-data, and a card "
            "cannot say so. Write the original model, or model.with_data(model.data)."
        )
    if parameter.kind == MC_STATS:
        if parameter.fixed:
            raise InputError(f"A card cannot freeze {name!r}. Use Combine's --freezeParameters.")
        return parameter
    if parameter.fixed and not morphs and parameter.start != _card_start(parameter):
        return replace(parameter, constraint=None, kind="extArg")
    if type(constraint) not in _KNOWN:
        raise InputError(f"Combine has no constraint like {type(constraint).__name__} ({name!r}).")
    if isinstance(constraint, Poisson) and (
        constraint.scale != 1 or not math.isclose(constraint.observed, round(constraint.observed))
    ):
        raise InputError(
            f"Combine cannot express the Poisson constraint of {name!r} ({parameter.kind}, count "
            f"{constraint.observed:g}): gmN takes a whole count, whose mean is the parameter."
        )
    return parameter


def _card_start(parameter: Parameter) -> float:
    """Return the start value that Combine gives a nuisance parameter, or NaN for a free factor."""
    constraint = parameter.constraint
    if constraint is None:
        return (parameter.low + parameter.high) / 2 if parameter.kind in FLAT_KINDS else math.nan
    if isinstance(constraint, Gamma):
        return 1.0
    return constraint.observed + isinstance(constraint, Poisson)


def _is_unit(parameter: Parameter) -> bool:
    """Return whether a parameter has a Gaussian constraint of mean 0 and width 1."""
    constraint = parameter.constraint
    return isinstance(constraint, Gaussian) and (constraint.observed, constraint.sigma) == (0, 1)


def _is_flat(parameter: Parameter) -> bool:
    """Return whether a parameter is unconstrained within [-1, 1], as for lnU and shapeU."""
    is_free = parameter.constraint is None and parameter.kind in FLAT_KINDS
    return is_free and (parameter.low, parameter.high) == (-1, 1)


def _shape_kind(parameter: Parameter, shape: Shape) -> str:
    """Return the type of line for a shape, or raise an error if Combine has none."""
    if _is_unit(parameter):
        optional = "?" * (parameter.kind == "shape?")
        return "shapeN" if shape.log else f"shape{optional}"
    if _is_flat(parameter) and not shape.log and not (parameter.fixed and parameter.start):
        return "shapeU"
    raise InputError(
        f"Combine cannot express the shape {parameter.name!r}: it takes a unit Gaussian "
        "constraint, or none within [-1, 1]."
    )


def _factor_formula(factor: LogNormal | Linear, spec: Spec) -> str:
    """Return a factor as a ROOT formula, in which ``@0`` stands for its parameter."""

    def text(value: float) -> str:
        return f"({float(value)!r})"

    if isinstance(factor, Linear):
        return f"{text(factor.offset)}+{text(factor.slope)}*@0"
    down, up = factor.down, factor.up
    if spec.convention == "histfactory":
        *lower, inside = map(text, polynomial_coefficients(np.array([down]), np.array([up]))[0])
        for coefficient in reversed(lower):
            inside = f"{coefficient}+@0*({inside})"
        return f"(@0>=1?pow({text(up)},@0):(@0<=-1?pow({text(down)},-@0):{inside}))"
    sign = "(abs(@0)<0.5?@0*(3.75+@0*@0*(12.0*@0*@0-10.0)):(@0>0?1.0:-1.0))"
    return f"exp(0.5*@0*({text(math.log(up / down))}+{sign}*{text(math.log(up * down))}))"
