"""Removing sums of weights, cut flows and other bookkeeping from a Coffea processor's output."""

import re
from collections.abc import Collection, Mapping
from numbers import Number
from typing import Any

import numpy as np

from stc_hep.common import listed, warn
from stc_hep.model.templates import Template, is_histogram

from ._binning import Grid
from ._categories import MAX_DEPTH, Catalogue
from ._dataset_names import words

_BOOKKEEPING = re.compile(
    r"cut ?flows?|(^| )(sum ?(of )?(gen ?)?(w|wgts?|weights?)|gen ?weights? sum|weights? sum)( |$)"
)
"""Matches the names of cut flows and sums of weights, which are left out even as histograms."""

_TALLIES = re.compile(
    r"(n|num|n ?[a-z]*events?|(num|total|processed|all|selected) ?events?|events?( processed)?|"
    r"n ?evts?|n? ?entries|n (selected|sel|pass|passed|total|gen|processed|files|chunks)|"
    r"processed|counts?|total|xsec|cross section|lumi|luminosity|"
    r"meta ?(data)?|metrics|is mc|is data|year)"
)
"""Matches the names of counters and metadata, which are left out only if they have no bins."""


def without_extras(source: Any, named: Collection[str], depth: int = 0) -> Any:
    """Return nested dicts without the entries whose keys say that they are bookkeeping.

    An entry stays if the user has ``named`` it, or if its dict would otherwise be empty.
    """
    if not isinstance(source, Mapping) or depth >= MAX_DEPTH:
        return source
    has_bins = any(_has_bins(value, depth) for value in source.values())

    def is_extra(key: str, value: Any) -> bool:
        text = words(key.rpartition("/")[2])
        axes = value.axes if is_histogram(value) else ()
        titles = [text, *(words(str(getattr(axis, "name", ""))) for axis in axes)]
        is_tally = has_bins and _TALLIES.fullmatch(text) and not _has_bins(value, depth)
        if not (is_tally or any(map(_BOOKKEEPING.search, titles))):
            return False
        return not any(re.search(rf"(^|_){re.escape(key)}(_|$)", name) for name in named)

    kept = {key: value for key, value in source.items() if not is_extra(str(key), value)}
    kept = kept or {key: value for key, value in source.items() if _has_bins(value, depth)}
    return {key: without_extras(value, named, depth + 1) for key, value in (kept or source).items()}


def _has_bins(source: Any, depth: int) -> bool:
    """Return whether a value is a histogram or an array of numbers, or a dict that holds one."""
    if isinstance(source, Mapping):
        return depth < MAX_DEPTH and any(_has_bins(x, depth + 1) for x in source.values())
    if isinstance(source, list | tuple):
        return any(isinstance(item, Number | list | np.ndarray) for item in source[:1])
    return is_histogram(source) or isinstance(source, Grid | Template) or _is_array(source)


def _is_array(source: Any) -> bool:
    return hasattr(source, "__array__") and np.ndim(source) > 0


def without_tallies(found: Catalogue) -> Catalogue:
    """Drop the channels that hold only plain numbers, provided that others hold histograms."""
    leaves = {
        name: [leaf for dataset in channel.values() for leaf in dataset.values()]
        for name, channel in found.items()
    }
    if not any(leaf.is_histogram for own in leaves.values() for leaf in own):
        return found
    extras = [name for name, own in leaves.items() if not any(_has_bins(x.source, 0) for x in own)]
    if numbers := [repr(x) for x in extras if isinstance(leaves[x][0].source, Number)]:
        warn(
            f"Left out, as plain numbers beside histograms: {listed(numbers)}. Choose the "
            "histograms with channels= or, to use a number as a counting channel, give its depth "
            "in the dicts as channel_axis=."
        )
    return {name: channel for name, channel in found.items() if name not in extras}
