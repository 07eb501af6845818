"""Which datasets make up which process, and with what weight."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from stc_hep.common import InputError, Names, listed, nearest, select

from ._dataset_names import looks_like_data as looks_like_data


def as_list(names: Names | None, what: str) -> list[str]:
    """One name or several as a list."""
    if names is None:
        return []
    if isinstance(names, str):
        return [names]
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{what} must be a name or a list of names, not {names!r:.60}.")
    return list(names)


@dataclass(frozen=True)
class Roles:
    """The datasets of each signal and background process, and those of the data.

    ``by_glob`` has the role of each dataset that the user has not named in full.
    """

    signals: Mapping[str, list[str]]
    backgrounds: Mapping[str, list[str]]
    data: list[str]
    by_glob: Mapping[str, str]

    @property
    def simulated(self) -> dict[str, list[str]]:
        """Signals, then backgrounds."""
        return {**self.signals, **self.backgrounds}


def assign_roles(
    datasets: Collection[str],
    groups: Mapping[str, Names],
    signal: list[str],
    background: list[str],
    data: list[str],
) -> Roles:
    """Group the datasets and choose among the groups. A background glob takes only what is left."""
    processes = _grouped(datasets, groups)
    if not signal or not background:
        raise InputError("Name at least one signal and one background.")
    signals = select(signal, processes, "signal")
    observed = select(data, processes, "data")
    for name in processes:
        if (name in signals) + (name in observed) + (name in background) > 1:
            raise InputError(
                f"{name!r} is chosen for more than one of signal, background and data."
            )
    taken = {*signals, *observed}
    backgrounds = [
        name for name in select(background, processes, "background") if name not in taken
    ]
    if not backgrounds:
        raise InputError(f"{background} matches only the signal and the data. Name a background.")
    named = {*signal, *background, *data}
    named |= {name for members in groups.values() for name in as_list(members, "A group")}
    by_glob: dict[str, str] = {}
    for role, chosen in (("signal", signals), ("background", backgrounds), ("data", observed)):
        for name in chosen:
            # A group that a glob takes in is judged by its own name too.
            by_glob |= {x: role for x in (name, *processes[name]) if x not in named}
    return Roles(
        {name: processes[name] for name in signals},
        {name: processes[name] for name in backgrounds},
        [dataset for name in observed for dataset in processes[name]],
        by_glob,
    )


def _grouped(datasets: Collection[str], groups: Mapping[str, Names]) -> dict[str, list[str]]:
    owners: dict[str, str] = {}
    for group, members in groups.items():
        for dataset in select(members, datasets, f"dataset for the group {group!r}"):
            if owners.setdefault(dataset, group) != group:
                raise InputError(
                    f"Dataset {dataset!r} is in the groups {owners[dataset]!r} and {group!r}, so "
                    "it would count twice."
                )
    processes: dict[str, list[str]] = {}
    for dataset in datasets:
        if dataset in groups and dataset not in owners:
            raise InputError(f"{dataset!r} names a group, and a dataset that is not in it.")
        processes.setdefault(owners.get(dataset, dataset), []).append(dataset)
    return processes


def dataset_weights(
    datasets: Collection[str],
    luminosity: float | str | None,
    cross_sections: Mapping[str, float] | None,
    sum_of_weights: Mapping[str, float] | None,
) -> dict[str, float]:
    """Luminosity times cross section over the sum of weights, as far as these are given."""
    if cross_sections is not None and luminosity is None:
        raise InputError("cross_sections needs the luminosity, in the inverse unit.")
    common = 1.0 if luminosity is None else positive(luminosity, "luminosity")
    weights = dict.fromkeys(datasets, common)
    for what, table, power in (
        ("cross_sections", cross_sections, 1),
        ("sum_of_weights", sum_of_weights, -1),
    ):
        if table is None:
            continue
        if not isinstance(table, Mapping):
            raise InputError(f"{what} must be a dict by dataset, not {table!r:.60}.")
        if missing := [name for name in datasets if name not in table]:
            raise InputError(f"{what} lacks {listed(missing)}. {nearest(missing[0], table)}")
        for name in datasets:
            weights[name] *= positive(table[name], f"{what}[{name!r}]") ** power
    return weights


def positive(value: Any, what: str) -> float:
    """A finite number above zero."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{what} must be a positive number, not {value!r:.60}.")
    return number
