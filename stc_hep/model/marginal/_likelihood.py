"""A binned likelihood averaged over the priors of some of its parameters.

With x the integrated parameters, theta the others and nu the expected counts,

    L(theta) = C(theta) * integral dx prior(x) prod_bins Poisson(n | nu(theta, x)).

C holds the constraint terms of theta. The prior of x is its constraint term, normalised between its
bounds. The gradient of the NLL is the gradient at fixed x, averaged with the integrand as weight.

For this way of including a systematic uncertainty, see R. D. Cousins and V. L. Highland,
"Incorporating systematic uncertainties into an upper limit", Nucl. Instrum. Meth. A 320 (1992) 331.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.model.engine import (
    BinnedLikelihood,
    Dataset,
    Likelihood,
    Matrix,
    ToyKind,
    column,
    poisson_terms,
)
from stc_hep.model.spec import Constraint, Spec

from ._dependence import Component, components
from ._gamma_bins import GammaBins
from ._quadrature import ORDER, Prior, Quadrature

_MOST_LINKED = 3
"""The largest dimension of one integral. Each dimension multiplies its points by ``ORDER``."""

_WORK_ARRAY = 100_000
"""A batch is evaluated in pieces whose work arrays hold about this many numbers."""

_IMPOSSIBLE = 1e200
"""A finite stand-in for an infinite NLL."""


class MarginalLikelihood(Likelihood):
    """The likelihood ``full`` with the parameters ``integrated`` averaged over their priors.

    Its datasets are those of the full model, but the global observables of the integrated
    parameters always keep the model's values. The integral couples the bins, so no parameter can be
    profiled bin by bin, and all are outer ones. In the methods, ``theta`` holds only the remaining
    parameters, and ``vectors`` all those of the full model.
    """

    def __init__(
        self, spec: Spec, full: BinnedLikelihood, integrated: Sequence[str], analytic: bool
    ):
        self._full = full
        names = [name for name in full.names if name not in integrated]
        super().__init__(names, spec.parameters, len(names))
        self._kept = [full.index[name] for name in names]
        self._integrated = [full.index[name] for name in integrated]
        self._held = np.isin(full.constraints.parameters, self._integrated)
        observed = dict(zip(full.constraints.parameters, full.observables[:, 0], strict=True))
        priors = {
            full.names[i]: Prior(full.parameters[i], observed.get(i, 0.0)) for i in self._integrated
        }
        self._offset = sum(float(p.nll(column([p.parameter.start]))[0, 0]) for p in priors.values())
        layout = full.expectation.layout
        linked = components(spec, layout.channel_bins, integrated)
        _check_size(linked)
        with np.errstate(all="ignore"):
            # A last component without parameters holds the bins that none acts on.
            self._quadrature = Quadrature([*([priors[n] for n in c.names] for c in linked), []])
        self._owner = np.full(layout.bins, len(linked))
        for number, component in enumerate(linked):
            self._owner[list(component.bins)] = number
        self._by_component = Matrix.of(
            (len(linked) + 1, layout.bins), self._owner, range(layout.bins)
        )
        self._rows, self._levels, self._components = np.array(
            [
                (full.index[n], level, i)
                for i, c in enumerate(linked)
                for level, n in enumerate(c.names)
            ]
        ).T
        self._homes, self._floor = layout.inner_bins, full.expectation.floor
        self._to_bins = Matrix.of(
            (layout.bins, len(self._homes)), self._homes, range(len(self._homes))
        )
        self._gamma = GammaBins.of(linked, priors) if analytic else None
        self.data, self.width = full.data, full.width
        self.in_formulas = [self._kept.index(at) for at in full.in_formulas if at in self._kept]

    def constrained(self) -> Iterator[tuple[int, int, Constraint]]:
        for at, row, constraint in self._full.constrained():
            if not self._held[row]:
                yield self.index[self._full.names[at]], row, constraint

    def evaluate(self, theta: Array, data: Dataset) -> tuple[Array, Array]:
        vectors, outer = self._complete(theta), self._full.outer
        counts = np.broadcast_to(data.counts, (len(data.counts), theta.shape[1]))
        nll, gradient = np.empty(theta.shape[1]), np.empty(vectors.shape)
        step = max(1, _WORK_ARRAY // (self.width * ORDER**self._quadrature.depth))
        with np.errstate(all="ignore"):
            for start in range(0, len(nll), step):
                part = slice(start, start + step)
                nll[part], gradient[:, part] = self._average(vectors[:, part], counts[:, part])
            observables = self._hold(data.observables)
            self._full.constraints.add_to(
                nll, gradient, vectors[:outer], vectors[outer:], observables
            )
        return nll - self._offset, gradient[self._kept]

    def _complete(self, theta: Array) -> Array:
        """Return the full model's vectors, with the integrated parameters at their start values."""
        vectors = np.repeat(column(self._full.start), theta.shape[1], axis=1)
        vectors[self._kept] = theta
        return vectors

    def _hold(self, observables: Array) -> Array:
        """Return the global observables with those of the integrated parameters reset."""
        return np.where(self._held[:, None], self._full.observables, observables)

    def _yields(self, vectors: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return the expected counts before flooring, and a function for the chain rule.

        The function turns a gradient in the counts into a gradient in ``vectors``.
        """
        inner, bins = vectors[self._full.outer :], len(self._owner)
        terms, back, _ = self._full.expectation.terms(vectors[: self._full.outer])
        if not len(inner):
            return terms, back

        def pullback(slope: Array) -> Array:
            in_outer = back(np.concatenate([slope, slope[self._homes] * inner]))
            return np.concatenate([in_outer, slope[self._homes] * terms[bins:]])

        return terms[:bins] + self._to_bins(terms[bins:] * inner), pullback

    def _average(self, vectors: Array, counts: Array) -> tuple[Array, Array]:
        """Return the NLL of the averaged Poisson terms and its gradient.

        The closed form is used wherever it holds, and quadrature elsewhere.
        """
        if self._gamma is not None and self._gamma.accepts(counts):
            nll, gradient, valid = self._closed_form(self._gamma, vectors, counts)
            if not valid.all():
                rest = ~valid
                nll[rest], gradient[:, rest] = self._numerically(vectors[:, rest], counts[:, rest])
            return nll, gradient
        return self._numerically(vectors, counts)

    def _numerically(self, vectors: Array, counts: Array) -> tuple[Array, Array]:
        """Return the NLL of the averaged Poisson terms and its gradient, by quadrature."""

        def at(points: Array, members: Array) -> tuple[Array, Callable[[Array], Array]]:
            moved = vectors.take(members, axis=1)
            moved[self._rows] = points[self._levels, self._components].reshape(-1, len(members))
            return self._yields(moved)

        def integrand(points: Array, members: Array) -> tuple[Array, Array]:
            nu = at(points, members)[0]
            terms = poisson_terms(nu, counts.take(members, axis=1), self._floor)[0]
            # In a matrix product, one infinite term would turn every other sum into NaN.
            sums = self._by_component(np.fmin(terms, _IMPOSSIBLE))
            lowest = np.full(sums.shape, _IMPOSSIBLE)
            for row in np.flatnonzero(nu.min(axis=1) < 0).tolist():
                np.minimum(lowest[self._owner[row]], nu[row], out=lowest[self._owner[row]])
            return np.where(sums < _IMPOSSIBLE, sums, np.inf), lowest

        size = vectors.shape[1]
        nll, _, points, shares = self._quadrature(integrand, size)
        members = np.tile(np.arange(size), shares.shape[1])
        nu, pullback = at(points, members)
        slope = poisson_terms(nu, counts.take(members, axis=1), self._floor)[1]
        gradient = pullback(slope * shares.reshape(len(shares), -1)[self._owner])
        return nll.sum(axis=0), gradient.reshape(len(vectors), -1, size).sum(axis=1)

    def _closed_form(
        self, gamma: GammaBins, vectors: Array, counts: Array
    ) -> tuple[Array, Array, Array]:
        """Return the NLL and its gradient in closed form, and the columns for which that is valid.

        The yields are linear in the integrated parameters, so their values at 0 and at 1 determine
        them. The closed form needs an intercept and a slope that are not negative.
        """
        size, bins = vectors.shape[1], gamma.bins
        ends = np.tile(vectors, 2)
        ends[self._rows] = np.repeat([0.0, 1.0], size)
        nu, pullback = self._yields(ends)
        base, rise = nu[bins, :size], nu[bins, size:] - nu[bins, :size]
        nll, slope = poisson_terms(nu[:, :size], counts, self._floor)
        in_rise = np.zeros(slope.shape)
        nll[bins], slope[bins], in_rise[bins] = gamma.convolve(base, rise, counts[bins])
        gradient = pullback(np.concatenate([slope - in_rise, in_rise], axis=1))
        valid = np.minimum(base, rise).min(axis=0) >= 0
        return nll.sum(axis=0), gradient[:, :size] + gradient[:, size:], valid

    def expected(self, theta: Array) -> Array:
        return self._full.expected(self._complete(theta))

    def asimov(self, theta: Array, *, refit_observables: bool) -> Dataset:
        vector = self._complete(column(theta))[:, 0]
        data = self._full.asimov(vector, refit_observables=refit_observables)
        return Dataset(data.counts, self._hold(data.observables))

    def draw(self, theta: Array, size: int, rng: np.random.Generator, kind: ToyKind) -> Dataset:
        """Draw toys in which the integrated parameters always vary according to their priors."""
        full, vector = self._full, self._complete(column(theta))[:, 0]
        truth = full.draw_priors(vector, size, rng)
        if kind != "hybrid":
            truth[self._kept] = column(theta)
        observables = self._hold(full.draw(vector, size, rng, kind).observables)
        return Dataset(full.draw_counts(full.expected(truth), size, rng), observables)

    def unexplained(self, theta: Array, data: Dataset) -> list[tuple[str, float]]:
        vector = self._complete(column(theta))[:, 0]
        # A parameter that starts at 0, like the mean of an empty control region, can still give
        # events once it is integrated over, so it is set to 1 here.
        vector[self._integrated] += vector[self._integrated] == 0
        return self._full.unexplained(vector, data)


def _check_size(linked: Sequence[Component]) -> None:
    """Raise an error if too many parameters would have to be integrated together."""
    names = max((component.names for component in linked), key=len)
    if len(names) > _MOST_LINKED:
        raise InputError(
            f"{len(names)} parameters are linked by the bins that they act on "
            f"({', '.join(names[:6])}), and at most {_MOST_LINKED} such can be integrated out. "
            "Leave the others profiled, or average over all with Toys(kind='hybrid')."
        )
