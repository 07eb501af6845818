"""Grouping datasets into processes, and giving each its role: signal, background or data."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from stc_hep.common import InputError, Names, select


def as_list(names: Names | None, what: str) -> list[str]:
    """Return a name, a collection of names or None as a list of names."""
    if names is None:
        return []
    if isinstance(names, str):
        return [names]
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{what} must be a name or a list of names, not {names!r:.60}.")
    return list(names)


@dataclass(frozen=True)
class Roles:
    """The datasets that make up each signal process, each background process and the data.

    ``by_glob`` gives the role of each dataset that a glob matched and that the user has not named
    in full. Only those are checked against their role.
    """

    signals: Mapping[str, list[str]]
    backgrounds: Mapping[str, list[str]]
    data: list[str]
    by_glob: Mapping[str, str]

    @property
    def simulated(self) -> dict[str, list[str]]:
        """The datasets of each signal process, followed by those of each background process."""
        return {**self.signals, **self.backgrounds}


def assign_roles(
    datasets: Collection[str],
    groups: Mapping[str, Names],
    signal: list[str],
    background: list[str],
    data: list[str],
) -> Roles:
    """Group the datasets into processes, and choose the signals, backgrounds and data among them.

    A glob for the backgrounds matches only what is neither signal nor data.
    """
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
            # If a glob matches a group, the group's own name is checked as well as its datasets.
            by_glob |= {x: role for x in (name, *processes[name]) if x not in named}
    return Roles(
        {name: processes[name] for name in signals},
        {name: processes[name] for name in backgrounds},
        [dataset for name in observed for dataset in processes[name]],
        by_glob,
    )


def _grouped(datasets: Collection[str], groups: Mapping[str, Names]) -> dict[str, list[str]]:
    """Return the datasets of each process. A dataset in no group is a process of its own."""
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


def positive(value: Any, what: str) -> float:
    """Return a value as a float, and raise an error unless it is finite and above zero."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{what} must be a positive number, not {value!r:.60}.")
    return number
