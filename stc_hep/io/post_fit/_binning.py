"""The bins in which Combine stores a channel, and its names for a process's yield."""

from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.model import Model, spec_of
from stc_hep.model.spec import Channel, Sample


@dataclass(frozen=True, eq=False)
class Binning:
    """The axis of one channel: the name of its ``observable``, and the ``edges`` of its bins."""

    observable: str
    edges: Array

    def padded(self, values: Array) -> Array:
        """Return the values, with zeros for the bins that the channel itself lacks."""
        missing = len(self.edges) - 1 - values.shape[-1]
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, missing)]) if missing else values

    def density(self, values: Array) -> Array:
        """Return the padded values, divided by the widths of the bins."""
        return np.asarray(self.padded(values) / np.diff(self.edges))


def binnings(view: Model) -> dict[str, Binning]:
    """Return the axis of each channel that has a single observable, in alphabetical order.

    Combine numbers the bins of TH1s, and gives all such channels as many as the longest has.
    """
    channels, found = spec_of(view).channels, {}
    longest = max((c.size for c in channels if _is_numbered(c)), default=0)
    for channel in sorted(channels, key=lambda c: c.name):
        if channel.domain is not None:
            if len(observables := channel.domain.observables) == 1:
                found[channel.name] = Binning(observables[0].name, observables[0].edges)
        elif channel.observable and channel.edges is not None:
            found[channel.name] = Binning(channel.observable, channel.edges)
        elif channel.size == 1 and channel.edges is None:
            found[channel.name] = Binning("CMS_fakeObs", np.arange(2.0))
        else:
            found[channel.name] = Binning("CMS_th1x", np.arange(longest + 1.0))
    return found


def _is_numbered(channel: Channel) -> bool:
    return channel.domain is None and not (channel.observable and channel.edges is not None)


def yield_name(channel: Channel, sample: Sample) -> str:
    """Return the name of a process's yield in Combine's workspace.

    It holds ``_final`` if a shape uncertainty or a ``_norm`` term scales the yield too.
    """
    total = sample.template.total
    sums = (side.sum() for shape in sample.shapes for side in (shape.down, shape.up))
    is_final = any(abs(each - total) >= 1e-3 * abs(total) for each in sums)
    is_final |= any(factor.parameter.endswith("__norm") for factor in sample.factors)
    # The reader folds the _norm of a RooParametricHist into the factors on its bins.
    is_final |= bool(channel.observable) and any(f.bin is not None for f in sample.factors)
    return f"n_exp{'_final' * is_final}_bin{channel.name}_proc_{sample.name}"


def check_names(view: Model, reserved: tuple[str, ...]) -> None:
    """Raise an error for a channel or process whose name a ROOT file cannot take."""
    for channel in spec_of(view).channels:
        for name in (channel.name, *(sample.name for sample in channel.samples)):
            if "/" in name or ";" in name:
                raise InputError(f"A name in a ROOT file cannot hold / or ;. Rename {name!r}.")
        if taken := [sample.name for sample in channel.samples if sample.name in reserved]:
            raise InputError(
                f"The file has its own histogram {taken[0]!r} in each channel. Rename the process "
                f"of that name in {channel.name!r}."
            )
