"""Constant matrices, each stored dense or sparse according to which multiplies faster."""

import copy
import itertools
from collections.abc import Sequence
from functools import cached_property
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

    @cached_property
    def single(self) -> "Matrix | None":
        """A copy that multiplies in single precision, or None if that would gain nothing."""
        is_worth = isinstance(self._stored, np.ndarray) and _suits_single([self._stored])
        return Matrix(self._stored.astype(np.float32)) if is_worth else None

    def __call__(self, batch: Array) -> Array:
        return _product(self._dense if batch.shape[1] <= self._narrow else self._stored, batch)

    def back(self, batch: Array) -> Array:
        """Multiply by the transpose, which carries a gradient back through the matrix."""
        return _product(
            self._dense.T if batch.shape[1] <= self._narrow else self._transposed, batch
        )


class Blocks:
    """A matrix whose rows come in blocks that each use only some of its columns.

    It is made from the columns and the entries of each block, and multiplies as `Matrix` does.
    Neighbouring blocks of one height are padded to one width, and multiplied in one call.
    """

    def __init__(self, width: int, blocks: Sequence[tuple[Array, Array]]) -> None:
        self._stacks: list[tuple[Array, slice, slice]] = []
        picks, first = list[int](), 0
        for run in _runs(blocks):
            stack = np.zeros((len(run), len(run[0][1]), max(len(own) for own, _ in run)))
            start = len(picks)
            for padded, (own, entries) in zip(stack, run, strict=True):
                padded[:, : len(own)] = entries
                picks += [*own.tolist(), *[own[0]] * (stack.shape[2] - len(own))]
            rows = slice(first, first := first + stack.shape[0] * stack.shape[1])
            self._stacks.append((stack, rows, slice(start, len(picks))))
        self._height, self._picks = first, np.array(picks)
        self._scatter = Matrix.of((width, len(picks)), picks, range(len(picks)))

    @cached_property
    def single(self) -> "Blocks | None":
        """A copy that multiplies in single precision, or None if that would gain nothing."""
        if not _suits_single([stack for stack, _, _ in self._stacks]):
            return None
        twin = copy.copy(self)
        vars(twin).update(_stacks=[(s.astype(np.float32), *rest) for s, *rest in self._stacks])
        return twin

    def __call__(self, batch: Array) -> Array:
        kind = self._stacks[0][0].dtype
        picked = batch.astype(kind, copy=False).take(self._picks, axis=0)
        result = np.empty((self._height, batch.shape[1]), kind)
        for stack, rows, own in self._stacks:
            shape = len(stack), -1, batch.shape[1]
            np.matmul(stack, picked[own].reshape(shape), out=result[rows].reshape(shape))
        return result.astype(float, copy=False)

    def back(self, batch: Array) -> Array:
        """Multiply by the transpose, which carries a gradient back through the product."""
        batch = batch.astype(self._stacks[0][0].dtype, copy=False)
        picked = np.empty((len(self._picks), batch.shape[1]), batch.dtype)
        for stack, rows, own in self._stacks:
            shape = len(stack), -1, batch.shape[1]
            turned = stack.transpose(0, 2, 1)
            np.matmul(turned, batch[rows].reshape(shape), out=picked[own].reshape(shape))
        return self._scatter(picked.astype(float, copy=False))


def _suits_single(arrays: Sequence[Array]) -> bool:
    """Return whether there are many entries, and none so large that its rounding would matter."""
    if sum(array.size for array in arrays) <= _SINGLE_ABOVE:
        return False
    return all(max(array.max(), -array.min()) < 1e7 for array in arrays)


def _runs(blocks: Sequence[tuple[Array, Array]]) -> list[list[tuple[Array, Array]]]:
    return [list(run) for _, run in itertools.groupby(blocks, lambda block: len(block[1]))]


def of_blocks(width: int, blocks: Sequence[tuple[Array, Array]]) -> Matrix | Blocks:
    """Return the matrix of such blocks as `Blocks` takes, in the form that multiplies fastest."""
    ends = np.cumsum([0, *(len(entries) for _, entries in blocks)]).tolist()
    shape, count = (ends[-1], width), sum(entries.size for _, entries in blocks)
    # Measured costs, in dense multiplications: 20 to pick a column, 250 for each block, and 3,000
    # for each call.
    cost = sum(
        3000 + len(run) * (250 + (len(run[0][1]) + 20) * max(len(own) for own, _ in run))
        for run in _runs(blocks)
    )
    if cost < 0.7 * min(shape[0] * shape[1], count / _DENSE_ABOVE):
        return Blocks(width, blocks)
    if _is_dense(shape, count):
        dense = np.zeros(shape)
        for (own, entries), first, last in zip(blocks, ends, ends[1:], strict=False):
            dense[first:last, own] = entries
        return Matrix(dense)
    rows = np.repeat(range(shape[0]), [len(own) for own, entries in blocks for _ in entries])
    columns = np.concatenate([np.tile(own, len(entries)) for own, entries in blocks])
    return Matrix.of(shape, rows, columns, np.concatenate([e.ravel() for _, e in blocks]))


def _is_dense(shape: tuple[int, int], entries: int | np.integer[Any]) -> bool:
    return bool(shape[0] * shape[1] <= max(256, entries / _DENSE_ABOVE))


def _product(matrix: Any, batch: Array) -> Array:
    if matrix.dtype == np.float32:
        return np.asarray(matrix @ batch.astype(np.float32), dtype=float)
    # If the inner dimension is 1, matmul uses a slow loop and not BLAS, so broadcast instead.
    outer = matrix.shape[1] == 1 and isinstance(matrix, np.ndarray)
    result: Array = matrix * batch if outer else matrix @ batch
    return result
