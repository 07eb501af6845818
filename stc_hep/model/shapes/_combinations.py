"""Shapes that are made of formulas or of other shapes."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.expressions import (
    Expression,
    Function,
    Value,
    apply,
    derived,
    linear,
    plain,
    with_smooth_steps,
)

from ._density import Argument, Context, Density, added, axes_of, columns, spread
from ._forms import Standard
from ._integration import EvenPoints, FixedPoints, Grid, Points, Rule, calibrated, lasting
from ._tables import Histogram

_MANY_POINTS = 500
_SLICE_ACCURACY = 1e-5
"""Coarser than that of other integrals, since there is one of these for each event."""


@dataclass(frozen=True, eq=False)
class Computed(Density):
    """A formula, spline or Python function of the arguments. Shapes among them are not normalised.

    It is a shape if it depends on an observable, and otherwise one number, such as a peak's mean.
    """

    function: Function

    def value(self, at: Context, points: Points) -> Value:
        values = [at.value(a, points) for a in self.arguments]
        if isinstance(points, EvenPoints) and isinstance(self.function, Expression):
            return with_smooth_steps(self.function, values)
        return self.function.evaluate(values)


@dataclass(frozen=True, eq=False)
class Normalised(Density):
    """The one argument, divided by its integral over the ranges of its observables."""

    def value(self, at: Context, points: Points) -> Value:
        return at.density(self.arguments[0], points, self.axes)

    def integrals(self, at: Context, grid: Grid) -> Value:
        return at.shares(self.arguments[0], grid)


@dataclass(frozen=True, eq=False)
class Sum(Density):
    """A weighted sum. The arguments alternate: a shape, its coefficient, the next shape, and so on.

    Attributes:
        normalises: Whether each shape is normalised first, so that coefficients count events.
        floor: The least value. It does not enter the integral, as in Combine's vertical morphing.
    """

    normalises: bool = True
    floor: float | None = None

    def _terms(self, at: Context, points: Points, of: Callable[[Density], Value]) -> Value:
        pairs = zip(self.arguments[::2], self.arguments[1::2], strict=True)
        return added(of(shape) * at.value(coefficient, points) for shape, coefficient in pairs)

    def value(self, at: Context, points: Points) -> Value:
        def of(shape: Density) -> Value:
            return (
                at.density(shape, points, self.axes) if self.normalises else at.value(shape, points)
            )

        result = self._terms(at, points, of)
        return result if self.floor is None else apply("max", result, self.floor)

    def integrals(self, at: Context, grid: Grid) -> Value:
        if any(isinstance(c, Density) and c.axes for c in self.arguments[1::2]):
            return super().integrals(at, grid)
        of = at.shares if self.normalises else at.integrals
        result = self._terms(at, {}, lambda shape: of(shape, grid))
        return result if self.floor is None else apply("max", result, 0.0)


def _factor(at: Context, shape: Density, points: Points) -> Value:
    """Return a shape at the points. On a grid, a shape of one observable needs one line of it."""
    if len(shape.axes) == 1 < len(points):
        (axis,) = shape.axes
        line_of = functools.partial(lasting, points, axis, lambda: _line(axis, points[axis]))
        if found := at.once(("line", axis), points, line_of):
            line, rows, back = found
            values = at.value(shape, line)
            if len(plain(values)) == len(line[axis]):
                return linear(values, lambda y: y.take(rows, axis=0), back.__matmul__)
    return at.value(shape, points)


def _line(axis: int, x: Array) -> tuple[Points, Array, Value] | None:
    """Return the distinct values of x, the place of each x among them, and the matrix to sum back.

    Return None unless there are many points, the same for the whole batch, with few such values.
    """
    if x.ndim != 2 or len(x) < _MANY_POINTS or x.shape[1] > 1:
        return None
    distinct, rows = np.unique(x[:, 0], return_inverse=True)
    if 4 * len(distinct) > len(x):
        return None
    from scipy import sparse

    back = sparse.csc_array((np.ones(len(x)), rows, np.arange(len(x) + 1)))
    return FixedPoints({axis: distinct[:, None]}), rows, back


@dataclass(frozen=True, eq=False)
class Product(Density):
    """The product of the arguments, which are shapes. In separate observables it factorises."""

    def value(self, at: Context, points: Points) -> Value:
        factors = (_factor(at, shape, points) for shape in self.arguments)
        return functools.reduce(operator.mul, factors)

    def integrals(self, at: Context, grid: Grid) -> Value:
        shapes = self.arguments
        if all(len(edges) == 2 for edges in grid.values()):  # Conditional shapes integrate to 1.
            for shape in (shape for shape in shapes if isinstance(shape, Conditional)):
                rest = [other for other in shapes if other is not shape]
                if not any(shape.axis in other.axes for other in rest) and len(rest) == 1:
                    return at.integrals(rest[0], {a: e for a, e in grid.items() if a != shape.axis})
        if sum(len(shape.axes) for shape in shapes) > len(self.axes):
            return super().integrals(at, grid)
        grids = [{axis: grid[axis] for axis in shape.axes} for shape in shapes]
        pairs = zip(shapes, grids, strict=True)
        return functools.reduce(
            operator.mul, (spread(at.integrals(shape, own), own, grid) for shape, own in pairs)
        )


@dataclass(frozen=True, eq=False)
class Conditional(Density):
    """``f(x | y)``: for the arguments (f, x), the shape f normalised in x at each value of y.

    So are the terms of a sum in f, whose fractions therefore hold at each y, as in RooFit.
    """

    @property
    def axis(self) -> int:
        """The position of the observable x."""
        return int(self.arguments[1].axis)

    @functools.cached_property
    def _norm(self) -> "_Slices":
        x = self.arguments[1]

        @functools.cache
        def at_fixed_y(part: Argument) -> Argument:
            if not isinstance(part, Density) or not set(part.axes) > {x.axis}:
                return part
            if isinstance(part, Conditional):
                return part
            if isinstance(part, Normalised):
                return Conditional((part.arguments[0], x))
            if isinstance(part, Sum) and part.normalises:
                terms = list(part.arguments)
                terms[::2] = [Conditional((term, x)) for term in terms[::2]]
                return replace(part, arguments=tuple(terms), normalises=False)
            inner = tuple(map(at_fixed_y, part.arguments))
            return part if inner == part.arguments else replace(part, arguments=inner)

        return _Slices((at_fixed_y(self.arguments[0]), x))

    def value(self, at: Context, points: Points) -> Value:
        return at.value(self._norm.arguments[0], points) / _factor(at, self._norm, points)


@dataclass(frozen=True, eq=False)
class _Slices(Density):
    """For the arguments (f, x), the integral of f over x at each value of the others."""

    @functools.cached_property
    def axes(self) -> tuple[int, ...]:
        return tuple(axis for axis in self.arguments[0].axes if axis != self.arguments[1].axis)

    def value(self, at: Context, points: Points) -> Value:
        shape, axis = self.arguments[0], self.arguments[1].axis
        if axis not in shape.axes:
            return at.value(shape, points) * float(np.ptp(at.ranges[axis]))
        if not self.axes:
            return at.norm(shape)
        if isinstance(shape, Standard) and (closed := shape.closed_form(axis)):
            parameters = (at.value(each, points) for each in shape.arguments[1:])
            return closed(at.ranges[axis][:, None, None], *parameters)
        if isinstance(shape, Histogram) and shape.is_plane:
            return apply("max", shape.slices(at, axis, points), 1e-100)
        if isinstance(shape, Sum) and shape.floor is None:
            terms, shares = shape.arguments[::2], shape.arguments[1::2]
            if all(isinstance(f, Conditional) and f.axis == axis for f in terms) and not any(
                axis in axes_of(share) for share in shares
            ):
                return added(at.value(share, points) for share in shares)

        def enough() -> int:
            others = Rule(at.whole(self.axes), 2, dict.fromkeys(self.axes, ())).points
            return calibrated(lambda n: plain(self._quadrature(at, others, n)), 1, _SLICE_ACCURACY)

        panels = at.constant(("panels", self), {}, enough)
        return self._quadrature(at, points, panels * at.fineness)

    def _quadrature(self, at: Context, points: Points, panels: int) -> Value:
        shape, axis = self.arguments[0], self.arguments[1].axis
        cell, rows = at.whole((axis,)), len(points[self.axes[0]])
        rule = at.constant(
            (self, panels), cell, lambda: Rule(cell, panels, {axis: shape.breaks(axis)})
        )
        count, weights = len(rule.weights), rule.weights[:, :, None]
        nodes = {other: np.tile(points[other], (count, 1)) for other in self.axes}
        return linear(
            at.value(shape, {**nodes, axis: np.repeat(rule.points[axis], rows, axis=0)}),
            lambda values: (values.reshape(count, rows, -1) * weights).sum(0),
            lambda gradient: (gradient * weights).reshape(count * rows, -1),
        )


@dataclass(frozen=True, eq=False)
class Choice(Density):
    """One of several shapes. The arguments are the name of a discrete parameter, and the shapes.

    The parameter's value is the number of the chosen shape. Fits choose the shape with the lowest
    NLL, including a penalty (Dauncey, Kenzie, Wardle and Davies, arXiv:1408.6865).

    Attributes:
        labels: The name of each shape.
        penalties: What each shape adds to the NLL, if anything.
        per_parameter: What each free, unconstrained parameter of the chosen shape adds to that.
    """

    labels: tuple[str, ...]
    penalties: tuple[float, ...] = ()
    per_parameter: float = 0.0

    @property
    def index(self) -> Argument:
        """The name of the discrete parameter."""
        return self.arguments[0]

    def value(self, at: Context, points: Points) -> Value:
        def of(own: Context, shape: Density, members: Array | None) -> Value:
            taken = (
                points if members is None else {a: columns(x, members) for a, x in points.items()}
            )
            return own.density(shape, taken, self.axes)

        return self._chosen(at, of)

    def integrals(self, at: Context, grid: Grid) -> Value:
        return self._chosen(at, lambda own, shape, _: own.shares(shape, grid))

    def _chosen(self, at: Context, of: Callable[[Context, Density, Array | None], Value]) -> Value:
        """Evaluate each shape for the members of the batch that have chosen it."""
        chosen = np.ravel(plain(at.value(self.index, {})))
        numbers = sorted(set(chosen.tolist()))
        if not set(numbers) <= set(range(len(self.labels))):
            raise InputError(
                f"{self.index} chooses among {len(self.labels)} shapes, counted from 0, so it "
                f"cannot be {numbers[-1] if numbers[0] == 0 else numbers[0]:g}."
            )
        if len(numbers) == 1:
            return of(at, self.arguments[1 + int(numbers[0])], None)
        groups, parts = [np.flatnonzero(chosen == number) for number in numbers], []
        for number, members in zip(numbers, groups, strict=True):
            own = at.once((self.index, number), None, functools.partial(at.subset, members))
            parts.append(of(own, self.arguments[1 + int(number)], members))
        whole = np.empty((max(len(np.atleast_2d(plain(part))) for part in parts), len(chosen)))
        for part, members in zip(parts, groups, strict=True):
            whole[:, members] = plain(part)
        return derived(whole, parts, lambda gradient: [gradient[:, own] for own in groups])
