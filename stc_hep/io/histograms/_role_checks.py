"""Checks that a dataset fits the role of signal, background or data that a glob has given it.

A glob such as ``"*"`` can easily match the data, a variation, a second signal or the sum of all
backgrounds. The checks look at each dataset's name and contents. A dataset that the user has named
in full is never questioned.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import numpy as np

from stc_hep.common import Array, InputError, listed, warn
from stc_hep.model.templates import Template

from ._dataset_names import (
    is_called_data,
    is_version_of,
    looks_like_data,
    looks_like_signal,
    looks_like_total,
    may_be_data,
)
from ._processes import Roles
from ._variations import split_variation

_CONFIRM = "Name the processes in full, to confirm it or to leave it out."


def check_names(roles: Roles, known: Collection[str]) -> None:
    """Raise an error if a glob matches a name that clearly stands for data or for a variation."""
    for name, role in roles.by_glob.items():
        if role == "background" and is_called_data(name):
            raise _data_error(name, role)
        if split_variation(name, known):
            raise InputError(
                f"{name!r} looks like a variation, but a glob makes it a process. Nest the "
                "variations, as {'top': {'nominal': ..., 'jesUp': ...}}, or name it in full."
            )


def _data_error(name: str, role: str) -> InputError:
    return InputError(
        f"{name!r} looks like data, but a glob makes it a {role}. Give it as the data, or name "
        f"the {role}s in full."
    )


def check_roles(
    roles: Roles, found: Mapping[str, Mapping[str, Template]], weight: Callable[[str, str], float]
) -> None:
    """Raise an error or warn if a dataset that a glob matched does not look like its role.

    ``found`` holds the nominal templates by channel and dataset. They have already been multiplied
    by their ``weight``.
    """
    channels = list(found.values())
    signals, backgrounds = (
        [name for names in processes.values() for name in names]
        for processes in (roles.signals, roles.backgrounds)
    )
    sizes = [len(next(iter(channel.values())).values) for channel in channels]
    bins = {
        name: np.concatenate(
            [
                c[name].values if name in c else np.zeros(n)
                for c, n in zip(channels, sizes, strict=True)
            ]
        )
        for name in (*signals, *backgrounds, *roles.data)
    }
    counts = {
        name
        for name in bins
        if all(
            _holds_counts(c[name].scaled(1 / weight(key, name)))
            for key, c in found.items()
            if name in c
        )
    }
    doubts: dict[str, list[str]] = {}
    peers = {"signal": signals, "background": backgrounds, "data": roles.data}
    for name, role in roles.by_glob.items():
        if name not in bins or not bins[name].any():
            continue
        others = [other for other in peers[role] if other != name and bins[other].any()]
        for doubt in _doubts(name, role, others, signals, bins, counts):
            doubts.setdefault(f"{'data' if role == 'data' else 'a ' + role}, {doubt}", []).append(
                name
            )
            break
    for doubt, names in doubts.items():
        warn(f"A glob takes {listed([repr(name) for name in names])} as {doubt}. {_CONFIRM}")


def _doubts(
    name: str,
    role: str,
    others: Sequence[str],
    signals: Sequence[str],
    bins: Mapping[str, Array],
    counts: Collection[str],
) -> Iterator[str]:
    """Yield the reasons to doubt a dataset's role, or raise an error if it is surely wrong.

    ``others`` are the other datasets of that role. ``bins`` holds each dataset's contents in all
    channels, and ``counts`` names the datasets that look like unweighted events.
    """
    own, rest = bins[name], sum((bins[other] for other in others), np.zeros(len(bins[name])))
    if role != "data" and looks_like_data(name):
        if name in counts and role == "background":
            raise _data_error(name, role)
        if role == "background" or (name in counts and others):
            yield "but the name is that of data"
    is_sum = bool(others) and np.allclose(own, rest, rtol=1e-5, atol=0)
    if is_sum and looks_like_total(name):
        raise InputError(
            f"{name!r} is the sum of {listed(others)}, so its events would count twice. Name the "
            "processes in full, without it."
        )
    # Small whole numbers may add up by chance.
    if is_sum and np.count_nonzero(own) > (2 if name in counts else 1):
        yield f"but it equals {'the sum of ' * (len(others) > 1)}{listed(others)}"
    if others and looks_like_total(name):
        yield "but the name is that of a sum of processes"
    if any(is_version_of(name, other) for other in (*others, *signals)):
        yield "but the name is that of another version of a process that is there already"
    if role == "data":
        if name not in counts and any(other in counts for other in others):
            yield "but it holds weighted events, unlike the rest of the data"
        return
    is_lone_count = name in counts and any(other not in counts for other in others)
    stands_out = is_lone_count or not all(map(may_be_data, (*others, *signals)))
    if may_be_data(name) and name in counts and stands_out:
        yield "but its name and its whole numbers of events are those of data"
    if role == "background":
        if any(looks_like_signal(name, signal) for signal in signals):
            yield "but the name is that of another signal"
        only_count = is_lone_count and not any(other in counts for other in others)
        is_data_known = any(x not in (name, *others, *signals) and x in counts for x in bins)
        if only_count and not is_data_known and _is_close(own, rest):
            yield "but it looks like data: whole numbers close to the sum of the other backgrounds"


def _holds_counts(template: Template) -> bool:
    """Return whether the contents and variances could be those of unweighted events."""
    values, variances = template.values, template.variances
    if not np.allclose(values, np.abs(np.rint(values)), rtol=1e-9, atol=0):
        return False
    # Data are often saved without errors.
    return variances is None or not variances.any() or np.allclose(variances, values, rtol=1e-5)


def _is_close(counts: Array, expected: Array) -> bool:
    """Return whether over 20 events follow the expectation within 20% plus 2 sigma in each bin."""
    slack = 0.2 * np.abs(expected) + 2 * np.sqrt(np.abs(expected) + 1)
    return bool(counts.sum() > 20 and (np.abs(counts - expected) < slack).all())
