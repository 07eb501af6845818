"""Formulas on evenly spaced points, with their steps averaged over the nearest points.

A convolution samples its shapes. A step such as ``x > threshold`` would then move in jumps, and the
likelihood would have no slope in the threshold. So the step rises smoothly over two spacings, with
the same integral. That changes the convolution only at the second order in the spacing.
"""

from collections.abc import Sequence

import numpy as np

from ._expression import Expression
from ._traced import Value, apply, plain

_SIDES = {">": 1.0, ">=": 1.0, "<": -1.0, "<=": -1.0}


def with_smooth_steps(expression: Expression, values: Sequence[Value]) -> Value:
    """Evaluate a formula whose arguments have a row for each of some evenly spaced points."""
    steps: dict[int, tuple[Value, Value]] = {}

    def smooth(value: Value) -> Value:
        return steps[id(value)][1] if id(value) in steps else value

    def operate(name: str, *inputs: Value) -> Value:
        if name in ("+", "-", "*", "/"):
            return apply(name, *map(smooth, inputs))
        result = apply(name, *inputs)
        if name in _SIDES and np.ndim(result) == 2 and len(result) > 1:
            steps[id(result)] = result, _rise((inputs[0] - inputs[1]) * _SIDES[name], result)
        elif name in ("&&", "||") and all(id(each) in steps for each in inputs):
            a, b = map(smooth, inputs)
            steps[id(result)] = result, a * b if name == "&&" else a + b - a * b
        elif name == "?:" and id(inputs[0]) in steps:
            share, a, b = map(smooth, inputs)
            mixed = b + share * (a - b)
            is_between = (np.abs(plain(share) - 0.5) < 0.5) & np.isfinite(plain(mixed))
            return apply("?:", is_between, mixed, result)
        return result

    return smooth(expression.evaluate(values, operate=operate))


def _rise(distance: Value, sharp: Value) -> Value:
    """Return a step that rises from 0 to 1 where ``distance`` passes 0."""
    spacing = np.abs(np.gradient(plain(distance), axis=0))
    is_near = np.abs(plain(distance)) < spacing
    u = distance / np.where(is_near, spacing, 1.0)
    return apply("?:", is_near, 0.5 + u * (1 - apply("abs", u) / 2), sharp)
