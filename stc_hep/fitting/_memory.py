"""What each fit of a batch has learnt about its curvature from its latest steps (L-BFGS).

Let S and Y hold the steps and the changes of the gradient over them, oldest first, and let R be the
upper triangle of S^T Y, with the diagonal D. The inverse Hessian V0 that the fits share is
corrected to V, whose product with a vector v is

    a = R^-1 S^T v,    r = V0 (v - Y a),    V v = r + S R^-T (D a - Y^T r).

See R. H. Byrd, J. Nocedal and R. B. Schnabel, Math. Program. 63 (1994) 129. The usual two-loop
recursion solves the same triangular systems, one step at a time. A few small fits are quicker with
V itself, which is the plain BFGS method.
"""

import copy
from collections.abc import Callable
from typing import Self, TypeAlias

import numpy as np

from stc_hep.common import Array
from stc_hep.model.engine import dot

_MOST_STEPS = 24
"""The largest number of past steps that are remembered."""

_FEW_ENTRIES = 20_000
"""Fits keep their whole matrices if those have fewer entries than this, with 100 more for each."""

_MANY_NUMBERS = 4096
"""Steps of more numbers than this are remembered in single precision. They only give directions."""

Inverse = Callable[[Array], Array]
Memory: TypeAlias = "Recursion | Triangle | Whole"


def memory_for(parameters: int, fits: int, shared: Callable[[], Array] | None) -> Memory:
    """Return an empty memory, in the form that is fastest for a batch of this shape.

    ``shared`` gives V0 as a matrix, if that is the same for all the fits.
    """
    if shared and _are_few(parameters, fits):
        return Whole(np.repeat(shared()[None], fits, axis=0))
    length = min(2 * parameters - 1, _MOST_STEPS)
    is_tall = parameters >= 32 or (parameters >= 6 and fits <= 64)
    return Triangle(length, parameters, fits) if is_tall else Recursion(length, shared)


def _are_few(parameters: int, fits: int) -> bool:
    return parameters > 1 and fits * (parameters**2 + 100) <= _FEW_ENTRIES


class Whole:
    """Each fit's own inverse Hessian, with the fits along the first axis."""

    def __init__(self, inverses: Array) -> None:
        self._inverses = inverses

    def add(self, step: Array, change: Array, weight: Array) -> None:
        """Remember a step. ``weight`` is 1 / (step . change), or 0 for a step that is useless."""
        # With s the step, y the change and w the weight, V gains s u^T + u s^T.
        u = self.times(np.copy, change) * -weight
        u += step * ((1 - dot(change, u)) * (0.5 * weight))
        pair = np.array([step, u, step]).transpose(2, 0, 1)
        self._inverses += pair[:, :2].transpose(0, 2, 1) @ pair[:, 1:]

    def take(self, keep: Array) -> "Whole":
        """Return the memory of some of the fits."""
        return Whole(self._inverses.take(keep, axis=0))

    def times(self, first: Inverse, vectors: Array) -> Array:
        """Multiply each column by its fit's inverse Hessian, in which ``first`` is included."""
        result: Array = (self._inverses @ vectors.T[..., None])[..., 0].T
        return result


class Recursion:
    """The two-loop recursion, which suits many fits of few parameters."""

    def __init__(self, length: int, shared: Callable[[], Array] | None = None) -> None:
        self._length, self._shared = length, shared
        self._steps: list[tuple[Array, Array, Array]] = []

    def add(self, step: Array, change: Array, weight: Array) -> None:
        """Remember a step. ``weight`` is 1 / (step . change), or 0 for a step that is useless."""
        self._steps = [*self._steps, (step, change, weight)][-self._length :]

    def take(self, keep: Array) -> "Recursion | Whole":
        """Return the memory of some of the fits, in the form that suits their number."""
        part: Recursion | Whole = Recursion(self._length, self._shared)
        if self._shared and self._steps and _are_few(len(self._steps[0][0]), len(keep)):
            part = Whole(np.repeat(self._shared()[None], len(keep), axis=0))
        for step, change, weight in self._steps:
            part.add(step.take(keep, axis=1), change.take(keep, axis=1), weight[keep])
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
        kind = np.float32 if parameters * fits > _MANY_NUMBERS else np.float64
        self._pairs = np.empty((2, length, fits, parameters), kind)
        self._inverse, self._bends = np.zeros((fits, length, length)), np.zeros((fits, 1, length))

    def _turned(self, columns: Array) -> Array:
        """Return a view of the columns as rows, which is quick to copy."""
        if columns.shape[1] % 64:
            return columns.T
        # Rows whose length is a power of two would all compete for the same places in the cache.
        padded = np.empty((len(columns), columns.shape[1] + 8), self._pairs.dtype)[:, :-8]
        padded[:] = columns
        return padded.T

    def _used(self) -> tuple[Array, Array, Array]:
        """Return S^T, Y^T and R^-1, each with the fits along the first axis."""
        used = slice(self._count)
        steps, changes = self._pairs[:, used].transpose(0, 2, 1, 3)
        return steps, changes, self._inverse[:, used, used]

    def add(self, step: Array, change: Array, weight: Array) -> None:
        """Remember a step. ``weight`` is 1 / (step . change), or 0 for a step that is useless."""
        slot = self._count % self._pairs.shape[1]
        self._count += 1
        self._pairs[0, slot], self._pairs[1, slot] = self._turned(step), self._turned(change)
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
            pairs = np.empty((2, length, len(keep), parameters), self._pairs.dtype)
            for old, new in zip(self._pairs, pairs, strict=True):
                old[: self._count].take(keep, axis=1, out=new[: self._count], mode="clip")
            vars(part).update(_pairs=pairs, _inverse=self._inverse[keep], _bends=self._bends[keep])
        return part

    def times(self, first: Inverse, vectors: Array) -> Array:
        """Multiply each column by its fit's inverse Hessian, of which ``first`` is the estimate."""
        if not self._count:
            return first(vectors)
        (steps, changes, inverse), kind = self._used(), self._pairs.dtype
        rows = np.ascontiguousarray(self._turned(vectors), kind)
        shares = (inverse @ (steps @ rows[..., None])).transpose(0, 2, 1)
        result = first(vectors - (shares.astype(kind) @ changes)[:, 0].T)
        rows = np.ascontiguousarray(self._turned(result), kind)
        shares = shares * self._bends[..., : self._count]
        shares -= (changes @ rows[..., None]).transpose(0, 2, 1)
        result += ((shares @ inverse).astype(kind) @ steps)[:, 0].T
        return result
