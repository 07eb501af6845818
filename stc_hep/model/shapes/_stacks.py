"""Shapes that differ only in their parameters, evaluated together.

A card can have hundreds of peaks of one form, and each step of an evaluation costs more in Python
than in arithmetic. So K such shapes are evaluated as one, on a batch that is K times as wide: shape
k at member b of the batch is the column ``b * K + k``.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from stc_hep.common import Array
from stc_hep.expressions import Expression, Formula, Function, Traced, Value, parse_expression

from ._combinations import Computed
from ._density import Argument, Context, Density
from ._integration import Grid
from ._tables import Convolution

_SAME = parse_expression("@0", ("",))


class _Slot(NamedTuple):
    """An argument of each shape of a stack: some are ``rows`` of parameters, the rest numbers."""

    numbers: Array
    named: Array
    rows: Array
    is_frozen: bool


class Stack:
    """Some shapes of one form, as one shape.

    Args:
        shapes: The shapes.
        ranges: The two ends of each observable.
        index: The row of each parameter and formula.
        frozen: The names among those that depend on no free parameter.

    Attributes:
        shape: The common form. Where the shapes differ, it has a name that stands for all theirs.
        slots: What each name in ``shape`` stands for.
        constants: The parts of ``shape`` that depend on no free parameter.
    """

    def __init__(
        self,
        shapes: Sequence[Density],
        ranges: Grid,
        index: Mapping[str, int],
        frozen: Collection[str],
    ) -> None:
        self.size, self.ranges = len(shapes), ranges
        self.slots: dict[str, _Slot] = {}
        self.constants: set[Density] = set()
        self.kept: dict[Any, Any] = {}

        @functools.cache
        def merged(*parts: Argument) -> tuple[Argument, bool]:
            """Return one argument in place of one of each shape, and whether it is constant."""
            if isinstance(first := parts[0], Density):
                inner = [merged(*own) for own in zip(*(p.arguments for p in parts), strict=True)]
                shape = replace(first, arguments=tuple(argument for argument, _ in inner))
                if is_frozen := all(flag for _, flag in inner):
                    self.constants.add(shape)
                return shape, is_frozen
            if len(set(parts)) == 1 and not isinstance(first, str):
                return first, True
            name = " or ".join(map(str, parts)) if len(set(parts)) > 1 else first
            named = {at: part for at, part in enumerate(parts) if isinstance(part, str)}
            self.slots[name] = _Slot(
                np.array([0.0 if at in named else part for at, part in enumerate(parts)]),
                np.array(list(named), dtype=np.intp),
                np.array([index[part] for part in named.values()], dtype=np.intp),
                all(part in frozen for part in named.values()),
            )
            return name, self.slots[name].is_frozen

        self.shape: Density = merged(*shapes)[0]


class Batch:
    """The parameters of one evaluation of all stacks.

    Args:
        x: The parameters and formulas, with a column for each member of the batch.
        is_usual: Whether the frozen ones have their usual values, so that constants stay valid.
        fineness: A factor on the number of nodes of integrals.
    """

    def __init__(self, x: Array, is_usual: bool, fineness: int = 1) -> None:
        self.size, self._x, self._fineness = x.shape[1], x, fineness
        self._is_usual = is_usual and fineness == 1
        self._contexts: dict[Stack, Context] = {}
        self._traced: list[tuple[_Slot, Traced]] = []

    def context(self, stack: Stack) -> Context:
        """Return the context in which to evaluate a stack's shape."""
        if stack not in self._contexts:
            rows: dict[str, Value] = {}
            x, traced = self._x, self._traced

            def lookup(name: str) -> Value:
                if name not in rows:
                    rows[name] = _row(stack.slots[name], x)
                    if isinstance(rows[name], Traced):
                        traced.append((stack.slots[name], rows[name]))
                return rows[name]

            # What is kept must not depend on the size of the batch.
            constants = stack.constants if self._is_usual and 1 in (self.size, stack.size) else ()
            self._contexts[stack] = Context(
                stack.ranges, lookup, stack.kept, self._fineness, constants
            )
        return self._contexts[stack]

    def add_gradients(self, found: Mapping[Traced, Array], out: Array) -> None:
        """Add the gradients in the stacks' arguments to those in the rows of x."""
        for slot, row in self._traced:
            if row in found and len(slot.numbers) == 1:
                out[slot.rows[0]] += found[row][0]
            elif row in found:
                np.add.at(out, slot.rows, found[row].reshape(self.size, -1).T[slot.named])


def _row(slot: _Slot, x: Array) -> Value:
    """Return a slot's values as one row, or as one number if they are frozen and all the same."""
    if len(slot.named) == len(slot.numbers):
        values = x[slot.rows].T
    else:
        values = np.tile(slot.numbers, (x.shape[1], 1))
        values[:, slot.named] = x[slot.rows].T
    row = values.reshape(1, -1)
    if not slot.is_frozen:
        return Traced(row)
    return row[:, :1] if (row == row[0, 0]).all() else row


def like_shapes(shapes: Sequence[Density], frozen: Collection[str]) -> list[list[int]]:
    """Return the positions of the shapes, in groups that can each be a `Stack`.

    A shape that is constant stays alone, because it is evaluated only once.
    """
    numbers: dict[Hashable, int] = {}

    @functools.cache
    def form(shape: Density) -> int:
        settings = [_key(getattr(shape, each.name)) for each in fields(shape) if _counts(each.name)]
        parts = (
            form(a) if isinstance(a, Density) else None if isinstance(a, str | float) else (a,)
            for a in shape.arguments
        )
        is_alone = isinstance(shape, Convolution)  # Each chooses its own number of nodes.
        key = shape if is_alone else (type(shape), *settings, *parts)
        return numbers.setdefault(key, len(numbers))

    groups: dict[int, list[int]] = defaultdict(list)
    for at, shape in enumerate(shapes):
        varies = any(isinstance(part, str) and part not in frozen for part in shape.walk())
        groups[form(shape) if varies else -1 - at].append(at)
    return list(groups.values())


def _counts(field: str) -> bool:
    """Return whether a field of a shape, other than its arguments, affects its values."""
    return field not in ("arguments", "labels", "penalties", "per_parameter")


def _key(setting: Any) -> Any:
    """Return something that is equal for equal tables, formulas and other settings of shapes."""
    if isinstance(setting, np.ndarray):
        return setting.shape, setting.tobytes()
    if isinstance(setting, Expression):
        return setting.form, tuple(setting.constants)
    if isinstance(setting, tuple):
        return tuple(map(_key, setting))
    if is_dataclass(setting):
        return type(setting), *(_key(getattr(setting, each.name)) for each in fields(setting))
    return setting if isinstance(setting, str | int | float) else id(setting)


def with_named_formulas(shapes: Iterable[Density]) -> tuple[list[Density], list[Formula]]:
    """Take the formulas of parameters alone out of shapes, to be evaluated with the model's others.

    Return the shapes, which now refer to those formulas by name, and the formulas.
    """
    formulas: dict[Hashable, Formula] = {}

    def named(function: Function, arguments: tuple[str, ...]) -> str:
        new = Formula(f"(part {len(formulas)} of a shape)", function, arguments)
        return formulas.setdefault((_key(function), arguments), new).name

    @functools.cache
    def name_of(part: Argument) -> str | None:
        if isinstance(part, float) and math.isfinite(part):
            return named(parse_expression(repr(float(part)), ()), ())
        if isinstance(part, Computed) and not part.axes:
            names = tuple(name for each in part.arguments if (name := name_of(each)))
            return named(part.function, names) if len(names) == len(part.arguments) else None
        return part if isinstance(part, str) else None

    @functools.cache
    def changed(shape: Density) -> Density:
        if name := name_of(shape):
            return Computed((name,), _SAME)
        parts = (changed(a) if isinstance(a, Density) else a for a in shape.arguments)
        return replace(shape, arguments=tuple(parts))

    return [changed(shape) for shape in shapes], list(formulas.values())
