"""The alignment of histograms on common bins, by their axis names, bin labels and bin edges.

Every reader pairs bins here. Histograms that already agree keep their arrays and their order. In
all functions, ``where`` and ``other`` are the names that error messages give to the histogram being
checked and to the one that it is compared with.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stc_hep.common import Array, InputError, warn

from ._axes import Axis
from ._matching import axis_orders, check_edges, check_size, common_axis, same_axis, shown
from ._template import Template, as_template


def check_binning(template: Template, reference: Template, where: str, other: str) -> None:
    """Raise an error if a template differs from ``reference`` in its number of bins or edges."""
    check_size(len(template.values), len(reference.values), where, other)
    check_edges(template.edges, reference.edges, where, other)


def check_early(template: Template, reference: Template, where: str, other: str) -> None:
    """Check a template's binning at once, if `align` could not reconcile a difference later.

    Axes that have bin labels or can grow are left to `align`, which needs all the histograms.
    """
    if not any(axis.bin_labels or axis.grows for axis in (*template.axes, *reference.axes)):
        check_binning(template, reference, where, other)


@dataclass(frozen=True)
class Aligned:
    """Templates on common bins. ``is_reordered`` says whether bins had to be moved or added."""

    templates: dict[str, Template]
    is_reordered: bool


def align(templates: Mapping[str, Template], prefix: str = "") -> Aligned:
    """Return the templates on common bins, in the order of the first one that has all the bins.

    Messages call a template by ``prefix`` and its key. A plain array has nothing to be matched by,
    so it is paired by position, provided that all the others agree on the order.
    """
    axes, sources = _sources(templates, prefix)
    is_reordered = any(_moves(bins, templates[name]) for name, bins in sources.items())
    edges = axes[0].edges if len(axes) == 1 else None
    aligned = {}
    for name, template in templates.items():
        own = (*axes, *(axis for axis in template.axes if axis.is_summed))
        if is_reordered:
            values, variances = _taken(template.values, sources[name]), template.variances
            variances = None if variances is None else _taken(variances, sources[name])
            aligned[name] = Template(values, variances, edges, template.label, axes=own)
        else:
            aligned[name] = replace(template, axes=own)
    return Aligned(aligned, is_reordered)


def following(variation: Template, nominal: Template) -> Template:
    """Return a systematic variation, with the nominal template's axes if it is a plain array."""
    is_plain = not _kept_axes(variation) and len(variation.values) == len(nominal.values)
    return replace(variation, axes=nominal.axes) if is_plain else variation


def reference_of(templates: Sequence[Template]) -> Template:
    """Return one template that represents aligned ones: it is non-zero where any of them is."""
    edges = next((t.edges for t in templates if t.edges is not None), None)
    filled = np.any([template.values != 0 for template in templates], axis=0)
    return Template(filled, edges=edges, axes=max((t.axes for t in templates), key=len))


def counts_for(reference: Sequence[Template], histogram: Any, where: str) -> Array:
    """Return the counts of a new data histogram, put in the bins of a channel's templates."""
    data = as_template(histogram, where)
    bins = _bins_for(data, reference_of(reference), where, "the channel")
    if lost := np.delete(data.values, bins[bins >= 0]).sum():
        raise InputError(
            f"{where}: {lost:g} events are in bins with labels that the channel does not have. "
            "Leave those bins out, or build the model with them."
        )
    return Template(_taken(data.values, bins)).values


def sizes_for(sizes: Template, reference: Template, is_reordered: bool, where: str) -> Array:
    """Return the sizes of an uncertainty: a single one, or one for each bin of ``reference``.

    ``is_reordered`` says whether the histograms behind ``reference`` had their bins in different
    orders. Sizes without bin labels are then ambiguous, and raise an error.
    """
    if len(sizes.values) == 1 and not any(axis.bin_labels for axis in _kept_axes(sizes)):
        return sizes.values
    has_labels = len(_kept_axes(sizes)) > 1 or any(axis.bin_labels for axis in sizes.axes)
    if is_reordered and not has_labels:
        raise unknown_order(where)
    bins = _bins_for(sizes, reference, where, "the channel")
    missing = (bins < 0) & (reference.values != 0)
    if missing.any():
        raise InputError(f"{where} has no entry for bin {missing.argmax()}. Give one for each bin.")
    return np.asarray(sizes.values[bins])


def _bins_for(template: Template, reference: Template, where: str, other: str) -> Array:
    """Return, for each bin of ``reference``, the matching bin of ``template``, or -1 for none.

    The bins of ``reference`` and their order stay as they are.
    """
    if len(_kept_axes(template)) < max(len(_kept_axes(reference)), 1):
        check_binning(template, reference, where, other)
        return np.arange(len(reference.values))
    may_lack = tuple(replace(a, grows=True) if a.bin_labels else a for a in reference.axes)
    _, sources = _sources({other: replace(reference, axes=may_lack), where: template}, "")
    bins, present = np.full(len(reference.values), -1), sources[other] >= 0
    bins[sources[other][present]] = sources[where][present]
    return bins


def _taken(array: Array, bins: Array) -> Array:
    """Return the entries of ``array`` at the indices ``bins``, with 0 where an index is -1."""
    return np.where(bins >= 0, array[bins], 0.0)


def _moves(bins: Array, template: Template) -> bool:
    """Return whether taking ``bins`` would reorder, add or drop any of the template's bins."""
    return not np.array_equal(bins, np.arange(len(template.values)))


def _kept_axes(template: Template) -> tuple[Axis, ...]:
    """Return the axes that were not summed over. A single axis takes the template's own edges."""
    kept = tuple(axis for axis in template.axes if not axis.is_summed)
    if template.edges is None or len(kept) > 1:
        return kept
    if kept and kept[0].edges is not None and np.array_equal(kept[0].edges, template.edges):
        return kept
    return (
        replace(kept[0], edges=template.edges)
        if kept
        else Axis("", template.label, template.edges),
    )


def unknown_order(where: str) -> InputError:
    """Return the error for a plain array among histograms whose bins had to be reordered."""
    return InputError(
        f"{where} has nothing to match its bins by, and the other histograms have theirs in "
        "different orders. Give it the same kind of axes, or give all one order."
    )


def _sources(
    templates: Mapping[str, Template], prefix: str
) -> tuple[tuple[Axis, ...], dict[str, Array]]:
    """Return the common axes, and each template's own bin (or -1) for every common bin."""
    kept = {name: _kept_axes(template) for name, template in templates.items()}
    dimensions = max(map(len, kept.values()))
    described = {name: axes for name, axes in kept.items() if len(axes) == dimensions > 0}
    axes: tuple[Axis, ...] = ()
    sources: dict[str, Array] = {}
    if described:
        _check_projections({name: templates[name] for name in described}, prefix)
        axes, sources = _matched(templates, described, prefix)
    first = next(iter(described or templates))
    is_reordered = any(_moves(bins, templates[name]) for name, bins in sources.items())
    flat = [name for name in templates if name not in described]
    for name in flat:
        if len(kept[name]) > 1:
            raise InputError(
                f"{prefix}{name} has {len(kept[name])} axes, but {first} has {dimensions}. "
                "Project them alike."
            )
        if is_reordered:
            raise unknown_order(prefix + name)
        check_size(len(templates[name].values), len(templates[first].values), prefix + name, first)
        sources[name] = np.arange(len(templates[name].values))
    # Histograms that were unrolled by hand must at least agree with each other.
    if by_hand := {name: templates[name] for name in flat if kept[name]}:
        for name, bins in _sources(by_hand, prefix)[1].items():
            if _moves(bins, templates[name]):
                raise unknown_order(prefix + first)
    return axes, sources


def _matched(
    templates: Mapping[str, Template], described: Mapping[str, tuple[Axis, ...]], prefix: str
) -> tuple[tuple[Axis, ...], dict[str, Array]]:
    """Match the histograms that have all the axes, axis by axis, with the result of `_sources`."""
    orders = _orders(described, prefix)
    numbers, filled = {}, {}
    for name, own in described.items():
        shape = [axis.size for axis in own]
        numbers[name] = np.arange(np.prod(shape)).reshape(shape).transpose(orders[name])
        filled[name] = templates[name].values[numbers[name]] != 0
    common, dimensions = [], len(next(iter(described.values())))
    for k in range(dimensions):
        along = {name: own[orders[name][k]] for name, own in described.items()}
        others = tuple(i for i in range(dimensions) if i != k)
        suffix = f", axis {_title(next(iter(along.values())), k)}," * (dimensions > 1)
        axis, bins = common_axis(
            {name + suffix: axis for name, axis in along.items()},
            {name + suffix: filled[name].any(axis=others) for name in along},
            prefix,
        )
        common.append(_named(axis, along, prefix))
        for name in described:
            empty = np.full_like(numbers[name].take([0], axis=k), -1)
            padded = np.concatenate([numbers[name], empty], axis=k)
            numbers[name] = padded.take(bins[name + suffix], axis=k)
    return tuple(common), {name: bins.ravel() for name, bins in numbers.items()}


def _title(axis: Axis, number: int) -> str:
    return repr(axis.own_name or axis.label or number)


def _orders(described: Mapping[str, tuple[Axis, ...]], prefix: str) -> dict[str, tuple[int, ...]]:
    """Return the permutation that matches each histogram's axes with the best-named histogram's."""
    first = max(
        described, key=lambda n: sum(2 * bool(a.own_name) + bool(a.label) for a in described[n])
    )
    options = {name: axis_orders(axes, described[first]) for name, axes in described.items()}
    is_swapped = len({orders[0] for orders in options.values()}) > 1
    for name, orders in options.items():
        own, theirs = (
            [a.own_name for a in axes if a.own_name] for axes in (described[name], described[first])
        )
        if len(orders) > 1 and (is_swapped or (own and not set(own) <= set(theirs))):
            mine, others = (
                ", ".join(_title(a, k) for k, a in enumerate(described[n])) for n in (name, first)
            )
            raise InputError(
                f"{prefix}{name} has the axes {mine}, but {first} has {others}, so it is unknown "
                "which is which. Name the axes alike."
            )
    return {name: orders[0] for name, orders in options.items()}


def _named(common: Axis, axes: Mapping[str, Axis], prefix: str) -> Axis:
    """Return the common axis with the first name that any histogram gives it.

    Warn if the histograms name it differently, since they may then show different observables.
    """
    named = [(name, axis) for name, axis in axes.items() if axis.own_name]
    if not named:
        return common
    other, first = named[0]
    for name, axis in named:
        if axis.name.lower() != first.name.lower() and not axis.label == first.label != "":
            warn(
                f"{prefix}{name} has the axis {axis.name!r} where {other} has {first.name!r}. "
                "They are taken as the same observable. If they are, name them alike."
            )
            break
    return replace(common, name=first.name)


def _check_projections(templates: Mapping[str, Template], prefix: str) -> None:
    """Raise an error if histograms were projected onto different axes or different categories."""
    projected = {n: t for n, t in templates.items() if any(a.is_summed for a in t.axes)}
    # A channel may have thousands of variations, so check one histogram for each set of axes.
    kinds = {
        tuple((a.name, a.label, a.is_summed, a.bin_labels) for a in template.axes): name
        for name, template in reversed(list(templates.items()))
    }
    for other in (name for name in reversed(kinds.values()) if name in projected):
        summed = [axis for axis in projected[other].axes if axis.is_summed]
        for name in reversed(kinds.values()):
            for axis in templates[name].axes:
                twin = next((a for a in summed if same_axis(a, axis)), None)
                if twin is None or any(same_axis(axis, a) for a in _kept_axes(projected[other])):
                    continue
                if not axis.is_summed:
                    raise InputError(
                        f"{prefix}{name} is binned in {_title(axis, 0)}, but {other} is summed "
                        "over that axis. Give all the same order of axes, or choose axes by name."
                    )
                if twin.bin_labels and set(axis.bin_labels or twin.bin_labels) != {
                    *twin.bin_labels
                }:
                    raise InputError(
                        f"{prefix}{name} is cut to {shown(axis.bin_labels or ())} on the axis "
                        f"{_title(axis, 0)}, but {other} to {shown(twin.bin_labels)}. Select the "
                        "categories by label first."
                    )
