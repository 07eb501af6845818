"""Integrals over nuisance parameters, by Gauss-Legendre rules that close in on the peak.

With nodes x_i and weights w_i, the average of a likelihood over a normalised prior is taken as

    integral dx prior(x) exp(-NLL(x)) = sum_i w_i prior(x_i) exp(-NLL(x_i)).

The range of the nodes is widened or narrowed until the peak of the integrand fills it. Every member
of a batch has ranges of its own, because the data can confine a nuisance parameter far more tightly
than its prior does.

Parameters that share no bin are integrated side by side, as *components*. The integrals within one
component are nested, with one parameter on each *level*.

A range is divided into two *panels*, with a rule each. Where a yield passes through zero the
integrand has a kink, which no single rule integrates well, so the panels meet there. A one-sided
systematic can give the integrand two narrow peaks. The panels are then separated at a *wall*
between the peaks, and each closes in on one of them.

The nodes and weights are NumPy's ``leggauss``. The adaptation of the ranges is our own.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from stc_hep.common import Array, CalculationError
from stc_hep.model.spec import Parameter

ORDER = 64
"""The number of nodes for one parameter, half of them in each panel."""

_DROP = 24.0
"""The range ends where the integrand has fallen by this many powers of e."""

_SLACK = 4.0
"""A range is widened only if the fall at its end is short of ``_DROP`` by more than this."""

_BARRIER = 4.0
"""Two peaks get a panel each if the NLL rises by more than this between them."""

_RESOLVED = 1.0
"""A peak is too narrow for the nodes if the second difference of the NLL there exceeds this."""

_FILLED = 0.5
"""A range is narrowed if the peak fills less than this fraction of it."""

_PASSES = 60
"""The largest number of times that a range is adapted before the integral fails."""

Integrand: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
"""A function ``integrand(points, members)`` that evaluates the likelihood at n points.

``points`` holds the parameters in the shape (levels, components, n), and ``members`` says which
member of the batch each point belongs to. The function returns the NLL and the lowest yield of each
component, both in the shape (components, n).
"""


class Integral(NamedTuple):
    """The result of an integration.

    Attributes:
        nll: Minus the logarithm of the integral, in the shape (components, batch).
        lowest: The lowest yield, averaged over the nodes, in the shape (components, batch).
        points: The nodes, in the shape (levels, components, nodes, batch).
        shares: Each node's fraction of the integral, in the shape (components, nodes, batch).
    """

    nll: Array
    lowest: Array
    points: Array
    shares: Array


@dataclass(frozen=True)
class Prior:
    """The prior of a parameter between its bounds: its constraint term, or else a flat density."""

    parameter: Parameter
    observable: float = 0.0

    def nll(self, x: Array) -> Array:
        """Return minus the logarithm of the density, which is not normalised."""
        constraint = self.parameter.constraint
        return 0 * x if constraint is None else constraint.nll(x, np.asarray(self.observable))


_UNUSED = Prior(Parameter("unused", 0.5, 0.0, 1.0))
"""A dummy parameter that pads the components to the same number of levels."""


class Quadrature:
    """Averages over the normalised priors of ``components``, each a list of nested parameters."""

    def __init__(self, components: Sequence[Sequence[Prior]]) -> None:
        self.depth = max(map(len, components))
        padded = [[*own, *[_UNUSED] * (self.depth - len(own))] for own in components]
        self._levels = [_Level(priors) for priors in zip(*padded, strict=True)]
        self._count = len(components)

    def __call__(self, integrand: Integrand, size: int) -> Integral:
        return self._nested(integrand, np.empty((0, self._count, size)), np.arange(size))

    def _nested(self, integrand: Integrand, outer: Array, members: Array) -> Integral:
        """Integrate over the remaining levels, with the enclosing ones fixed at ``outer``."""
        if len(outer) == self.depth:
            nll, lowest = integrand(outer, members)
            points = np.empty((0, self._count, 1, len(members)))
            return Integral(nll, lowest, points, np.ones_like(nll)[:, None])

        def inner(x: Array, chosen: Array) -> Integral:
            fixed = np.concatenate([np.tile(outer[..., chosen], ORDER), x[None]])
            return self._nested(integrand, fixed, np.tile(members[chosen], ORDER))

        return self._levels[len(outer)].integrate(inner, len(members))


@functools.cache
def _rule() -> tuple[Array, Array]:
    """Return the nodes and weights of one panel, from -1 to 1."""
    return np.polynomial.legendre.leggauss(ORDER // 2)


class _Level:
    """The integral over one level, which holds one parameter of each component.

    The constructor integrates the priors alone, to find their normalisations and the first ranges.
    """

    def __init__(self, priors: Sequence[Prior]) -> None:
        self._priors, (self._nodes, self._weights) = priors, _rule()
        numbers = np.array([(p.parameter.low, p.parameter.start, p.parameter.high) for p in priors])
        self._low, start, self._high = numbers.T[..., None]
        self._range = np.maximum(self._low, start - 8), np.minimum(self._high, start + 8)
        self._norm = np.zeros(start.shape)

        def nothing(x: Array, _: Array) -> Integral:
            ones = np.ones_like(x)
            return Integral(0 * x, ones, np.empty((0, len(x), 1, ORDER)), ones[:, None])

        self._norm, _, points, _ = self.integrate(nothing, 1)
        first, last = points[0, :, 0], points[0, :, -1]
        margin = (last - first) * (1 - self._nodes[-1]) / (2 + 2 * self._nodes[-1]) * (1 + 1e-6)
        self._range = np.maximum(self._low, first - margin), np.minimum(self._high, last + margin)

    def integrate(self, inner: Callable[[Array, Array], Integral], size: int) -> Integral:
        """Integrate ``inner(x, members)`` for a batch of ``size``, adapting each member's range.

        x has one block of columns for each node, and each block has a column for each of
        ``members``.
        """
        low, high = (np.repeat(end, size, axis=1) for end in self._range)
        ends = np.array([low, (low + high) / 2, (low + high) / 2, high])
        pending, result, wall = np.arange(size), None, np.full(low.shape, np.nan)
        for attempt in range(_PASSES):
            panels = [(a[:, None], (b - a)[:, None] / 2) for a, b in (ends[:2], ends[2:])]
            x = np.concatenate(
                [a + half * (1 + self._nodes[:, None]) for a, half in panels], axis=1
            )
            weights = np.concatenate([half * self._weights[:, None] for _, half in panels], axis=1)
            found = inner(x.reshape(len(x), -1), pending)
            nll = found.nll.reshape(x.shape) + [p.nll(x[i]) for i, p in enumerate(self._priors)]
            nll = np.where(np.isnan(nll), np.inf, nll) - self._norm[:, None]
            summed = _sum(x, weights, nll, found)
            result = result or summed
            for whole, part in zip(result, summed, strict=True):
                whole[..., pending] = part
            low, high, moved = _next_range(ends[0], ends[3], x, nll, self._low, self._high)
            kink = _kink(x, found.lowest.reshape(x.shape), nll)
            joint = np.where((kink > low) & (kink < high), kink, (low + high) / 2)
            # A curved yield, or two kinks, could move the joint between the panels for ever, so
            # only the first passes follow it.
            moved |= (np.abs(joint - ends[1]) > 1e-5 * (high - low)) & (attempt < _PASSES // 5)
            following = np.array([low, joint, joint, high])
            if (is_split := ~np.isnan(wall)).any():
                apart, either = self._two_ranges(ends, wall, x, nll)
                following = np.where(is_split, apart, following)
                moved = np.where(is_split, either, moved)
            wall = np.where(is_split, wall, _wall(x, nll, _BARRIER))
            # The nodes crowd at a panel's ends, which resolves a narrow peak on a wide shoulder.
            is_sharp = np.isnan(wall) & np.isnan(kink) & ~moved & (_bend(nll) > _RESOLVED)
            wall = np.where(is_sharp, _pick(x, nll.argmin(axis=1)), wall)
            is_new = ~is_split & ~np.isnan(wall)
            ends = np.where(is_new, [ends[0], wall, wall, ends[3]], following)
            going = (moved | is_new).any(axis=0)
            pending, ends, wall = (array[..., going] for array in (pending, ends, wall))
            if not len(pending):
                return result
        raise self._failure("does not converge. Set finite bounds.")

    def _two_ranges(self, ends: Array, wall: Array, x: Array, nll: Array) -> tuple[Array, Array]:
        """Adapt each panel on its own side of the wall. Return their ends, and where any moved."""
        (x1, x2), (nll1, nll2) = np.split(x, 2, axis=1), np.split(nll, 2, axis=1)
        *first, moved1 = _next_range(ends[0], ends[1], x1, nll1, self._low, wall)
        *second, moved2 = _next_range(ends[2], ends[3], x2, nll2, wall, self._high)
        for own_x, own, moved in ((x1, nll1, moved1), (x2, nll2, moved2)):
            matters = ~moved & (own.min(axis=1) < nll.min(axis=1) + _DROP)
            if (matters & np.isfinite(wall + _wall(own_x, own, _DROP))).any():
                raise self._failure("has more than two narrow peaks. Profile it instead.")
        return np.array([*first, *second]), moved1 | moved2

    def _failure(self, problem: str) -> CalculationError:
        names = ", ".join(repr(p.parameter.name) for p in self._priors if p is not _UNUSED)
        return CalculationError(f"The integral over {names} {problem}")


def _next_range(
    low: Array, high: Array, x: Array, nll: Array, least: Array, most: Array
) -> tuple[Array, Array, Array]:
    """Widen a range that cuts the peak off, and narrow one that the peak does not fill.

    Return the new ends, which stay within [least, most], and which of the ranges have changed.
    """
    rise = nll - nll.min(axis=1, keepdims=True)
    inside, width = rise < _DROP, high - low
    edges = np.concatenate([low[:, None], x, high[:, None]], axis=1)
    # Where the nodes are too coarse for the peak, a second one may hide between the next few.
    spare = 2 * (inside.sum(axis=1) < 4)
    start = _pick(edges, np.maximum(inside.argmax(axis=1) - spare, 0))
    end = _pick(edges[:, ::-1], np.maximum(inside[:, ::-1].argmax(axis=1) - spare, 0))
    cut_low = (rise[:, 0] < _DROP - _SLACK) & (low > least)
    cut_high = (rise[:, -1] < _DROP - _SLACK) & (high < most)
    moved = cut_low | cut_high | (end - start < _FILLED * width)
    start = np.where(cut_low, np.maximum(low - width, least), start)
    end = np.where(cut_high, np.minimum(high + width, most), end)
    return np.where(moved, start, low), np.where(moved, end, high), moved


def _bend(nll: Array) -> Array:
    """Return the second difference of the NLL at its lowest node, or 0 at the end of the range.

    For a Gaussian peak, that is the squared distance between nodes in units of its width.
    """
    best = nll.argmin(axis=1)
    inner = np.clip(best, 1, nll.shape[1] - 2)
    bend = _pick(nll, inner - 1) - 2 * _pick(nll, inner) + _pick(nll, inner + 1)
    return np.where((best == inner) & np.isfinite(bend), bend, 0.0)


def _wall(x: Array, nll: Array, height: float) -> Array:
    """Return the place between two peaks where the NLL is highest, or NaN if there is one peak.

    The NLL must rise by ``height`` between them. The second peak counts if it could be within
    ``_DROP`` of the first, given that its top may lie between two nodes.
    """
    nll, nodes = np.minimum(nll, 1e300), np.arange(x.shape[1])[:, None]
    steps = np.diff(nll, axis=1, prepend=nll[:, :1], append=nll[:, -1:])
    is_dip = (steps[:, :-1] <= 0) & (steps[:, 1:] >= 0) & (nll < 1e300)
    if is_dip.sum(axis=1).max() < 2:
        return np.full(nll[:, 0].shape, np.nan)
    best = nll.argmin(axis=1)[:, None]
    above = np.maximum.accumulate(np.where(nodes >= best, nll, -np.inf), axis=1)
    below = np.maximum.accumulate(np.where(nodes <= best, nll, -np.inf)[:, ::-1], axis=1)[:, ::-1]
    unseen = np.maximum(-steps[:, :-1], steps[:, 1:])
    is_dip &= np.maximum(above, below) > nll + height
    is_dip &= nll - unseen < nll.min(axis=1, keepdims=True) + _DROP
    other = np.where(is_dip, nll, np.inf).argmin(axis=1)[:, None]
    between = (nodes - best) * (nodes - other) < 0
    top = np.where(between, nll, -np.inf).argmax(axis=1)
    return np.where(is_dip.any(axis=1), _pick(x, top), np.nan)


def _pick(values: Array, nodes: Array) -> Array:
    """Return the value at one chosen node for each component and member of the batch."""
    return np.take_along_axis(values, nodes[:, None], axis=1)[:, 0]


def _kink(x: Array, lowest: Array, nll: Array) -> Array:
    """Return the x at which the lowest yield crosses zero near the peak, or NaN if it does not."""
    beside = np.minimum(nll[:, 1:], nll[:, :-1]) - nll.min(axis=1, keepdims=True)
    beside = np.where((lowest[:, 1:] < 0) != (lowest[:, :-1] < 0), beside, np.inf)
    node = beside.argmin(axis=1)
    x0, x1, y0, y1 = (_pick(values, node + i) for values in (x, lowest) for i in (0, 1))
    return np.where(beside.min(axis=1) < _DROP, x0 + (x1 - x0) * y0 / (y0 - y1), np.nan)


def _sum(x: Array, weights: Array, nll: Array, inner: Integral) -> Integral:
    """Sum over the nodes of one level, whose arrays have the shape (components, nodes, batch)."""
    components, _, size = x.shape
    least = nll.min(axis=1, keepdims=True)
    terms = weights * np.exp(np.where(np.isfinite(least), least - nll, 0.0))
    total = terms.sum(axis=1, keepdims=True)
    shares = inner.shares.reshape(components, -1, ORDER, size) * (terms / total)[:, None]
    points = np.concatenate(
        [np.broadcast_to(x[:, None], shares.shape)[None], inner.points.reshape(-1, *shares.shape)]
    )
    return Integral(
        (least - np.log(total))[:, 0],
        (inner.lowest.reshape(x.shape) * terms / total).sum(axis=1),
        points.reshape(len(points), components, -1, size),
        shares.reshape(components, -1, size),
    )
