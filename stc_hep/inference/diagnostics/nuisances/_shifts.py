"""The fits behind the impacts, with one nuisance parameter or its global observable shifted.

The fits of many parameters are the members of one batch. For a full impact, each member holds its
own parameter at a trial value, and secant steps move that value until the NLL has risen by 0.5.

An inner parameter cannot be held in a batch, so its global observable is moved instead. For a
Gaussian or Poisson constraint that only tilts the NLL along the parameter, as a Lagrange multiplier
does, so the fit ends on the same profile. This scheme is our own. A member that does not settle is
fitted on its own, as are those of small models.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from stc_hep.common import Array, CalculationError
from stc_hep.fitting import (
    DISTINCT,
    BestFit,
    Fisher,
    Metric,
    Minima,
    Minimum,
    Objective,
    Profile,
    descend,
    minimise,
)
from stc_hep.inference.analysis import Triple
from stc_hep.model import BaseModel, likelihood_of
from stc_hep.model.engine import Dataset

Outcome: TypeAlias = tuple[Triple, Triple] | Minimum | str
"""The outcome of the fits for one nuisance parameter.

Normally it is the parameter's (low, best, high), and the fitted parameter of interest at those
three values. Otherwise it is a minimum below the best fit, or the reason for a failure.
"""

_ROUNDS = ((1e-2, 1e-3), (1e-2, 1e-5), (1e-3, 1e-7), *[(1e-3, 1e-8)] * 5)
"""For each round of fits, the width over which kinks are rounded off, and the tolerance in NLL."""

_CLOSE = 2e-3
"""Within this many standard deviations of its crossing, a member is moved there along a line."""


@dataclass(frozen=True, eq=False)
class Task:
    """Some nuisance parameters by position, with what the covariance says about them.

    Attributes:
        errors: Their errors, or None to fit them one by one.
        moves: How the outer parameters follow when each moves up by its error.
        priors: The pre-fit interval of each that has a constraint.
    """

    positions: tuple[int, ...]
    errors: Array | None
    moves: Array
    priors: tuple[Triple | None, ...]


@dataclass(frozen=True)
class Shifts:
    """A model with its dataset and best fit. This is what the workers share."""

    model: BaseModel
    data: Dataset
    best: Minimum

    @cached_property
    def _objective(self) -> Objective:
        return Objective(likelihood_of(self.model), {})

    @cached_property
    def _metric(self) -> Metric | None:
        """The inverse Hessian of the batches. That of the best fit serves only on its own kinks."""
        if self.best.rounding and (
            fisher := Fisher.at(self._objective, self.best.outer, self.data)
        ):
            return fisher.metric(self._objective, 0.0)
        return self.best.metric

    @cached_property
    def _lowest(self) -> dict[float, Minima]:
        """The best fit for each width of rounding, from which the rises and shifts are measured."""
        assert self._metric is not None
        found = {}
        for width in {width for width, _ in _ROUNDS}:
            smooth = self._objective.rounded(width)
            start = Minima.at(smooth, self.best.outer.copy(), self.data)
            found[width] = descend(smooth, start, self.data, self._metric, tolerance=1e-10)
        return found

    def full(self, task: Task) -> list[Outcome]:
        """Return the outcome of fixing each parameter at the ends of its 68% interval."""
        if task.errors is None or self._metric is None:
            return [self._alone(at) for at in task.positions]
        values, pois = self._crossings(task, task.errors, self._metric)
        theta, outcomes = self.best.theta.tolist(), list[Outcome]()
        for at, (low, high), (down, up) in zip(task.positions, values, pois, strict=True):
            found = (low, theta[at], high), (down, theta[0], up)
            outcomes.append(found if low < theta[at] < high else self._alone(at))
        return outcomes

    def _crossings(
        self, task: Task, errors: Array, metric: Metric
    ) -> tuple[list[list[float]], list[list[float]]]:
        """Return both ends of each interval and the parameter of interest there, or NaN."""
        likelihood, best = self._objective.likelihood, self.best
        at, signs = np.repeat(task.positions, 2), np.tile([-1.0, 1.0], len(task.positions))
        is_inner, outer = at >= likelihood.outer, best.outer + task.moves.repeat(2, axis=1) * signs
        # `reach` is how far the held parameter, or the centre of the tilted constraint, is moved.
        widths = np.array([(p[2] - p[0]) / 2 if p else 0.0 for p in task.priors]).repeat(2)
        reach = signs * np.where(is_inner, widths**2 / errors.repeat(2), errors.repeat(2))
        centres = np.array([p[1] if p else 0.0 for p in task.priors]).repeat(2)
        last, ends = np.zeros((2, len(at))), np.full((2, len(at)), np.nan)
        todo = np.arange(len(at))
        for width, tolerance in _ROUNDS:
            smooth, lowest = self._objective.rounded(width), self._lowest[width]
            own, tilted, each = at[todo], is_inner[todo], np.arange(len(todo))
            data = self._tilted(own, np.where(tilted, centres[todo] + reach[todo], np.nan))
            start = Minima.at(smooth, smooth.clip(outer[:, todo]), data)
            fits = descend(smooth, start, data, metric, tolerance=tolerance, held=own)
            theta, nll = fits.outer, fits.nll
            if tilted.any():
                theta = np.vstack([theta, smooth(theta, data).inner])
                nll = smooth.likelihood.nll(theta, self.data.repeat(len(todo)))
            with np.errstate(all="ignore"):
                sigmas = np.sqrt(2 * (nll - lowest.nll))
                slope = (sigmas - last[1, todo]) / (reach[todo] - last[0, todo]) * reach[todo]
                slope = np.where((slope > 0.2 * sigmas) & (slope < 5 * sigmas), slope, sigmas)
                factor = np.clip(1 + (1 - sigmas) / slope, 0.3, 3.0)
            is_done = fits.converged & (np.abs(sigmas - 1) < _CLOSE) & (tolerance < 1e-6)
            moved = theta[own, each] - best.theta[own], theta[0] - lowest.outer[0]
            found = np.array([best.theta[own], np.full(len(own), best.theta[0])]) + moved * factor
            ends[:, todo[is_done]] = found[:, is_done]
            last[:, todo] = reach[todo], sigmas
            outer[:, todo] = best.outer + (fits.outer - best.outer) * factor
            reach[todo] *= factor
            if not len(todo := todo[~is_done & (sigmas > 0)]):
                break
        ends[0, ~((likelihood.low[at] < ends[0]) & (ends[0] < likelihood.high[at]))] = np.nan
        ends[1] = np.clip(ends[1], likelihood.low[0], likelihood.high[0])
        return ends[0].reshape(-1, 2).tolist(), ends[1].reshape(-1, 2).tolist()

    def _tilted(self, positions: Array, centres: Array) -> Dataset:
        """Return copies of the data, each with one constraint at a new centre, if not NaN."""
        data = self.data.take([0] * len(positions))
        rows = {at: (row, term) for at, row, term in self._objective.likelihood.constrained()}
        for member in np.flatnonzero(~np.isnan(centres)).tolist():
            row, term = rows[positions[member]]
            data.observables[row, member] = term.asimov(centres[[member]]).item()
        return data

    def _alone(self, at: int) -> Outcome:
        """Make the fits for one nuisance parameter, without seeking other minima."""
        likelihood, best = self._objective.likelihood, self.best
        # The interval of one shape's own parameter would have no end if the fit could drop it.
        owners = [i for i, table in likelihood.choices.items() if table[:, at : at + 1].any()]
        objective = Objective(likelihood, {index: (best.theta[index],) * 2 for index in owners})
        fit = BestFit(objective, self.data, best.theta, minimum=best, searches=False)
        profile = Profile(fit, at)
        try:
            low, high = (profile.crossing(0.5, direction)[0] for direction in (-1.0, 1.0))
            if math.isinf(high - low):
                return "The data do not determine it."
            poi = [float(profile.at(value).theta[0]) for value in (low, profile.estimate, high)]
        except CalculationError as error:
            return str(error)
        if profile.best.is_below(best, DISTINCT):
            return profile.best
        return (low, profile.estimate, high), (poi[0], poi[1], poi[2])

    def of_observables(self, task: Task) -> list[Outcome]:
        """Return the outcome of moving each parameter's global observable by its uncertainty."""
        assert task.errors is not None
        objective, best, theta = self._objective, self.best, self.best.theta.tolist()
        priors = np.array(task.priors)
        data = self._tilted(np.repeat(task.positions, 2), priors[:, ::2].ravel())
        pulls = (priors[:, ::2] - priors[:, 1:2]) / ((priors[:, 2:] - priors[:, :1]) / 2) ** 2
        moves = task.moves.repeat(2, axis=1) * (pulls * task.errors[:, None]).ravel()
        outer, pois = objective.clip(best.outer + moves), np.full(data.size, np.nan)
        if self._metric is not None and not objective.choices:
            for width, tolerance in _ROUNDS[1], _ROUNDS[-1]:
                start = Minima.at(smooth := objective.rounded(width), outer, data)
                fits = descend(smooth, start, data, self._metric, tolerance=tolerance)
                outer, offset = fits.outer, theta[0] - self._lowest[width].outer[0]
            pois = np.where(fits.converged, objective.clip(outer + offset)[0], np.nan)
        for member in np.flatnonzero(np.isnan(pois)).tolist():
            found = minimise(objective, outer[:, member], data.take([member]))
            pois[member] = found.theta[0] if found.converged else np.nan
        return [
            "A fit with its global observable shifted did not converge."
            if math.isnan(down + up)
            else ((theta[at] - error, theta[at], theta[at] + error), (down, theta[0], up))
            for at, error, (down, up) in zip(
                task.positions, task.errors.tolist(), pois.reshape(-1, 2).tolist(), strict=True
            )
        ]
