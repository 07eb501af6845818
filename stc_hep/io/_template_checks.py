"""Checks that flag a template as a likely mistake, or as having too few simulated events.

The MC statistics of a bin are measured by its effective number of events,

    n_eff = (sum of weights)^2 / (sum of squared weights),

which gives the bin a relative uncertainty of 1 / sqrt(n_eff).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array, listed
from stc_hep.model.spec import Channel, LogNormal

FEW_EVENTS = 10
"""Below this many effective events, a bin's MC uncertainty exceeds 30%."""

_FEWEST_BINS = 6
"""With fewer filled bins than this, noise cannot be told from a shape."""

_NOTICEABLE = 1e-3
"""A variation counts as moving a yield only if the relative change is larger than this."""


@dataclass(frozen=True)
class Flag:
    """A problem found in a template: which template it is, the kind of problem, and the details."""

    where: str
    problem: str
    detail: str


def check_contents(where: str, values: Array, variances: Array | None) -> Iterator[Flag]:
    """Flag bins that are not finite, empty or negative, or that have poor MC statistics."""
    if not np.isfinite(values).all():
        yield Flag(where, "not finite", _bins(~np.isfinite(values)))
        return
    if not values.any():
        yield Flag(where, "empty", "all bins")
    elif (values == 0).any():
        yield Flag(where, "empty", _bins(values == 0))
    if (values < 0).any():
        yield Flag(where, "negative", f"{_bins(values < 0)}, down to {values.min():.3g}")
    if variances is not None:
        poor = (values > 0) & (values**2 < FEW_EVENTS * (1 - 1e-6) * variances)
        if poor.any():
            least = (values[poor] ** 2 / variances[poor]).min()
            detail = f"{_bins(poor)}, down to {least:.2g} effective events"
            yield Flag(where, "poor MC statistics", detail)


def check_variation(where: str, nominal: Array, down: Array, up: Array) -> Iterator[Flag]:
    """Flag up and down variations that are identical, one-sided, noisy, empty or negative."""

    def same(first: Array, second: Array) -> bool:
        return np.allclose(first, second, rtol=1e-6, atol=0)

    unchanged = [side for side, values in (("down", down), ("up", up)) if same(values, nominal)]
    if len(unchanged) == 2:
        yield Flag(where, "identical", "up and down equal the nominal")
    elif same(up, down):
        yield Flag(where, "identical", "up equals down")
    elif unchanged:
        yield Flag(where, "one-sided", f"{unchanged[0]} equals the nominal")
    else:
        yield from _same_direction(where, nominal, down, up)
    if sides := [
        side for side, values in (("down", down), ("up", up)) if _is_noisy(nominal, values)
    ]:
        yield Flag(where, "noisy", f"the change zigzags from bin to bin in {' and '.join(sides)}")
    for side, values in (("down", down), ("up", up)):
        if nominal.any() and not values.any():
            yield Flag(where, "empty", f"all bins of {side}")
        elif (negative := (values < 0) & (nominal >= 0)).any():
            yield Flag(where, "negative", f"{_bins(negative)} of {side}")


def _is_noisy(nominal: Array, varied: Array) -> bool:
    """Return whether a variation changes the shape by over 1%, and mostly at random.

    Independent changes of variance v have second differences of variance 6 v, and smooth ones next
    to none. A peak that moves has large ones too, but its changes seldom change their sign.
    """
    filled = nominal > 0
    if filled.sum() < _FEWEST_BINS or varied[filled].sum() <= 0:
        return False
    nominal, varied = nominal[filled], varied[filled]
    change = (varied * nominal.sum() / varied.sum() - nominal) / np.sqrt(nominal)
    if change @ change < 0.01**2 * nominal.sum():
        return False
    flips = np.count_nonzero(np.diff(np.sign(change[change != 0])))
    is_rough = np.mean(np.diff(change, 2) ** 2) > 3 * np.mean(change**2)
    return bool(is_rough and flips >= max(3, (len(change) - 1) / 3))


def check_factor(where: str, factor: LogNormal) -> Iterator[Flag]:
    """Flag a lognormal factor that moves the yield the same way on both sides."""
    ends = np.array([[1.0], [factor.down], [factor.up]])
    return _same_direction(f"{where}, {factor.parameter}", *ends)


def _same_direction(where: str, nominal: Array, down: Array, up: Array) -> Iterator[Flag]:
    """Flag up and down variations that move the total yield, or most bins, the same way."""

    def together(centre: Array, first: Array, second: Array) -> Array:
        shifts = np.array([first - centre, second - centre])
        margin = _NOTICEABLE * np.abs(centre)
        return np.asarray((shifts > margin).all(axis=0) | (shifts < -margin).all(axis=0))

    if nominal.sum() > 0 and together(nominal.sum(), down.sum(), up.sum()):
        low, high = (values.sum() / nominal.sum() - 1 for values in (down, up))
        yield Flag(where, "one-sided", f"the yield moves by {low:+.1%} down and {high:+.1%} up")
    elif (bins := together(nominal, down, up)).sum() * 2 > np.count_nonzero(nominal):
        yield Flag(where, "one-sided", f"up and down move the same way in {_bins(bins)}")


def check_channel(channel: Channel) -> Iterator[Flag]:
    """Flag the problems of each template in a channel, and of the channel's total background."""
    for sample in channel.samples:
        where, template = f"{channel.name}/{sample.name}", sample.template
        yield from check_contents(where, template.values, template.variances)
        for shape in sample.shapes:
            name = f"{where}, {shape.parameter}"
            yield from check_variation(name, template.values, shape.down, shape.up)
        for factor in sample.factors:
            if isinstance(factor, LogNormal):
                yield from check_factor(where, factor)
    backgrounds = [sample.template for sample in channel.samples if not sample.is_signal]
    if len(backgrounds) != 1:
        total = sum((template.values for template in backgrounds), np.zeros(channel.size))
        known = [template.variances for template in backgrounds if template.variances is not None]
        variances = np.sum(known, axis=0) if known else None
        yield from check_contents(f"{channel.name}, total background", total, variances)


def _bins(chosen: Array) -> str:
    """Name the bins that a mask selects, for use in a message."""
    numbers = [str(number) for number in np.flatnonzero(chosen)]
    return f"bin{'s' * (len(numbers) > 1)} {listed(numbers)}"
