"""Turning the histograms of datasets into the nominal and varied templates of processes.

Each histogram is rebinned, scaled by its dataset's weight and aligned with the others of its
channel. A process is the sum of its datasets, and a dataset that lacks a systematic enters the
varied sums with its nominal template. On request, a variation with only one side is mirrored:

    mirror = max(2 * nominal - variation, min(nominal, 0))
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from stc_hep.common import InputError, advice, listed, select, warn
from stc_hep.model.templates import Template, align, following

from ._binning import Binning, for_channel, warn_flow, warn_variances
from ._categories import Catalogue, Leaf
from ._variations import Side, split_variation

_Sides = dict[Side, str]
"""The labels of the up and down variations of one systematic."""


def pair_variations(
    found: Catalogue, datasets: Sequence[str], wanted: Sequence[str] | None
) -> dict[str, tuple[str, Side]]:
    """Return the systematic and the side, up or down, for each label of a wanted systematic.

    A label that names no side, such as ``herwig``, counts as up.
    """
    leaves = (channel[name] for channel in found.values() for name in datasets if name in channel)
    labels = dict.fromkeys(label for own in leaves for label in own if label is not None)
    split: dict[str, tuple[str, Side]] = {
        label: split_variation(label, labels) or (label, "up") for label in labels
    }
    chosen = set(select(wanted, dict.fromkeys(name for name, _ in split.values()), "systematic"))
    return {label: pair for label, pair in split.items() if pair[0] in chosen}


@dataclass
class Collector:
    """Makes the templates of each channel, and saves up the warnings until all are made."""

    found: Catalogue
    binning: Binning
    channels: Sequence[str]
    weights: Mapping[str, Mapping[str, float]]
    variations: Mapping[str, tuple[str, Side]]
    symmetrize: bool
    _templates: dict[tuple[str, str, str | None], Template] = field(default_factory=dict)
    _left_out: dict[str, float] = field(default_factory=dict)
    _no_variances: dict[str, None] = field(default_factory=dict)

    def load(self, channel: str, datasets: Sequence[str]) -> None:
        """Make the nominal and varied templates of a channel's datasets, all on the same bins."""
        keys: dict[str, tuple[str, str, str | None]] = {}
        made, empty = {}, {}
        for dataset in self._present(channel, datasets):
            labels: list[str | None] = [None]
            if dataset in self.weights:  # Variations of the data are ignored.
                labels += [x for s in self._sides(channel, dataset).values() for x in s.values()]
            own = {_name(dataset, x): self._template(channel, dataset, x) for x in labels}
            keys |= {_name(dataset, label): (channel, dataset, label) for label in labels}
            nominal = own[_name(dataset, None)]
            # A simulation without any events says nothing about the bins.
            is_idle = dataset in self.weights and not any(map(_has_events, own.values()))
            for name, template in own.items():
                if template is None or is_idle:
                    empty[name] = template
                else:
                    made[name] = following(template, nominal or template)
        if not made:
            return
        made = align(made, f"Channel {channel!r}, ").templates
        blank = next(iter(made.values())).scaled(0)
        for name, template in empty.items():
            known = template is None or template.variances is not None
            made[name] = replace(blank, variances=np.zeros(len(blank.values)) if known else None)
        self._templates |= {keys[name]: template for name, template in made.items()}

    def nominal(self, channel: str, datasets: Sequence[str]) -> dict[str, Template]:
        """Return the nominal templates of those datasets that are in a channel, after `load`."""
        found = {name: self._templates.get((channel, name, None)) for name in datasets}
        return {name: template for name, template in found.items() if template is not None}

    def weight(self, channel: str, dataset: str) -> float:
        """Return the factor on a dataset in a channel, which is 1 for the data."""
        return self.weights.get(dataset, {}).get(channel, 1.0)

    def _present(self, channel: str, datasets: Sequence[str]) -> Iterator[str]:
        """Yield the datasets that are in a channel, and raise an error if one lacks its nominal."""
        for dataset in datasets:
            own = self.found[channel].get(dataset, {})
            filled = [label for label, leaf in own.items() if is_filled(leaf)]
            if filled and None not in own:
                raise InputError(
                    f"{_where(channel, dataset)} has no nominal histogram, only "
                    f"{listed([repr(label) for label in filled])}. "
                    + advice("Name it with nominal=.", stc="Check --pattern.")
                )
            if filled and not self._filled_anywhere(dataset, None):
                raise InputError(
                    f"{_where(channel, dataset)} was filled as {filled[0]!r}, but never as "
                    "nominal. Use one label for the nominal histograms of all datasets."
                )
            if None in own:
                yield dataset

    def shapes(
        self, channel: str, nominal: Mapping[str, Template]
    ) -> Iterator[tuple[str, Template, Template]]:
        """Yield the name of each systematic of a process, with its down and up templates.

        ``nominal`` holds the nominal templates of the datasets that make up the process.
        """
        varied: dict[str, dict[str, tuple[Template, Template]]] = {}
        for dataset, template in nominal.items():
            for name, sides in self._sides(channel, dataset).items():
                pair = self._pair(channel, dataset, name, sides, template)
                varied.setdefault(name, {})[dataset] = pair
        for name in sorted(varied):
            down, up = (
                add([varied[name].get(d, (t, t))[side] for d, t in nominal.items()])
                for side in (0, 1)
            )
            yield name, down, up

    def warn(self) -> None:
        """Warn about the flow bins that were left out, and about missing variances."""
        warn_flow(self._left_out)
        warn_variances(list(self._no_variances))

    def _sides(self, channel: str, dataset: str) -> dict[str, _Sides]:
        """Return the up and down labels of each systematic that acts on a dataset in a channel.

        A category axis has every label for every dataset, whether it was filled or not. So an empty
        histogram on such an axis counts as a variation only if the other side is filled, and if the
        dataset has events under that label in some channel.
        """
        own = self.found[channel][dataset]
        systematics: dict[str, _Sides] = {}
        for label, leaf in own.items():
            if label is None or label not in self.variations:
                continue
            if is_filled(leaf) or self._filled_anywhere(dataset, label):
                name, side = self.variations[label]
                other = systematics.setdefault(name, {}).setdefault(side, label)
                if other != label:
                    raise InputError(
                        f"{_where(channel, dataset)}: {other!r} and {label!r} are both {name!r} "
                        f"{side}. Remove one."
                    )
        return {
            name: sides
            for name, sides in systematics.items()
            if any(is_filled(own[label]) for label in sides.values())
        }

    def _pair(
        self, channel: str, dataset: str, name: str, sides: _Sides, nominal: Template
    ) -> tuple[Template, Template]:
        """Return the down and up templates of a systematic, mirroring a lone one if allowed."""
        made = {side: self._templates[channel, dataset, label] for side, label in sides.items()}
        if len(made) == 2:
            return made["down"], made["up"]
        ((side, lone),) = made.items()
        if not self.symmetrize:
            raise InputError(
                f"{_where(channel, dataset)}: the variation {sides[side]!r} has no partner. Add "
                f"the other side of {name!r}, mirror it with "
                f"{advice('symmetrize=True', stc='--symmetrize')}, or leave it out with "
                f"{advice('systematics=', stc='--systematics')}."
            )
        mirrored = 2 * nominal.values - lone.values
        floor = np.minimum(nominal.values, 0.0)
        if (mirrored < floor).any():
            warn(
                f"{_where(channel, dataset)}, bin {(mirrored < floor).argmax()}: the mirror image "
                f"of {sides[side]!r} is negative, and is cut off."
            )
        mirror = Template(np.maximum(mirrored, floor), edges=nominal.edges, axes=nominal.axes)
        return (mirror, lone) if side == "up" else (lone, mirror)

    def _filled_anywhere(self, dataset: str, label: str | None) -> bool:
        leaves = (channel.get(dataset, {}).get(label) for channel in self.found.values())
        return any(leaf is not None and is_filled(leaf) for leaf in leaves)

    def _template(self, channel: str, dataset: str, label: str | None) -> Template | None:
        """Return the rebinned and weighted template of one histogram.

        The result is None if the histogram has a growing axis that was never filled, and so has no
        bins.
        """
        where = f"Channel {channel!r}, {_name(dataset, label)}"
        leaf = self.found[channel][dataset][label]
        grid, binning = leaf.grid(where), for_channel(self.binning, channel, self.channels)
        if grid.is_empty and any(axis.grows and axis.size == 0 for axis in grid.axes):
            return None
        template, left_out = binning.apply(grid, where)
        weight = self.weight(channel, dataset)
        if label is None:
            self._left_out[f"{channel}/{dataset}"] = left_out * weight
            if leaf.is_histogram and template.variances is None and dataset in self.weights:
                self._no_variances[dataset] = None
        return template.scaled(weight)


def is_filled(leaf: Leaf) -> bool:
    """Return False for an empty slice of a category axis, and True for any other histogram."""
    return not (leaf.on_axis and leaf.source.is_empty)


def _where(channel: str, dataset: str) -> str:
    return f"Channel {channel!r}, process {dataset!r}"


def _name(dataset: str, label: str | None) -> str:
    return f"process {dataset!r}" + ("" if label is None else f", variation {label!r}")


def _has_events(template: Template | None) -> bool:
    return template is not None and bool(template.values.any() or np.any(template.variances))


def add(templates: Collection[Template]) -> Template:
    """Return the sum of aligned templates. It has variances only if all of them do."""
    first = next(iter(templates))
    variances = [t.variances for t in templates if t.variances is not None]
    return Template(
        np.sum([template.values for template in templates], axis=0),
        np.sum(variances, axis=0) if len(variances) == len(templates) else None,
        first.edges,
        first.label,
        axes=first.axes,
    )
