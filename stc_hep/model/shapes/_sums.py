"""Sums over the shapes of a stack, whose columns run through the shapes and then the batch."""

from collections.abc import Callable

import numpy as np

from stc_hep.common import Array
from stc_hep.expressions import Value, derived, linear, plain

from ._combinations import Product
from ._density import Context, Density
from ._integration import FixedPoints, Points, lasting


def weighted_sums(
    at: Context, shape: Density, points: Points, weights: Value, sums: Array
) -> Value:
    """Return the values of a stack's shapes, times their weights, added up by the matrix ``sums``.

    On a grid, the sum of products f(x) g(y) is a matrix product of their values along its two axes.
    """
    if not (lines := grid_lines(shape, points)):
        return summed(at.value(shape, points) * weights, sums)
    factors = sorted(shape.arguments, key=lambda f: f.axes)
    first, second = (at.value(f, line) for f, line in zip(factors, lines, strict=True))
    first, width = first * weights, plain(weights).shape[1]
    f, g = (
        np.broadcast_to(plain(values), (len(line[axis]), width))
        .reshape(len(line[axis]), -1, 1, sums.shape[1])
        .transpose(1, 2, 0, 3)
        for axis, (values, line) in enumerate(zip((first, second), lines, strict=True))
    )
    f = f * sums[:, None]  # The axes are the batch, the sums, the points and the shapes.
    grids = f @ g.swapaxes(2, 3)

    def pullback(gradient: Array) -> list[Array]:
        gradient = np.ascontiguousarray(gradient.T).reshape(grids.shape)
        parts = (gradient @ g) * sums[:, None], gradient.swapaxes(2, 3) @ f
        return [part.sum(axis=1).swapaxes(0, 1).reshape(-1, width) for part in parts]

    return derived(grids.reshape(-1, len(points[0])).T, [first, second], pullback)


def grid_lines(shape: Density, points: Points) -> list[Points]:
    """Return the values along both axes, if the shape is f(x) g(y) and the points are a grid."""
    axes = sorted(f.axes for f in shape.arguments) if isinstance(shape, Product) else []
    is_separable = axes == [(0,), (1,)] and len(points) == 2
    return list(lasting(points, "lines", lambda: _lines(points))) if is_separable else []


def _lines(points: Points) -> list[Points]:
    x, y = points[0], points[1]
    if x.shape[1] > 1 or (step := int(np.argmax(x != x[0]))) < 2 or len(x) % step:
        return []
    x, y = x.reshape(-1, step), y.reshape(-1, step)
    is_grid = (x == x[:, :1]).all() and (y == y[:1]).all()
    return [FixedPoints({0: x[:, :1].copy()}), FixedPoints({1: y[:1].T})] if is_grid else []


def rows_of(value: Value, rows: Array | slice, *, in_one: bool = False) -> Value:
    """Return some rows of a value. ``in_one`` makes them one row, as the columns of a stack."""
    shape = plain(value).shape

    def back(gradient: Array) -> Array:
        whole = np.zeros(shape)
        whole[rows] = gradient.reshape(shape[1], -1).T if in_one else gradient
        return whole

    return linear(value, lambda y: y[rows].T.reshape(1, -1) if in_one else y[rows], back)


def summed(value: Value, sums: Array) -> Value:
    """Multiply by a matrix the neighbouring columns that belong to each member of the batch."""
    if sums.size == 1:
        return value

    def times(matrix: Array) -> Callable[[Array], Array]:
        return lambda y: (y.reshape(-1, len(matrix)) @ matrix).reshape(len(y), -1)

    return linear(value, times(sums.T), times(sums))


def repeated(points: Points, size: int) -> Points:
    """Return the points of a stack for each member of a batch, unless all shapes share them."""
    return points if points[0].shape[1] == 1 else {a: np.tile(x, size) for a, x in points.items()}
