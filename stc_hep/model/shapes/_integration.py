"""Integrals over the cells of a grid by Gauss-Legendre quadrature.

Each observable's range is cut into equal panels, and again at the cells' edges and wherever the
function jumps. Each piece gets a few nodes. The nodes stay where they are during a fit, so the
likelihood is smooth in the parameters. Their number is chosen at the start values.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from stc_hep.common import Array
from stc_hep.expressions import Value, linear

Grid: TypeAlias = Mapping[int, Array]
"""The edges along each axis, in rising order of the axes. The last axis counts the fastest."""

Points: TypeAlias = Mapping[int, Array]
"""The coordinates along each axis, with a row for each point."""

_ORDER = 6
_ACCURACY = 1e-7
_MOST_PANELS = (256, 32, 4)
"""In one, two and more dimensions."""


class FixedPoints(dict[int, Array]):
    """Points that serve many evaluations. ``known`` keeps what depends on them and nothing else."""

    def __init__(self, points: Points) -> None:
        super().__init__(points)
        self.known: dict[Any, Any] = {}


class EvenPoints(FixedPoints):
    """Evenly spaced, rising points along one axis, each of which stands for its surroundings."""


def lasting(points: Points, key: Any, compute: Callable[[], Any]) -> Any:
    """Compute something that depends only on the points, once for good if they are fixed."""
    if not isinstance(points, FixedPoints):
        return compute()
    if key not in points.known:
        points.known[key] = compute()
    return points.known[key]


class Rule:
    """The nodes and weights for all cells of a grid.

    Attributes:
        points: The nodes.
        weights: A column with the volume that each node stands for.
    """

    def __init__(self, grid: Grid, panels: int, breaks: Mapping[int, Sequence[float]]) -> None:
        lines = [_line(edges, panels, breaks[axis]) for axis, edges in grid.items()]
        self.points = mesh(dict(zip(grid, (nodes for nodes, _, _ in lines), strict=True)))
        self.weights = outer([weights for _, weights, _ in lines])
        self._starts = [starts for _, _, starts in lines]
        self._sizes = [len(nodes) for nodes, _, _ in lines]

    def integrate(self, values: Value) -> Value:
        """Return the integral over each cell, from the function's values at the nodes."""
        return linear(values, self._forward, self._back)

    def _forward(self, values: Array) -> Array:
        terms = (values * self.weights).reshape(*self._sizes, -1)
        for axis, starts in enumerate(self._starts):
            terms = np.add.reduceat(terms, starts, axis=axis)
        return terms.reshape(-1, terms.shape[-1])

    def _back(self, gradient: Array) -> Array:
        if len(gradient) > 1:
            gradient = gradient.reshape(*map(len, self._starts), -1)
            for axis, (starts, size) in enumerate(zip(self._starts, self._sizes, strict=True)):
                gradient = np.repeat(gradient, np.diff(starts, append=size), axis=axis)
        return np.asarray(gradient.reshape(-1, gradient.shape[-1]) * self.weights)


def _line(edges: Array, panels: int, breaks: Sequence[float]) -> tuple[Array, Array, Array]:
    """Return the nodes along one axis, their weights, and the first node of each cell."""
    width = (edges[-1] - edges[0]) / panels
    parts = np.ceil(np.diff(edges) / width - 1e-9).astype(int)
    cuts = [np.linspace(a, b, n + 1) for a, b, n in zip(edges, edges[1:], parts, strict=False)]
    ends = np.unique(np.concatenate([edges, *cuts, np.clip(breaks, edges[0], edges[-1])]))
    is_fine = np.diff(ends).max() < width / 3  # Then half the nodes are as accurate.
    nodes, weights = np.polynomial.legendre.leggauss(_ORDER // 2 if is_fine else _ORDER)
    half = np.diff(ends)[:, None] / 2
    starts = np.searchsorted(ends, edges[:-1]) * len(nodes)
    return (ends[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel(), starts


def calibrated(
    integral: Callable[[int], Array], dimensions: int, accuracy: float = _ACCURACY
) -> int:
    """Return twice the number of panels that makes an integral accurate, to leave fits room."""
    most = _MOST_PANELS[min(dimensions, 3) - 1]
    panels = min(8, most // 2)
    before, now = integral(panels // 2), integral(panels)
    while panels < most and not (np.abs(now - before) < accuracy * np.abs(now)).all():
        panels *= 2
        before, now = now, integral(panels)
    return panels


def mesh(lines: Mapping[int, Array]) -> Points:
    """Return all combinations of the values along each axis, as points."""
    combined = np.meshgrid(*lines.values(), indexing="ij")
    return FixedPoints({a: x.reshape(-1, 1) for a, x in zip(lines, combined, strict=True)})


def outer(lines: Sequence[Array]) -> Array:
    """Return a column with the products of the values along each axis, in the order of `mesh`."""
    return np.asarray(functools.reduce(np.multiply.outer, lines).reshape(-1, 1))


def centres(grid: Grid) -> tuple[Points, Array]:
    """Return the centre of each cell of a grid, and a column of the cells' volumes."""
    points = mesh({axis: (edges[1:] + edges[:-1]) / 2 for axis, edges in grid.items()})
    return points, outer([np.diff(edges) for edges in grid.values()])
