"""The formulas of a model, evaluated together where they have the same form.

A card with transfer factors has thousands of formulas that differ only in their arguments and
numbers. Those of one form, and at the same depth in the graph of formulas, are the rows of one
array.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array

from ._expression import Expression
from ._functions import Function
from ._traced import Traced, Value, gradients, plain


@dataclass(frozen=True, eq=False)
class Formula:
    """A named function of parameters and of earlier formulas."""

    name: str
    expression: Function
    arguments: tuple[str, ...]


class _Group:
    """Formulas of one form, none of which uses another."""

    def __init__(self, formulas: Sequence[Formula], index: Mapping[str, int]) -> None:
        self._function = formulas[0].expression
        self.rows = np.array([index[formula.name] for formula in formulas])
        arguments = np.array([[index[a] for a in f.arguments] for f in formulas], dtype=np.intp)
        self._arguments = arguments.T
        self._order = np.argsort(self._arguments.ravel(), kind="stable")
        self._targets, self._starts = np.unique(np.sort(arguments.ravel()), return_index=True)
        numbers = [getattr(formula.expression, "constants", []) for formula in formulas]
        self._constants = list(np.array(numbers).T[:, :, None])

    def evaluate(self, x: Array) -> Callable[[Array], None]:
        """Write the values into their rows of ``x``, and return the pullback."""
        inputs = [Traced(rows) for rows in x[self._arguments]]
        result: Value = (
            self._function.evaluate(inputs, self._constants)
            if isinstance(self._function, Expression)
            else self._function.evaluate(inputs)
        )
        x[self.rows] = plain(result)

        def pullback(gradient: Array) -> None:
            if found := gradients([(result, gradient[self.rows])]):
                parts = [found[v] if v in found else np.zeros(v.value.shape) for v in inputs]
                ordered = np.concatenate(parts)[self._order]
                gradient[self._targets] += np.add.reduceat(ordered, self._starts, axis=0)

        return pullback


class Formulas:
    """All formulas of a model.

    Args:
        formulas: The formulas, each after those that it uses.
        index: The row of each parameter and formula.
        frozen: Parameters whose gradient is not needed. Formulas of these alone, such as splines of
            a fixed mass, are evaluated only when their values change.

    Attributes:
        constants: The names of the frozen parameters, and of the formulas of these alone.
    """

    def __init__(
        self, formulas: Sequence[Formula], index: Mapping[str, int], frozen: Collection[str] = ()
    ) -> None:
        self._height, self._outer = len(index), len(index) - len(formulas)
        self._frozen, constant = [index[name] for name in frozen], set(frozen)
        depth: dict[str, int] = {}
        groups: dict[tuple[int, bool, int, Hashable], list[Formula]] = defaultdict(list)
        for formula in formulas:
            name, arguments = formula.name, formula.arguments
            depth[name] = 1 + max((depth.get(argument, 0) for argument in arguments), default=0)
            if constant.issuperset(arguments):
                constant.add(name)
            form = getattr(formula.expression, "form", name)
            groups[depth[name], name in constant, len(arguments), form].append(formula)
        ordered = sorted(groups, key=lambda key: key[0])
        self._constant = [_Group(groups[key], index) for key in ordered if key[1]]
        self._varying = [_Group(groups[key], index) for key in ordered if not key[1]]
        self._rows = [index[formula.name] for formula in formulas if formula.name in constant]
        self.constants = constant
        self._latest = np.full((len(frozen), 1), np.nan), np.empty((0, 1))

    def __call__(self, outer: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return the parameters with the formulas' values appended as rows, and the pullback."""
        if self._height == self._outer:
            return outer, lambda gradient: gradient
        x = np.empty((self._height, outer.shape[1]))
        x[: self._outer] = outer
        inputs, values = self._latest
        if len(values) and (outer[self._frozen] == inputs).all():
            x[self._rows] = values
        elif self._constant:
            for group in self._constant:
                group.evaluate(x)
            self._latest = outer[self._frozen, :1], x[self._rows, :1]
        pullbacks = [group.evaluate(x) for group in self._varying]

        def back(gradient: Array) -> Array:
            for pullback in reversed(pullbacks):
                pullback(gradient)
            return gradient[: self._outer]

        return x, back
