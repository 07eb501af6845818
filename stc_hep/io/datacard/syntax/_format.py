"""Printing a `Card` as text that Combine reads."""

import gzip
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

from stc_hep._version import __version__
from stc_hep.common import InputError, PathType, atomic_path

from ._card import FAKE, OPEN_END, STAND_IN, Card, Column, Entry, Nuisance, Variable, is_shape

_RULE = "-" * 80

_Renames = dict[str, dict[tuple[str, str], list[str]]]
"""The processes to which each renaming applies, by channel and by (old name, new name)."""


def save_card(path: PathType, text: str) -> None:
    """Write the text of a card atomically, and gzip it if the name ends in ``.gz``."""
    data = text.encode()
    with atomic_path(path) as scratch:
        scratch.write_bytes(gzip.compress(data, mtime=0) if scratch.suffix == ".gz" else data)


def format_card(card: Card, folder: Path | None = None) -> str:
    """Return the text of a card. With ``folder``, shape files are named relative to that folder."""
    columns = card.columns
    lines, renames = _written_lines(card)
    params = [nuisance for nuisance in card.nuisances if nuisance.kind == "param"]
    counts = [
        f"# Datacard written by stc-hep {__version__}",
        f"imax {len(card.rates)}",
        f"jmax {len({process for _, process in columns}) - 1}",
        f"kmax {len(lines) + len(params) + len(card.penalties)}",
    ]
    observed = card.observations or {}
    observations = [["bin", *observed], ["observation", *map(number, observed.values())]]
    stand_ins = [f"{STAND_IN} {name} {number(total)}" for name, total in card.stand_ins.items()]
    table = _aligned([*_column_rows(card, columns), *(_row(line, columns) for line in lines)])
    sections = [
        counts,
        list(_shape_lines(card, folder)),
        [*stand_ins, *_aligned(observations)] if observed else [],
        table[:4],
        # A renamed line counts as the last of its name, so the params must follow the renames.
        [
            *table[4:],
            *_rename_lines(renames),
            *_param_lines(card, params),
            *_other_lines(card, folder),
        ],
    ]
    return f"\n{_RULE}\n".join("\n".join(section) for section in sections if section) + "\n"


def number(value: float) -> str:
    """Return the shortest text that reads back as the same number."""
    return repr(float(value)).removesuffix(".0")


def _aligned(rows: list[list[str]]) -> list[str]:
    """Join the cells of each row, padded so that the columns line up."""
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _shape_lines(card: Card, folder: Path | None) -> Iterator[str]:
    for (channel, process), rule in card.shapes.items():
        file = _path(rule.file, folder)
        yield f"shapes {process} {channel} {file} {rule.nominal} {rule.systematic}".rstrip()


def _path(file: str, folder: Path | None) -> str:
    """Return the path by which a card in ``folder`` names a file."""
    if folder is not None and file != FAKE and not is_absolute(file):
        inside, name = os.path.split(file)
        inside = os.path.relpath(os.path.realpath(inside), os.path.realpath(folder))
        file = os.path.normpath(os.path.join(inside, name))
    if len(file.split()) != 1:
        raise InputError(
            f"A datacard cannot name {file!r}, since the path has spaces. Write the card in "
            "that folder, or rename the folder."
        )
    return file


def is_absolute(file: str) -> bool:
    """Return whether the file on a ``shapes`` line is a URL or an absolute path, once expanded."""
    return "://" in file or os.path.isabs(os.path.expanduser(os.path.expandvars(file)))


def _column_rows(card: Card, columns: list[Column]) -> list[list[str]]:
    """Return the ``bin``, ``process`` and ``rate`` rows. Signals get the ids of 0 and below."""
    processes = list(dict.fromkeys(process for _, process in columns))
    signals = [process for process in processes if process in card.signals]
    ordered = signals + [process for process in processes if process not in card.signals]
    ids = {process: str(i) for i, process in enumerate(ordered, 1 - len(signals))}
    return [
        ["bin", *(channel for channel, _ in columns)],
        ["process", *(process for _, process in columns)],
        ["process", *(ids[process] for _, process in columns)],
        ["rate", *(number(card.rates[channel][process]) for channel, process in columns)],
    ]


def _written_lines(card: Card) -> tuple[list[Nuisance], _Renames]:
    """Return the nuisance lines as they must be written, and the renames that restore their names.

    A shape line must have the name of its histograms, and an lnN line may not share its name with a
    shape line. Such lines are written under another name and then renamed by ``nuisance edit``.
    """
    shapes: dict[tuple[str, str], Nuisance] = {}
    others: list[Nuisance] = []
    renames: _Renames = defaultdict(lambda: defaultdict(list))
    for line in (line for line in card.nuisances if is_shape(line.kind)):
        for column, value in line.entries.items():
            name = line.template_names.get(column, line.name)
            if (name, line.kind) not in shapes:
                shapes[name, line.kind] = replace(line, name=name, entries={})
            shapes[name, line.kind].entries[column] = value
            if name != line.name:
                renames[column[0]][name, line.name].append(column[1])
    shape_names = {name for name, _ in shapes}
    taken = shape_names | {line.name for line in card.nuisances}
    for line in (line for line in card.nuisances if line.entries and not is_shape(line.kind)):
        name = line.name
        if name in shape_names and line.kind in ("lnN", "lnU"):
            while name in taken:
                name += "_norm"
            taken.add(name)
            for channel, process in line.entries:
                renames[channel][name, line.name].append(process)
        others.append(replace(line, name=name))
    return [*shapes.values(), *others], renames


def _row(line: Nuisance, columns: list[Column]) -> list[str]:
    head = [line.name + "[nofloat]" * line.nofloat, line.kind, *map(number, line.arguments)]
    texts: dict[Entry | None, str] = {None: "-"}
    for value in set(line.entries.values()):
        texts[value] = "/".join(map(number, value if isinstance(value, tuple) else [value]))
    return [" ".join(head), *(texts[line.entries.get(column)] for column in columns)]


def _range(bounds: tuple[float, ...] | None) -> str:
    return f" [{','.join(map(number, bounds))}]".replace("inf", OPEN_END) if bounds else ""


def _param_lines(card: Card, params: list[Nuisance]) -> Iterator[str]:
    """Yield the param lines. A renamed one is renamed again, for the sake of the workspaces."""
    for old, new in card.renamed.items() if card.has_workspaces else ():
        for line in [line for line in params if line.name == new != old][:1]:
            yield _param_line(replace(line, name=old))
            yield f"nuisance edit rename {old} {new}"
            params = [other for other in params if other is not line]
    yield from map(_param_line, params)


def _param_line(line: Nuisance) -> str:
    mean, below, above = map(number, line.arguments[:3])
    width = below if below == above else f"-{below}/+{above}"
    name = line.name + "[nofloat]" * line.nofloat
    return f"{name} param {mean} {width}{_range(line.arguments[3:])}"


def _definition(variable: Variable, folder: Path | None) -> str:
    """Return the text that defines a rateParam or extArg: its value and range, or its formula."""
    if variable.workspace is not None:
        return f"{_path(variable.workspace[0], folder)}:{variable.workspace[1]}"
    if variable.formula is not None:
        return f"{variable.formula} {','.join(variable.arguments)}"
    return number(variable.value) + (" [const]" if variable.constant else _range(variable.bounds))


def _other_lines(card: Card, folder: Path | None) -> Iterator[str]:
    """Yield the lines other than ``param`` that have no entries for the columns."""
    for name, variable in card.ext_args.items():
        yield f"{name} extArg {_definition(variable, folder)}"
    frozen = set(card.frozen)
    for (channel, process), variables in card.rate_params.items():
        for variable in variables:
            definition = _definition(replace(variable, constant=False), folder)
            yield f"{variable.name} rateParam {channel} {process} {definition}"
            if variable.constant:  # Combine takes [const] on an extArg only.
                frozen.add(variable.name)
    for name in card.flat_params:
        yield f"{name} flatParam"
    for name in card.discretes:
        yield f"{name} discrete"
    for term in card.penalties.values():
        width = term.width if isinstance(term.width, str) else number(term.width)
        width += "" if term.start is None else f"[{number(term.start)}]"
        yield f"{term.name} constr {term.formula} {','.join(term.arguments)} {width}"
    for channel, mc in card.mc_stats.items():
        yield f"{channel} autoMCStats {number(mc.threshold)} {mc.include_signal:d} {mc.mode}"
    written = card.defined_names(only_acting=True)
    idle = card.defined_names() - written
    for name in sorted(frozen & written):
        yield f"nuisance edit freeze {re.escape(name)}"
    for name, members in card.groups.items():
        if acting := [member for member in members if member not in idle]:
            yield f"{name} group = {' '.join(acting)}"


def _rename_lines(renames: _Renames) -> Iterator[str]:
    for channel, pairs in renames.items():
        for old, new in _in_safe_order(pairs, channel):
            processes = "|".join(map(re.escape, pairs[old, new]))
            escaped = re.escape(channel).replace(r"\+", "+")  # Combine escapes this one itself.
            yield f"nuisance edit rename {processes} {escaped} {old} {new}"


def _in_safe_order(pairs: dict[tuple[str, str], list[str]], channel: str) -> list[tuple[str, str]]:
    """Order the renames so that each name is given up before another line takes it."""
    leaving = defaultdict(list)
    for pair in pairs:
        leaving[pair[0]].append(pair)
    try:
        return list(TopologicalSorter({pair: leaving[pair[1]] for pair in pairs}).static_order())
    except CycleError as error:
        names = ", ".join(old for old, _ in error.args[1][1:])
        raise InputError(
            f"In channel {channel!r} the nuisances {names} exchange their names, which cannot be "
            "written. Rename their templates."
        ) from None
