"""Arrays that remember how they were computed, so that a gradient can be carried back.

This is reverse-mode automatic differentiation (Griewank and Walther, Evaluating Derivatives, 2008).
Arithmetic on a `Traced` array records each step. `gradients` then goes through the steps backwards
and applies the chain rule, at about the cost of the calculation itself. Steps on plain arrays
record nothing, so whatever does not depend on a free parameter costs nothing on the way back.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from stc_hep.common import Array

from ._operations import OPERATIONS

Value: TypeAlias = Any
"""A `Traced` array, a plain array or a number."""

_Pullback: TypeAlias = Callable[[Array], Iterable[Any]]
_COUNTER = itertools.count()


def _operator(name: str, *, swapped: bool = False) -> Callable[[Any, Any], Value]:
    return lambda own, other: apply(name, other, own) if swapped else apply(name, own, other)


class Traced:
    """An array, with the inputs that it was computed from.

    ``pullback`` turns the gradient in this array into the gradient in each of the ``inputs``.
    """

    __slots__ = ("inputs", "order", "pullback", "value")
    __array_ufunc__ = None  # NumPy then leaves "array * traced" to this class.

    def __init__(
        self, value: Array, inputs: Sequence[Value] = (), pullback: _Pullback | None = None
    ) -> None:
        self.value, self.inputs, self.pullback, self.order = value, inputs, pullback, next(_COUNTER)

    __add__, __radd__ = _operator("+"), _operator("+", swapped=True)
    __sub__, __rsub__ = _operator("-"), _operator("-", swapped=True)
    __mul__, __rmul__ = _operator("*"), _operator("*", swapped=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", swapped=True)

    def __neg__(self) -> Value:
        return apply("-x", self)


def plain(value: Value) -> Any:
    """Return the numbers of a value, without its history."""
    return value.value if isinstance(value, Traced) else value


def derived(result: Array, inputs: Sequence[Value], pullback: _Pullback) -> Value:
    """Return the result of a step, which is traced if any of its inputs is."""
    return Traced(result, inputs, pullback) if Traced in map(type, inputs) else result


def linear(value: Value, forward: Callable[[Array], Any], back: Callable[[Array], Any]) -> Value:
    """Apply a linear map to a value. ``back`` is the transpose of ``forward``."""
    return derived(forward(plain(value)), [value], lambda gradient: [back(gradient)])


def apply(name: str, *inputs: Value) -> Value:
    """Apply one of the operations that formulas have, such as ``"exp"`` or ``"max"``."""
    operation, numbers = OPERATIONS[name], [v.value if type(v) is Traced else v for v in inputs]
    result, rule = operation.value(*numbers), operation.slopes
    if rule is None:
        return result

    def pullback(gradient: Array) -> Iterable[Any]:
        for value, slope in zip(inputs, rule(result, *numbers), strict=True):
            yield _chained(gradient, slope, value.value.shape) if type(value) is Traced else None

    return derived(result, inputs, pullback)


def _chained(gradient: Array, slope: Any, shape: tuple[int, ...]) -> Array:
    """Return ``gradient * slope``, summed down to the shape of the input."""
    if callable(slope):
        slope = slope()
    if type(slope) is float and abs(slope) == 1.0:
        return gradient if slope > 0 else -_summed(gradient, shape)
    slope, factor = slope if type(slope) is tuple else (slope, None)
    if type(slope) is not np.ndarray or slope.ndim != 2 or len(slope) == 1:
        gradient = _summed(gradient, shape) if np.shape(slope)[:1] in ((), (1,)) else gradient
        part = _summed(gradient * slope, shape)
    elif shape[0] == 1 and gradient.shape == slope.shape:
        part = np.einsum("ij,ij->j", gradient, slope)[None]
    elif shape[0] == 1 and gradient.ndim == 2 and slope.shape == (len(gradient), 1):
        part = slope.T @ gradient
    else:
        part = _summed(gradient * slope, shape)
    if factor is not None:
        part = part * factor
    # A branch that is not taken may be outside its function's domain.
    if math.isnan(np.add.reduce(part, axis=None)):
        slope = slope if factor is None else slope * factor
        part = _summed(np.where(gradient == 0, 0.0, gradient * slope), shape)
    return part


def _summed(gradient: Array, shape: tuple[int, ...]) -> Array:
    """Sum over the rows, if the input had a single one that was broadcast."""
    return row_sum(gradient) if gradient.ndim == 2 and len(gradient) > shape[0] else gradient


def row_sum(array: Array) -> Array:
    """Return the sum of an array's rows, as one row. ``sum`` is slow for many short rows."""
    is_narrow = len(array) > 64 > array.shape[1] > 1
    return np.asarray(np.einsum("ij->j", array) if is_narrow else np.add.reduce(array))[None]


def gradients(seeds: Iterable[tuple[Value, Array]]) -> dict[Traced, Array]:
    """Carry the gradients in some results back to the traced arrays that have no inputs."""
    found: dict[Traced, Array] = {}
    waiting: list[tuple[int, Traced]] = []

    def add(value: Value, gradient: Array) -> None:
        if type(value) is Traced:
            gradient = _summed(gradient, value.value.shape)
            if value in found:
                found[value] = found[value] + gradient
            else:
                found[value] = gradient
                heapq.heappush(waiting, (-value.order, value))

    for seed in seeds:
        add(*seed)
    while waiting:
        _, step = heapq.heappop(waiting)
        if step.pullback is not None:
            for value, part in zip(step.inputs, step.pullback(found.pop(step)), strict=True):
                add(value, part)
    return found
