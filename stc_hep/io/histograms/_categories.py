"""Sorting the histograms in nested dicts and on category axes by channel, dataset and variation.

Dicts and category axes are treated alike: each depth of dicts and each category axis is a "level".
The input is first flattened into "leaves", which are single histograms with a label on each level.
Then one level is identified as the datasets and at most one as the variations, and the remaining
levels make up the channels.
"""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from stc_hep.common import InputError, listed, names_matching, nearest, warn
from stc_hep.model.templates import is_histogram

from ._binning import Grid, as_grid
from ._variations import split_variation

Level: TypeAlias = str | int
"""The name of a category axis, or a depth in nested dicts, the outermost being 0."""

_PROCESS_AXES = ("process", "proc", "dataset", "sample")
_SYSTEMATIC_AXES = ("systematic", "systematics", "syst", "sys", "variation", "shift")
_CHANNEL_AXES = ("channel", "region", "category", "cat", "year", "era")
MAX_DEPTH = 10


@dataclass(frozen=True)
class Leaf:
    """One histogram of the input, with its label on each level.

    ``on_axis`` marks a slice of a category axis. Such a slice exists even if it was never filled.
    """

    labels: Mapping[Level, str]
    source: Any
    is_histogram: bool
    on_axis: bool = False

    def grid(self, where: str) -> Grid:
        """Return the contents as a `Grid`. ``where`` names the histogram in error messages."""
        return self.source if isinstance(self.source, Grid) else as_grid(self.source, where)


Catalogue: TypeAlias = dict[str, dict[str, dict[str | None, Leaf]]]
"""The leaves by channel, dataset and variation label, which is None for the nominal histogram.

The special channel ``""`` holds the leaves that have no label on any channel level although others
do, and those of the datasets that were not asked for.
"""


@dataclass(frozen=True)
class Layout:
    """The levels that the user has assigned to processes, systematics and channels.

    ``nominal`` holds the labels that mark a nominal histogram.
    """

    process: Level | None
    systematic: Level | None
    channels: Sequence[Level]
    nominal: Collection[str]

    @property
    def given(self) -> list[Level]:
        """The levels that have been assigned a meaning."""
        return [x for x in (self.process, self.systematic, *self.channels) if x is not None]

    def is_label(self, name: str, categories: Sequence[Any] | None) -> bool:
        """Return whether an axis labels separate histograms, rather than being an observable."""
        if categories is None:
            return False
        named = name in (self.process, self.systematic, *self.channels)
        usual = name.lower() in (*_PROCESS_AXES, *_SYSTEMATIC_AXES, *_CHANNEL_AXES)
        return named or usual or all(isinstance(label, str) for label in categories)


def catalogue(
    histograms: Any,
    layout: Layout,
    signals: Sequence[str],
    others: Sequence[str],
    observables: Collection[Any],
) -> tuple[Catalogue, list[Level]]:
    """Sort the histograms into a `Catalogue`, and return it with the levels of the channels.

    A level that ``layout`` does not assign is recognised by its name or, failing that, by its
    labels. Only the datasets that match ``signals`` or ``others`` decide what the channels are.
    """

    def is_label(name: str, categories: Sequence[Any] | None) -> bool:
        return name not in observables and layout.is_label(name, categories)

    leaves = list(_flatten(histograms, {}, is_label))
    levels = _levels(leaves)
    if not levels:
        raise InputError(
            "Expected filled histograms in a dict or along a category axis of processes. "
            "For single histograms, use ModelBuilder."
        )
    _check_layout(levels, layout)
    process = _process_level(leaves, layout, signals)
    datasets = {leaf.labels[process]: leaf for leaf in leaves if process in leaf.labels}
    wanted = set(matching([*signals, *others], datasets))
    leaves = [leaf for leaf in leaves if leaf.labels.get(process) in wanted]
    levels = _levels(leaves)
    systematic = _systematic_level(levels, replace(layout, process=process), signals)
    rest = [level for level in levels if level not in (process, systematic)]
    for level in rest:
        _check_channel_level(level, list(levels[level]), layout)
    found: Catalogue = {
        "": {name: {None: datasets[name]} for name in datasets if name not in wanted}
    }
    for leaf in leaves:
        channel = "_".join(leaf.labels[level] for level in rest if level in leaf.labels)
        channel = channel if rest else "main"
        varied = None if systematic is None else leaf.labels.get(systematic)
        variations = found.setdefault(channel, {}).setdefault(leaf.labels[process], {})
        _file(variations, None if varied in layout.nominal else varied, leaf)
    return found, rest


def _levels(leaves: Iterable[Leaf]) -> dict[Level, dict[str, None]]:
    """Return the labels that occur on each level."""
    levels: dict[Level, dict[str, None]] = {}
    for leaf in leaves:
        for level, label in leaf.labels.items():
            levels.setdefault(level, {})[label] = None
    return levels


def _file(variations: dict[str | None, Leaf], label: str | None, leaf: Leaf) -> None:
    """Store a leaf under its variation label, and raise an error if two filled leaves share it."""
    known = variations.setdefault(label, leaf)
    if known is leaf or (leaf.on_axis and leaf.source.is_empty):
        return
    if not (known.on_axis and known.source.is_empty):
        raise InputError(
            f"{list(known.labels.values())} and {list(leaf.labels.values())} stand for the same "
            "histogram. Remove one, or say which is the nominal one with nominal=."
        )
    variations[label] = leaf


def _flatten(
    source: Any, labels: dict[Level, str], is_label: Callable[[str, Any], bool]
) -> Iterator[Leaf]:
    """Yield each single histogram in nested dicts and along category axes as a `Leaf`."""
    if isinstance(source, Mapping):
        if len(labels) >= MAX_DEPTH:
            raise InputError(f"The dicts of histograms nest more than {MAX_DEPTH} deep.")
        for key, value in source.items():
            yield from _flatten(value, {**labels, len(labels): str(key)}, is_label)
    elif is_histogram(source) and not hasattr(source, "member"):
        where = f"The histogram {list(labels.values())}" if labels else "The histogram"
        yield from _slices(as_grid(source, where), labels, is_label, where)
    else:
        yield Leaf(labels, source, is_histogram(source) or isinstance(source, Grid))


def _slices(
    grid: Grid, labels: dict[Level, str], is_label: Callable[[str, Any], bool], where: str
) -> Iterator[Leaf]:
    """Yield a view of the histogram for each combination of labels on its category axes."""
    chosen = {i: a for i, a in enumerate(grid.axes) if is_label(a.name, a.categories)}
    rest = tuple(axis for i, axis in enumerate(grid.axes) if i not in chosen)
    for i, axis in chosen.items():
        outside = [end for end, exists in zip((0, -1), axis.flow, strict=True) if exists]
        if outside and np.take(grid.values, outside, axis=i).any():
            warn(
                f"{where}: events whose {axis.name!r} is none of that axis's categories are left "
                "out. Create the axis with growth=True."
            )
    for picks in itertools.product(*(enumerate(a.categories or ()) for a in chosen.values())):
        index: list[Any] = [slice(None)] * len(grid.axes)
        own = dict(labels)
        for (i, axis), (position, label) in zip(chosen.items(), picks, strict=True):
            index[i] = position + axis.flow[0]
            own[axis.name or f"axis {i}"] = str(label)
        variances = None if grid.variances is None else grid.variances[tuple(index)]
        view = replace(grid, values=grid.values[tuple(index)], variances=variances, axes=rest)
        yield Leaf(own, view, is_histogram=True, on_axis=bool(chosen))


def _check_layout(levels: Collection[Level], layout: Layout) -> None:
    """Raise an error if the user named a level that does not exist, or one level for two roles."""
    for level in layout.given:
        if level not in levels:
            raise InputError(f"{level!r} is no category axis or depth; these are {list(levels)}.")
    if len(set(layout.given)) < len(layout.given):
        raise InputError(
            f"Processes, systematics and channels need different axes, not {layout.given}."
        )


def _candidates(
    levels: Mapping[Level, Collection[str]],
    layout: Layout,
    names: Sequence[str],
    fits: Callable[[Collection[str]], bool],
) -> list[Level]:
    """Return the unassigned levels that have one of ``names``, or else those whose labels fit."""
    free = [level for level in levels if level not in layout.given]
    named = [level for level in free if str(level).lower() in names]
    return named or [x for x in free if str(x).lower() not in _CHANNEL_AXES and fits(levels[x])]


def _process_level(leaves: Sequence[Leaf], layout: Layout, signals: Sequence[str]) -> Level:
    """Return the level that holds the datasets.

    Histograms are examined first, since plain numbers may be just the datasets' sums of weights.
    """
    if layout.process is not None:
        return layout.process
    for levels in (_levels(leaf for leaf in leaves if leaf.is_histogram), _levels(leaves)):
        if found := _candidates(levels, layout, _PROCESS_AXES, lambda x: matches(signals, x)):
            return _only(found, "process_axis")
    every = [label for level in levels if level not in layout.given for label in levels[level]]
    raise InputError(f"No process matches {signals[0]!r}. {nearest(signals[0], every)}")


def _systematic_level(
    levels: Mapping[Level, Collection[str]], layout: Layout, signals: Sequence[str]
) -> Level | None:
    """Return the level that holds the variations, or None if there is no such level."""

    def has_variations(labels: Collection[str]) -> bool:
        if "nominal" in labels or all(x in layout.nominal for x in labels):
            return True
        return any(split_variation(x, labels) for x in labels) and not matches(signals, labels)

    if layout.systematic is not None:
        return layout.systematic
    found = _candidates(levels, layout, _SYSTEMATIC_AXES, has_variations)
    return _only(found, "systematic_axis") if found else None


def _only(found: Sequence[Level], argument: str) -> Level:
    """Return the one candidate, or raise an error that asks for ``argument`` to decide."""
    if len(found) > 1:
        raise InputError(f"Say which of {list(found)} is the {argument}.")
    return found[0]


def matches(patterns: Sequence[str], labels: Collection[str]) -> bool:
    return bool(matching(patterns, labels))


def matching(patterns: Sequence[str], names: Collection[str]) -> list[str]:
    """Return the names that match any of the names or globs. A pattern may match nothing."""
    found: set[str] = set()
    for pattern in patterns:
        found.update(names_matching(pattern, names))
    return [name for name in names if name in found]


def _check_channel_level(level: Level, labels: list[str], layout: Layout) -> None:
    """Raise an error for an unknown axis, which may hold events twice, as a cut flow does."""
    known = isinstance(level, int) or level in layout.channels or level.lower() in _CHANNEL_AXES
    if not known and len(labels) > 1:
        raise InputError(
            f"What is the axis {level!r} ({listed(labels)})? If its categories share no events, "
            "name it in channel_axis=. Otherwise pick one, or sum over them, first."
        )
