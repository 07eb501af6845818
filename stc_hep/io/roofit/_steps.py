"""A Bernstein polynomial that starts at a threshold, as in searches for H -> Z gamma.

A Gaussian smears the threshold. With the polynomial on 0 < u < 1 written as a sum of powers, the
convolution at the point c is the same sum of the moments

    M(k) = integral from 0 to 1 of u^k g(u) du,        g(u) = exp(-(u - c)^2 / (2 w^2))

Integration by parts gives ``M(k) = c M(k-1) + w^2 ((k-1) M(k-2) - [u^(k-1) g(u)] from 0 to 1)``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stc_hep.expressions import Value, apply
from stc_hep.model.shapes import (
    Argument,
    Context,
    Coordinate,
    Density,
    Grid,
    Points,
    axes_of,
    differences,
)

from ._node import Node

_MAX_TERMS = 12
_REACH = 1.1
"""In Combine, the smeared polynomial ends at this multiple of the upper end of the range."""


@dataclass(frozen=True, eq=False)
class SmearedBernstein(Density):
    """The arguments are x, the Gaussian's mean and width, the two ends, and the coefficients."""

    def value(self, at: Context, points: Points) -> Value:
        c, w, length, powers = self._scaled(at, points)
        return apply("max", length * _smeared(powers, c, w), 0.0)

    def integrals(self, at: Context, grid: Grid) -> Value:
        x, *others = self.arguments
        if not isinstance(x, Coordinate) or any(map(axes_of, others)):
            return super().integrals(at, grid)
        c, w, length, powers = self._scaled(at, {x.axis: grid[x.axis][:, None]})
        raised = [0.0, *(each / (k + 1) for k, each in enumerate(powers))]
        beyond = sum(raised) * math.sqrt(math.pi / 2) * w * _tail(1 - c, w)
        return differences(length * length * (_smeared(raised, c, w) + beyond))

    def _scaled(self, at: Context, points: Points) -> tuple[Value, Value, Value, list[Value]]:
        """Return c, w, the distance between the ends, and the coefficients of the powers of u."""
        x, mean, sigma, low, high, *heights = (at.value(each, points) for each in self.arguments)
        order, length = len(heights) - 1, high - low
        powers = [
            sum(
                heights[i] * float((-1) ** (k - i) * math.comb(order, k) * math.comb(k, i))
                for i in range(k + 1)
            )
            for k in range(order + 1)
        ]
        return (x - mean - low) / length, sigma / length, length, powers


def _tail(distance: Value, w: Value) -> Value:
    return apply("erfc", distance / (math.sqrt(2) * w))


def _smeared(powers: Sequence[Value], c: Value, w: Value) -> Value:
    """Return the sum of the moments, with the given coefficients."""
    first, last = (apply("gaus", c, end, w) for end in (np.float64(0), np.float64(1)))
    moments = [math.sqrt(math.pi / 2) * w * (_tail(-c, w) - _tail(1 - c, w))]
    for k in range(1, len(powers)):
        lower = first if k == 1 else float(k - 1) * moments[k - 2]
        moments.append(c * moments[k - 1] + w * w * (lower - last))
    return sum(moment * power for moment, power in zip(moments, powers, strict=True))


def _heights(node: Node) -> list[Argument]:
    found = node.all("_coefList")
    if not 1 <= len(found) <= _MAX_TERMS:
        raise node.refusal(f"has {len(found)} coefficients, and not 1 to {_MAX_TERMS}")
    return found


def smeared_step(node: Node) -> Density:
    """Translate a RooGaussStepBernstein."""
    end = _REACH * node.ends(node.source.one("_x"))[1]
    return SmearedBernstein((*node.each("_x _mean _sigma _stepVal"), end, *_heights(node)))
