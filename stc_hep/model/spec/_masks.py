"""Channels that are left out of the likelihood, and kept so that they can still be predicted."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from stc_hep.common import InputError

from ._spec import MC_STATS, Channel, Mask, Spec
from ._usage import Usage


def masking(spec: Spec, names: Collection[str]) -> Spec:
    """Return a description in which exactly the named channels are masked.

    Nothing would determine a parameter without a constraint that only those channels use, so it is
    frozen while they are masked. So are their parameters for MC statistics, to save time.
    """
    whole = unmasked(spec)
    hidden = tuple(channel for channel in whole.channels if channel.name in names)
    kept = tuple(channel for channel in whole.channels if channel.name not in names)
    if not kept:
        raise InputError("Every channel is masked. Leave at least one to fit.")
    if not hidden:
        return whole
    idle = used_by(whole, hidden) - used_by(whole, kept, spec.penalties) - set(spec.pois)
    frozen = {
        name: replace(p, fixed=True)
        for name, p in whole.parameters.items()
        if name in idle and not p.fixed and (p.constraint is None or p.kind == MC_STATS)
    }
    order = tuple(channel.name for channel in whole.channels)
    mask = Mask(hidden, order, tuple(frozen))
    return replace(whole, channels=kept, parameters={**whole.parameters, **frozen}, mask=mask)


def unmasked(spec: Spec) -> Spec:
    """Return the description with all its channels. It has data only if all of them have."""
    if spec.mask is None:
        return spec
    every = {channel.name: channel for channel in (*spec.channels, *spec.mask.channels)}
    channels = [every[name] for name in spec.mask.order]
    if any(channel.data is None for channel in channels):
        channels = [replace(channel, data=None, events=None) for channel in channels]
    released = {name: replace(spec.parameters[name], fixed=False) for name in spec.mask.frozen}
    parameters = {**spec.parameters, **released}
    return replace(spec, channels=tuple(channels), parameters=parameters, mask=None)


def without_masked_data(spec: Spec) -> Mask | None:
    """Return the mask with no data in its channels, for a model that is blinded or gets toys."""
    if spec.mask is None:
        return None
    channels = (replace(channel, data=None, events=None) for channel in spec.mask.channels)
    return replace(spec.mask, channels=tuple(channels))


def used_by(spec: Spec, channels: Collection[Channel], more: Collection[str] = ()) -> set[str]:
    """Return the parameters on which these channels, and the formulas in ``more``, depend."""

    def names() -> Iterator[object]:
        yield from more
        for channel in channels:
            yield from (term.parameter for term in channel.mc_terms)
            for sample in channel.samples:
                yield from (modifier.parameter for modifier in (*sample.factors, *sample.shapes))
                yield from sample.function.walk() if sample.function else ()

    return Usage(spec).behind(names())
