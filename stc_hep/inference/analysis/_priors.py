"""What each constraint says on its own: the central value and the 68% interval."""

import math
from collections.abc import Callable

import numpy as np

from stc_hep.fitting import rising_root
from stc_hep.model.engine import Dataset, Likelihood
from stc_hep.model.spec import Constraint, Gaussian, Parameter, Poisson, SplitGaussian

Triple = tuple[float, float, float]

_TYPES = {Gaussian: "Gaussian", Poisson: "Poisson", SplitGaussian: "AsymmetricGaussian"}


def constraint_type(parameter: Parameter) -> str:
    """The name that Combine's impacts give a constraint."""
    if parameter.constraint is None:
        return "Unconstrained"
    return _TYPES.get(type(parameter.constraint), "Unrecognised")


def prior_intervals(likelihood: Likelihood, data: Dataset) -> dict[int, Triple]:
    """[low, centre, high] by the position of each constrained parameter."""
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
        """How far from ``start`` a function that is negative there becomes positive."""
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
