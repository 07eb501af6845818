"""The part of the likelihood that comes from shapes that are functions.

Let process p have the yield N_p and the normalised density f_p. With binned data, its yield in a
bin is N_p times the integral of f_p over the bin, and the Poisson terms do the rest. With unbinned
data x_i of weight w_i, the channel has one Poisson term for the total N, and adds

    -sum over i of w_i * ln(sum over p of N_p * f_p(x_i) / N)

Together these are the extended likelihood (Barlow, Nucl. Instrum. Meth. A 297 (1990) 496). Combine
treats bins as weighted events at their centres. That equals the Poisson terms of the densities at
the centres, plus the *leftover*: the part of N that those yields do not add up to.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from stc_hep.common import Array, CalculationError
from stc_hep.expressions import Traced, Value, apply, derived, gradients, plain
from stc_hep.model.shapes import Choice, Context, Points, Rule, added, calibrated, centres, total
from stc_hep.model.spec import Channel, Events, Spec, Usage

from ._layout import Layout

_TOY_CELLS = (4096, 192, 32)
"""Toy events are drawn from a histogram of the density, with this many cells along each axis."""

_MOST_TOY_EVENTS = 10**8


class Evaluated(NamedTuple):
    """The shapes at a batch of parameter vectors.

    Attributes:
        factors: For each of `Functions.cells`, its content over the mean content of its sample.
        nll: What the NLL has besides the Poisson and constraint terms.
        leftovers: The bins and the leftover of each channel that is taken at the bins' centres.
        pullback: Takes the gradient in ``factors``, and adds to those in x and in the
            normalisations.
    """

    factors: Array
    nll: Array
    leftovers: list[tuple[slice, Array]]
    pullback: Callable[[Array, Array, Array], None]


class _Channel:
    """The samples of one channel that have functions as their shapes."""

    def __init__(self, channel: Channel, layout: Layout) -> None:
        assert channel.domain is not None
        self.name, self.domain, self.grid = channel.name, channel.domain, channel.domain.grid
        self.bins, self.axes = layout.channel_bins[channel.name], tuple(self.grid)
        self.ranges = {axis: edges[[0, -1]] for axis, edges in self.grid.items()}
        self.columns = [
            (at, item.sample.function, item.sample.template.total)
            for at, item in enumerate(layout.columns)
            if item.channel is channel and item.sample.function is not None
        ]
        self.centres, self.volumes = centres(self.grid)
        self.kept: dict[Any, Any] = {}

    def shares(self, at: Context) -> list[Value]:
        """Return each sample's share in each bin."""
        if self.domain.at_centres:
            return [
                at.density(f, self.centres, self.axes) * self.volumes for _, f, _ in self.columns
            ]
        return [at.shares(shape, self.grid) for _, shape, _ in self.columns]

    def density(self, at: Context, norm: Callable[[int], Value], points: Points) -> Value:
        """Return the normalised density of all samples together."""
        yields = [norm(row) * rate for row, _, rate in self.columns]
        scale = 1 / added(yields)
        return added(
            at.density(shape, points, self.axes) * (events * scale)
            for (_, shape, _), events in zip(self.columns, yields, strict=True)
        )

    @functools.cached_property
    def probes(self) -> Rule:
        """The points at which the density is checked for being positive."""
        return Rule(self.ranges, 64 if len(self.axes) == 1 else 8, self.breaks())

    def wall(self, at: Context, norm: Callable[[int], Value]) -> Value:
        """Return a term that keeps a negative yield from making the total density negative.

        Where there are no events, nothing else would stop it. The term is the range's volume times
        the integral of the squared negative part, in events, so it is smooth and 0 otherwise.
        """
        events = added(norm(row) * rate for row, _, rate in self.columns)
        negative = apply("min", self.density(at, norm, self.probes.points) * events, 0.0)
        return self.probes.integrate(apply("sq", negative)) * float(self.volumes.sum())

    def breaks(self) -> dict[int, list[float]]:
        """Return where any of the shapes jumps along each axis."""
        return {a: [x for _, shape, _ in self.columns for x in shape.breaks(a)] for a in self.axes}


class _Inputs:
    """The rows of an array, each traced from its first use unless it is constant."""

    def __init__(self, array: Array, varies: Array | None = None) -> None:
        self._array, self._varies = array, varies
        self.rows: dict[int, Value] = {}

    def __call__(self, row: int) -> Value:
        if row not in self.rows:
            values = self._array[row : row + 1]
            if self._varies is None or self._varies[row]:
                self.rows[row] = Traced(values)
            else:
                self.rows[row] = values[:, :1] if (values == values[0, 0]).all() else values
        return self.rows[row]

    def add_gradients(self, found: Mapping[Traced, Array], out: Array) -> None:
        for row, value in self.rows.items():
            if isinstance(value, Traced) and value in found:
                out[row] += found[value][0]


class Functions:
    """All channels that have shapes that are functions.

    Attributes:
        cells: The cells whose contents depend on a function.
        unbinned: The channels whose data are events, in the order of `Dataset.events`.
    """

    def __init__(self, spec: Spec, layout: Layout, index: Mapping[str, int]) -> None:
        self._channels = [_Channel(c, layout) for c in spec.channels if c.domain is not None]
        self._binned = [c for c in self._channels if not c.domain.is_unbinned]
        self.unbinned = [c for c in self._channels if c.domain.is_unbinned]
        self._index, usage = index, Usage(spec)
        self.cells = [
            cell
            for channel in self._binned
            for at, _, _ in channel.columns
            for cell in range(*layout.first_cell[at : at + 2])
        ]
        varying = {*spec.free_names, *spec.pois} - usage.optional.keys()
        for formula in spec.formulas:
            varying.update([formula.name] * (not varying.isdisjoint(formula.arguments)))
        self._varies = np.array([name in varying for name in index])
        free = {name for name in spec.free_names if spec.parameters[name].constraint is None}
        self._penalties = [
            (index[choice.index], _penalties(choice, usage, free))
            for channel in self._channels
            for choice in dict.fromkeys(p for _, shape, _ in channel.columns for p in shape.walk())
            if isinstance(choice, Choice)
        ]
        self.least_penalty = float(sum(table.min() for _, table in self._penalties))
        self.has_leftovers = any(channel.domain.at_centres for channel in self._binned)

    def penalty(self, x: Array) -> Array:
        """Return what the shapes that each column has chosen add to the NLL."""
        chosen = (table.take(x[row].astype(int), mode="clip") for row, table in self._penalties)
        return sum(chosen, np.zeros(x.shape[1]))

    def _contexts(self, rows: _Inputs, fineness: int = 1) -> Callable[[_Channel], Context]:
        def lookup(name: str) -> Value:
            return rows(self._index[name])

        return lambda channel: Context(channel.ranges, lookup, channel.kept, fineness)

    def __call__(
        self, x: Array, norms: Array, events: Sequence[Events], fineness: int = 1
    ) -> Evaluated:
        """Evaluate the shapes. Without ``events``, the unbinned channels are left out."""
        rows, norm = _Inputs(x, self._varies), _Inputs(norms)
        context, size = self._contexts(rows, fineness), x.shape[1]
        terms: list[Value] = []
        factors, leftovers = [], []
        for channel in self._binned:
            shares = channel.shares(context(channel))
            factors += [share * float(channel.domain.size) for share in shares]
            if channel.domain.at_centres:
                pairs = zip(channel.columns, shares, strict=True)
                terms.append(added(norm(at) * rate * (1 - total(s)) for (at, _, rate), s in pairs))
                leftovers.append((channel.bins, plain(terms[-1])))
        for channel, own in zip(self.unbinned, events, strict=False):
            at_hand = context(channel)
            density = channel.density(at_hand, norm, own.points)
            if (is_negative := (norms[[at for at, _, _ in channel.columns]] < 0).any(axis=0)).any():
                terms.append(channel.wall(at_hand, norm) * np.atleast_2d(is_negative))
            terms.append(_minus_log_sum(density, own.weights, channel.volumes.sum()))
        nll, ends = (
            added([self.penalty(x)[None], *terms]),
            np.cumsum([len(plain(f)) for f in factors]),
        )
        stacked = np.empty((len(self.cells), size))
        for factor, end in zip(factors, ends, strict=True):
            stacked[end - len(plain(factor)) : end] = plain(factor)

        def pullback(gradient: Array, in_x: Array, in_norms: Array) -> None:
            parts = zip(factors, np.split(gradient, ends.astype(int)), strict=False)
            found = gradients([(nll, np.ones((1, size))), *parts])
            rows.add_gradients(found, in_x)
            norm.add_gradients(found, in_norms)

        return Evaluated(stacked, plain(nll)[0], leftovers, pullback)

    def _densities(self, x: Array, norms: Array, channel: _Channel, points: Points) -> Array:
        rows, norm = (_Inputs(array, np.zeros(len(array), dtype=bool)) for array in (x, norms))
        with np.errstate(all="ignore"):
            density = channel.density(self._contexts(rows)(channel), norm, points)
        return np.asarray(density)

    def negative_channels(self, x: Array, norms: Array) -> Iterator[str]:
        """Yield the unbinned channels in which a noticeable part of the density is negative."""
        for channel in self.unbinned:
            density = self._densities(x, norms, channel, channel.probes.points)
            events = sum(norms[at, 0] * rate for at, _, rate in channel.columns)
            if events * channel.probes.integrate(np.fmin(density, 0.0))[0, 0] < -0.1:
                yield channel.name

    def asimov(self, x: Array, norms: Array, counts: Array) -> tuple[Events, ...]:
        """Return weighted events that stand for the expected ones, at one parameter vector.

        They lie at the nodes of a quadrature or, as in Combine, at the centres of the bins.
        """
        found = []
        for channel in self.unbinned:
            points, volumes = channel.centres, channel.volumes
            if not channel.domain.at_centres:
                integral = functools.partial(self._each_integral, x, channel)
                rule = Rule(channel.ranges, calibrated(integral, len(points)), channel.breaks())
                points, volumes = rule.points, rule.weights
            weights = np.fmax(self._densities(x, norms, channel, points), 0.0) * volumes
            weights *= counts[channel.bins] / (weights.sum() or 1.0)
            found.append(Events(np.array(list(points.values())), weights))
        return tuple(found)

    def _each_integral(self, x: Array, channel: _Channel, panels: int) -> Array:
        """Return the integral of each sample's density, by a quadrature with that many panels."""
        at = self._contexts(_Inputs(x, np.zeros(len(x), dtype=bool)))(channel)
        rule = Rule(channel.ranges, panels, channel.breaks())
        with np.errstate(all="ignore"):
            densities = [at.density(f, rule.points, channel.axes) for _, f, _ in channel.columns]
        return np.array([rule.integrate(density) for density in densities])

    def draw(
        self, x: Array, norms: Array, counts: Array, rng: np.random.Generator
    ) -> tuple[Events, ...]:
        """Draw the events of toys whose ``counts`` are drawn already, at one vector or one each."""
        found = []
        for channel in self.unbinned:
            (numbers,), breaks = counts[channel.bins].astype(int), channel.breaks()
            if numbers.max() * len(numbers) > _MOST_TOY_EVENTS:
                raise CalculationError(
                    f"Channel {channel.name!r} has too many events for unbinned toys. Bin them: "
                    "with bins finer than the resolution, nothing is lost."
                )
            cells = _TOY_CELLS[min(len(breaks), 3) - 1] + 1
            grid = {
                axis: np.union1d(np.linspace(ends[0], ends[1], cells), np.clip(breaks[axis], *ends))
                for axis, ends in channel.ranges.items()
            }
            points, volumes = centres(grid)
            chances = rng.random((max(numbers.max(), 1), len(numbers)))
            chosen = np.empty(chances.shape, dtype=np.intp)
            for j in (
                [slice(None)] if x.shape[1] == 1 else (slice(j, j + 1) for j in range(len(numbers)))
            ):
                density = self._densities(x[:, j], norms[:, j], channel, points)
                sums = np.cumsum(np.fmax(density, 0.0) * volumes)
                chosen[:, j] = np.searchsorted(sums[:-1], chances[:, j] * sums[-1], side="right")
            values = []
            for edges in reversed(list(grid.values())):
                # Not np.unravel_index, which some versions of NumPy get wrong for a long column.
                chosen, at = np.divmod(chosen, len(edges) - 1)
                values.append(edges[at] + np.diff(edges)[at] * rng.random(at.shape))
            weights = np.arange(len(chosen))[:, None] < numbers
            found.append(Events(np.array(values[::-1]), weights.astype(float)))
        return tuple(found)


def _penalties(choice: Choice, usage: Usage, free: set[str]) -> Array:
    counts = [len(usage.behind(shape.walk()) & free) for shape in choice.arguments[1:]]
    return np.asarray(np.add(choice.penalties or 0.0, choice.per_parameter * np.array(counts)))


def _minus_log_sum(density: Value, weights: Array, volume: float) -> Value:
    """Return ``-sum(weights * ln(density * volume))``, or infinity for an impossible event."""
    values = plain(density)
    if not values.min() > 0:
        values = np.where(weights == 0, 1.0, np.maximum(values, 0.0))
    result = -(weights * np.log(values * volume)).sum(axis=0, keepdims=True)
    result[np.isinf(result)] = np.inf
    return derived(result, [density], lambda gradient: [weights / values * -gradient])
