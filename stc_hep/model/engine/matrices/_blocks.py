"""A matrix whose rows come in blocks that each use only some of its columns.

The variations of the templates are such a matrix: each sample has only some of the systematics.
"""

import copy
import itertools
from collections.abc import Sequence
from functools import cache, cached_property
from typing import TypeAlias

import numpy as np

from stc_hep.common import Array

from ._matrix import DENSE_ABOVE, Matrix, is_dense, suits_single

_Block: TypeAlias = tuple[Array, Array]
"""The columns that some rows use, each named once, and the entries there."""


_MOST_ROWS = 256
"""Taller blocks are multiplied in bands, which stay in the cache. That is twice as fast."""


class Blocks:
    """Such a matrix, which multiplies as `Matrix` does.

    It is made from *runs* of neighbouring blocks of one height. Those of a run are padded to one
    width, and multiplied in one call.
    """

    def __init__(self, width: int, runs: Sequence[Sequence[_Block]]) -> None:
        self._stacks: list[tuple[Array, slice, slice]] = []
        picks, first = list[int](), 0
        for run in runs:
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
        if not suits_single([stack for stack, _, _ in self._stacks]):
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
            right, out = picked[own].reshape(shape), result[rows].reshape(shape)
            for band in _bands(stack.shape[1]):
                np.matmul(stack[:, band], right, out=out[:, band])
        return result.astype(float, copy=False)

    def back(self, batch: Array) -> Array:
        """Multiply by the transpose, which carries a gradient back through the product."""
        batch = batch.astype(self._stacks[0][0].dtype, copy=False)
        picked = np.empty((len(self._picks), batch.shape[1]), batch.dtype)
        for stack, rows, own in self._stacks:
            shape = len(stack), -1, batch.shape[1]
            turned, right = stack.transpose(0, 2, 1), batch[rows].reshape(shape)
            first, *later = _bands(stack.shape[1])
            out = np.matmul(turned[..., first], right[:, first], out=picked[own].reshape(shape))
            for band in later:
                out += turned[..., band] @ right[:, band]
        return self._scatter(picked.astype(float, copy=False))


@cache
def _bands(height: int) -> list[slice]:
    return [slice(first, first + _MOST_ROWS) for first in range(0, height, _MOST_ROWS)]


def of_blocks(width: int, blocks: Sequence[_Block]) -> Matrix | Blocks:
    """Return the matrix of these blocks and this width, in the form that multiplies fastest."""
    heights = [len(entries) for _, entries in blocks]
    shape, count = (sum(heights), width), sum(entries.size for _, entries in blocks)
    runs = [list(run) for _, run in itertools.groupby(blocks, lambda block: len(block[1]))]
    # Measured costs, in dense multiplications: 20 to pick a column, 250 for each block, and 3,000
    # for each call.
    cost = sum(
        3000 + len(run) * (250 + (len(run[0][1]) + 20) * max(len(own) for own, _ in run))
        for run in runs
    )
    if cost < 0.7 * min(shape[0] * width, count / DENSE_ABOVE):
        return Blocks(width, runs)
    if is_dense(shape, count):
        dense = np.zeros(shape)
        for (own, entries), last in zip(blocks, itertools.accumulate(heights), strict=True):
            dense[last - len(entries) : last, own] = entries
        return Matrix(dense)
    rows = np.repeat(range(shape[0]), np.repeat([len(own) for own, _ in blocks], heights))
    columns = np.concatenate([np.tile(own, len(entries)) for own, entries in blocks])
    return Matrix.of(shape, rows, columns, np.concatenate([e.ravel() for _, e in blocks]))
