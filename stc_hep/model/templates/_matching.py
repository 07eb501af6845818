"""Comparisons that decide which axes, and which bins along them, are the same in histograms.

Histograms are passed under the names that error messages use, such as ``"process 'top'"``.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from stc_hep.common import Array, InputError

from ._axes import Axis

Labels = tuple[str, ...]


def edge_mismatch(edges: Array, reference: Array) -> int | None:
    """Return the index of the first edge that differs by more than rounding, or None.

    The two arrays must have the same length.
    """
    if np.array_equal(edges, reference):
        return None
    slack = 1e-4 * np.diff(reference[np.isfinite(reference)]).min(initial=1.0)
    same = np.isclose(edges, reference, rtol=2e-7, atol=slack)
    return None if same.all() else int(same.argmin())


def check_size(size: int, reference: int, where: str, other: str) -> None:
    """Raise an error if two numbers of bins differ."""
    if size != reference:
        raise InputError(f"{where} has {size} bins, but {other} has {reference}. Rebin them alike.")


def check_edges(edges: Array | None, reference: Array | None, where: str, other: str) -> None:
    """Raise an error if two histograms both have bin edges, and these differ."""
    if edges is None or reference is None:
        return
    check_size(len(edges) - 1, len(reference) - 1, where, other)
    if (edge := edge_mismatch(edges, reference)) is not None:
        raise InputError(
            f"{where}, bin {max(edge - 1, 0)}: an edge is at {edges[edge]:g}, but {other} has it "
            f"at {reference[edge]:g}. Rebin them alike."
        )


def labels_agree(first: Labels, second: Labels) -> bool:
    """Return whether two sets of bin labels allow the bins to be paired by position.

    An empty label matches any other, unless that other label is on a different bin of its own axis.
    """
    if first == second or len(first) != len(second):
        return first == second
    differing = [(a, b) for a, b in zip(first, second, strict=True) if a != b]
    lone = [{pair[side] for pair in differing} - {""} for side in (0, 1)]
    return not any(a and b for a, b in differing) and not lone[0] & lone[1]


def shown(labels: Sequence[str]) -> str:
    """Return the first few labels as text for a message."""
    return ", ".join(map(repr, labels[:6])) + ", ..." * (len(labels) > 6)


def same_axis(first: Axis, second: Axis) -> bool:
    """Return whether two axes have the same name or, if either lacks a name, share a title.

    A name also matches a title, because uproot writes the name of an axis as its title.
    """
    if first.own_name and second.own_name:
        return first.own_name == second.own_name
    return bool(({first.own_name, first.label} & {second.own_name, second.label}) - {""})


def axis_orders(axes: Sequence[Axis], reference: Sequence[Axis]) -> list[tuple[int, ...]]:
    """Return the permutations of ``axes`` that match ``reference`` best.

    Names count first, then titles, then similar bins. More than one result means a tie.
    """

    def fit(order: tuple[int, ...]) -> tuple[int, int, int]:
        pairs = [(axes[i], other) for i, other in zip(order, reference, strict=True)]
        return (
            sum(same_axis(a, b) for a, b in pairs),
            sum(a.label == b.label != "" for a, b in pairs),
            sum(_similar_bins(a, b) for a, b in pairs),
        )

    fits = {order: fit(order) for order in permutations(range(len(axes)))}
    best = max(fits.values())
    return [order for order in fits if fits[order] == best]


def _similar_bins(first: Axis, second: Axis) -> bool:
    if first.bin_labels and second.bin_labels:
        return bool(set(first.bin_labels) & set(second.bin_labels) - {""})
    if first.size != second.size or first.edges is None or second.edges is None:
        return first.size == second.size
    return edge_mismatch(first.edges, second.edges) is None


def common_axis(
    axes: Mapping[str, Axis], filled: Mapping[str, Array], prefix: str
) -> tuple[Axis, dict[str, Array]]:
    """Return one axis for all histograms, and each one's own bin (or -1) for every bin of it.

    ``filled`` says which bins of each histogram are not empty.
    """
    labels = _labels(axes)
    numeric = [name for name in axes if name not in labels]
    for name in numeric[1:]:
        check_edges(axes[name].edges, axes[numeric[0]].edges, prefix + name, numeric[0])
    distinct = list(dict.fromkeys(labels.values()))
    if not all(labels_agree(a, b) for i, a in enumerate(distinct) for b in distinct[:i]):
        if numeric:
            raise InputError(
                f"{prefix}{numeric[0]} has no bin labels, and the labels of the other histograms "
                "differ, so the order of its bins is unknown. Label its bins too."
            )
        return _by_label(axes, labels, filled, prefix)
    first = next(iter(numeric or axes))
    for name in labels:
        if numeric and not axes[name].labels_optional and axes[name].size > 1:
            raise InputError(
                f"{prefix}{name} has bins with the labels {shown(labels[name])}, but {first} has "
                "a numeric axis. Give both the same axis, or give plain arrays in one order."
            )
        check_size(axes[name].size, axes[first].size, prefix + name, first)
        if numeric or not all(labels[name]):
            check_edges(axes[name].edges, axes[first].edges, prefix + name, first)
    merged = tuple(max(texts) for texts in zip(*distinct, strict=True))
    common = replace(axes[first], bin_labels=merged or None)
    return common, dict.fromkeys(axes, np.arange(common.size))


def _whole_numbers(axis: Axis) -> Labels | None:
    """Return the whole number in each bin as a label, or None unless each bin holds exactly one."""
    if axis.edges is None or not np.isfinite(axis.edges).all():
        return None
    numbers = np.ceil(axis.edges - 1e-9)
    return tuple(str(int(x)) for x in numbers[:-1]) if (np.diff(numbers) == 1).all() else None


def _labels(axes: Mapping[str, Axis]) -> dict[str, Labels]:
    """Return the bin labels of the axes that have any.

    A numeric axis with one whole number in each bin is labelled by those numbers, if they match the
    labels of the other axes.
    """
    labels = {name: axis.bin_labels for name, axis in axes.items() if axis.bin_labels}
    if not labels and not any(axis.grows and axis.categories for axis in axes.values()):
        return {}
    given = {text for texts in labels.values() for text in texts} - {""}
    for name, axis in axes.items():
        numbers = None if name in labels else _whole_numbers(axis)
        if numbers and (given <= set(numbers) or (axis.grows and given & set(numbers))):
            labels[name] = numbers
    return {name: labels[name] for name in axes if name in labels}


def _by_label(
    axes: Mapping[str, Axis], labels: Mapping[str, Labels], filled: Mapping[str, Array], prefix: str
) -> tuple[Axis, dict[str, Array]]:
    """Match the bins by their labels, and return the result that `common_axis` describes."""
    places = {
        name: _places(labels[name], filled[name], axes[name], prefix + name) for name in labels
    }
    every = tuple(dict.fromkeys(text for own in places.values() for text in own))
    complete = [name for name, own in places.items() if len(own) == len(every)]
    for name, own in places.items():
        missing = [text for text in every if text not in own]
        if missing and not axes[name].grows:
            other = next(other for other in places if missing[0] in places[other])
            raise InputError(
                f"{prefix}{name} has no bin with the label {missing[0]!r}, but {other} has one. "
                "Give all histograms the same categories, or axes with growth=True."
            )
    if not complete:
        _check_spelling(places, axes, prefix)
    first = (complete or list(axes))[0]
    order = tuple(places[first]) if complete else every
    if not complete and all(text.removeprefix("-").isdecimal() for text in every):
        order = tuple(sorted(every, key=int))
    edges = axes[first].edges if labels[first] == order else None
    common = replace(axes[first], edges=edges, bin_labels=order, categories=None)
    return common, {
        name: np.array([own.get(text, -1) for text in order]) for name, own in places.items()
    }


def _places(labels: Labels, filled: Array, axis: Axis, where: str) -> dict[str, int]:
    """Return the bin of each label, or raise an error if labels cannot identify the bins.

    Empty bins may lack a label, as they do at the end of an axis that has grown in ROOT.
    """
    places = {text: place for place, text in enumerate(labels) if text}
    twice = [text for text, count in Counter(labels).items() if text and count > 1]
    unlabelled = [place for place, text in enumerate(labels) if not text and filled[place]]
    if twice:
        problem = f"it has the label {twice[0]!r} twice"
    elif unlabelled:
        problem = f"its bin {unlabelled[0]} holds events but has no label"
    elif axis.is_folded:
        problem = "events from outside were folded into its outer bins"
    else:
        return places
    raise InputError(
        f"{where} cannot be matched by bin label, since {problem}. Give all histograms the same "
        "labels in the same order."
    )


def _check_spelling(
    places: Mapping[str, Mapping[str, int]], axes: Mapping[str, Axis], prefix: str
) -> None:
    """Raise an error if labels that differ between histograms may be names for the same bins."""
    spellings: dict[str, tuple[str, str]] = {}
    counts = Counter(text for own in places.values() for text in own)
    for name, own in places.items():
        for text in own:
            other, known = spellings.setdefault("".join(text.lower().split()), (name, text))
            if known != text and other != name:
                raise InputError(
                    f"{prefix}{name} has the bin label {text!r}, but {other} has {known!r}. "
                    "Spell them alike."
                )
        if not own or all(text.lstrip("-").isdigit() for text in counts):
            continue
        # A ROOT axis may have been labelled by hand, so a label that only it has may be a typo.
        lone = [text for text in own if counts[text] == 1]
        if len(lone) == len(own) or (lone and axes[name].labels_optional):
            others = [text for text in counts if text not in own]
            raise InputError(
                f"{prefix}{name} alone has the bin labels {shown(lone)}, and it lacks "
                f"{shown(others)}. Spell equal bins alike or, if they are different bins, give "
                "one histogram all the labels."
            )
