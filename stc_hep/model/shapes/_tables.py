"""Shapes that are given by a table of values: histograms, and convolutions on a grid."""

import math
from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.expressions import Value, apply, derived, linear, plain

from ._density import Context, Coordinate, Density, axes_of, differences
from ._integration import EvenPoints, Grid, Points, lasting, outer

_MOST_NODES = 2**16


def _looked_up(table: Value, rows: Array) -> Value:
    """Return each member's table at some rows, which may differ from member to member."""
    height, size = plain(table).shape
    if size == 1 or rows.shape[1] == 1:
        result = plain(table)[rows[:, 0]] if size > 1 else plain(table)[rows, 0]
    else:
        result = np.take_along_axis(plain(table), rows, axis=0)

    def pullback(gradient: Array) -> list[Array]:
        members = gradient.shape[1]
        cells, weights = np.broadcast_arrays(rows * members + np.arange(members), gradient)
        return [np.bincount(cells.ravel(), weights.ravel(), height * members).reshape(height, -1)]

    return derived(result, [table], pullback)


@dataclass(frozen=True, eq=False)
class Histogram(Density):
    """A density that is constant within bins, and 0 outside them.

    The arguments are one x for each array of ``edges``, and then some weights. The bins' contents
    are ``max(table @ weights, floor)``, with the last axis counting the fastest. So one column with
    the weight 1 is a fixed histogram, further columns are variations that morph it, and without a
    table each weight is the content of one bin.
    """

    edges: tuple[Array, ...]
    table: Array | None = None
    floor: float = 0.0

    def _heights(self, at: Context) -> Value:
        weights = [at.value(a, {}) for a in self.arguments[len(self.edges) :]]
        rows = np.vstack(np.broadcast_arrays(*(np.atleast_2d(plain(w)) for w in weights)))
        contents, table = derived(rows, weights, lambda gradient: gradient[:, None]), self.table
        if table is not None:
            contents = linear(contents, table.__matmul__, table.T.__matmul__)
        return apply("max", contents, self.floor) / outer([np.diff(e) for e in self.edges])

    def value(self, at: Context, points: Points) -> Value:
        def places() -> tuple[Array, Array]:
            rows, is_inside = np.zeros((1, 1), dtype=np.intp), np.ones((1, 1), dtype=bool)
            for argument, edges in zip(self.arguments, self.edges, strict=False):
                x = plain(at.value(argument, points))
                rows = rows * (len(edges) - 1) + np.searchsorted(edges[1:-1], x, side="right")
                is_inside = is_inside & (x >= edges[0]) & (x <= edges[-1])
            return rows, is_inside

        is_plain = all(isinstance(x, Coordinate) for x in self.arguments[: len(self.edges)])
        rows, is_inside = lasting(points, ("bins", self), places) if is_plain else places()
        values = _looked_up(at.once("heights", self, lambda: self._heights(at)), rows)
        return values if is_inside.all() else values * is_inside

    def integrals(self, at: Context, grid: Grid) -> Value:
        if self.arguments[: len(self.edges)] != tuple(map(Coordinate, grid)):
            return super().integrals(at, grid)
        overlaps = at.constant(self, grid, lambda: self._overlaps(grid))
        heights = at.once("heights", self, lambda: self._heights(at))
        return linear(heights, overlaps.__matmul__, overlaps.T.__matmul__)

    @property
    def is_plane(self) -> bool:
        """Whether its two variables are the channel's two observables themselves."""
        return len(self.edges) == 2 and set(self.arguments[:2]) == {Coordinate(0), Coordinate(1)}

    def slices(self, at: Context, axis: int, points: Points) -> Value:
        """Return the integral of a plane along one observable, at the other one's points."""
        place = self.arguments.index(Coordinate(axis))
        along, across = self.edges[place], self.edges[1 - place]
        widths = np.diff(np.clip(along, *at.ranges[axis]))
        sizes = [len(edges) - 1 for edges in self.edges]
        weights = np.expand_dims(widths, (1 - place, 2))
        sums = linear(
            at.once("heights", self, lambda: self._heights(at)),
            lambda heights: (heights.reshape(*sizes, -1) * weights).sum(place),
            lambda gradient: (np.expand_dims(gradient, place) * weights).reshape(
                math.prod(sizes), -1
            ),
        )
        return _looked_up(sums, np.searchsorted(across[1:-1], points[1 - axis], side="right"))

    def _overlaps(self, grid: Grid) -> Value:
        """Return the sparse matrix of the volume that each cell shares with each bin."""
        from scipy import sparse

        matrix = sparse.csr_array([[1.0]])
        for cells, bins in zip(grid.values(), self.edges, strict=True):
            ends = np.union1d(cells, bins)
            ends = ends[(ends >= max(cells[0], bins[0])) & (ends <= min(cells[-1], bins[-1]))]
            places = tuple(np.searchsorted(e, ends[:-1], side="right") - 1 for e in (cells, bins))
            line = sparse.csr_array((np.diff(ends), places), (len(cells) - 1, len(bins) - 1))
            matrix = sparse.kron(matrix, line, format="csr")
        return matrix

    def jumps(self, axis: int) -> list[float]:
        pairs = zip(self.arguments, self.edges, strict=False)
        return [x for given, edges in pairs if axes_of(given) == (axis,) for x in edges.tolist()]


@dataclass(frozen=True, eq=False)
class Convolution(Density):
    """``(f * g)(x) = integral of f(x - t) g(t) dt``, for the arguments (x, f, g).

    As in RooFit's ``RooFFTConvPdf``, both are sampled at evenly spaced points, multiplied in
    Fourier space, and interpolated linearly. f is sampled over the observable's range and g around
    0, each with a ``buffer`` at both ends. The convolution is cyclic, so tails that are longer than
    the buffer wrap around. The terms of a sum in g are normalised where g is sampled.

    Attributes:
        nodes: The number of sampled points in the range. With 0, it is chosen at the start values.
        buffer: The size of the buffer at each end, as a share of the range.
        is_widened: Whether the terms of a sum in f are normalised with the buffers, as in RooFit.
    """

    nodes: int = 0
    buffer: float = 0.25
    is_widened: bool = False

    def _nodes(self, at: Context) -> int:
        if len(self.axes) > 1:
            raise InputError(
                "A convolution and both its shapes must depend on one and the same observable. For "
                "a width that depends on another, use a closed form such as shapes.voigtian."
            )

        def enough() -> int:
            """Double the nodes until that changes the density by less than 2e-4 of its peak."""
            nodes, coarse = 256, plain(self._table(at, 256))[:, 0]
            while nodes < _MOST_NODES:
                fine = plain(self._table(at, 2 * nodes))[:, 0]
                guess = np.interp(np.arange(len(fine)) / 2, np.arange(len(coarse)), coarse)
                nodes, coarse = 2 * nodes, fine
                if (
                    np.abs(guess / guess.sum() - fine / fine.sum()).max()
                    < 2e-4 * fine.max() / fine.sum()
                ):
                    break
            return nodes

        return int(self.nodes or at.constant(("nodes", self), {}, enough)) * at.fineness

    def _own_table(self, at: Context) -> Value:
        return at.once("table", self, lambda: self._table(at, self._nodes(at)))

    def _table(self, at: Context, nodes: int) -> Value:
        """Return the convolution at the ``nodes + 1`` points from one end to the other."""
        from scipy.fft import next_fast_len

        (axis,) = self.axes
        low, high = at.ranges[axis]
        step, spare = (high - low) / nodes, math.ceil(self.buffer * nodes)
        size = (
            next_fast_len(nodes + 1 + 2 * spare, real=True)
            if not self.nodes
            else nodes + 1 + 2 * spare
        )

        def places() -> tuple[Points, Points]:
            along, around = np.arange(size) - spare, size * np.fft.fftfreq(size)
            return EvenPoints({axis: low + step * along[:, None]}), {axis: step * around[:, None]}

        reach = (high - low) * np.array([-1.0, 1.0]) * (0.5 + self.buffer)
        wide = at.within({axis: (low + high) / 2 + reach}) if self.is_widened else at
        contexts = wide, at.within({axis: reach})
        parts = zip(
            contexts, self.arguments[1:], at.constant((self, nodes), {}, places), strict=True
        )
        both = [_finite(own.value(shape, points)) for own, shape, points in parts]
        first, second = (np.fft.rfft(plain(values), axis=0) for values in both)
        inside = slice(spare, spare + nodes + 1)

        def pullback(gradient: Array) -> list[Array]:
            padded = np.zeros((size, gradient.shape[1]))
            padded[inside] = gradient * step
            waves = np.fft.rfft(padded, axis=0)
            return [np.fft.irfft(waves * other.conj(), size, axis=0) for other in (second, first)]

        table = derived(np.fft.irfft(first * second, size, axis=0)[inside] * step, both, pullback)
        return apply("max", table, 0.0)  # Rounding can leave the far tails below zero.

    def _ends(self, at: Context, x: Array) -> tuple[Array, Array, Value, Value]:
        """Return the interval of each x, how far x is into it, and the table at its two ends."""
        low, high = at.ranges[self.axes[0]]
        place = (x - low) * (self._nodes(at) / (high - low))
        rows = np.clip(place.astype(np.intp), 0, self._nodes(at) - 1)
        table = self._own_table(at)
        return rows, place - rows, _looked_up(table, rows), _looked_up(table, rows + 1)

    def value(self, at: Context, points: Points) -> Value:
        _, share, left, right = self._ends(at, points[self.axes[0]])
        return left + (right - left) * share

    def integrals(self, at: Context, grid: Grid) -> Value:
        rows, share, left, right = self._ends(at, grid[self.axes[0]][:, None])
        table = self._own_table(at)
        sums = linear(table, lambda y: np.cumsum(y, axis=0), lambda g: np.cumsum(g[::-1], 0)[::-1])
        primitive = _looked_up(sums, rows) + left * (share - 0.5) + (right - left) * (share**2 / 2)
        step = np.ptp(at.ranges[self.axes[0]]) / self._nodes(at)
        return step * differences(primitive)


def _finite(values: Value) -> Value:
    """Set a function to 0 where the buffer reaches outside its domain."""
    return apply("?:", np.isfinite(plain(values)), values, 0.0)
