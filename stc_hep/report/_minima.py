"""The other minima of a likelihood that are nearly as good as its best fit.

A fit only warns if it first ended in a higher minimum. Here the ends of all its scattered starts
are looked at, and those far from the best fit are fitted again, to see whether they stay there.
"""

from dataclasses import dataclass

import numpy as np

from stc_hep.fitting import minimise
from stc_hep.inference.analysis import Analysis
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import FitResult
from stc_hep.model import Model

_HIGHEST = 2.0
"""A minimum that is further above the best fit than this in NLL, two sigma, does not matter."""

_MOST_TRIES = 5


@dataclass(frozen=True)
class OtherMinimum:
    """A second minimum: its height in NLL, its strength, and the parameter that differs most."""

    delta_nll: float
    mu: float
    parameter: str
    value: float
    best_value: float


@single_threaded
def other_minima(model: Model, best_fit: FitResult) -> list[OtherMinimum]:
    """Return the minima in which some parameter is more than its error away from the best fit."""
    analysis = Analysis(model)
    profile, own = analysis.bounded_profile(), analysis.likelihood
    best, names, choices = profile.best, own.names[: own.outer], list(own.choices)
    estimates = [best_fit.parameters.get(name) for name in names]
    errors = np.array([p.error if p and p.error else np.inf for p in estimates])
    ends = [
        (float(seen.nll[at]), seen.outer[:, at])
        for seen in profile.fit.seen
        for at in np.flatnonzero(seen.nll < best.nll + 2 * _HIGHEST).tolist()
    ]
    tried, known, found = [best.outer[:, 0]], [best.outer[:, 0]], []

    def is_new(point: np.ndarray, others: list[np.ndarray]) -> bool:
        is_same_choice = np.array_equal(point[choices], others[0][choices])
        return is_same_choice and all((abs(point - other) > errors).any() for other in others)

    for _, start in sorted(ends, key=lambda end: end[0]):
        if len(tried) > _MOST_TRIES or not is_new(start, tried):
            continue
        tried.append(start)
        end = minimise(profile.objective, start, analysis.data)
        if end.converged and end.nll < best.nll + _HIGHEST and is_new(end.outer[:, 0], known):
            known.append(point := end.outer[:, 0])
            at = int(np.argmax(abs(point - known[0]) / errors))
            values = float(point[at]), float(known[0][at])
            found.append(OtherMinimum(end.nll - best.nll, float(point[0]), names[at], *values))
    return found
