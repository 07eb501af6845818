"""What HistFactory's XML can say and pyhf's JSON cannot, and how it enters a model."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stc_hep.common import InputError, nearest, warn
from stc_hep.expressions import Expression, Formula
from stc_hep.model import Draft, Model, spec_of
from stc_hep.model.spec import Gaussian, Parameter, Physics, Poisson, Usage
from stc_hep.model.templates import Template

from ._document import Node
from ._parameters import parameter_set, strength
from ._xml import Element


@dataclass
class Extras:
    """The parts of an XML model that its workspace leaves out. A JSON workspace has none.

    Attributes:
        templates: The histogram of each (channel, sample), with its axis and its variances.
        constraints: ``"Gaussian"`` or ``"Poisson"``, by the name of a per-bin modifier.
        thresholds: The relative error below which a bin of a staterror is fixed, by its name.
        functions: The formula and the arguments of each function, by its name.
        variables: The settings of the parameters that only functions use.
        settings: Each <ParamSetting>, with a parameter, its new value, and whether to fix it.
        unconstrained: Each <ConstraintTerm>, with a parameter whose constraint it removes.
        pois: All parameters of interest.
        lumi: The name of the luminosity's parameter.
    """

    templates: dict[tuple[str, str], Template] = field(default_factory=dict)
    constraints: dict[str, str] = field(default_factory=dict)
    thresholds: dict[str, float] = field(default_factory=dict)
    functions: dict[str, tuple[Expression, tuple[str, ...]]] = field(default_factory=dict)
    variables: dict[str, dict[str, Any]] = field(default_factory=dict)
    settings: list[tuple[Element, str, float | None, bool]] = field(default_factory=list)
    unconstrained: list[tuple[Element, str]] = field(default_factory=list)
    pois: list[str] = field(default_factory=list)
    lumi: str = "lumi"

    def enter(self, draft: Draft, where: str) -> None:
        """Change a draft that holds the whole workspace."""
        for (channel, name), template in self.templates.items():
            sample = draft.samples[channel][name]
            errors = sample.template.variances
            # Without a StatError, the errors of a histogram have no meaning in HistFactory.
            draft.samples[channel][name] = replace(
                sample, template=replace(template, variances=errors)
            )
        for name, (expression, arguments) in self.functions.items():
            draft.parameters.pop(name, None)
            draft.formulas[name], draft.physics = Formula(name, expression, arguments), Physics()
        for name, settings in self.variables.items():
            node = Node(settings, f"{where}, parameter {name!r}")
            (own,) = parameter_set(name, "normfactor", np.ones(1), node)
            draft.parameters[name] = strength(name, node) if name == draft.poi else own
        members: dict[str, list[str]] = {}
        for name, parameter in draft.parameters.items():
            family = name.rpartition("[")[0] or name
            members.setdefault(family, []).append(name)
            if family in self.constraints and parameter.constraint is not None:
                draft.parameters[name] = self._constrained(parameter, family)
        for element, name in self.unconstrained:
            if name not in draft.parameters:
                element.refuse(f"there is no systematic {name!r}. {nearest(name, members)}")
            draft.parameters[name] = replace(draft.parameters[name], constraint=None)
        for element, given, value, is_fixed in self.settings:
            names = [given] if given in draft.parameters else members.get(given, [])
            if not names and given != self.lumi:
                warn(f"{element.where}: there is no parameter {given!r}. {nearest(given, members)}")
            for name in names:
                draft.parameters[name] = _set(draft.parameters[name], element, value, is_fixed)

    def _constrained(self, parameter: Parameter, family: str) -> Parameter:
        """Return a bin's parameter with the kind of constraint and the threshold of its family."""
        old = parameter.constraint
        assert isinstance(old, Gaussian | Poisson)
        width = old.sigma if isinstance(old, Gaussian) else old.scale**-0.5
        is_poisson = self.constraints[family] == "Poisson"
        return replace(
            parameter,
            constraint=Poisson(width**-2, width**-2) if is_poisson else Gaussian(1.0, width),
            fixed=parameter.fixed or width < self.thresholds.get(family, 0.0),
        )

    def finish(self, model: Model) -> Model:
        """Add the further parameters of interest, and mark the signals that functions scale."""
        if self.functions:
            spec = spec_of(model)
            behind = Usage(spec).behind
            channels = tuple(
                replace(
                    channel,
                    samples=tuple(
                        replace(s, is_signal=model.poi in behind(f.parameter for f in s.factors))
                        for s in channel.samples
                    ),
                )
                for channel in spec.channels
            )
            if not any(sample.is_signal for channel in channels for sample in channel.samples):
                raise InputError(f"no sample depends on the parameter of interest {model.poi!r}.")
            model = Model(replace(spec, channels=channels))
        return model.with_pois(self.pois) if self.pois[1:] else model


def _set(parameter: Parameter, element: Element, value: float | None, is_fixed: bool) -> Parameter:
    """Return a parameter after a <ParamSetting>. The parameter of interest stays free."""
    if is_fixed and parameter.kind == "poi":
        warn(f"{element.where}: the parameter of interest is fixed there, but free here.")
        is_fixed = False
    start = parameter.start if value is None else value
    try:
        return replace(parameter, start=start, fixed=parameter.fixed or is_fixed)
    except InputError as error:
        element.refuse(str(error))
