"""The sum over the samples of each bin: content of a cell times normalisation of its sample.

In general that takes two sparse matrices and several passes over all cells. But the cells usually
form a few *tiles*: runs of channels with equally many samples and bins. A tile is an array of the
shape (channels, samples, bins, batch), whose products are summed in a single pass.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stc_hep.common import Array, Index

from ._matrix import Matrix, as_index

_LEAST_PER_TILE = 2500
"""A tile must hold this many numbers, on average, to be worth its calls of NumPy."""

Back = Callable[[Array], tuple[Array, Array]]


class _Tile(NamedTuple):
    shape: tuple[int, int, int]
    cells: slice
    samples: Index
    bins: Index


class CellSums:
    """Adds up the cells of a model that depend on its parameters.

    Args:
        owners: The sample of each cell.
        shape: The numbers of sums and of samples.
        entries: The sum and the cell of each term, and its weight.
    """

    def __init__(
        self, owners: Array, shape: tuple[int, int], entries: tuple[Array, Array, Array]
    ) -> None:
        self._owners, count = owners, len(owners)
        self._to_samples = Matrix.of((shape[1], count), owners, np.arange(count))
        self._to_sums = Matrix.of((shape[0], count), *entries)
        sums, cells, weights = entries
        is_plain = len(cells) == count > 0 and (weights == 1).all()
        self._tiles = _tiles(owners, sums[np.argsort(cells)]) if is_plain else []

    def add_to(self, sums: Array, contents: Array, norms: Array) -> Back:
        """Add the cells' yields to ``sums``.

        Return the function that turns the gradient in those into the gradients in the contents and
        in the normalisations.
        """
        if self._tiles and contents.size > _LEAST_PER_TILE * len(self._tiles):
            return self._by_tiles(sums, contents, norms)
        own_norms = norms.take(self._owners, axis=0)
        sums += self._to_sums(contents * own_norms)

        def back(gradient: Array) -> tuple[Array, Array]:
            in_cells = self._to_sums.back(gradient)
            in_norms = self._to_samples(in_cells * contents)
            in_cells *= own_norms
            return in_cells, in_norms

        return back

    def _by_tiles(self, sums: Array, contents: Array, norms: Array) -> Back:
        size, parts = contents.shape[1], []
        for tile in self._tiles:
            cells = contents[tile.cells].reshape(*tile.shape, size)
            own_norms = norms[tile.samples].reshape(*tile.shape[:2], size)
            sums[tile.bins] += np.einsum("csnb,csb->cnb", cells, own_norms).reshape(-1, size)
            parts.append((tile, cells, own_norms))

        def back(gradient: Array) -> tuple[Array, Array]:
            in_cells, in_norms = np.empty(contents.shape), np.zeros(norms.shape)
            for tile, cells, own_norms in parts:
                in_bins = gradient[tile.bins].reshape(len(cells), -1, size)
                in_own = np.einsum("csnb,cnb->csb", cells, in_bins)
                in_norms[tile.samples] += in_own.reshape(-1, size)
                out = in_cells[tile.cells].reshape(cells.shape)
                np.multiply(in_bins[:, None], own_norms[:, :, None], out=out)
            return in_cells, in_norms

        return back


def _tiles(owners: Array, bins: Array) -> list[_Tile]:
    """Return the tiles that cover the cells of these samples and bins, if there are any."""
    breaks = np.flatnonzero((np.diff(owners) != 0) | (np.diff(bins) != 1)) + 1
    starts = np.append(0, breaks)
    samples = zip(bins[starts].tolist(), np.diff(starts, append=len(bins)).tolist(), strict=True)
    channels = ((len(list(same)), length) for (_, length), same in itertools.groupby(samples))
    tiles, end = [], 0
    for (count, length), same in itertools.groupby(channels):
        shape = len(list(same)), count, length
        cells = slice(end, end := end + shape[0] * count * length)
        rows = owners[cells][::length], bins[cells].reshape(shape)[:, 0].ravel()
        if any(np.bincount(own).max() > 1 for own in rows):
            return []
        tiles.append(_Tile(shape, cells, *map(as_index, rows)))
    return tiles
