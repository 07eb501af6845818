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
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stc_hep.common import Array
from stc_hep.expressions import Traced, Value, apply, derived, gradients, linear, plain, row_sum
from stc_hep.model.engine.matrices import as_index, column
from stc_hep.model.shapes import (
    Batch,
    Choice,
    Density,
    FixedPoints,
    Points,
    Rule,
    Stack,
    added,
    centres,
    grid_lines,
    like_shapes,
    repeated,
    rows_of,
    summed,
    total,
    weighted_sums,
)
from stc_hep.model.spec import Channel, Events, Spec, Usage

from ._layout import Layout

_MOST_CHANNELS = 16
"""The largest number of channels that are evaluated together."""


class Evaluated(NamedTuple):
    """The shapes at a batch of parameter vectors.

    Attributes:
        contents: The content of each of `Functions.cells`, but for the scale of its sample.
        scales: The scale of each of `Functions.samples`.
        nll: What the NLL has besides the Poisson and constraint terms.
        leftovers: The bins and the leftover of each channel that is taken at the bins' centres.
        pullback: Takes the gradients in the contents and scales, and adds to those in x and in the
            normalisations.
    """

    contents: Array
    scales: Array
    nll: Array
    leftovers: list[tuple[slice, Array]]
    pullback: Callable[[Array, Array, Array, Array], None]


class Group:
    """Channels with the same observables and bins, whose like shapes are evaluated together.

    Attributes:
        rows: The rows of the samples' normalisations, in the order of the stacks.
        stacks: Each stack, with the place of its samples among ``rows``.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        shapes: Mapping[int, Density],
        layout: Layout,
        index: Mapping[str, int],
        frozen: Collection[str],
    ) -> None:
        assert channels[0].domain is not None
        self.names, self.domain = [channel.name for channel in channels], channels[0].domain
        self.bins = [layout.channel_bins[name] for name in self.names]
        self.ranges = {axis: edges[[0, -1]] for axis, edges in self.domain.grid.items()}
        self.axes, (self.centres, self.volumes) = tuple(self.ranges), centres(self.domain.grid)
        is_even = np.ptp(self.volumes) < 1e-12 * self.volumes[0, 0]
        self._volume = self.volumes.mean(keepdims=True) if is_even else None
        rows, self.stacks = list[int](), list[tuple[Stack, slice]]()
        given = list(shapes)
        for like in like_shapes(list(shapes.values()), frozen):
            stack = Stack([shapes[given[at]] for at in like], self.ranges, index, frozen)
            self.stacks.append((stack, slice(len(rows), len(rows) + len(like))))
            rows += [given[at] for at in like]
        self.rows, samples = np.array(rows, dtype=np.intp), [layout.columns[row] for row in rows]
        self.rates = column([item.sample.template.total for item in samples])
        self._homes = np.array([self.names.index(item.channel.name) for item in samples])
        self.to_channels = 1.0 * (np.arange(len(channels))[:, None] == self._homes)
        self._arranged: dict[tuple[Events, ...], tuple[list[Points], Array]] = {}

    def shares(self, batch: Batch, stack: Stack) -> tuple[Value, Value]:
        """Return the share of a stack's samples in each bin, as values and a factor on them all."""
        at = batch.context(stack)
        if not self.domain.at_centres:
            return at.shares(stack.shape, self.domain.grid), np.ones((1, 1))
        values, scale = at.value(stack.shape, self.centres), at.scale(stack.shape, self.axes)
        if self._volume is None or np.shape(plain(values))[:1] != (len(self.volumes),):
            return values * self.volumes, scale * np.ones((1, 1))
        return values, scale * self._volume

    def yields(self, norms: Value) -> Value:
        """Return the yield of each sample."""
        return rows_of(norms, self.rows) * self.rates

    def density(self, batch: Batch, norms: Value, points: Sequence[Points]) -> Value:
        """Return the normalised density of each channel, given the points of each stack.

        The columns run through the channels first, and then through the members of the batch.
        """
        yields, sums, terms = self.yields(norms), self.to_channels, []

        def totals(values: Array) -> Array:
            return np.asarray(sums.T @ (sums @ values))

        fractions = yields / linear(yields, totals, totals)
        for (stack, place), own in zip(self.stacks, points, strict=True):
            at = batch.context(stack)
            scale = at.scale(stack.shape, self.axes) * rows_of(fractions, place, in_one=True)
            terms.append(weighted_sums(at, stack.shape, own, scale, sums[:, place]))
        return added(terms)

    def events_term(self, batch: Batch, norms: Value, events: tuple[Events, ...]) -> Value:
        """Return what the events of these channels add to the NLL."""
        points, weights = self._arrange(events)
        if events[0].weights.shape[1] < batch.size:
            points = [repeated(own, batch.size) for own in points]
            weights = np.tile(weights, batch.size) if len(events) > 1 else weights
        each = _minus_log_sum(self.density(batch, norms, points), weights, self.volumes.sum())
        return summed(each, np.ones((1, len(events))))

    def height(self, events: tuple[Events, ...]) -> int:
        """Return how many numbers one member of a batch puts in the largest array of events."""
        widths = [stack.size for stack, _ in self.stacks]
        if events[0].weights.shape[1] == 1:
            pairs = zip(self.stacks, self._arrange(events)[0], strict=True)
            widths = [
                1 if grid_lines(stack.shape, own) else stack.size for (stack, _), own in pairs
            ]
        return max(len(events), *widths) * max(len(own.weights) for own in events)

    def _arrange(self, events: tuple[Events, ...]) -> tuple[list[Points], Array]:
        """Return the points of each stack and the channels' weights, filled up to one length."""
        if found := self._arranged.get(events):
            return found
        count, size = len(events), events[0].weights.shape[1]
        joined = Events.join(events) if count > 1 else events[0]
        first = size * np.arange(count) + np.arange(size)[:, None]
        weights = joined.weights.take(first.ravel(), axis=1) if count > 1 else joined.weights
        points: list[Points] = []
        for stack, place in self.stacks:
            values = joined.values
            if count > 1 or (size > 1 and stack.size > 1):
                values = values.take(first[:, self._homes[place]].ravel(), axis=2)
            is_shared = size == 1 and (values == values[:, :, :1]).all()
            points.append(
                FixedPoints(dict(enumerate(values[:, :, :1].copy() if is_shared else values)))
            )
        if size == 1:  # One dataset is evaluated many times.
            self._arranged = dict([*self._arranged.items(), (events, (points, weights))][-4:])
        return points, weights

    @functools.cached_property
    def probes(self) -> Rule:
        """The points at which the density is checked for being positive."""
        return Rule(self.ranges, 64 if len(self.axes) == 1 else 8, self.breaks())

    def wall(self, batch: Batch, norms: Value) -> Value:
        """Return a term that keeps a negative yield from making one channel's density negative.

        Where there are no events, nothing else would stop it. The term is the range's volume times
        the integral of the squared negative part, in events, so it is smooth and 0 otherwise.
        """
        density = self.density(batch, norms, [self.probes.points] * len(self.stacks))
        negative = apply("min", density * total(self.yields(norms)), 0.0)
        return self.probes.integrate(apply("sq", negative)) * float(self.volumes.sum())

    def breaks(self) -> dict[int, list[float]]:
        """Return where any of the shapes jumps along each axis."""
        return {
            a: [x for stack, _ in self.stacks for x in stack.shape.breaks(a)] for a in self.axes
        }


class Functions:
    """All channels that have shapes that are functions.

    Args:
        spec: The model.
        shapes: The shape of each sample that has one, by its place in the layout.
        layout: Where the samples and bins sit.
        index: The row of each parameter and formula.
        frozen: The names among those that depend on no free parameter.
        start: The rows of x and the samples' normalisations at the start values.

    Attributes:
        samples: The samples of binned channels whose shapes are functions.
        cells: Their cells.
        unbinned: Each channel whose data are events, in the order of `Dataset.events`.
    """

    def __init__(
        self,
        spec: Spec,
        shapes: Mapping[int, Density],
        layout: Layout,
        index: Mapping[str, int],
        frozen: Collection[str],
        start: tuple[Array, Array],
    ) -> None:
        own: dict[str, dict[int, Density]] = defaultdict(dict)
        for row, shape in shapes.items():
            own[layout.columns[row].channel.name][row] = shape

        @functools.cache
        def group(*channels: Channel) -> Group:
            theirs = {row: shape for c in channels for row, shape in own[c.name].items()}
            return Group(channels, theirs, layout, index, frozen)

        alike: dict[Hashable, list[Channel]] = defaultdict(list)
        for channel in (channel for channel in spec.channels if own[channel.name]):
            events = sum(
                start[1][row, 0] * layout.columns[row].sample.template.total
                for row in own[channel.name]
            )
            alike[_kind(channel, events)].append(channel)
        groups = [
            group(*like[at : at + _MOST_CHANNELS])
            for like in alike.values()
            for at in range(0, len(like), _MOST_CHANNELS)
        ]
        self.unbinned = [group(channel) for channel in spec.channels if channel.is_unbinned]
        order = {each.names[0]: at for at, each in enumerate(self.unbinned)}
        self._with_events = [
            (g, [order[n] for n in g.names]) for g in groups if g.domain.is_unbinned
        ]
        self._binned = [each for each in groups if not each.domain.is_unbinned]
        self.samples = [row for each in self._binned for row in each.rows.tolist()]
        spans = [range(*layout.first_cell[row : row + 2]) for row in self.samples]
        self.cells = [cell for span in spans for cell in span]
        self._totals = column([layout.nominal[span].sum() for span in spans])
        self._frozen = as_index(sorted(index[name] for name in layout.outer if name in frozen))
        self._usual = start[0][self._frozen]
        usage = Usage(spec)
        free = {name for name in spec.free_names if spec.parameters[name].constraint is None}
        self._penalties = [
            (index[choice.index], _penalties(choice, usage, free))
            for channel in spec.channels
            for choice in dict.fromkeys(
                p for s in channel.samples if s.function for p in s.function.walk()
            )
            if isinstance(choice, Choice)
        ]
        self.least_penalty = float(sum(table.min() for _, table in self._penalties))

    def penalty(self, x: Array) -> Array:
        """Return what the shapes that each column has chosen add to the NLL."""
        chosen = (table.take(x[row].astype(int), mode="clip") for row, table in self._penalties)
        return sum(chosen, np.zeros(x.shape[1]))

    def batch(self, x: Array, fineness: int = 1) -> Batch:
        """Return the parameters and formulas ``x`` as the shapes take them."""
        return Batch(x, bool((x[self._frozen] == self._usual).all()), fineness)

    def height(self, events: Sequence[Events]) -> int:
        """Return how many numbers one member of a batch puts in the largest array of events."""
        heights = (g.height(tuple(events[at] for at in places)) for g, places in self._with_events)
        return max(heights, default=0) if events else 0

    def __call__(
        self, x: Array, norms: Array, events: Sequence[Events], fineness: int = 1
    ) -> Evaluated:
        """Evaluate the shapes. Without ``events``, the unbinned channels are left out."""
        batch, traced, size = self.batch(x, fineness), Traced(norms), x.shape[1]
        terms: list[Value] = [self.penalty(x)[None]]
        contents, scales = np.empty((len(self.cells), size)), np.empty((len(self.samples), size))
        blocks, leftovers, cell, sample = [], list[tuple[slice, Array]](), 0, 0
        for group in self._binned:
            bins, left = group.domain.size, []
            for stack, place in group.stacks:
                values, scale = group.shares(batch, stack)
                cells = slice(cell, cell := cell + stack.size * bins)
                samples = slice(sample, sample := sample + stack.size)
                blocks.append((values, scale, cells, samples))
                _unstack(plain(values), contents[cells].reshape(-1, bins, size))
                _unstack(plain(scale), scales[samples, None])
                if group.domain.at_centres:
                    yields = rows_of(group.yields(traced), place, in_one=True)
                    rest = yields * (1 - scale * total(values))
                    left.append(summed(rest, group.to_channels[:, place]))
            if left:
                terms.append(summed(each := added(left), np.ones((1, len(group.bins)))))
                leftovers += zip(group.bins, plain(each).reshape(size, -1).T, strict=True)
        for group, places in self._with_events if events else ():
            terms.append(group.events_term(batch, traced, tuple(events[at] for at in places)))
        for group in self.unbinned if events and norms.min() < 0 else ():
            if (is_negative := (norms[group.rows] < 0).any(axis=0)).any():
                terms.append(group.wall(batch, traced) * np.atleast_2d(is_negative))
        nll = added(terms)

        def pullback(in_contents: Array, in_scales: Array, in_x: Array, in_norms: Array) -> None:
            in_scales, seeds = in_scales * self._totals, []
            for values, scale, cells, samples in blocks:
                for value, gradient in ((values, in_contents[cells]), (scale, in_scales[samples])):
                    if isinstance(value, Traced):
                        count = samples.stop - samples.start
                        seeds.append(
                            (value, gradient.reshape(count, -1).T.reshape(-1, count * size))
                        )
            found = gradients([(nll, np.ones((1, size))), *seeds])
            batch.add_gradients(found, in_x)
            in_norms += found.get(traced, 0.0)

        return Evaluated(contents, scales * self._totals, plain(nll)[0], leftovers, pullback)


def _unstack(values: Array, out: Array) -> None:
    """Copy the values of a stack into an array of the shape (shapes, rows, batch)."""
    out = out.transpose(1, 2, 0)
    out[...] = values.reshape(len(values), -1, out.shape[2] if values.shape[1] > 1 else 1)


def _kind(channel: Channel, events: float) -> Hashable:
    """Return what channels must share to be in one group.

    Their events are filled up to one length, so they must expect about as many.
    """
    domain = channel.domain
    assert domain is not None
    is_long = domain.is_unbinned and 200 < events < math.inf
    edges = (each.edges.tobytes() for each in domain.observables)
    return (
        domain.is_unbinned,
        domain.at_centres,
        is_long and math.ceil(math.log(events / 200, 3)),
        *edges,
    )


def _penalties(choice: Choice, usage: Usage, free: set[str]) -> Array:
    counts = [len(usage.behind(shape.walk()) & free) for shape in choice.arguments[1:]]
    return np.asarray(np.add(choice.penalties or 0.0, choice.per_parameter * np.array(counts)))


def _minus_log_sum(density: Value, weights: Array, volume: float) -> Value:
    """Return ``-sum(weights * ln(density * volume))``, or infinity for an impossible event."""
    values = plain(density)
    if not values.min() > 0:
        values = np.where(weights == 0, 1.0, np.maximum(values, 0.0))
    result = -row_sum(weights * np.log(values * volume))
    result[np.isinf(result)] = np.inf
    return derived(result, [density], lambda gradient: [weights / values * -gradient])
