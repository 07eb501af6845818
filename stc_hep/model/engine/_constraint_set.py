"""All constraint terms of a model, evaluated and drawn together.

Each constrained parameter theta_i has a global observable g_i, the result of its auxiliary
measurement. Together they add

    sum over i of constraint_i.nll(theta_i, g_i)

to the NLL. Frequentist toys draw g at fixed theta, and hybrid toys draw theta at fixed g, as
Combine's do. A draw that falls outside its allowed range is repeated. The formulas of the single
constraints are in `stc_hep.model.spec`.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from stc_hep.common import Array, CalculationError, Index
from stc_hep.model.engine.matrices import as_index, column, dot
from stc_hep.model.spec import Constraint, DoubleFermi, Gaussian, Parameter, Poisson, SplitGaussian

_STACKED = (Gaussian, Poisson, SplitGaussian, DoubleFermi)
"""The constraint classes whose instances can all be evaluated in one call, by `_stack`."""

_Draw = Callable[[Constraint, Array], Array]


@dataclass(frozen=True)
class _Group:
    """Constraints that are evaluated in one call.

    Attributes:
        constraint: One constraint that stands for all of them.
        parameters: The positions of their parameters.
        rows: The rows of their global observables.
        is_inner: Whether the parameters are inner ones.
    """

    constraint: Constraint
    parameters: Index
    rows: slice
    is_inner: bool


class ConstraintSet:
    """The constraints of a model, grouped by kind so that each group takes one call.

    Each constrained parameter has one row in the array of global observables. The rows of the inner
    parameters come last.

    Attributes:
        parameters: The position of each row's parameter.
        constraints: Each row's constraint.
        windows: The (low, high) range within which toys draw each row's global observable.
    """

    def __init__(self, parameters: Sequence[Parameter], outer: int) -> None:
        members: dict[tuple[bool, object], list[tuple[int, Constraint]]] = {}
        for at, parameter in enumerate(parameters):
            if (constraint := parameter.constraint) is not None:
                kind = type(constraint) if type(constraint) in _STACKED else id(constraint)
                members.setdefault((at >= outer, kind), []).append((at, constraint))
        self._outer = outer
        self._groups: list[_Group] = []
        self.constraints: list[Constraint] = []
        for (is_inner, _), entries in members.items():
            positions, constraints = zip(*entries, strict=True)
            rows = slice(len(self.constraints), len(self.constraints) + len(entries))
            self._groups.append(_Group(_stack(constraints), as_index(positions), rows, is_inner))
            self.constraints += constraints
        self.parameters = np.array([at for v in members.values() for at, _ in v], dtype=np.intp)
        windows = [getattr(c, "window", (-math.inf, math.inf)) for c in self.constraints]
        self.windows = np.array(windows, dtype=float).reshape(-1, 2)

    def add_to(
        self, nll: Array, gradient: Array, outer: Array, inner: Array, observed: Array
    ) -> None:
        """Add the constraint terms to ``nll``, and their derivatives to ``gradient``, in place.

        ``gradient`` may have rows for all parameters, or for the outer ones only.
        """
        for group in self._groups:
            at = group.parameters
            values = inner[_shifted(at, self._outer)] if group.is_inner else outer[at]
            has_rows = not group.is_inner or len(gradient) > self._outer
            if type(group.constraint) is Gaussian:
                # This is the commonest kind, and takes half the passes over the arrays here.
                pulls, sigma = values - observed[group.rows], group.constraint.sigma
                is_standard = isinstance(sigma, float) and sigma == 1
                slopes = pulls if is_standard else pulls * (1 / sigma**2)
                nll += 0.5 * dot(pulls, slopes)
            else:
                terms = group.constraint.nll(values, observed[group.rows])
                nll += terms[0] if len(terms) == 1 else terms.sum(axis=0)
                if has_rows:
                    slopes = group.constraint.derivative(values, observed[group.rows])
            if has_rows:
                gradient[at] += slopes

    def asimov(self, theta: Array) -> Array:
        """Return the global observables for which the vector ``theta`` is the best fit."""
        observables = np.empty((len(self.constraints), 1))
        for group in self._groups:
            observables[group.rows] = group.constraint.asimov(column(theta[group.parameters]))
        return observables

    def least(self, observed: Array, start: Array, low: Array, high: Array) -> Array:
        """Return the lowest sum of the terms within the bounds, for each column of ``observed``."""
        total = np.zeros(observed.shape[1])
        for group in self._groups:
            constraint, measured = group.constraint, observed[group.rows]
            first, *ends = (column(vector[group.parameters]) for vector in (start, low, high))
            with np.errstate(all="ignore"):
                values = (first, np.clip(_best_values(constraint, measured, first), *ends))
                total += np.fmin(*(constraint.nll(x, measured) for x in values)).sum(axis=0)
        return total

    def draw_observables(self, theta: Array, size: int, rng: np.random.Generator) -> Array:
        """Draw global observables for the true values ``theta``, each within its window."""
        centres = theta[self.parameters]
        return self._draw(lambda c, at: c.draw_observable(at, rng), centres, self.windows, size)

    def draw_values(
        self, observed: Array, bounds: Array, size: int, rng: np.random.Generator
    ) -> Array:
        """Draw the constrained parameters from their priors, each within its (low, high) bounds."""
        return self._draw(lambda c, at: c.draw_value(at, rng), observed, bounds, size)

    def _draw(self, draw: _Draw, centres: Array, ranges: Array, size: int) -> Array:
        """Draw ``size`` values for each row, and draw again those that fall outside its range."""
        drawn = np.empty((len(centres), size))
        for group in self._groups:
            at = column(centres[group.rows])
            drawn[group.rows] = draw(group.constraint, np.broadcast_to(at, (len(at), size)))
        low, high = ranges.T
        point = low == high
        drawn[point] = low[point, None]
        for row in np.flatnonzero((drawn.min(axis=1) < low) | (drawn.max(axis=1) > high)).tolist():
            missing = np.flatnonzero((drawn[row] < low[row]) | (drawn[row] > high[row]))
            for attempt in range(60):
                spare = len(missing) + 2 ** min(attempt + 3, 20)
                more = draw(self.constraints[row], np.full(spare, centres[row]))
                more = more[(more >= low[row]) & (more <= high[row])][: len(missing)]
                drawn[row, missing[: len(more)]] = more
                missing = missing[len(more) :]
                if not len(missing):
                    break
            else:
                raise CalculationError(
                    f"Toys cannot be drawn from {self.constraints[row]}: it has next to no "
                    f"probability in [{low[row]:g}, {high[row]:g}]. Widen the parameter's bounds."
                )
        return drawn


def _best_values(constraint: Constraint, observed: Array, start: Array) -> Array:
    """Return the parameter values whose Asimov observables are ``observed``, by Newton's method."""
    values = np.broadcast_to(start, observed.shape)
    for _ in range(20):
        here, step = constraint.asimov(values), 1e-3 * np.maximum(np.abs(values), 1.0)
        move = (observed - here) * step / (constraint.asimov(values + step) - here)
        values = values + move
        if not (np.abs(move) > 1e-6 * step).any():
            break
    return values


def _shifted(index: Index, by: int) -> Index:
    return slice(index.start - by, index.stop - by) if isinstance(index, slice) else index - by


def _stack(constraints: Sequence[Constraint]) -> Constraint:
    """Merge constraints of one class into one whose fields are columns, with a row for each."""
    first = constraints[0]
    if not isinstance(first, _STACKED) or type(first) not in _STACKED:
        return first
    stacked = copy.copy(first)
    for name in {field.name for field in fields(first)} - {"window"}:
        values = [getattr(constraint, name) for constraint in constraints]
        if len(set(values)) > 1:
            object.__setattr__(stacked, name, column(values))
    return stacked
