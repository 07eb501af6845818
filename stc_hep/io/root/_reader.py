"""Building a model from a ROOT file of histograms."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from stc_hep.common import (
    ArgumentError,
    InputError,
    Names,
    PathType,
    advice,
    checked,
    listed,
    nearest,
    warn,
)
from stc_hep.io.histograms import NOMINAL, as_list, from_histograms, matching
from stc_hep.model import Model

from ._file import RootFile
from ._names import Place, by_pattern, without_variations


@checked(options=[from_histograms])
def read_root(
    path: PathType,
    *,
    signal: Names,
    background: Names,
    data: Names | None = None,
    pattern: str | None = None,
    **options: Any,
) -> Model:
    """Build a model from the histograms in a local ROOT file.

    Without a pattern you name histograms, and get a model with one channel and no shape
    systematics. With a pattern you name processes, and the channels and systematics are found from
    the names of the histograms.

    Args:
        path: The ROOT file.
        signal: The signal histograms or, with a pattern, the signal processes. Give a name, a glob
            or a list of these.
        background: The background histograms or processes. A glob skips the signal and the data.
        data: The histograms or processes that hold the data. Several are added up. Without data,
            all results are expected ones.
        pattern: How the histograms are named, such as ``"{channel}/{process}_{systematic}"``. A
            nominal histogram has ``nominal`` in place of the systematic, or lacks that part
            altogether.
        **options: The options of `from_histograms`, such as ``background_uncertainty``,
            ``mc_stats``, ``builder``, ``groups`` and ``rebin``.

    Returns:
        The model.

    Raises:
        InputError: The file is missing or damaged, a name or the pattern matches no histogram, or
            `from_histograms` refuses the histograms.

    Examples:
        >>> import numpy as np
        >>> import uproot
        >>> import stc_hep as stc
        >>> counts = {"sig": [2, 8], "top": [50, 20], "data": [53, 24]}
        >>> counts |= {"top_jesUp": [52, 23], "top_jesDown": [48, 18]}
        >>> with uproot.recreate("shapes.root") as file:
        ...     for name, values in counts.items():
        ...         file[f"sr/{name}"] = np.array(values, float), np.array([0.0, 100.0, 200.0])
        >>> model = stc.read_root(
        ...     "shapes.root",
        ...     pattern="{channel}/{process}_{systematic}",
        ...     signal="sig",
        ...     background="top",
        ...     data="data",
        ... )
        >>> list(model.channels), list(model.parameters)
        (['sr'], ['mu', 'jes'])
        >>> round(stc.upper_limit(model).observed, 2)
        1.82
    """
    roles = [as_list(signal, "signal"), as_list(background, "background"), as_list(data, "data")]
    groups = options.get("groups") or {}
    wanted = [name for role in roles for name in role if name not in groups]
    wanted += [x for name, group in groups.items() for x in as_list(group, f"groups[{name!r}]")]
    nominal = options.pop("nominal", None)
    with RootFile(path) as file:
        names = file.names(any_dimension=options.get("unroll") or "observable" in options)
        if pattern is None:
            places = _by_name(file, names, wanted)
            _check_one_channel(file, places, roles[0], roles[1])
        else:
            places = _by_process(file, names, wanted, pattern, (nominal,) if nominal else NOMINAL)
        histograms = _read(file, places)
    if axes := [name for name in options if name.endswith("_axis")]:
        raise ArgumentError(f"read_root() has no argument {axes[0]!r}. Give a pattern instead.")
    try:
        return from_histograms(
            histograms,
            signal=roles[0],
            background=roles[1],
            data=roles[2],
            channel_axis=0,
            process_axis=1,
            systematic_axis=2,
            **options,
        )
    except InputError as error:
        raise InputError(f"{file.path}: {error}") from None


def _by_name(file: RootFile, names: Sequence[str], wanted: Sequence[str]) -> dict[str, Place]:
    """Select histograms by name or glob, and make each a process of the channel ``main``."""
    known = dict.fromkeys(names)
    for name in wanted:
        if not matching([name], known):
            file.th1(name)  # This raises a helpful error, unless the name selects a cycle.
            known[name] = None
    chosen = without_variations(matching(wanted, known), wanted, known)
    for name in chosen:
        newest, _, cycle = name.rpartition(";")
        if cycle.isdigit() and newest in chosen and file.is_newest(name):
            raise InputError(
                f"{file.path}: {name!r} and {newest!r} are the same histogram, so it would count "
                "twice. Name it once."
            )
    return {name: Place("main", name) for name in chosen}


def _check_one_channel(
    file: RootFile, names: Collection[str], signal: Sequence[str], background: Sequence[str]
) -> None:
    """Raise an error if globs would stack the histograms of several channels in one channel."""
    signals = set(matching(signal, names))
    folders = [
        {name.rpartition("/")[0] for name in chosen}
        for chosen in (signals, set(matching(background, names)) - signals)
    ]
    if len(both := sorted(folders[0] & folders[1])) > 1:
        raise InputError(
            f"{file.path}: the folders {listed([repr(name) for name in both])} each have a signal "
            "and a background. If they are channels, give "
            f"{advice('pattern=', stc='--pattern ')}'{{channel}}/{{process}}'. "
            "Otherwise name the histograms of one."
        )


def _by_process(
    file: RootFile,
    names: Sequence[str],
    wanted: Sequence[str],
    pattern: str,
    nominal: Collection[str],
) -> dict[str, Place]:
    """Select all histograms of the wanted processes, as the pattern identifies them."""
    try:
        places = by_pattern(names, pattern, wanted, nominal)
    except InputError as error:
        raise InputError(f"{file.path}: {error}") from None
    processes = dict.fromkeys(place.process for place in places.values())
    for name in wanted:
        if not matching([name], processes):
            raise InputError(
                f"{file.path}: under the pattern {pattern!r} there is no process {name!r}. "
                + nearest(name, processes)
            )
    chosen = set(without_variations(matching(wanted, processes), wanted, processes))
    _warn_of_extensions(chosen, wanted)
    return {name: place for name, place in places.items() if place.process in chosen}


def _warn_of_extensions(processes: Collection[str], named: Collection[str]) -> None:
    """Warn if a glob matches both a process and a longer name, as ``top`` and ``top_herwig``.

    The longer name may be another process, or another version of the same one.
    """
    doubtful = [
        name
        for name in sorted(processes)
        if name not in named
        and any(name[:end] in processes for end, letter in enumerate(name) if letter == "_")
    ]
    if doubtful:
        warn(
            f"Taken as processes of their own, since their names end in neither up nor down: "
            f"{listed(doubtful)}. Name the processes in full to confirm it, or to leave them out."
        )


def _read(file: RootFile, places: Mapping[str, Place]) -> dict[str, Any]:
    """Read the histograms into nested dicts by channel, process and variation."""
    histograms: dict[str, Any] = {}
    seen: dict[Place, str] = {}
    for name, place in places.items():
        if seen.setdefault(place, name) != name:
            raise InputError(f"{file.path}: {seen[place]!r} and {name!r} are both nominal.")
        process = histograms.setdefault(place.channel, {}).setdefault(place.process, {})
        process[place.label or "nominal"] = file.grid(name)
    return histograms
