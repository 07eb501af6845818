"""The pre-fit central value and 68% interval of each constrained nuisance parameter.

Both come from the constraint term alone. The centre is its minimum, and the interval ends where

    NLL_constraint(x) - NLL_constraint(centre) = 0.5,

or at the parameter's bounds. For a Gaussian it is always the global observable +- sigma.
"""

import math
from collections.abc import Callable

import numpy as np

from stc_hep.fitting import rising_root
from stc_hep.model.engine import Dataset, Likelihood
from stc_hep.model.spec import Constraint, Gaussian, Parameter, Poisson, SplitGaussian

Triple = tuple[float, float, float]
"""The lower end, the central value and the upper end of an interval."""

_TYPES = {Gaussian: "Gaussian", Poisson: "Poisson", SplitGaussian: "AsymmetricGaussian"}


def constraint_type(parameter: Parameter) -> str:
    """Return the name that Combine's impacts file gives to the parameter's kind of constraint."""
    if parameter.constraint is None:
        return "Unconstrained"
    return _TYPES.get(type(parameter.constraint), "Unrecognised")


def prior_intervals(likelihood: Likelihood, data: Dataset) -> dict[int, Triple]:
    """Return the pre-fit (low, centre, high) of each constrained parameter, by its position."""
    intervals = {}
    known: dict[tuple[object, ...], Triple] = {}
    for at, row, constraint in likelihood.constrained():
        observed = float(data.observables[row, 0])
        p = likelihood.parameters[at]
        key = (constraint if type(constraint) in _TYPES else at, observed, p.low, p.high)
        if key not in known:
            known[key] = _interval(constraint, observed, p)
        intervals[at] = known[key]
    return intervals


def _interval(constraint: Constraint, observed: float, parameter: Parameter) -> Triple:
    if type(constraint) is Gaussian:
        return observed - constraint.sigma, observed, observed + constraint.sigma

    def on(function: Callable[..., object], value: float) -> float:
        return float(np.asarray(function(np.array([value]), np.array([observed]))).item())

    def reach(function: Callable[[float], float], start: float, direction: float) -> float:
        """Return the point beyond ``start`` where a function turns positive, or else the bound."""
        room = abs((parameter.high if direction > 0 else parameter.low) - start)
        if not room or not function(start) < 0:
            return start
        guess = 0.1 * (abs(start) or 1.0)
        found = rising_root(
            lambda d: function(start + direction * d), function(start), guess, room, 1e-9
        )
        return start + direction * (min(room, 1e30) if found is None else found)

    downhill = -math.copysign(1.0, on(constraint.derivative, parameter.start))
    centre = reach(lambda x: downhill * on(constraint.derivative, x), parameter.start, downhill)
    least = on(constraint.nll, centre)

    def excess(value: float) -> float:
        return math.sqrt(2 * max(on(constraint.nll, value) - least, 0.0)) - 1

    return reach(excess, centre, -1.0), centre, reach(excess, centre, 1.0)
