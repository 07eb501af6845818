"""Constant matrices, each stored dense or sparse according to which multiplies faster."""

import sys
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stc_hep.common import Array, Index

DENSE_ABOVE = 0.08
"""The fraction of non-zero entries above which a matrix is stored dense.

BLAS does about a dozen multiplications in the time of one sparse multiplication.
"""

_SMALL = 40_000
"""A sparse matrix of up to this size, with its zeros, also keeps a dense copy."""

_SHORT_PRODUCT = 2_000_000
"""That copy serves products of up to this many multiplications, which take 0.1 ms."""

_PATIENCE = 10_000_000
"""After so many terms, `numpy.bincount` has lost a good part of the time of SciPy's import."""

_SINGLE_ABOVE = 100_000
"""The number of entries above which a product is clearly faster in single precision."""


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


def dot(left: Array, right: Array) -> Array:
    """Return the scalar product of each pair of columns."""
    if len(left) == 1:
        return np.asarray(left[0] * right[0])
    is_narrow = left.shape[1] <= 16
    result: Array = np.vecdot(left.T, right.T) if is_narrow else np.einsum("ij,ij->j", left, right)
    return result


class Matrix:
    """A constant matrix. Calling it multiplies it with an array of shape (columns, batch)."""

    def __init__(self, dense: Array) -> None:
        self._dense = dense

    @staticmethod
    def of(
        shape: tuple[int, int], rows: ArrayLike, columns: ArrayLike, values: ArrayLike = 1.0
    ) -> "Matrix":
        """Build a matrix from the row, column and value of each entry. Repeated entries add up."""
        where = np.asarray(rows, dtype=np.intp), np.asarray(columns, dtype=np.intp)
        entries = np.broadcast_to(np.asarray(values, dtype=float), where[0].shape)
        if is_dense(shape, np.count_nonzero(entries)):
            return Matrix(_filled(shape, where, entries))
        kept = entries != 0
        return _Sparse(shape, (where[0][kept], where[1][kept]), entries[kept])

    @cached_property
    def single(self) -> "Matrix | None":
        """A copy that multiplies in single precision, or None if that would gain nothing."""
        return Matrix(self._dense.astype(np.float32)) if suits_single([self._dense]) else None

    def __call__(self, batch: Array) -> Array:
        return _product(self._dense, batch)

    def back(self, batch: Array) -> Array:
        """Multiply by the transpose, which carries a gradient back through the matrix."""
        return _product(self._dense.T, batch)


class _Sparse(Matrix):
    """A matrix with few entries.

    Importing SciPy's sparse matrices takes as long as a small model's fits, so they are the last
    resort. A matrix that only picks rows of the batch is applied as an index, and a small one as a
    dense matrix to narrow batches. One that only adds up rows starts with `numpy.bincount`, which
    is slower than SciPy but gives the very same sums.
    """

    single = None

    def __init__(self, shape: tuple[int, int], where: tuple[Array, Array], entries: Array) -> None:
        self._only_adds = bool(len(entries) and (entries == 1).all())
        if self._only_adds:  # In this order, the terms of each sum come as SciPy takes them.
            order = np.lexsort(where)
            where = where[0][order], where[1][order]
            self._only_adds = bool(np.diff(where).any(axis=0).all())
        self._shape, self._where, self._entries, self._narrow = shape, where, entries, 0
        if (size := shape[0] * shape[1]) <= _SMALL:
            self._dense = _filled(shape, where, entries)
            self._narrow = _SHORT_PRODUCT // (5 if self._only_adds else 1) // size
        self._picks = self._picks_along(0), self._picks_along(1)
        self._patience = _PATIENCE * self._only_adds

    def _picks_along(self, axis: int) -> Array | None:
        """Return where each row (or column) has its entry, if it has a single one, which is 1."""
        own, other = self._where[axis], self._where[1 - axis]
        if len(own) != self._shape[axis] or not self._only_adds:
            return None
        picks = np.full(len(own), -1)
        picks[own] = other
        return picks if picks.min() >= 0 else None

    @cached_property
    def _compressed(self) -> tuple[Any, Any]:
        from scipy.sparse import csr_array

        matrix = csr_array((self._entries, self._where), shape=self._shape)
        return matrix, matrix.T

    def __call__(self, batch: Array) -> Array:
        return self._times(batch, 0)

    def back(self, batch: Array) -> Array:
        return self._times(batch, 1)

    def _times(self, batch: Array, axis: int) -> Array:
        """Multiply by the matrix or, if ``axis`` is 1, by its transpose."""
        size, height = batch.shape[1], self._shape[axis]
        if (picks := self._picks[axis]) is not None:
            return batch.take(picks, axis=0)
        if 0 < size <= self._narrow:
            return np.asarray((self._dense.T if axis else self._dense) @ batch)
        if self._patience <= 0 or not size or "scipy.sparse" in sys.modules:
            return np.asarray(self._compressed[axis] @ batch)
        self._patience -= size * len(self._entries)
        places, terms = self._where[axis], batch.take(self._where[1 - axis], axis=0)
        if size > 1:
            places = np.add.outer(places * size, np.arange(size)).ravel()
        return np.bincount(places, terms.ravel(), height * size).reshape(height, size)


def is_dense(shape: tuple[int, int], entries: int | np.integer[Any]) -> bool:
    """Return whether a matrix with so many entries is best stored with its zeros."""
    return bool(shape[0] * shape[1] <= max(256, entries / DENSE_ABOVE))


def suits_single(arrays: Sequence[Array]) -> bool:
    """Return whether there are many entries, and none so large that its rounding would matter."""
    if sum(array.size for array in arrays) <= _SINGLE_ABOVE:
        return False
    return all(max(array.max(), -array.min()) < 1e7 for array in arrays)


def _filled(shape: tuple[int, int], where: tuple[Array, Array], entries: Array) -> Array:
    dense = np.zeros(shape)
    np.add.at(dense, where, entries)
    return dense


def _product(matrix: Array, batch: Array) -> Array:
    if matrix.itemsize == 4:
        return np.asarray(matrix @ batch.astype(np.float32), dtype=float)
    # If the inner dimension is 1, matmul uses a slow loop and not BLAS, so broadcast instead.
    result: Array = matrix * batch if matrix.shape[1] == 1 else matrix @ batch
    return result
