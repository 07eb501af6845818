"""Checks for channels that share events, and for histograms that are not numbers of events.

The likelihood treats channels as independent, so an event that is in two of them counts twice.
Histograms do not say which events they hold, so the checks are heuristics. They compare the names
of the channels, their axes and the total yields of their datasets.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from stc_hep.common import Array, InputError, advice, listed, warn
from stc_hep.model import Model
from stc_hep.model.templates import Axis, Template

from ._categories import Catalogue, Leaf, Level
from ._dataset_names import words

_OBSERVABLE = re.compile(
    r"\b(pt|eta|phi|mass|met|ht|mt|mjj|mll|n ?jets?|n ?bjets?|score|bdt|dnn|energy|rapidity)\b"
)
"""Matches the words that suggest that a name stands for an observable."""

_REGION = re.compile(
    r"^\d|\b20\d\d\b|\d (j|b|l|jets?|bjets?|tags?|lep)\b|"
    r"\b(low|lo|mid|medium|high|hi|gt|lt|to|[scv]r|region|cat|bin|run|pass|fail|ee|mm|em|mumu|emu)\b"
)
"""Matches the words that suggest that a name stands for a region, a category or a year."""

_MOST_CHANNELS = 50
"""Channels are compared in pairs only if they are fewer than this many places apart."""


@dataclass(frozen=True)
class _Channel:
    """A summary of a channel: its labels in the input, its axes and the totals of its datasets.

    ``totals`` holds the sum of weights and of squared weights of each dataset that has events,
    including the underflow and overflow bins.
    """

    name: str
    labels: Mapping[Level, str]
    axes: tuple[Axis, ...] | None
    totals: Mapping[str, tuple[float, float]]

    @classmethod
    def of(cls, name: str, datasets: Mapping[str, Mapping[str | None, Leaf]]) -> "_Channel":
        leaves = {key: own.get(None) or next(iter(own.values())) for key, own in datasets.items()}
        grids = {key: x.grid(f"Channel {name!r}, process {key!r}") for key, x in leaves.items()}
        totals = {
            key: (grid.values.sum(), 0.0 if grid.variances is None else grid.variances.sum())
            for key, grid in grids.items()
            if grid.values.any()
        }
        key = next(iter(totals or grids))
        axes = grids[key].axes if leaves[key].is_histogram else None
        return cls(name, leaves[key].labels, axes, totals)

    def has_same_events(self, other: "_Channel") -> bool:
        """Return whether both channels have the same two or more datasets, with equal totals."""
        pairs = [
            (self.totals[key][0], other.totals[key][0])
            for key in self.totals.keys() & other.totals.keys()
        ]
        is_whole = len(self.totals) == len(other.totals) == len(pairs) > 1
        return is_whole and all(abs(a - b) <= 1e-6 * abs(a) for a, b in pairs)

    @property
    def has_event_weights(self) -> bool:
        """Whether the event weights vary, so that totals cannot agree by chance or by design.

        With equal weights, the effective number of events is a whole number.
        """
        effective = [
            total**2 / variance for total, variance in self.totals.values() if variance > 0
        ]
        return any(abs(count - np.rint(count)) > 1e-3 for count in effective)


def check_independent(
    found: Catalogue, levels: Collection[Level], declared: Collection[Level], *, is_chosen: bool
) -> None:
    """Raise an error or warn if channels seem to be observables of the same events, or sums.

    ``levels`` are the levels that tell the channels apart, and ``declared`` those that the user
    gave as ``channel_axis``. ``is_chosen`` says that the user has also named the channels.
    """
    guessed = [x for x in levels if isinstance(x, int) and x not in declared]
    if len(found) < 2 or (is_chosen and not guessed):
        return
    channels = [_Channel.of(name, datasets) for name, datasets in found.items()]

    def keys_between(first: _Channel, second: _Channel) -> list[Level]:
        """Return the undeclared dict levels on which two channels differ.

        The list is empty if they also differ on a level that the user has declared.
        """
        differing = [x for x in levels if first.labels.get(x) != second.labels.get(x)]
        return [] if set(differing) & set(declared) else [x for x in differing if x in guessed]

    pairs = [
        (first, second, keys_between(first, second))
        for i, first in enumerate(channels)
        for second in channels[i + 1 : i + _MOST_CHANNELS]
    ]
    for first, second, keys in pairs:
        if keys and _axis_names(first) != _axis_names(second):
            raise InputError(
                f"{first.name!r} and {second.name!r} hold different observables, perhaps of the "
                f"same events, which must not count twice. {_what_to_do(True)}"
            )
    for first, second, keys in pairs:
        if sign := _sign_of_overlap(first, second, keys):
            warn(
                f"{first.name!r} and {second.name!r} are taken as channels, but {sign}. If they "
                f"hold the same events, those count twice. {_what_to_do(bool(keys))}"
            )
            return
    _check_inclusive(channels)


def _what_to_do(is_guessed: bool) -> str:
    """Return the advice that ends a message about overlapping channels."""
    if is_guessed:
        return (
            "Pick one with channels=. If they are channels that share no events, give their depth "
            "in the dicts as channel_axis=."
        )
    return f"Name the channels to use with {advice('channels=', stc='--channels')}."


def _axis_names(channel: _Channel) -> list[str] | None:
    return None if channel.axes is None else sorted(axis.name for axis in channel.axes)


def _sign_of_overlap(first: _Channel, second: _Channel, keys: Collection[Level]) -> str:
    """Return the reason to think that two channels hold the same events, or an empty string."""
    axes = [channel.axes or () for channel in (first, second)]
    titles = [sorted(axis.label for axis in own) for own in axes]
    edges = [[() if a.edges is None else tuple(a.edges) for a in own] for own in axes]
    titles_differ = titles[0] != titles[1] and all(map(all, titles))
    texts = [words(channel.name) for channel in (first, second)]
    if keys:
        texts = [words(" ".join(c.labels.get(x, "") for x in keys)) for c in (first, second)]
    observables = [_OBSERVABLE.findall(text) for text in texts]
    has_regions = any(map(_REGION.search, texts))
    are_observables = all(observables) and not has_regions
    if first.has_same_events(second):
        bins_differ = edges[0] != edges[1] and not has_regions
        if titles_differ or bins_differ or are_observables or first.has_event_weights:
            return "every process has the same number of events in both"
    # Channels of different leptons often differ in their titles alone.
    if keys and titles_differ and edges[0] != edges[1] and not has_regions:
        return (
            f"their axes have the titles {' by '.join(titles[0])!r} and {' by '.join(titles[1])!r}"
        )
    if are_observables and (
        observables[0] != observables[1] or edges[0] != edges[1] or titles_differ
    ):
        return "their names are those of observables"
    return ""


def _check_inclusive(channels: list[_Channel]) -> None:
    """Warn if a channel's totals are the sum of those of two other channels, or of all others."""
    datasets = sorted({name for channel in channels for name in channel.totals})
    sums = {
        c.name: np.array([c.totals.get(x, (0.0,))[0] for x in datasets])
        for c in channels
        if c.totals
    }
    for whole in channels:
        is_called_so = re.search(r"\b(incl|inclusive|all|total|sum|combined)\b", words(whole.name))
        others = [name for name in sums if name != whole.name]
        if not (whole.totals and len(others) > 1 and (is_called_so or whole.has_event_weights)):
            continue
        for parts in [others, *(combinations(others, 2) if len(others) < 12 else ())]:
            if np.allclose(sum(sums[name] for name in parts), sums[whole.name], rtol=1e-6, atol=0):
                warn(
                    f"Channel {whole.name!r} holds as many events as {listed(parts)} together. If "
                    f"they are the same events, those count twice. {_what_to_do(False)}"
                )
                return


def check_normalisation(
    model: Model, channel: str, backgrounds: Mapping[str, Template], data: Template | None
) -> None:
    """Warn if histograms seem to be scaled to unit area, or divided by their bin widths."""
    if data is not None and not _is_whole(data.values):
        widths = _widths(data)
        if _has_unit_area(data) or (
            widths is not None and _is_whole(data.values * widths) and _are_densities(data, widths)
        ):
            warn(
                f"Channel {channel!r}: the data seem to be scaled to unit area or divided by the "
                "bin widths. The likelihood needs the numbers of events."
            )
            return
    shapes = [repr(name) for name, template in backgrounds.items() if _has_unit_area(template)]
    if not shapes or any(p.kind == "rateParam" for p in model.parameters.values()):
        return
    expected = sum(template.total for template in backgrounds.values())
    if (len(backgrounds) == len(shapes) > 1) or (
        data is not None and data.total > 2 * expected + 10
    ):
        warn(
            f"Channel {channel!r}: these backgrounds seem to be scaled to unit area: "
            f"{listed(shapes)}. Scale each to its expected number of events."
        )


def _widths(template: Template) -> Array | None:
    edges = template.edges
    return np.diff(edges) if edges is not None and np.isfinite(edges).all() else None


def _are_densities(data: Template, widths: Array) -> bool:
    """Return whether data were divided by the bin widths, given that undoing it gives integers.

    Round numbers times round widths are integers too, so more evidence is needed: the variances
    must fit or, without variances, the contents must have more than two decimals.
    """
    if data.variances is not None and data.variances.any():
        return np.allclose(data.variances * widths, data.values, rtol=1e-5)
    return not _is_whole(data.values * 100)


def _is_whole(values: Array) -> bool:
    return np.allclose(values, np.rint(values), rtol=3e-7, atol=0)


def _has_unit_area(template: Template) -> bool:
    """Return whether several bins are filled, and their sum or their integral is 1."""
    widths = _widths(template)
    areas = [template.total, 0.0 if widths is None else float(template.values @ widths)]
    return int(np.count_nonzero(template.values)) > 1 and any(abs(x - 1) < 1e-6 for x in areas)
