"""All constraints of a model, evaluated and drawn together."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from stc_hep.common import Array, CalculationError, Index
from stc_hep.model.spec import Constraint, DoubleFermi, Gaussian, Parameter, Poisson, SplitGaussian

from ._matrix import as_index, column

_STACKED = (Gaussian, Poisson, SplitGaussian, DoubleFermi)

_Draw = Callable[[Constraint, Array], Array]


@dataclass(frozen=True)
class _Group:
    """Constraints that one call evaluates: ``rows`` of the observables, at ``parameters``."""

    constraint: Constraint
    parameters: Index
    rows: slice
    is_inner: bool


class ConstraintSet:
    """One row of global observables for each constrained parameter, the inner ones last.

    Attributes:
        parameters: The position of each row's parameter.
        constraints: Each row's constraint.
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
        """Add the terms to ``nll``, and their derivatives to the rows that ``gradient`` has."""
        for group in self._groups:
            at = group.parameters
            values = inner[_shifted(at, self._outer)] if group.is_inner else outer[at]
            terms = group.constraint.nll(values, observed[group.rows])
            nll += terms[0] if len(terms) == 1 else terms.sum(axis=0)
            if not group.is_inner or len(gradient) > self._outer:
                gradient[at] += group.constraint.derivative(values, observed[group.rows])

    def asimov(self, theta: Array) -> Array:
        """The observables for which the vector ``theta`` is the best fit."""
        observables = np.empty((len(self.constraints), 1))
        for group in self._groups:
            observables[group.rows] = group.constraint.asimov(column(theta[group.parameters]))
        return observables

    def least(self, observed: Array, start: Array, low: Array, high: Array) -> Array:
        """The lowest sum of the terms within the bounds, for each column of observables."""
        total = np.zeros(observed.shape[1])
        for group in self._groups:
            constraint, measured = group.constraint, observed[group.rows]
            first, *ends = (column(vector[group.parameters]) for vector in (start, low, high))
            with np.errstate(all="ignore"):
                values = (first, np.clip(_best_values(constraint, measured, first), *ends))
                total += np.fmin(*(constraint.nll(x, measured) for x in values)).sum(axis=0)
        return total

    def draw_observables(self, theta: Array, size: int, rng: np.random.Generator) -> Array:
        """New measurements of the vector ``theta``, each within its window."""
        centres = theta[self.parameters]
        return self._draw(lambda c, at: c.draw_observable(at, rng), centres, self.windows, size)

    def draw_values(
        self, observed: Array, bounds: Array, size: int, rng: np.random.Generator
    ) -> Array:
        """The constrained parameters from their priors, each within its (low, high) bounds."""
        return self._draw(lambda c, at: c.draw_value(at, rng), observed, bounds, size)

    def _draw(self, draw: _Draw, centres: Array, ranges: Array, size: int) -> Array:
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
    """The values whose Asimov observables are ``observed``, by Newton's method."""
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
    """One constraint whose numbers are columns, so that it broadcasts over all that are given."""
    first = constraints[0]
    if not isinstance(first, _STACKED) or type(first) not in _STACKED:
        return first
    stacked = copy.copy(first)
    for name in {field.name for field in fields(first)} - {"window"}:
        values = [getattr(constraint, name) for constraint in constraints]
        if len(set(values)) > 1:
            object.__setattr__(stacked, name, column(values))
    return stacked
