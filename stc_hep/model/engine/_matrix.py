"""Constant matrices, each stored dense or sparse according to which multiplies faster."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stc_hep.common import Array, Index

_DENSE_ABOVE = 0.08
"""The fraction of non-zero entries above which a matrix is stored dense.

BLAS does about a dozen multiplications in the time of one sparse multiplication.
"""

_CALL_COST = 40_000
"""The overhead of calling a sparse product, as the number of dense multiplications it is worth."""


def as_index(positions: ArrayLike) -> Index:
    """Return positions as an index: a slice if they are consecutive, so that nothing is copied."""
    array = np.asarray(positions, dtype=np.intp)
    if len(array) == 0:
        return slice(0, 0)
    if np.all(np.diff(array) == 1):
        return slice(int(array[0]), int(array[-1]) + 1)
    return array


def column(values: ArrayLike) -> Array:
    """Return numbers as a column of shape (n, 1), which broadcasts over a batch."""
    return np.asarray(values, dtype=float).reshape(-1, 1)


class Matrix:
    """A constant matrix. Calling it multiplies it with an array of shape (columns, batch).

    A small sparse matrix also keeps a dense copy, which is faster for small batches.
    """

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
        """Build a matrix from the row, column and value of each entry. Repeated entries add up."""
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
        """Build a matrix from vertical strips, each given as (first row, column, values).

        For a dense matrix, this avoids making an index for each entry.
        """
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
        """Multiply by the transpose, which carries a gradient back through the matrix."""
        return _product(
            self._dense.T if batch.shape[1] <= self._narrow else self._transposed, batch
        )


def _is_dense(shape: tuple[int, int], entries: int | np.integer[Any]) -> bool:
    return bool(shape[0] * shape[1] <= max(256, entries / _DENSE_ABOVE))


def _product(matrix: Any, batch: Array) -> Array:
    # If the inner dimension is 1, matmul uses a slow loop and not BLAS, so broadcast instead.
    outer = matrix.shape[1] == 1 and isinstance(matrix, np.ndarray)
    result: Array = matrix * batch if outer else matrix @ batch
    return result
