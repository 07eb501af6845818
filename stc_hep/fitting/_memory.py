"""What each fit of a batch has learnt about its curvature from its latest steps (L-BFGS).

Let S and Y hold the steps and the changes of the gradient over them, oldest first, and let R be the
upper triangle of S^T Y, with the diagonal D. The inverse Hessian V0 that the fits share is
corrected to V, whose product with a vector v is

    a = R^-1 S^T v,    r = V0 (v - Y a),    V v = r + S R^-T (D a - Y^T r).

See R. H. Byrd, J. Nocedal and R. B. Schnabel, Math. Program. 63 (1994) 129. The usual two-loop
recursion solves the same triangular systems, one step at a time.
"""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np

from stc_hep.common import Array

_MOST_STEPS = 24
"""The largest number of past steps that are remembered."""

Inverse = Callable[[Array], Array]


def dot(left: Array, right: Array) -> Array:
    """Return the scalar product of each pair of columns."""
    result: Array = left[0] * right[0] if len(left) == 1 else np.einsum("ij,ij->j", left, right)
    return result


def memory_for(parameters: int, fits: int) -> "Recursion | Triangle":
    """Return an empty memory, in the form that is faster for a batch of this shape."""
    length = min(2 * parameters - 1, _MOST_STEPS)
    is_tall = parameters >= 32 or (parameters >= 6 and fits <= 64)
    return Triangle(length, parameters, fits) if is_tall else Recursion(length)


class Recursion:
    """The two-loop recursion, which suits many fits of few parameters."""

    def __init__(self, length: int) -> None:
        self._length, self._steps = length, list[tuple[Array, Array, Array]]()

    def add(self, step: Array, change: Array, weight: Array) -> None:
        """Remember a step. ``weight`` is 1 / (step . change), or 0 for a step that is useless."""
        self._steps = [*self._steps, (step, change, weight)][-self._length :]

    def take(self, keep: Array) -> Self:
        """Return the memory of some of the fits."""
        part = copy.copy(self)
        steps = [(s.take(keep, axis=1), y.take(keep, axis=1), w[keep]) for s, y, w in self._steps]
        vars(part).update(_steps=steps)
        return part

    def times(self, first: Inverse, vectors: Array) -> Array:
        """Multiply each column by its fit's inverse Hessian, of which ``first`` is the estimate."""
        shares = []
        for step, change, weight in reversed(self._steps):
            shares.append(dot(step, vectors) * weight)
            vectors = vectors - change * shares[-1]
        result = first(vectors)
        for (step, change, weight), share in zip(self._steps, reversed(shares), strict=True):
            share -= dot(change, result) * weight
            result += step * share
        return result


class Triangle:
    """The same with R^-1 kept up to date, so that a product takes a few calls of BLAS.

    The steps take turns in a fixed number of slots. Their order shows only in R^-1.
    """

    def __init__(self, length: int, parameters: int, fits: int) -> None:
        self._count = 0
        self._pairs = np.empty((2, length, fits, parameters))
        self._inverse, self._bends = np.zeros((fits, length, length)), np.zeros((fits, 1, length))

    def _used(self) -> tuple[Array, Array, Array]:
        """Return S^T, Y^T and R^-1, each with the fits along the first axis."""
        used = slice(self._count)
        steps, changes = self._pairs[:, used].transpose(0, 2, 1, 3)
        return steps, changes, self._inverse[:, used, used]

    def add(self, step: Array, change: Array, weight: Array) -> None:
        """Remember a step. ``weight`` is 1 / (step . change), or 0 for a step that is useless."""
        slot = self._count % self._pairs.shape[1]
        self._count += 1
        self._pairs[0, slot], self._pairs[1, slot] = step.T, change.T
        steps, changes, inverse = self._used()
        inverse[:, slot] = inverse[:, :, slot] = 0.0  # This forgets the oldest step.
        inverse[:, :, slot] = (inverse @ (steps @ changes[:, slot, :, None]))[..., 0]
        inverse[:, :, slot] *= -weight[:, None]
        inverse[:, slot, slot] = weight
        self._bends[:, 0, slot] = np.divide(1, weight, out=np.zeros(len(weight)), where=weight != 0)

    def take(self, keep: Array) -> Self:
        """Return the memory of some of the fits."""
        part, (_, length, fits, parameters) = copy.copy(self), self._pairs.shape
        if len(keep) < fits:
            pairs = np.empty((2, length, len(keep), parameters))
            for old, new in zip(self._pairs, pairs, strict=True):
                old[: self._count].take(keep, axis=1, out=new[: self._count], mode="clip")
            vars(part).update(_pairs=pairs, _inverse=self._inverse[keep], _bends=self._bends[keep])
        return part

    def times(self, first: Inverse, vectors: Array) -> Array:
        """Multiply each column by its fit's inverse Hessian, of which ``first`` is the estimate."""
        if not self._count:
            return first(vectors)
        (steps, changes, inverse), rows = self._used(), np.ascontiguousarray(vectors.T)
        shares = (inverse @ (steps @ rows[..., None])).transpose(0, 2, 1)
        result = first(np.ascontiguousarray((rows - (shares @ changes)[:, 0]).T))
        rows = np.ascontiguousarray(result.T)
        shares = shares * self._bends[..., : self._count]
        shares -= (changes @ rows[..., None]).transpose(0, 2, 1)
        return np.asarray(result + (shares @ inverse @ steps)[:, 0].T)
