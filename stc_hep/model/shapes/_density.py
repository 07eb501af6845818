"""The interface of all shapes, and the evaluation of a shape at a batch of parameter values.

A shape is a function f of a channel's observables and of parameters. It need not be normalised. It
gives its value at points and its integral over the cells of a grid, and `Context` divides by the
integral over the observables' whole ranges:

    density(x) = f(x) / integral of f        share(cell) = integral of f over the cell / the same

Arrays have a row for each point or cell, and a column for each member of the batch. Either length
is 1 where nothing depends on it. They are `Traced`, so a shape need not write out any derivative.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, TypeAlias

import numpy as np

from stc_hep.common import Array
from stc_hep.expressions import Value, derived, linear, plain, row_sum

from ._integration import Grid, Points, Rule, calibrated, lasting


@dataclass(frozen=True, eq=False)
class Observable:
    """A measured quantity, such as a mass. Unbinned data use the ``edges`` for their display."""

    name: str
    edges: Array
    label: str = ""


@dataclass(frozen=True)
class Coordinate:
    """As an argument of a shape: an observable or, with an ``end`` of 0 or -1, an end of its range.

    ``axis`` is the observable's position in the channel. Until a model is built it may be a name.
    """

    axis: Any = 0
    end: int | None = None


Argument: TypeAlias = Any
"""A number, the name of a parameter or formula, a `Coordinate`, or another `Density`."""


@dataclass(frozen=True, eq=False)
class Density(ABC):
    """A shape: a function of the observables, made by the functions of `stc_hep.shapes`."""

    arguments: tuple[Argument, ...]

    @abstractmethod
    def value(self, at: "Context", points: Points) -> Value:
        """Return the function at the points, without normalising it."""

    def integrals(self, at: "Context", grid: Grid) -> Value:
        """Return the integral over each cell of a grid in the shape's own `axes`.

        The default is Gauss-Legendre quadrature with fixed nodes, so it is smooth in the
        parameters.
        """
        rule = at.rule(self, grid)
        return rule.integrate(at.value(self, rule.points))

    def jumps(self, axis: int) -> list[float]:
        """Return the values of an observable at which this function itself jumps."""
        return []

    def breaks(self, axis: int) -> list[float]:
        """Return the values of an observable at which the function or any of its parts jumps."""
        return [x for part in self.walk() if isinstance(part, Density) for x in part.jumps(axis)]

    @cached_property
    def axes(self) -> tuple[int, ...]:
        """The positions of the observables that the shape depends on."""
        return tuple(sorted({axis for argument in self.arguments for axis in axes_of(argument)}))

    def walk(self, seen: set[int] | None = None) -> Iterator[Argument]:
        """Yield the shape and everything that it is made of, each shape once."""
        seen = set() if seen is None else seen
        if id(self) not in seen:
            seen.add(id(self))
            yield self
            for argument in self.arguments:
                yield from argument.walk(seen) if isinstance(argument, Density) else [argument]

    def mapped(self, change: Callable[[Argument], Argument]) -> "Density":
        """Return a copy in which ``change`` has replaced every argument that is not a shape."""

        @functools.cache  # A part that several others share stays shared.
        def copied(shape: Density) -> Density:
            parts = (copied(a) if isinstance(a, Density) else change(a) for a in shape.arguments)
            return replace(shape, arguments=tuple(parts))

        return copied(self)


def axes_of(argument: Argument) -> tuple[int, ...]:
    """Return the positions of the observables that an argument depends on."""
    if isinstance(argument, Coordinate):
        return (argument.axis,) if argument.end is None else ()
    return argument.axes if isinstance(argument, Density) else ()


class Context:
    """One evaluation of a channel's shapes. Whatever several shapes share is computed once.

    Args:
        ranges: The two ends of each observable.
        lookup: Gives the values of a parameter or formula as one row.
        kept: Holds what does not depend on the parameters, from one evaluation to the next. The
            first evaluation should be at the start values, since it chooses the quadrature's nodes.
        fineness: A factor on the number of nodes.
        constants: Shapes whose parameters are the same in every evaluation that names them here.
    """

    def __init__(
        self,
        ranges: Grid,
        lookup: Callable[[str], Value],
        kept: dict[Any, Any],
        fineness: int = 1,
        constants: Collection[Density] = (),
    ) -> None:
        self._constants = constants
        self.ranges, self._lookup, self._kept, self.fineness = ranges, lookup, kept, fineness
        self._known: dict[Any, tuple[Any, Any]] = {}

    def once(self, key: Any, about: Any, compute: Callable[[], Any]) -> Any:
        """Compute something only once in this evaluation. ``about`` is compared by identity."""
        if (key, id(about)) not in self._known:
            self._known[key, id(about)] = compute(), about
        return self._known[key, id(about)][0]

    def constant(self, key: Any, grid: Grid, compute: Callable[[], Any]) -> Any:
        """Compute something that depends on a grid, but on no parameter, once for good."""
        key = key, *((axis, edges.tobytes()) for axis, edges in grid.items())
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def value(self, argument: Argument, points: Points) -> Value:
        """Return any argument of a shape at the points. A shape is not normalised."""
        if isinstance(argument, Density):
            compute = functools.partial(argument.value, self, points)
            if argument in self._constants:
                compute = functools.partial(lasting, points, argument, compute)
            return self.once(argument, argument.axes and points, compute)
        if isinstance(argument, Coordinate):
            axis, end = argument.axis, argument.end
            return points[axis] if end is None else self.ranges[axis][end]
        return self._lookup(argument) if isinstance(argument, str) else np.float64(argument)

    def norm(self, shape: Density) -> Value:
        """Return the integral of a shape over the whole ranges of its own observables."""
        return self.once("norm", shape, lambda: self.integrals(shape, self.whole(shape.axes)))

    def whole(self, axes: tuple[int, ...]) -> Grid:
        """Return the grid whose one cell is the whole range of these observables."""
        return {axis: self.ranges[axis] for axis in axes}

    def density(self, shape: Density, points: Points, axes: tuple[int, ...]) -> Value:
        """Return the normalised density in ``axes``. It is flat in those that the shape lacks."""
        return self.value(shape, points) * self.scale(shape, axes)

    def shares(self, shape: Density, grid: Grid) -> Value:
        """Return a shape's share in each cell of a grid. It is flat in the axes that it lacks."""
        found, ends = self.integrals(shape, grid), self.ranges
        if all(e[0] == ends[axis][0] and e[-1] == ends[axis][1] for axis, e in grid.items()):
            return found * _inverse(total(found))
        return found * self.scale(shape, tuple(grid))

    def scale(self, shape: Density, axes: tuple[int, ...]) -> Value:
        """Return the factor that turns a shape's value into its density in ``axes``."""
        flat = math.prod(np.ptp(self.ranges[axis]) for axis in axes if axis not in shape.axes)
        return _inverse(self.norm(shape) * flat)

    def integrals(self, shape: Density, grid: Grid) -> Value:
        """Return the integrals of a shape over a grid, which may have more axes than the shape."""
        if shape in self._constants:
            return self.constant(("integrals", shape), grid, lambda: self._integrals(shape, grid))
        return self._integrals(shape, grid)

    def _integrals(self, shape: Density, grid: Grid) -> Value:
        own = {axis: grid[axis] for axis in shape.axes}
        found = spread(shape.integrals(self, own) if own else shape.value(self, {}), own, grid)
        for axis in grid.keys() - own.keys():
            found = found * spread(np.diff(grid[axis])[:, None], {axis: grid[axis]}, grid)
        return found

    def rule(self, shape: Density, grid: Grid) -> Rule:
        """Return the nodes and weights that integrate a shape over the cells of a grid."""

        def of(cells: Grid, panels: int) -> Rule:
            return Rule(cells, panels, {axis: shape.breaks(axis) for axis in cells})

        def integral(panels: int) -> Array:
            rule = of(self.whole(shape.axes), panels)
            return np.asarray(plain(rule.integrate(self.value(shape, rule.points))))

        panels = self.constant(("panels", shape), {}, lambda: calibrated(integral, len(grid)))
        finer = panels * self.fineness
        rule: Rule = self.constant((shape, finer), grid, lambda: of(grid, finer))
        return rule

    def within(self, ranges: Grid) -> "Context":
        """Return the context in which shapes are normalised over other ranges."""
        return Context(ranges, self._lookup, self.constant("kept", ranges, dict), self.fineness)

    def subset(self, members: Array) -> "Context":
        """Return the context of some members of the batch."""
        rows: dict[str, Value] = {}

        def lookup(name: str) -> Value:
            if name not in rows:
                rows[name] = columns(self._lookup(name), members)
            return rows[name]

        return Context(self.ranges, lookup, self._kept, self.fineness)


def columns(value: Value, members: Array) -> Value:
    """Return some members' columns of a value, unless it has a single column for all."""
    shape = plain(value).shape

    def back(gradient: Array) -> Array:
        whole = np.zeros(shape)
        whole[:, members] = gradient
        return whole

    return linear(value, lambda x: x.take(members, axis=1), back) if shape[1] > 1 else value


def spread(value: Value, own: Mapping[int, Array], grid: Grid) -> Value:
    """Repeat values on the cells of the grid ``own`` along the further axes of ``grid``."""
    if len(own) == len(grid) or not own:
        return value
    sizes = [len(edges) - 1 for edges in grid.values()]
    short = [size if axis in own else 1 for axis, size in zip(grid, sizes, strict=True)]
    summed = tuple(i for i, axis in enumerate(grid) if axis not in own)
    repeated = np.broadcast_to(plain(value).reshape(*short, -1), (*sizes, plain(value).shape[1]))
    return derived(
        repeated.reshape(math.prod(sizes), -1),
        [value],
        lambda gradient: [gradient.reshape(*sizes, -1).sum(summed).reshape(math.prod(short), -1)],
    )


def _inverse(norm: Value) -> Value:
    """Return ``1 / norm``, with a derivative that does not overflow for a norm such as 1e-200."""
    result = 1 / plain(norm)
    return derived(result, [norm], lambda gradient: [-(gradient * result) * result])


def total(value: Value) -> Value:
    """Return the sum over the rows of a value."""
    shape = plain(value).shape
    return linear(value, row_sum, lambda gradient: np.broadcast_to(gradient, shape))


def differences(value: Value) -> Value:
    """Return each row minus the one before, which turns a primitive at edges into integrals."""

    def back(gradient: Array) -> Array:
        whole = np.zeros((len(gradient) + 1, gradient.shape[1]))
        whole[1:] = gradient
        whole[:-1] -= gradient
        return whole

    return linear(value, lambda y: y[1:] - y[:-1], back)


def added(values: Any) -> Value:
    """Return the sum of some values."""
    return reduce(lambda first, second: first + second, values)
