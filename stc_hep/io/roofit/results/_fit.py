"""What a RooFitResult holds, and how one of our fits fills it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from stc_hep.common import Array
from stc_hep.inference.results import FitResult
from stc_hep.model import BaseModel, spec_of

ACCURATE, DOUBTFUL = 3, 2
"""Minuit's marks for the quality of a covariance matrix."""

_HELD = 1e-30
"""The variance of a parameter that has no error. With 0, RooFit could not sample the matrix."""


@dataclass(frozen=True)
class Variable:
    """A RooRealVar.

    Attributes:
        error: The symmetric error, or 0 if there is none.
        sides: The distances down and up to the ends of its interval, both positive, if it has one.
        ranges: Its named ranges, such as Combine's ``err68``.
    """

    name: str
    value: float
    error: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    is_constant: bool = False
    sides: tuple[float, float] | None = None
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class RooFitResult:
    """A fit as RooFit stores it. The ``covariance`` is in the order of the ``final`` parameters."""

    final: tuple[Variable, ...]
    initial: tuple[Variable, ...]
    constant: tuple[Variable, ...]
    covariance: Array
    nll: float = 0.0
    edm: float = 0.0
    status: int = 0
    quality: int = ACCURATE

    @property
    def correlation(self) -> Array:
        """The correlation matrix."""
        errors = np.sqrt(np.maximum(np.diag(self.covariance), _HELD))
        return np.asarray(self.covariance / np.outer(errors, errors))


def global_observables(model: BaseModel) -> list[Variable]:
    """Return the global observables under Combine's names, which end in ``_In``."""
    spec = spec_of(model)
    return [
        Variable(f"{name}_In", spec.observables.get(name, p.constraint.observed), is_constant=True)
        for name, p in spec.parameters.items()
        if p.constraint is not None
    ]


def as_roofit(model: BaseModel, fit: FitResult) -> RooFitResult:
    """Return a fit of the model as RooFit would store it.

    A parameter that the fit leaves without an error is uncorrelated with the others. Its error is
    the longer side of its interval if it has one, and otherwise 0. The per-bin parameters that a
    very large fit leaves out of its covariance are among the constant ones, with their errors.
    """
    parameters, inside = spec_of(model).parameters, set(fit.covariance_names)
    final: list[Variable] = []
    constant: list[Variable] = []
    for name, p in parameters.items():
        estimate = fit.parameters.get(name)
        value = float(fit.choices[name][0]) if name in fit.choices else p.start
        variable = Variable(name, estimate.value if estimate else value, 0.0, p.low, p.high)
        if estimate is None:
            constant.append(replace(variable, is_constant=True))
            continue
        variable = replace(variable, error=estimate.error or 0.0)
        if name in fit.intervals:
            low, high = fit.intervals[name]
            sides = estimate.value - low, high - estimate.value
            error = estimate.error or max((side for side in sides if side < math.inf), default=0.0)
            variable = replace(variable, error=error, sides=sides)
            variable = replace(variable, ranges={f"err{100 * fit.cl:.0f}": (low, high)})
        (final if name in inside or estimate.error is None else constant).append(variable)
    places = {variable.name: at for at, variable in enumerate(final)}
    covariance = np.diag([max(variable.error**2, _HELD) for variable in final])
    known = [places[name] for name in fit.covariance_names]
    covariance[np.ix_(known, known)] = fit.covariance
    is_flat = any(p.error is None and not p.at_bound for p in fit.parameters.values())
    return RooFitResult(
        final=tuple(final),
        initial=tuple(
            Variable(v.name, parameters[v.name].start, 0.0, v.low, v.high) for v in final
        ),
        constant=(*constant, *(v for v in global_observables(model) if v.name not in parameters)),
        covariance=covariance,
        nll=fit.nll,
        edm=fit.edm,
        quality=DOUBTFUL if is_flat else ACCURATE,
    )
