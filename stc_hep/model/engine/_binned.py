"""The likelihood of a binned model: a Poisson term for each bin, and the constraint terms.

With the observed count n and the expected yield nu of each bin, the negative log-likelihood is

    NLL = sum over bins of (nu - n + n * ln(n / nu)) + sum of the constraint terms

Each term is measured from the lowest value that it can take, so a bin with nu = n adds nothing. Up
to a constant, this is the binned likelihood of Combine (CMS Collaboration, "The CMS statistical
analysis and combination tool: Combine", arXiv:2404.06614) and of HistFactory (K. Cranmer et al.,
CERN-OPEN-2012-016).
"""

import copy
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from stc_hep.common import Array, CalculationError
from stc_hep.model.engine.matrices import Matrix, as_index, column
from stc_hep.model.spec import FLAT_KINDS, Constraint, Linear, Spec, draw_poisson, poisson_deviance

from ._constraint_set import ConstraintSet
from ._expectation import Expectation, Terms
from ._inner import BELOW_ZERO, InnerSolver, Slopes
from ._likelihood import Dataset, Likelihood, Profiled, ToyKind
from ._morphing import FLOOR

NOTHING = 1e-100
"""A tiny number that stands in for an expected yield of zero in logarithms and denominators."""

_MOST_TERMS = 512
"""`profile_at` serves models of up to this many bins and inner parameters together."""


def poisson_terms(nu: Array, counts: Array, floor: Array) -> tuple[Array, Array]:
    """Return each bin's NLL relative to the saturated model, and its derivative in the yield.

    An expected yield ``nu`` below the bin's ``floor`` counts as the floor. If the floor is 0, a
    negative yield is forbidden, and observed events then have probability 0. If the bin has no
    events, the NLL rises steeply instead, so that a fit can come to rest at a yield of zero.
    """
    if nu.min() > FLOOR:
        return poisson_deviance(nu, counts)
    deviance, slope = poisson_deviance(np.maximum(nu, np.maximum(floor, NOTHING)), counts)
    slope *= nu >= floor
    below = (nu < 0) & (floor == 0)
    slope[below] = -BELOW_ZERO
    return np.where(below, np.where(counts > 0, np.inf, -BELOW_ZERO * nu), deviance), slope


def _positive_factors(spec: Spec) -> set[str]:
    """Return the parameters that multiply a whole channel, but whose bounds allow negative values.

    Below 0 they would make the channel's yield negative, so the likelihood bounds them at 0.
    Channels with MC statistics are left out, because their yields have a floor.
    """
    signed = {n for n, p in spec.parameters.items() if p.low < 0 < p.start and not p.fixed}
    found: set[str] = set()
    for channel in spec.channels if signed else ():
        if channel.mc_stats is None:
            found |= signed.intersection(
                *(
                    {
                        f.parameter
                        for f in sample.factors
                        if f.parameter in signed and f == Linear(f.parameter)
                    }
                    for sample in channel.samples
                )
            )
    return found


class BinnedLikelihood(Likelihood):
    """The likelihood of a model that is built from histograms.

    Attributes:
        expectation: The compiled expected yields.
        constraints: The constraint terms.
        pois: The positions of the parameters of interest.
        observables: The model's own global observables, as one column.
    """

    def __init__(self, spec: Spec, expectation: Expectation) -> None:
        layout = expectation.layout
        super().__init__(layout.outer + layout.inner, spec.parameters, expectation.outer)
        self.expectation, self.width = expectation, expectation.width
        for name in _positive_factors(spec):
            self.low[self.index[name]] = 0.0
        self.constraints = ConstraintSet(self.parameters, self.outer)
        used = {name for formula in spec.formulas for name in formula.arguments}
        self.in_formulas = [self.index[name] for name in sorted(used.intersection(layout.outer))]
        self.pois = [self.index[name] for name in spec.pois]
        # A frozen parameter's measurement is no longer part of the experiment.
        self._measured = (self.low < self.high)[self.constraints.parameters]
        rows = self.constrained()
        self.observables = column(
            [spec.observables.get(self.names[i], c.observed) for i, _, c in rows]
        )
        counts = [channel.data for channel in spec.channels if channel.data is not None]
        self.data = Dataset(column(np.concatenate(counts)), self.observables) if counts else None
        self._twins: dict[float, BinnedLikelihood | None] = {}
        self._bins, self._inner = layout.bins, len(layout.inner)
        self._homes = as_index(layout.inner_bins)
        self._to_bins = Matrix.of((self._bins, self._inner), layout.inner_bins, range(self._inner))
        self._one_each = len(set(layout.inner_bins.tolist())) == self._inner
        if self._inner:
            constraints = [p.constraint for p in self.parameters[self.outer :]]
            self._solve = InnerSolver(layout.inner_bins, constraints, expectation.floor)

    def constrained(self) -> Iterator[tuple[int, int, Constraint]]:
        positions, constraints = self.constraints.parameters.tolist(), self.constraints.constraints
        return zip(positions, range(len(positions)), constraints, strict=True)

    def evaluate(self, theta: Array, data: Dataset) -> tuple[Array, Array]:
        outer, inner = theta[: self.outer], theta[self.outer :]
        with np.errstate(all="ignore"):
            terms, back, extra = self.expectation.terms(outer, data.events)
            nll, in_terms = self._poisson(terms, inner, data, [])
            in_inner = in_terms[self._homes] * terms[self._bins :]
            gradient = np.concatenate([back(in_terms), in_inner])
            self.constraints.add_to(nll, gradient, outer, inner, data.observables)
        return nll if extra is None else nll + extra, gradient

    def profile(self, outer: Array, data: Dataset, low: Array, high: Array) -> Profiled:
        with np.errstate(all="ignore"):
            return self._profiled(
                self.expectation.terms(outer, data.events), outer, data, low, high
            )

    def profile_at(
        self, outer: Array, low: Array, high: Array
    ) -> Callable[[Dataset], Profiled] | None:
        """The yields are computed once, and so is the matrix that carries their gradient back."""
        height, functions = self._bins + self._inner, self.expectation.functions
        if height > _MOST_TERMS or (functions and functions.unbinned):
            return None
        with np.errstate(all="ignore"):
            values, back, extra = self.expectation.terms(np.repeat(outer, height + 1, axis=1))
            slopes = back(np.eye(height, height + 1))
        if not np.isfinite(slopes).all():
            return None
        rest, nll = slopes[:, -1:], None if extra is None else extra[:1]
        matrix = slopes[:, :-1] - rest

        def profile(data: Dataset) -> Profiled:
            terms = Terms(np.repeat(values[:, :1], data.size, 1), lambda g: matrix @ g + rest, nll)
            with np.errstate(all="ignore"):
                return self._profiled(terms, np.repeat(outer, data.size, axis=1), data, low, high)

        return profile

    def _profiled(
        self, yields: Terms, outer: Array, data: Dataset, low: Array, high: Array
    ) -> Profiled:
        """Profile the inner parameters, given the yields at ``outer``, which are overwritten."""
        (terms, back, extra), inner, slopes = yields, outer[:0], Slopes()
        if self._inner:
            base, slope = terms[: self._bins], terms[self._bins :]
            observed = data.observables[-self._inner :]
            inner, slopes = self._solve(base, slope, data.counts, observed, low, high)
        # The inner parameters are at a minimum, so their dependence on the outer ones adds nothing
        # to the gradient.
        nll, in_terms = self._poisson(terms, inner, data, slopes)
        gradient = back(in_terms)
        self.constraints.add_to(nll, gradient, outer, inner, data.observables)
        return Profiled(nll if extra is None else nll + extra, gradient, inner)

    def sampling_nll(self, theta: Array, data: Dataset) -> Array:
        nll, rows = self.nll(theta, data), self.expectation.penalties
        return nll - self.expectation.inputs(theta[: self.outer])[0][rows].sum(0) if rows else nll

    def rounded(self, width: float) -> "BinnedLikelihood | None":
        if width not in self._twins:
            expectation = self.expectation.rounded(width)
            self._twins[width] = self._with(expectation) if expectation else None
        return self._twins[width]

    def quick(self) -> "BinnedLikelihood":
        morphing = self.expectation.morphing
        if morphing is None or (quick := morphing.quick()) is morphing:
            return self
        expectation = copy.copy(self.expectation)
        expectation.morphing = quick
        return self._with(expectation)

    def _with(self, expectation: Expectation) -> Self:
        """Return a copy with other expected yields."""
        twin = copy.copy(self)
        vars(twin).update(expectation=expectation, _twins={})
        return twin

    def _total(self, terms: Array, inner: Array) -> Array:
        """Return the expected counts before the floor is applied. Overwrites part of ``terms``."""
        nu = terms[: self._bins]
        if self._inner and self._one_each:
            nu[self._homes] += terms[self._bins :] * inner
        elif self._inner:
            nu += self._to_bins(terms[self._bins :] * inner)
        return nu

    def _poisson(
        self, terms: Array, inner: Array, data: Dataset, slopes: Slopes
    ) -> tuple[Array, Array]:
        """Return the sum of the Poisson terms, and its gradient with respect to ``terms``."""
        nu = self._total(terms, inner)
        deviance, slope = poisson_terms(nu, data.counts, self.expectation.floor)
        for bins, members, exact in slopes:
            slope[bins, members] = exact
        if self._inner:
            slope = np.concatenate([slope, slope[self._homes]])
            slope[self._bins :] *= inner
        return deviance[0] if len(nu) == 1 else deviance.sum(axis=0), slope

    def expected(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            terms = self.expectation.terms(theta[: self.outer]).values
            return np.asarray(
                np.maximum(self._total(terms, theta[self.outer :]), self.expectation.floor)
            )

    def inner_curvature(self, theta: Array, data: Dataset) -> Iterator[tuple[Array, Array]]:
        if not self._inner:
            return
        inner, homes = theta[self.outer :], self.expectation.layout.inner_bins
        with np.errstate(all="ignore"):
            slopes = self.expectation.terms(column(theta[: self.outer]))[0][self._bins :, 0]
        weights = (data.counts / np.maximum(self.expected(column(theta)), NOTHING) ** 2)[:, 0]
        own = self._solve.stiffness(inner, data.observables[-self._inner :, 0])
        order = np.argsort(homes, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(homes[order])) + 1):
            shared = weights[homes[rows[0]]] * np.outer(slopes[rows], slopes[rows])
            yield self.outer + rows, np.diag(own[rows]) + shared

    def asimov(self, theta: Array, *, refit_observables: bool) -> Dataset:
        observables = self.observables_at(theta) if refit_observables else self.observables
        return Dataset(self.expected(column(theta)), observables)

    def observables_at(self, theta: Array) -> Array:
        """Return the global observables for which the vector ``theta`` is the best fit.

        Those of frozen parameters keep their values.
        """
        return np.where(self._measured[:, None], self.constraints.asimov(theta), self.observables)

    def draw(self, theta: Array, size: int, rng: np.random.Generator, kind: ToyKind) -> Dataset:
        observables = np.repeat(self.observables, size, axis=1)
        if kind == "frequentist":
            free = self._measured
            observables[free] = self.constraints.draw_observables(theta, size, rng)[free]
        truth = self.draw_priors(theta, size, rng) if kind == "hybrid" else column(theta)
        return self.draw_data(truth, observables, rng)

    def draw_data(self, truth: Array, observables: Array, rng: np.random.Generator) -> Dataset:
        """Draw toys with these global observables, at one column of parameters or one for each."""
        counts = self.draw_counts(self.expected(truth), observables.shape[1], rng)
        return Dataset(counts, observables)

    def draw_priors(
        self, theta: Array, size: int, rng: np.random.Generator, centres: Array | None = None
    ) -> Array:
        """Return ``size`` copies of ``theta`` with the nuisance parameters drawn from their priors.

        The priors are centred on the model's global observables, or on ``centres`` if it is given.
        """
        truth = np.repeat(column(theta), size, axis=1)
        at = self.constraints.parameters
        bounds = np.column_stack([self.low[at], self.high[at]])
        observed = self.observables[:, 0] if centres is None else centres
        truth[at] = self.constraints.draw_values(observed, bounds, size, rng)
        flat = [i for i, p in enumerate(self.parameters[: self.outer]) if p.kind in FLAT_KINDS]
        truth[flat] = rng.uniform(self.low[flat, None], self.high[flat, None], (len(flat), size))
        truth[self.pois] = column(theta[self.pois])
        return truth

    def saturated_nll(self, data: Dataset, low: float, high: float) -> Array:
        """Return the NLL of the saturated model, with the signal strength in [low, high].

        Its Poisson terms are 0. A constraint adds to it only if the parameter is frozen away from
        the constraint's centre, or if its bounds exclude that centre.
        """
        bounds = np.append(low, self.low[1:]), np.append(high, self.high[1:])
        return self.constraints.least(data.observables, self.start, *bounds)

    def draw_counts(self, means: Array, size: int, rng: np.random.Generator) -> Array:
        """Draw Poisson counts. ``means`` has one column for all toys, or one for each toy."""
        if not means.max() < 1e18:
            where = self.describe_bin(int(np.argmin(means.max(axis=1) < 1e18)))
            raise CalculationError(f"{where}: toys cannot be drawn from {means.max():g} events.")
        return draw_poisson(np.broadcast_to(means, (len(means), size)), rng)

    def describe_bin(self, position: int) -> str:
        """Return the channel and number of a bin as text for messages."""
        name, bins = next(
            item for item in self.expectation.layout.channel_bins.items() if position < item[1].stop
        )
        return f"Channel {name!r}, bin {position - bins.start}"

    def signal_in_floors(self, mu: float) -> float:
        layout = self.expectation.layout
        empty = [c.sample.is_signal & (c.sample.template.values <= 0) for c in layout.columns]
        floors = np.where(np.concatenate(empty), np.maximum(layout.nominal, 0.0), 0.0)
        events = mu * np.bincount(layout.cell_bin, floors)
        background = self.expected(column([0.0, *self.start[1:]]))[:, 0]
        return float((events**2 / (background + events + NOTHING)).sum())

    def unexplained(self, theta: Array, data: Dataset) -> list[tuple[str, float]]:
        means, counts = self.expected(column(theta))[:, 0], data.counts[:, 0]
        least = np.empty(len(means))
        for bins in self.expectation.layout.channel_bins.values():
            least[bins] = 20 * FLOOR * max(1.0, means[bins].sum())
        found = np.flatnonzero((means <= least) & (counts > 100 * means) & (counts > 1e-3))
        return [(self.describe_bin(j), float(means[j])) for j in found.tolist()]
