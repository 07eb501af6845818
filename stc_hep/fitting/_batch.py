"""Profile-likelihood fits of many toys that were drawn at the same true parameter values.

Such toys have similar minima and similar second derivatives. Both are computed once, on the toys'
Asimov dataset, and all fits then run together in `descend`. Each toy is fitted first at the true
signal strength mu_true. Its fit at another strength starts from

    theta_toy(mu_true) + theta_Asimov(mu) - theta_Asimov(mu_true),

where theta(mu) are the parameters that fit best at a fixed mu. A toy whose fit does not converge is
fitted on its own by `minimise`. The scheme is our own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stc_hep.common import Array
from stc_hep.model.engine import Dataset, Likelihood, Profiled, ToyKind, column

from ._choices import choose, minimise, survey
from ._curvature import Fisher, Metric, expected_curvature, is_large
from ._descent import descend
from ._objective import Minima, Objective
from ._restarts import DISTINCT, Restarts
from ._single import minimise_continuous

_PILOT = 128
"""The number of trial toys that decide whether all toys need further start points."""

_FEW_TOYS = 64
"""For a batch of up to this size, further starts cost less than that trial."""

_MANY_TOYS = 512
"""From this size on, a batch gains by computing the yields at its shared start only once."""


@dataclass(frozen=True)
class _Plan:
    """The point where a typical toy's fit ends, and the inverse Hessian there."""

    objective: Objective
    outer: Array
    metric: Metric
    fisher: Fisher | None = None

    @cached_property
    def _shortcut(self) -> Callable[[Dataset], Profiled] | None:
        return self.objective.likelihood.profile_at(self.outer, *self.objective.inner_bounds)

    def starts(self, data: Dataset) -> Minima:
        """Return the fits of toys that all start at this point."""
        outer = np.repeat(self.outer, data.size, axis=1)
        if data.size < _MANY_TOYS or self._shortcut is None:
            return Minima.at(self.objective, outer, data)
        nll, gradient, _ = self._shortcut(data)
        return Minima(outer, nll, gradient, np.zeros(data.size, dtype=bool))


class Guide:
    """The start points and inverse Hessians for fitting toys drawn at the parameters ``truth``.

    They are computed from ``typical``, the Asimov dataset around which the toys scatter.
    """

    def __init__(
        self, likelihood: Likelihood, truth: Array, typical: Dataset, kind: ToyKind = "frequentist"
    ) -> None:
        self.restarts, self._kind = Restarts(likelihood, truth), kind
        self.likelihood, self.truth, self._typical = likelihood, truth, typical
        self._plans: dict[tuple[float, float], _Plan] = {}

    @cached_property
    def is_rough(self) -> bool:
        """Return whether toys may have several minima, and so need further start points.

        If the model leaves that in doubt, a fixed sample of toys decides: further starts are used
        if they lower the NLL of at least two of them.
        """
        if not self.restarts.may_help or self.restarts.are_needed:
            return self.restarts.are_needed
        plan = self.plan(self.truth[0], self.truth[0])
        data = self.likelihood.draw(self.truth, _PILOT, np.random.default_rng(0), self._kind)
        fits = descend(plan.objective, plan.starts(data), data, plan.metric)
        before = fits.nll.copy()
        self.restarts.improve(plan.objective, fits, data, plan.metric, plan.fisher)
        return bool(np.count_nonzero(fits.nll < before - 10 * DISTINCT) > 1)

    def plan(self, low: float, high: float) -> _Plan:
        """Return the start point and inverse Hessian for fits with mu within [low, high]."""
        if (low, high) not in self._plans:
            self._plans[low, high] = self._new_plan(Objective(self.likelihood, {0: (low, high)}))
        return self._plans[low, high]

    def _new_plan(self, objective: Objective) -> _Plan:
        outer, typical = objective.clip(column(self.truth[: self.likelihood.outer])), self._typical
        if objective.choices:
            found, metric = survey(objective, self.truth, typical)
            return _Plan(objective, found.outer, metric)
        if outer[0, 0] != self.truth[0]:
            outer = minimise_continuous(objective, self.truth, typical).outer
        hessian = expected_curvature(objective, outer, typical).hessian
        fisher = Fisher(objective, hessian) if is_large(objective) else None
        if fisher and fisher.damping > 1:  # With toys, only the stiffest models gain by it.
            return _Plan(objective, outer, fisher.metric(objective, 2), fisher)
        return _Plan(objective, outer, Metric(hessian))


class BatchFits:
    """The fits of one batch of datasets, each made once and only when it is asked for.

    Attributes:
        failed: For each dataset, whether it has a fit that no minimiser could converge.
        fallbacks: For each dataset, whether it has a fit that iminuit had to take over.
    """

    def __init__(self, guide: Guide, data: Dataset) -> None:
        self.likelihood, self.data = guide.likelihood, data
        self.failed = np.zeros(data.size, dtype=bool)
        self.fallbacks = np.zeros(data.size, dtype=bool)
        self._guide = guide
        self._fits: dict[tuple[float, float], Minima] = {}

    def fixed(self, mu: float) -> Minima:
        """Return the fits with the signal strength fixed at ``mu``."""
        if (mu, mu) not in self._fits:
            plan, home = self._guide.plan(mu, mu), float(self._guide.truth[0])
            if (home, home) in self._fits:
                shift = plan.outer - self._guide.plan(home, home).outer
                shift[list(plan.objective.choices)] = 0.0
                outer = plan.objective.clip(self.fixed(home).outer + shift)
                start = Minima.at(plan.objective, outer, self.data)
            else:
                start = plan.starts(self.data)
            self._fits[mu, mu] = fits = self._solve(plan, start, np.arange(self.data.size))
            self._improve(plan, fits, self.data)
        return self._fits[mu, mu]

    def best(self, low: float = 0.0, high: float = math.inf) -> Minima:
        """Return the fits with the signal strength free within [low, high].

        They continue from the fits at the true strength. If that strength is a bound and the NLL
        rises from there into the range, a toy is at a minimum already.
        """
        if (low, high) not in self._fits:
            anchor = min(max(float(self._guide.truth[0]), low), high)
            fits = self.fixed(anchor)
            slope = fits.gradient[0]
            done = ((anchor == low) & (slope >= 0)) | ((anchor == high) & (slope <= 0))
            done &= not self._guide.plan(anchor, anchor).objective.choices
            self._fits[low, high] = best = Minima(*(array.copy() for array in vars(fits).values()))
            if len(members := np.flatnonzero(~done)):
                plan = self._guide.plan(low, high)
                best.put(members, self._solve(plan, fits.take(members), members))
            if self._restarts:
                self._improve(self._guide.plan(low, high), best, self.data)
        return self._fits[low, high]

    def rise(self, mu: float, low: float, high: float) -> Array:
        """Return the profiled NLL at ``mu`` minus its minimum over a range that contains ``mu``.

        If a toy's fit at ``mu`` ends below its free fit, the free fit is repeated from there.
        """
        best, fixed = self.best(low, high), self.fixed(mu)
        if len(members := np.flatnonzero(fixed.nll < best.nll - 1e-4)):
            plan = self._guide.plan(low, high)
            again = self._solve(plan, fixed.take(members), members)
            self._improve(plan, again, self.data.take(members))
            best.put(members, again)
        with np.errstate(invalid="ignore"):
            return np.where(best.outer[0] == mu, 0.0, np.maximum(fixed.nll - best.nll, 0.0))

    def each_fixed(self, start: Array, members: Array) -> Minima:
        """Fit the datasets ``members``, each with the signal strength fixed at its own start."""
        home, data = float(self._guide.truth[0]), self.data.take(members)
        plan, mus = self._guide.plan(home, home), start[0]
        outer = np.vstack([mus, plan.objective.clip(start)[1:]])
        fits = Minima.at(plan.objective, outer.copy(), data)
        is_possible = np.isfinite(fits.nll)
        fits = descend(plan.objective, fits, data, plan.metric)
        if plan.objective.choices:
            choose(plan.objective, fits, data, plan.metric)
        for at in np.flatnonzero(~fits.converged & is_possible).tolist():
            found = minimise(plan.objective.held_at(outer[:, at]), outer[:, at], data.take([at]))
            fits.outer[:, at], fits.nll[at] = found.outer[:, 0], found.nll
            fits.converged[at] = found.converged
        return fits

    def _improve(self, plan: _Plan, fits: Minima, data: Dataset) -> None:
        """Replace the fits for which a further start leads lower, if the toys get such starts."""
        if self._restarts:
            self._guide.restarts.improve(plan.objective, fits, data, plan.metric, plan.fisher)

    @cached_property
    def _restarts(self) -> bool:
        """Whether the toys get further starts."""
        is_few = self.data.size <= _FEW_TOYS
        return (is_few and self._guide.restarts.may_help) or self._guide.is_rough

    def _solve(self, plan: _Plan, start: Minima, members: Array) -> Minima:
        """Fit the datasets ``members`` together, then one by one those that did not converge."""
        data = self.data if len(members) == self.data.size else self.data.take(members)
        fits = descend(plan.objective, start, data, plan.metric)
        for at in np.flatnonzero(~fits.converged).tolist():
            found = minimise_continuous(plan.objective, fits.outer[:, at], data.take([at]))
            fits.outer[:, at], fits.gradient[:, at] = found.outer[:, 0], found.gradient
            fits.nll[at], fits.converged[at] = found.nll, found.converged
            self.fallbacks[members[at]] |= found.used_minuit
        if plan.objective.choices:
            choose(plan.objective, fits, data, plan.metric)
        self.failed[members] |= ~fits.converged
        return fits
