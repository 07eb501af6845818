"""Profile-likelihood fits of many toys that were drawn around one point."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stc_hep.common import Array
from stc_hep.model.engine import Dataset, Likelihood, ToyKind, column

from ._curvature import Metric, expected_curvature
from ._descent import descend
from ._objective import Minima, Objective
from ._restarts import DISTINCT, Restarts
from ._single import minimise

_PILOT = 128


@dataclass(frozen=True)
class _Plan:
    """Where a typical toy's fit ends, and the inverse curvature there."""

    objective: Objective
    outer: Array
    metric: Metric


class Guide:
    """Start points and metrics for toys drawn at ``truth``, learnt from a ``typical`` dataset."""

    def __init__(
        self, likelihood: Likelihood, truth: Array, typical: Dataset, kind: ToyKind = "frequentist"
    ) -> None:
        self.restarts, self._kind = Restarts(likelihood, truth), kind
        self.likelihood, self.truth, self._typical = likelihood, truth, typical
        self._plans: dict[tuple[float, float], _Plan] = {}

    @cached_property
    def is_rough(self) -> bool:
        """Whether toys get further starts. In case of doubt, a fixed sample of them decides."""
        if not self.restarts.may_help or self.restarts.are_needed:
            return self.restarts.are_needed
        plan = self.plan(self.truth[0], self.truth[0])
        data = self.likelihood.draw(self.truth, _PILOT, np.random.default_rng(0), self._kind)
        start = Minima.at(plan.objective, np.repeat(plan.outer, _PILOT, axis=1), data)
        fits = descend(plan.objective, start, data, plan.metric)
        before = fits.nll.copy()
        self.restarts.improve(plan.objective, fits, data, plan.metric)
        return bool(np.count_nonzero(fits.nll < before - 10 * DISTINCT) > 1)

    def plan(self, low: float, high: float) -> _Plan:
        """For fits with the signal strength in [low, high]."""
        if (low, high) not in self._plans:
            objective = Objective(self.likelihood, {0: (low, high)})
            outer = objective.clip(column(self.truth[: self.likelihood.outer]))
            if outer[0, 0] != self.truth[0]:
                outer = minimise(objective, self.truth, self._typical).outer
            hessian = expected_curvature(objective, outer, self._typical).hessian
            self._plans[low, high] = _Plan(objective, outer, Metric(hessian))
        return self._plans[low, high]


class BatchFits:
    """The fits of one batch of datasets, each made once and only when asked for.

    Attributes:
        failed: The datasets with a fit that no minimiser could converge.
        fallbacks: Those with a fit that went to iminuit.
    """

    def __init__(self, guide: Guide, data: Dataset) -> None:
        self.likelihood, self.data = guide.likelihood, data
        self.failed = np.zeros(data.size, dtype=bool)
        self.fallbacks = np.zeros(data.size, dtype=bool)
        self._guide = guide
        self._fits: dict[tuple[float, float], Minima] = {}

    def fixed(self, mu: float) -> Minima:
        """The fits at the signal strength ``mu``."""
        if (mu, mu) not in self._fits:
            plan, home = self._guide.plan(mu, mu), float(self._guide.truth[0])
            if (home, home) in self._fits:
                shift = plan.outer - self._guide.plan(home, home).outer
                outer = plan.objective.clip(self.fixed(home).outer + shift)
            else:
                outer = np.repeat(plan.outer, self.data.size, axis=1)
            start = Minima.at(plan.objective, outer, self.data)
            self._fits[mu, mu] = self._solve(plan, start, np.arange(self.data.size))
        return self._fits[mu, mu]

    def best(self, low: float = 0.0, high: float = math.inf) -> Minima:
        """The fits with the signal strength free in [low, high].

        They go on from the fits at the true strength. Where that is a bound, and the slope there
        points outwards, they are done already.
        """
        if (low, high) not in self._fits:
            anchor = min(max(float(self._guide.truth[0]), low), high)
            fits = self.fixed(anchor)
            slope = fits.gradient[0]
            done = ((anchor == low) & (slope >= 0)) | ((anchor == high) & (slope <= 0))
            done &= not self._guide.is_rough
            self._fits[low, high] = Minima(*(array.copy() for array in vars(fits).values()))
            self._continue(low, high, fits, np.flatnonzero(~done))
        return self._fits[low, high]

    def rise(self, mu: float, low: float, high: float) -> Array:
        """The NLL at ``mu`` above its minimum over [low, high], which must contain ``mu``."""
        best, fixed = self.best(low, high), self.fixed(mu)
        self._continue(low, high, fixed, np.flatnonzero(fixed.nll < best.nll - 1e-4))
        with np.errstate(invalid="ignore"):
            return np.where(best.outer[0] == mu, 0.0, np.maximum(fixed.nll - best.nll, 0.0))

    def _continue(self, low: float, high: float, source: Minima, members: Array) -> None:
        if len(members):
            solved = self._solve(self._guide.plan(low, high), source.take(members), members)
            self._fits[low, high].put(members, solved)

    def _solve(self, plan: _Plan, start: Minima, members: Array) -> Minima:
        data = self.data if len(members) == self.data.size else self.data.take(members)
        fits = descend(plan.objective, start, data, plan.metric)
        for at in np.flatnonzero(~fits.converged).tolist():
            found = minimise(plan.objective, fits.outer[:, at], data.take([at]))
            fits.outer[:, at], fits.gradient[:, at] = found.outer[:, 0], found.gradient
            fits.nll[at], fits.converged[at] = found.nll, found.converged
            self.fallbacks[members[at]] |= found.used_minuit
            self.failed[members[at]] |= not found.converged
        if self._guide.is_rough:
            self._guide.restarts.improve(plan.objective, fits, data, plan.metric)
        return fits
