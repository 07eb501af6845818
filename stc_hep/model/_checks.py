"""Checks of templates and data: errors for what is unusable, and warnings for what is altered."""

from collections.abc import Mapping

import numpy as np

from stc_hep.common import Array, InputError, warn
from stc_hep.model.engine import FLOOR
from stc_hep.model.spec import Channel, Convention, McStats, Sample, variations_of


def check_sample(channel: str, sample: Sample, convention: Convention, mc: McStats | None) -> None:
    """Raise an error if a template cannot be morphed or normalised, and warn if it is floored."""
    where = f"Channel {channel!r}, process {sample.name!r}"
    if len({shape.log for shape in sample.shapes}) > 1:
        raise InputError(f"{where} mixes linear and logarithmic shapes (shapeN). Use one kind.")
    names = [shape.parameter for shape in sample.shapes]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{where} has the shape {twice!r} twice. Remove or rename one.")
    values = sample.template.values
    if mc is not None and sample.template.variances is None and np.any(values != values.round()):
        warn(
            f"{where} is weighted but has no sums of squared weights, so its MC errors are taken "
            "as the square root of the contents. Fill it with Weight storage, or Sumw2."
        )
    if convention == "histfactory" or sample.is_signed:
        return
    if values.any():
        _check_totals(where, sample, mc)
        _warn_of_floors(where, values, mc)
    elif any(shape.up.any() or shape.down.any() for shape in sample.shapes):
        warn(f"{where} is empty, so its shape variations are left out.")


def _check_totals(where: str, sample: Sample, mc: McStats | None) -> None:
    """Raise an error if a template that has to be normalised has no positive sum."""
    if sample.template.total <= 0 and (mc is None or sample.shapes):
        raise InputError(
            f"{where}: the yield is {sample.template.total:g}, with bin "
            f"{sample.template.values.argmin()} the lowest. It must be positive: merge the process "
            "with another, or leave it out. In Python, add an interference term with signed=True."
        )
    if not sample.shapes or (mc is not None and mc.mode != 1):
        return
    totals = variations_of(sample.shapes).sum(axis=2)
    for at, side in np.argwhere(totals <= 0)[:1]:
        raise InputError(
            f"{where}, variation {sample.shapes[at].parameter!r} {('down', 'up')[side]}: the yield "
            f"is {totals[at, side]:g}. It must be positive: use a lognormal uncertainty instead."
        )


def _warn_of_floors(where: str, values: Array, mc: McStats | None) -> None:
    """Warn of negative bins, and of bins that the floor raises by more than 0.001 events."""
    negative = np.flatnonzero(values < 0)
    if len(negative):
        effect = "the other bins are scaled to keep the total" if mc is None else "the total rises"
        warn(
            f"{where}, {_bins(negative)}: negative contents (down to {values.min():.3g}) are set "
            f"to nearly zero and {effect}, as in Combine."
        )
    floor = FLOOR * values.sum()
    raised = np.flatnonzero((values >= 0) & (values < floor - 1e-3))
    if mc is None and len(raised):
        warn(
            f"{where}, {_bins(raised)}: contents are raised to {floor:.3g}, which is {FLOOR:g} of "
            "the total, as in Combine. Put the fullest bins in a channel of their own to avoid it."
        )


def _bins(positions: Array) -> str:
    listed = ", ".join(map(str, positions[:8].tolist())) + ", ..." * (len(positions) > 8)
    return f"bin{'s' * (len(positions) > 1)} {listed}"


def check_finite(expected: Mapping[str, Array]) -> None:
    """Raise an error if a yield at the start values, given for each channel, is not finite."""
    for name, values in expected.items():
        if not np.isfinite(values).all():
            raise InputError(
                f"Channel {name!r}, bin {np.isfinite(values).argmin()}: the expected yield is not "
                "finite at the start values. Check the formulas and their arguments' start values."
            )


def check_data(channel: Channel, *, accepts_floors: bool = False) -> None:
    """Raise an error for negative counts, or for events in a bin to which no process contributes.

    With ``accepts_floors``, such events only give a warning, because Combine runs such cards.
    """
    if channel.data is None:
        return
    if channel.data.min() < 0:
        raise InputError(
            f"Channel {channel.name!r}, data, bin {channel.data.argmin()}: the count is "
            f"{channel.data.min():g}. Data cannot be negative; make what you subtract a background."
        )
    if not len(bins := unexpected_bins(channel)):
        return
    names = ", ".join(repr(sample.name) for sample in channel.samples[:8])
    problem = (
        f"Channel {channel.name!r}, {_bins(bins)}: the data have {channel.data[bins[0]]:g} events, "
        f"but no process ({names}) expects any."
    )
    remedy = "Merge the bin with a neighbour, or add the missing background."
    if not accepts_floors:
        raise InputError(f"{problem} {remedy}")
    warn(
        f"{problem} The model CANNOT describe these data. As in Combine, the events are put down "
        f"to the floors of the templates ({FLOOR:g} of each), so results rest on an arbitrary "
        f"number: do not publish them. {remedy}"
    )


def unexpected_bins(channel: Channel) -> Array:
    """Return the bins that hold events although all their templates are empty."""
    if channel.data is None:
        return np.zeros(0, dtype=int)
    possible = np.any([sample.template.values > 0 for sample in channel.samples], axis=0)
    possible[[term.bin for term in channel.mc_terms]] = True
    # An Asimov dataset holds the floors of the templates, which must not count as events.
    least = min(1e-6 + 100 * FLOOR * channel.data.sum(), 0.5)
    unexpected = ~possible & (channel.data > least)
    for sample in channel.samples:
        if sample.shapes and unexpected.any():
            unexpected &= ~(variations_of(sample.shapes) > 0).any(axis=(0, 1))
    return np.flatnonzero(unexpected)
