"""Uncertainties on yields, which are applied only once all processes and their bins are known."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stc_hep.common import InputError, Names, nearest, select
from stc_hep.model.spec import Factor, Parameter
from stc_hep.model.templates import Template, as_template, reference_of, sizes_for

from ._draft import Draft

_Maker = Callable[[str, Any, int | None], tuple[Parameter, Factor]]
"""A function ``make(parameter name, sizes, bin)`` that returns the parameter and its factor."""


@dataclass(frozen=True)
class Normalisation:
    """An uncertainty on yields as the user gave it, which `ModelBuilder.build` will apply."""

    name: str
    make: _Maker
    processes: Names | None
    channels: Names | None
    per_bin: bool
    sizes: Sequence[Template] = ()

    def expand(
        self, draft: Draft, reordered: Collection[str]
    ) -> Iterator[tuple[str, str, Parameter, Factor]]:
        """Yield (channel, process, parameter, factor) for every place where the uncertainty acts.

        ``reordered`` names the channels whose histograms came with their bins in different orders.
        """
        try:
            channels = select(self.channels, draft.samples, "channel")
            known = dict.fromkeys(name for channel in channels for name in draft.samples[channel])
            processes = set(select(self.processes, known, "process in its channels"))
        except InputError as error:
            raise InputError(f"Uncertainty {self.name!r}: {error}") from None
        if not processes:
            raise InputError(f"Uncertainty {self.name!r} acts on no process. {nearest('', known)}")
        for channel in channels:
            own = {n: s.template for n, s in draft.samples[channel].items() if n in processes}
            places = self._places(channel, list(own.values()), channel in reordered) if own else []
            for process in own:
                for label, sizes, bin in places:
                    yield channel, process, *self.make(label, sizes, bin)

    def _places(
        self, channel: str, templates: Sequence[Template], is_reordered: bool
    ) -> list[tuple[str, list[float], int | None]]:
        """Return (parameter name, sizes, bin) for each bin, or once for the whole channel."""
        if not self.per_bin:
            return [(self.name, [float(size.values[0]) for size in self.sizes], None)]
        reference, bins = reference_of(templates), len(templates[0].values)
        where, columns = f"Uncertainty {self.name!r} in channel {channel!r}", []
        for size in self.sizes:
            if not size.axes and len(size.values) not in (1, bins):
                raise InputError(
                    f"Uncertainty {self.name!r} has {len(size.values)} entries, but channel "
                    f"{channel!r} has {bins} bins."
                )
            columns.append(np.broadcast_to(sizes_for(size, reference, is_reordered, where), bins))
        return [
            (f"{self.name}_{channel}_bin{j}", [float(column[j]) for column in columns], j)
            for j in range(bins)
        ]


def read_sizes(
    name: str, what: str, given: Any, per_bin: bool, hint: str, above: float = 0
) -> Template:
    """Check and return the size of an uncertainty: one number, or one for each bin.

    Every value must exceed ``above``. Error messages call the argument ``what``, and suggest
    ``hint``.
    """
    sizes = as_template(given, f"Uncertainty {name!r}, {what}")
    if sizes.values.min() <= above:
        raise InputError(f"Uncertainty {name!r}: {what} is {sizes.values.min():g}; give {hint}.")
    if len(sizes.values) > 1 and not per_bin:
        raise InputError(
            f"Uncertainty {name!r}: {what} has {len(sizes.values)} entries. Give one number, or "
            "set per_bin=True for one in each bin. An asymmetric lognormal takes down=."
        )
    return sizes
