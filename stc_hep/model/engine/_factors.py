"""Products of normalisation factors, for a batch of parameter vectors.

A factor is a function of one parameter x: a line, ``offset + slope * x``, a tabulated curve, or a
lognormal factor that is ``down`` at x = -1 and ``up`` at x = +1. Under Combine's convention, which
follows its source, the lognormal factor is

    exp(x/2 * (ln(up / down) + S(2x) * ln(up * down)))

with the smooth sign function S of `_interpolation.py`. Under HistFactory's convention, which
follows pyhf's interpolation code 4, it is

    up^x for x >= 1,        down^(-x) for x <= -1,        a polynomial of degree 6 in between

Each class here is called with the parameters, and returns its values and their `Pullback`.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np

from stc_hep.common import Array
from stc_hep.model.engine.matrices import Matrix, as_index, column
from stc_hep.model.spec import Convention, Curve, Factor, Linear, LogNormal, Tabulated

from ._interpolation import interpolate, polynomial_coefficients, polynomial_curve, rounded_abs

Pullback: TypeAlias = Callable[[Array, Array], None]
"""A function ``pullback(gradient, out)`` that applies the chain rule to one step.

It takes the gradient of the NLL with respect to the step's value, and adds the gradient with
respect to the step's inputs to ``out``.
"""


class _Source(Protocol):
    """A set of ``size`` factors of one kind, which are evaluated together."""

    size: int

    def __call__(self, x: Array) -> tuple[Array, Pullback]: ...


class _Lines:
    """The distinct linear factors, ``offset + slope * x``."""

    def __init__(self, lines: Sequence[tuple[int, float, float]], inputs: int) -> None:
        self.size = len(lines)
        parameters, offsets, slopes = zip(*lines, strict=True)
        self._offsets = column(offsets) if any(offsets) else None
        self._slopes = Matrix.of((self.size, inputs), range(self.size), parameters, slopes)

    def __call__(self, x: Array) -> tuple[Array, Pullback]:
        values = self._slopes(x)
        if self._offsets is not None:
            values += self._offsets
        return values, self._pullback

    def _pullback(self, gradient: Array, out: Array) -> None:
        out += self._slopes.back(gradient)


class _Curves:
    """One tabulated curve, evaluated at each of several parameters."""

    def __init__(self, curve: Curve, parameters: Sequence[int]) -> None:
        self.size, self._curve, self._parameters = len(parameters), curve, as_index(parameters)

    def __call__(self, x: Array) -> tuple[Array, Pullback]:
        values, slopes = interpolate(self._curve, x[self._parameters])

        def pullback(gradient: Array, out: Array) -> None:
            out[self._parameters] += gradient * slopes

        return values, pullback


class _Exponentials:
    """The product of each row's lognormal factors, under Combine's convention.

    Its logarithm is linear in the parameters x and in their smoothed absolute values, so it takes
    two matrix products. ``entries`` holds (row, parameter, down, up) for each factor.
    """

    def __init__(self, size: int, entries: Array, inputs: int) -> None:
        rows, parameters, log_down, log_up = *entries.T[:2].astype(int), *np.log(entries.T[2:])
        self.size = size
        self._odd = Matrix.of((size, inputs), rows, parameters, (log_up - log_down) / 2)
        even = (log_up + log_down) / 2
        skewed = np.abs(even) > 1e-14
        kept, columns = np.unique(parameters[skewed], return_inverse=True)
        self._skewed = as_index(kept) if len(kept) else None
        self._even = Matrix.of((size, len(kept)), rows[skewed], columns, even[skewed])

    def __call__(self, x: Array) -> tuple[Array, Pullback]:
        values = self._odd(x)
        if self._skewed is not None:
            rounded, slope = rounded_abs(x[self._skewed], 2.0)
            values += self._even(rounded)
        np.exp(values, out=values)

        def pullback(gradient: Array, out: Array) -> None:
            gradient = gradient * values
            out += self._odd.back(gradient)
            if self._skewed is not None:
                out[self._skewed] += self._even.back(gradient) * slope

        return values, pullback


class _Polynomials:
    """The product of each row's lognormal factors, under HistFactory's convention.

    A factor is a polynomial of x clipped to [-1, 1], times an exponential of the part of x beyond
    that range. Both come from matrix products: with the powers 0 to 6 of the clipped value, and
    with how far x is above 1 and below -1. ``entries`` holds (row, parameter, down, up) for each
    factor.
    """

    def __init__(self, size: int, entries: Array, inputs: int) -> None:
        self.size = size
        distinct, which = np.unique(entries[:, 1:], axis=0, return_inverse=True)
        which = which.ravel()  # NumPy 2.0.0 gives it two dimensions.
        kept, slot = np.unique(distinct[:, 0].astype(int), return_inverse=True)
        self._parameters, count = as_index(kept), len(kept)
        coefficients = polynomial_coefficients(distinct[:, 1], distinct[:, 2])
        rows = np.repeat(np.arange(len(distinct)), 7)
        columns = (slot[:, None] + count * np.arange(7)).ravel()
        shape = (len(distinct), 7 * count)
        self._values = Matrix.of(shape, rows, columns, coefficients.ravel())
        derivative = np.roll(coefficients * np.arange(7), -1, axis=1)
        self._slopes = Matrix.of(shape, rows, columns, derivative.ravel())
        owners = entries[:, 0].astype(int)
        self._sum = Matrix.of((size, len(distinct)), owners, which)
        sides = np.concatenate([slot[which], slot[which] + count])
        rates = np.concatenate([np.log(entries[:, 3]), -np.log(entries[:, 2])])
        self._beyond = Matrix.of((size, 2 * count), np.tile(owners, 2), sides, rates)
        self._collect = Matrix.of((count, len(distinct)), slot, np.arange(len(distinct)))

    def __call__(self, x: Array) -> tuple[Array, Pullback]:
        x = x[self._parameters]
        powers = np.empty((7, *x.shape))
        powers[0] = 1.0
        clipped = np.clip(x, -1.0, 1.0, out=powers[1])
        for power in range(2, 7):
            np.multiply(powers[power - 1], clipped, out=powers[power])
        features = powers.reshape(-1, x.shape[1])
        factors = self._values(features)
        excess, sides = x - clipped, np.empty((2, *x.shape))
        np.maximum(excess, 0.0, out=sides[0])
        np.minimum(excess, 0.0, out=sides[1])
        values = self._sum(np.log(factors))
        values += self._beyond(sides.reshape(-1, x.shape[1]))
        np.exp(values, out=values)

        def pullback(gradient: Array, out: Array) -> None:
            # At +-1 the polynomial has the same logarithmic slope as the exponential beyond, so its
            # slope at the clipped value is right for every x.
            weights = self._slopes(features)
            weights /= factors
            weights *= self._sum.back(gradient * values)
            out[self._parameters] += self._collect(weights)

        return values, pullback


class FactorProduct:
    """Computes the product of the factors of each row, where a row is a sample or a cell.

    Each distinct factor is evaluated once, into an array called the pool. The product is then built
    in layers: layer k multiplies in the k-th factor of every row that has one. Python thus loops
    over kinds of factor and over layers, and not over rows.
    """

    def __init__(
        self, rows: Sequence[Sequence[Factor]], index: Mapping[str, int], convention: Convention
    ) -> None:
        self.size = len(rows)
        self._sources: list[_Source] = []
        members: list[list[int]] = [[] for _ in rows]
        lines, curves, lognormals = _sort_factors(rows, index, convention)
        if lines:
            self._add(_Lines(list(lines), len(index)), list(lines.values()), members)
        for curve, users in curves.items():
            self._add(_Curves(curve, list(users)), list(users.values()), members)
        if len(lognormals):
            owners, lognormals[:, 0] = np.unique(lognormals[:, 0].astype(int), return_inverse=True)
            kind = _Exponentials if convention == "combine" else _Polynomials
            source = kind(len(owners), lognormals, len(index))
            self._add(source, [[row] for row in owners], members)
        pool = sum(source.size for source in self._sources)
        self._layers = []
        for depth in range(max(map(len, members), default=0)):
            users_at = [row for row, factors in enumerate(members) if len(factors) > depth]
            picks = [members[row][depth] for row in users_at]
            scatter = Matrix.of((len(picks), pool), range(len(picks)), picks)
            self._layers.append((as_index(users_at), as_index(picks), scatter))

    def _add(self, source: _Source, users: list[list[int]], members: list[list[int]]) -> None:
        """Append a source to the pool, and record its factors in ``members``, by row.

        ``users`` lists, for each factor of the source, the rows that it multiplies.
        """
        first = sum(known.size for known in self._sources)
        for position, rows in enumerate(users, first):
            for row in rows:
                members[row].append(position)
        self._sources.append(source)

    def __call__(self, x: Array) -> tuple[Array, Pullback]:
        product = np.ones((self.size, x.shape[1]))
        if not self._sources:
            return product, lambda gradient, out: None
        parts = [source(x) for source in self._sources]
        pool = parts[0][0] if len(parts) == 1 else np.concatenate([part[0] for part in parts])
        (first_rows, first_picks, first_scatter), *later = self._layers
        product[first_rows] = pool[first_picks]
        before = []
        for rows, picks, _ in later:
            before.append(np.array(product[rows]))
            product[rows] *= pool[picks]

        def pullback(gradient: Array, out: Array) -> None:
            """Add the gradient with respect to ``x`` to ``out``. Overwrites ``gradient``."""
            shares = []
            for (rows, picks, scatter), partial in zip(later[::-1], before[::-1], strict=True):
                shares.append(scatter.back(gradient[rows] * partial))
                gradient[rows] *= pool[picks]
            in_pool = sum(shares, first_scatter.back(gradient[first_rows]))
            start = 0
            for values, back in parts:
                back(in_pool[start : start + len(values)], out)
                start += len(values)

        return product, pullback


def _sort_factors(
    rows: Sequence[Sequence[Factor]], index: Mapping[str, int], convention: Convention
) -> tuple[dict[tuple[int, float, float], list[int]], dict[Curve, dict[int, list[int]]], Array]:
    """Sort the factors into lines, tabulated curves and lognormal factors.

    Return the rows that use each line, the rows that use each curve at each parameter, and a table
    of (row, parameter, down, up) for the lognormal factors. A HistFactory factor whose polynomial
    dips to about zero or below becomes a curve, because `_Polynomials` takes its logarithm.
    """
    lines: dict[tuple[int, float, float], list[int]] = defaultdict(list)
    curves: dict[Curve, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    flat: list[float] = []
    for row, factors in enumerate(rows):
        for factor in factors:
            at = index[factor.parameter]
            if isinstance(factor, LogNormal):
                flat += (row, at, factor.down, factor.up)
            elif isinstance(factor, Linear):
                lines[at, factor.offset, factor.slope].append(row)
            elif isinstance(factor, Tabulated):
                curves[factor.curve][at].append(row)
    lognormals = np.array(flat, dtype=float).reshape(-1, 4)
    if convention == "histfactory" and len(lognormals):
        grid = np.linspace(-1, 1, 201) ** np.arange(7)[:, None]
        dips = (polynomial_coefficients(*lognormals.T[2:]) @ grid).min(axis=1) < 1e-3
        for row, at, down, up in lognormals[dips].tolist():
            curves[polynomial_curve(down, up)][int(at)].append(int(row))
        lognormals = lognormals[~dips]
    return lines, curves, lognormals
