"""Restating a channel's samples as columns of a card, whose factors act on all bins alike."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stc_hep.common import InputError
from stc_hep.io.datacard.syntax import Notes
from stc_hep.model.engine import FLOOR, Column
from stc_hep.model.spec import Channel, McStats, Sample, Shape, Spec
from stc_hep.model.templates import Template


def flattened(spec: Spec, channel: Channel, columns: list[Column], notes: Notes) -> Channel:
    """Return an equivalent channel under Combine's rules, without per-bin factors or empty samples.

    A sample with per-bin factors becomes one process for each bin. Its shapes then have to act on
    each bin independently, without normalising the variations, as they always do in HistFactory.
    Combine morphs in this way under hist-mode 2 of ``autoMCStats``, so the channel gets that mode.
    """
    needs_raw = any(
        item.shapes and (spec.convention == "histfactory" or _is_split(item.sample))
        for item in columns
    )
    samples: list[Sample] = []
    mc_stats = channel.mc_stats
    if needs_raw:
        mc_stats = replace(mc_stats or McStats(threshold=-1), mode=2)
    for item in columns:
        sample = replace(item.sample, shapes=item.shapes)
        if item.keeps_total and not item.shapes and (needs_raw or _is_split(sample)):
            floored = np.where(sample.template.values > 0, item.nominal(), 0.0)
            sample = replace(sample, template=replace(sample.template, values=floored))
        if needs_raw and item.shapes:
            sample = _with_raw_shapes(spec, item, notes)
        samples += _single_bins(sample) if _is_split(sample) else [_on_all_bins(sample)]
    kept = tuple(_never_empty(sample) for sample in samples if _acts(sample, mc_stats))
    return replace(channel, samples=kept, mc_stats=mc_stats)


def _is_split(sample: Sample) -> bool:
    """Return whether a sample has per-bin factors, and so must become one process for each bin."""
    return len(sample.template.values) > 1 and any(f.bin is not None for f in sample.factors)


def _on_all_bins(sample: Sample) -> Sample:
    """Return the sample with each of its factors acting on all bins."""
    return replace(sample, factors=tuple(replace(factor, bin=None) for factor in sample.factors))


def _with_raw_shapes(spec: Spec, item: Column, notes: Notes) -> Sample:
    """Return the sample for hist-mode 2, with each shape's effect on the yield as its own factor.

    A warning is noted if large pulls can make a bin negative, since the likelihoods differ there.
    """
    where = f"Channel {item.channel.name!r}, process {item.sample.name!r}"
    if item.is_log:
        raise InputError(
            f"{where}: Combine cannot have the logarithmic shape {item.shapes[0].parameter!r} in a "
            "channel where a process has both shapes and per-bin factors."
        )
    nominal, shapes = item.sample.template.values, []
    lowest = nominal.copy()
    for shape in item.shapes:
        down, up = item.deltas(shape)
        parameter = spec.parameters[shape.parameter]
        reach = shape.scale * min(max(-parameter.low, parameter.high), 1e6)
        lowest += reach * np.minimum(0.0, np.minimum(down, up))
        shapes.append(Shape(shape.parameter, nominal + down, nominal + up, shape.scale))
    if item.channel.mc_stats is None and lowest.min() < 0:
        notes.add(
            "clipping",
            where,
            f"large pulls of its shapes make bin {lowest.argmin()} negative. There the card's "
            "likelihood differs from the model's: it cuts the bin off at zero, and no more.",
        )
    return replace(item.sample, factors=tuple(item.factors()), shapes=tuple(shapes))


def _single_bins(sample: Sample) -> Iterator[Sample]:
    """Yield a sample for each bin, which is zero in all other bins and has that bin's factors."""
    template = sample.template
    by_bin: dict[int | None, list[int]] = {}
    for position, factor in enumerate(sample.factors):
        by_bin.setdefault(factor.bin, []).append(position)
    for j in range(len(template.values)):
        mask = np.arange(len(template.values)) == j
        variances = None if template.variances is None else template.variances * mask
        factors = [sample.factors[i] for i in (*by_bin.get(None, ()), *by_bin.get(j, ()))]
        shapes = [replace(s, down=s.down * mask, up=s.up * mask) for s in sample.shapes]
        part = Template(template.values * mask, variances, template.edges, template.label)
        name = f"{sample.name}_bin{j}"
        yield _on_all_bins(Sample(name, part, sample.is_signal, tuple(factors), tuple(shapes)))


def _acts(sample: Sample, mc_stats: McStats | None) -> bool:
    """Return whether a sample has any nominal or varied events, or MC errors that are in use."""
    arrays = [sample.template.values, *(side for s in sample.shapes for side in (s.down, s.up))]
    if mc_stats is not None and mc_stats.threshold >= 0 and sample.template.variances is not None:
        arrays.append(sample.template.variances)
    return any(array.any() for array in arrays)


def _never_empty(sample: Sample) -> Sample:
    """Return the sample, with a negligible yield added to one bin if its total is 0.

    Combine would drop a process of rate 0, along with its variations and its MC errors.
    """
    template = sample.template
    if template.total != 0:
        return sample
    variances = np.abs(template.values) if template.variances is None else template.variances
    values = template.values + FLOOR * (np.arange(len(variances)) == variances.argmax())
    return replace(sample, template=replace(template, values=values, variances=variances))
