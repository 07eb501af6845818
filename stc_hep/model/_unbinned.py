"""Between events and bins: reading events, templates as densities, and a model's binned view."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stc_hep.common import Array, InputError, warn
from stc_hep.expressions import parse_expression
from stc_hep.model.engine import columns_of
from stc_hep.model.shapes import Argument, Computed, Coordinate, Histogram, Observable
from stc_hep.model.spec import Channel, Convention, Domain, Events, Sample, Spec
from stc_hep.model.templates import Template

_MOST_BINS = 10**6

_ODD = parse_expression("@0 * @1 / 2", ("x", "scale"))
_EVEN = parse_expression(
    "@0 * @1 / 2 * ((0.375 * z^2 - 1.25) * z^2 + 1.875) * z".replace(
        "z", "max(-1, min(1, @0 * @2))"
    ),
    ("x", "scale", "sharpness"),
)
"""The weights of ``up - down`` and ``up + down`` in vertical morphing, as for templates."""


def morphing_weights(parameter: Argument, scale: float, smallest: float) -> list[Computed]:
    """Return the weights of ``up - down`` and of ``up + down - 2 * nominal``."""
    return [
        Computed((parameter, scale), _ODD),
        Computed((parameter, scale, scale / smallest), _EVEN),
    ]


def observable_from(name: str, ends: Any, bins: Any, label: Any) -> Observable:
    """Return an observable from its range and a number of bins, or from its edges."""
    try:
        if np.ndim(bins) == 0 and not 1 <= bins <= _MOST_BINS:
            raise ValueError
        edges = (
            np.array(bins, dtype=float)
            if np.ndim(bins)
            else np.linspace(ends[0], ends[1], bins + 1)
        )
        if (
            edges.ndim != 1
            or len(edges) < 2
            or not (np.isfinite(edges).all() and np.diff(edges).min() > 0)
        ):
            raise ValueError
    except (TypeError, ValueError, LookupError):
        raise InputError(
            f"The observable {name!r} needs range=(low, high) and a whole number of bins up to "
            f"{_MOST_BINS:,}, or rising edges as bins; not range={ends!r:.60}, bins={bins!r:.60}."
        ) from None
    return Observable(name, edges, label or "")


def events_from(values: Any, weights: Any, domain: Domain, where: str) -> Events:
    """Return the events within the observables' ranges, from an array or a dict of them."""
    names = [observable.name for observable in domain.observables]
    given = values if isinstance(values, Mapping) else {names[0]: values}
    if set(given) != set(names):
        raise InputError(f"{where}: give a dict with the values of {names}, not of {list(given)}.")
    columns = [_flat(given[name], f"{where}, {name}") for name in names]
    weight = np.ones(len(columns[0])) if weights is None else _flat(weights, f"{where}, weights")
    if any(len(column) != len(weight) for column in columns):
        lengths = ", ".join(
            str(len(column)) for column in [*columns, weight][: -1 if weights is None else None]
        )
        raise InputError(
            f"{where}: the arrays must have one entry for each event, but have {lengths}."
        )
    pairs = zip(columns, domain.observables, strict=True)
    inside = np.all([(x >= o.edges[0]) & (x <= o.edges[-1]) for x, o in pairs], axis=0)
    if len(inside) and not inside.any():
        raise InputError(
            f"{where}: none of the {len(inside)} events is within the range. Check the units."
        )
    weight = weight[inside]
    if abs(weight @ weight - weight.sum()) > 0.1 * abs(weight.sum()):
        warn(
            f"{where}: the weights are taken as numbers of events. Uncertainties are therefore "
            f"those of {weight.sum():.4g} events, not of the "
            f"{weight.sum() ** 2 / (weight @ weight):.4g} effective ones that the sample has."
        )
    return as_events(np.array(columns)[:, inside], weight, domain)


def as_events(values: Array, weights: Array, domain: Domain) -> Events:
    """Return one dataset from values of the shape (observables, events). It may have no events."""
    if not len(weights):
        values, weights = np.array([[o.edges[0]] for o in domain.observables]), np.zeros(1)
    return Events(values[:, :, None], weights[:, None])


def _flat(given: Any, where: str) -> Array:
    try:
        if np.ma.is_masked(
            array := np.asanyarray(given.to_numpy() if hasattr(given, "layout") else given)
        ):
            raise ValueError
        if array.ndim != 1 or array.dtype.kind not in "biuf" or hasattr(given, "variances"):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"{where}: expected a flat array with one number for each event. Flatten lists and "
            "drop missing values, as with ak.flatten and ak.drop_none. Histograms go to add_data."
        ) from None
    if not np.isfinite(array).all():
        raise InputError(f"{where}: entry {np.isfinite(array).argmin()} is not a finite number.")
    return np.array(array, dtype=float)


def even_template(total: float, domain: Domain) -> Template:
    """Return the template of a function, which holds its yield spread evenly over the bins."""
    has_edges = len(domain.observables) == 1 and not domain.is_unbinned
    edges = domain.observables[0].edges if has_edges else None
    values = np.full(domain.size, total / domain.size)
    return Template(values, 0 * values, edges, domain.observables[0].label * has_edges)


def as_functions(
    name: str, samples: Sequence[Sample], domain: Domain, convention: Convention
) -> list[Sample]:
    """Turn the templates of an unbinned channel into densities that are constant within bins."""
    converted = []
    for sample in samples:
        if sample.function is None:
            where, template = f"Channel {name!r}, process {sample.name!r}", sample.template
            axes = [axis.edges for axis in template.axes if not axis.is_summed]
            edges = tuple(e for e in (axes if len(axes) > 1 else [template.edges]) if e is not None)
            ranges = [o.edges[[0, -1]] for o in domain.observables]
            if len(edges) != len(ranges) or not np.allclose([e[[0, -1]] for e in edges], ranges):
                raise InputError(
                    f"{where}: the histogram must span the range of the events exactly."
                )
            if any(f.bin is not None for f in sample.factors) or any(s.log for s in sample.shapes):
                raise InputError(
                    f"{where}: unbinned data take no per-bin or logarithmic uncertainty."
                )
            if sample.is_signed:
                raise InputError(f"{where}: unbinned data take no signed template. Bin the data.")
            (column,) = columns_of(Spec((Channel(name, (sample,)),), {}, (), convention=convention))
            table, weights = [column.base], [1.0]
            smallest = min([1.0, *(shape.scale for shape in column.shapes)])
            for shape in column.shapes:
                down, up = column.deltas(shape)
                table += [up - down, up + down]
                weights += morphing_weights(shape.parameter, shape.scale, smallest)  # type: ignore[arg-type]
            arguments = (*map(Coordinate, range(len(edges))), *weights)
            density = Histogram(arguments, edges, np.transpose(table), max(column.floor, 1e-300))
            even, factors = even_template(template.total, domain), tuple(column.factors())
            sample = Sample(sample.name, even, sample.is_signal, factors, (), density)
        converted.append(sample)
    return converted


def binned(spec: Spec, parts: int = 1, *, keeps_centres: bool = False) -> Spec:
    """Return the model with all functions integrated over bins, and its events filled into them.

    With more ``parts``, each bin of the channels of one observable is divided into that many. Only
    the functions remain of those channels, without their data and per-bin uncertainties. With
    ``keeps_centres``, the channels that are binned already stay as they are.
    """
    channels = []
    for channel in spec.channels:
        if (old := channel.domain) is not None and (old.is_unbinned or not keeps_centres):
            observables, data, samples = old.observables, channel.data, channel.samples
            if parts > 1 and len(observables) == 1:
                edges = observables[0].edges
                places = np.arange((len(edges) - 1) * parts + 1) / parts
                observables = (
                    replace(observables[0], edges=np.interp(places, range(len(edges)), edges)),
                )
                samples = tuple(
                    replace(s, factors=tuple(f for f in s.factors if f.bin is None))
                    for s in samples
                    if s.function
                )
                channel = replace(channel, mc_stats=None, mc_terms=())
            domain = Domain(observables)
            samples = tuple(
                replace(s, template=even_template(s.template.total, domain)) if s.function else s
                for s in samples
            )
            data = data if channel.events is None else channel.events.histogram(domain.grid)
            even = even_template(1.0, domain)
            channel = replace(channel, samples=samples, domain=domain, data=data, events=None)
            channel = replace(channel, edges=even.edges, label=even.label)
        channels.append(channel if parts == 1 else replace(channel, data=None))
    return replace(spec, channels=tuple(channels))
