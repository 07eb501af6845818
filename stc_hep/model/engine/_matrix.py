"""Constant matrices, stored dense or sparse by what multiplies faster."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stc_hep.common import Array, Index

_DENSE_ABOVE = 0.08
"""BLAS does about a dozen multiplications in the time of one sparse one."""

_CALL_COST = 40_000
"""The dense multiplications that take as long as calling a sparse product at all."""


def as_index(positions: ArrayLike) -> Index:
    """Positions as a slice where they are consecutive, so that indexing copies nothing."""
    array = np.asarray(positions, dtype=np.intp)
    if len(array) == 0:
        return slice(0, 0)
    if np.all(np.diff(array) == 1):
        return slice(int(array[0]), int(array[-1]) + 1)
    return array


def column(values: ArrayLike) -> Array:
    """Numbers as a column that broadcasts over a batch."""
    return np.asarray(values, dtype=float).reshape(-1, 1)


class Matrix:
    """A linear map on batches of shape (rows, batch). Entries given twice add up."""

    def __init__(self, stored: Any) -> None:
        self._stored, self._transposed = stored, stored.T
        size = stored.shape[0] * stored.shape[1]
        sparse = not isinstance(stored, np.ndarray)
        self._dense = stored.toarray() if sparse and size <= _CALL_COST else stored
        self._narrow = _CALL_COST // size if sparse else 0

    @classmethod
    def of(
        cls, shape: tuple[int, int], rows: ArrayLike, columns: ArrayLike, values: ArrayLike = 1.0
    ) -> "Matrix":
        """From the position and value of each entry."""
        where = np.asarray(rows, dtype=np.intp), np.asarray(columns, dtype=np.intp)
        entries = np.broadcast_to(np.asarray(values, dtype=float), where[0].shape)
        if _is_dense(shape, np.count_nonzero(entries)):
            dense = np.zeros(shape)
            np.add.at(dense, where, entries)
            return cls(dense)
        from scipy.sparse import csr_array

        sparse = csr_array((entries.copy(), where), shape=shape)
        sparse.eliminate_zeros()
        return cls(sparse)

    @classmethod
    def of_strips(
        cls, shape: tuple[int, int], strips: Sequence[tuple[int, int, Array]]
    ) -> "Matrix":
        """From vertical strips (first row, column, values), without an index for each entry."""
        if _is_dense(shape, sum(len(values) for _, _, values in strips)):
            dense = np.zeros(shape[::-1])
            for row, at, values in strips:
                dense[at, row : row + len(values)] += values
            return cls(dense.T)
        rows = [np.arange(row, row + len(values)) for row, _, values in strips]
        columns = np.repeat([at for _, at, _ in strips], [len(part) for part in rows])
        return cls.of(shape, np.concatenate(rows), columns, np.concatenate([s[2] for s in strips]))

    def __call__(self, batch: Array) -> Array:
        return _product(self._dense if batch.shape[1] <= self._narrow else self._stored, batch)

    def back(self, batch: Array) -> Array:
        """Apply the transpose, as the chain rule does."""
        return _product(
            self._dense.T if batch.shape[1] <= self._narrow else self._transposed, batch
        )


def _is_dense(shape: tuple[int, int], entries: int | np.integer[Any]) -> bool:
    return bool(shape[0] * shape[1] <= max(256, entries / _DENSE_ABOVE))


def _product(matrix: Any, batch: Array) -> Array:
    # matmul leaves BLAS, for a slow loop, when the inner dimension is 1.
    outer = matrix.shape[1] == 1 and isinstance(matrix, np.ndarray)
    result: Array = matrix * batch if outer else matrix @ batch
    return result
