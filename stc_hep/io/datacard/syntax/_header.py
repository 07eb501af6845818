"""Parsing the top of a card, down to ``rate``: its shapes, channels, observations and processes."""

import difflib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from stc_hep.common import InputError, nearest

from . import _fields as fields
from . import _words as typed
from ._card import DATA, FAKE, STAND_IN, Card, Column, Line, ShapeRule, has_entries, located

_COUNTS = ("imax", "jmax", "kmax")
_TABLE = ("bin", "process", "rate", "observation", "Observation")
KEYWORDS = (*_COUNTS, "shapes", *_TABLE)
_MISSPELT = re.compile(r"(obs|observed|observations?|shapes?|bins?|process|rates?)([:=].*)?", re.I)
_DATA_WORDS = ("observation", "observed", "data", "data_obs", "nobs")
_DIRECTIVES = ("param", "rateParam", "extArg", "autoMCStats", "group", "edit")


@dataclass
class Header:
    """What the parser needs from the top of a card to read the lines below ``rate``.

    ``layout`` lists the columns from left to right, with None for a column that is repeated further
    right. ``counts`` holds the ``imax``, ``jmax`` and ``kmax`` lines.
    """

    layout: list[Column | None] = field(default_factory=list)
    counts: dict[str, Line] = field(default_factory=dict)

    def check_count(self, keyword: str, found: int, what: str) -> None:
        """Raise an error if ``imax``, ``jmax`` or ``kmax`` differs from the number ``found``."""
        where, words = self.counts.get(keyword, Line("", ["*"]))
        declared = words[0].partition("#")[0] if words else ""
        with located(where):
            if declared != "*" and fields.integer(declared, keyword) != found:
                raise InputError(
                    f"{keyword} is {declared}, but the number of {what} is {found}. If nothing is "
                    f"missing, write '{keyword} *'."
                )


def read_header(card: Card, lines: Iterator[tuple[str, str]]) -> Header:
    """Fill ``card`` from the lines up to and including ``rate``."""
    header = Header()
    table: list[tuple[str, Line]] = []
    for where, text in lines:
        keyword, *words = re.split(r"(?<!\S)#", text, maxsplit=1)[0].split() or [""]
        if text.startswith(STAND_IN):
            _add_stand_in(card, Line(where, text.removeprefix(STAND_IN).split()))
        elif keyword in _COUNTS:
            header.counts[keyword] = Line(where, words)
        elif keyword == "shapes":
            with located(where):
                _add_shape_rule(card, typed.patterns(Line(where, words)))
        elif keyword in _TABLE:
            table.append((keyword.lower(), Line(where, words)))
            if keyword == "rate":
                _read_table(card, header, table)
                return header
        elif keyword:
            _note_ignored(card, keyword, Line(where, words))
    raise InputError(
        f"{card.source} has no line that starts with 'rate', so it is not a complete datacard."
    )


def _add_stand_in(card: Card, line: Line) -> None:
    """Record a comment that marks a channel's observation as only the expected background."""
    if len(line.words) == 2 and fields.is_number(line.words[1]):
        card.stand_ins[line.words[0]] = float(line.words[1])
        card.places.setdefault("stand in", line.where)


def _note_ignored(card: Card, keyword: str, line: Line) -> None:
    """Note a warning if a line that Combine ignores seems to have been meant to count."""
    if _is_misspelt(keyword, line.words):
        message = f"{keyword!r} is not a keyword, so the line is ignored, as in Combine."
        card.notes.add(f"keyword {keyword}", line.where, message)
    elif line.words and (line.words[0] in _DIRECTIVES or has_entries(line.words[0])):
        message = f"{keyword!r} stands above the 'rate' line, so it is ignored, as in Combine."
        card.notes.add("above rate", line.where, message)


def _is_misspelt(keyword: str, words: list[str]) -> bool:
    """Return whether a line seems to start with a misspelt keyword, rather than being a title."""
    if _MISSPELT.fullmatch(keyword):
        return bool(words) or keyword[-1].isdigit()
    if words and all(map(fields.is_number, words)):
        return bool(difflib.get_close_matches(keyword.lower(), _DATA_WORDS, cutoff=0.75))
    return len(words) > 2 and bool(difflib.get_close_matches(keyword.lower(), ["shapes"], 1, 0.8))


def _add_shape_rule(card: Card, line: Line) -> None:
    if len(line.words) < 4 and line.words[2:] != [FAKE]:
        raise InputError("expected 'shapes process channel file histogram [systematic]'.")
    process, channel, *patterns = line.words
    if (channel, process) in card.shapes:
        raise InputError(f"process {process!r} in channel {channel!r} already has a shapes line.")
    file, nominal, systematic, *_ = *patterns, "", ""
    card.shapes[channel, process] = ShapeRule(file, nominal, systematic, line.where)


def _read_table(card: Card, header: Header, table: list[tuple[str, Line]]) -> None:
    """Read the ``bin``, ``observation``, ``process`` and ``rate`` lines, which end ``table``."""
    rate = typed.numbers(table[-1][1])
    found: dict[str, list[Line]] = {"bin": [], "process": [], "observation": [], "rate": []}
    bins_above: dict[str, int] = {}
    for keyword, line in table:
        if keyword == "observation" and any(line.words == old.words for old in found[keyword]):
            continue
        bins_above[keyword] = len(found["bin"])
        found[keyword].append(line)
    if not found["bin"] or len(found["process"]) != 2:
        raise InputError(
            f"{rate.where}: above 'rate' there must be a 'bin' line and two 'process' lines, with "
            f"names and with ids; found {len(found['bin'])} and {len(found['process'])}."
        )
    if len(found["observation"]) > 1:
        raise InputError(f"{found['observation'][1].where}: this is a second observation line.")
    observed = [typed.numbers(line) for line in found["observation"]]
    at, width = (bins_above["process"] or len(found["bin"])) - 1, len(rate.words)
    bins = _bin_lines(found["bin"], at, width, len(observed[0].words) if observed else 0)
    _prefix_numbered_channels(card, bins)
    names, ids = _names_and_ids(*found["process"])
    _read_columns(card, header, bins[at], typed.names(names, width), ids, rate)
    for line in observed:
        channels = _observed_channels(card, bins, at, bins_above["observation"], line)
        with located(line.where):
            _read_observations(card, line, channels)
    header.check_count("imax", len(card.rates), "channels")
    processes = {process for _, process in card.columns}
    header.check_count("jmax", len(processes) - 1, "processes minus one")
    _note_idle_rules(card, processes | {DATA})


def _prefix_numbered_channels(card: Card, lines: list[Line]) -> None:
    """Rename channel ``1`` to ``bin1`` if the card uses both names for it.

    Old versions of Combine added that prefix themselves, so legacy cards mix the two.
    """
    used = {channel for channel, _ in card.shapes}.union(*(line.words for line in lines))
    both = {name for name in used if name[0].isdigit() and f"bin{name}" in used}
    for names in (set(line.words) for line in lines):
        both -= {name for name in both & names if f"bin{name}" in names}
    for line in lines if both else ():
        line.words[:] = [f"bin{name}" if name in both else name for name in line.words]


def _bin_lines(lines: list[Line], at: int, columns: int, observations: int) -> list[Line]:
    """Return the ``bin`` lines without comments. The one at index ``at`` labels the columns."""
    return [
        typed.names(
            line,
            columns if index == at else observations,
            {word for other in lines if other is not line for word in other.words[:-1]},
        )
        for index, line in enumerate(lines)
    ]


def _observed_channels(card: Card, bins: list[Line], at: int, above: int, line: Line) -> list[str]:
    """Return the channels to which the numbers on the observation line belong, in order.

    ``above`` is the number of ``bin`` lines above the observation line, and ``at`` is the index of
    the one that labels the columns.
    """
    others = [other for other in bins[:above] if other.words != bins[at].words]
    if others and (above - 1 != at or sorted(others[-1].words) == sorted(card.rates)):
        channels = others[-1].words
    else:
        channels = list(card.rates)
    for other in bins:
        if other.words != channels and sorted(other.words) == sorted(channels):
            message = (
                f"the observations belong to {' '.join(channels):.100} in this order, as in "
                f"Combine, and not in that of {other.where.rpartition(', ')[2]}. Put the right "
                "'bin' line directly above them."
            )
            if other is not bins[at]:
                card.notes.add("observation order", line.where, message)
    return channels


def _names_and_ids(first: Line, second: Line) -> tuple[Line, Line]:
    """Return the two ``process`` lines in the order names, ids. A card may have either first."""
    numeric = [all(map(fields.is_number, typed.numbers(line).words)) for line in (first, second)]
    names, ids = (second, first) if numeric == [True, False] else (first, second)
    return names, typed.numbers(ids)


def _read_columns(
    card: Card, header: Header, channels: Line, names: Line, ids: Line, rates: Line
) -> None:
    for line in (names, ids, rates):
        if len(line.words) != len(channels.words) or not line.words:
            raise InputError(
                f"{line.where}: the line has {len(line.words)} entries, but the columns' 'bin' "
                f"line has {len(channels.words)}. Each column needs a channel, a name, an id and "
                "a rate. Start a comment with ' #'."
            )
    card.places["rate"] = rates.where
    columns = list(zip(channels.words, names.words, strict=True))
    with located(ids.where):
        _read_signals(card, names.words, ids.words)
    with located(rates.where):
        for (channel, process), text in zip(columns, rates.words, strict=True):
            what = f"process {process!r} in channel {channel!r}"
            if process in card.rates.setdefault(channel, {}):
                message = f"{what} has several columns; only the last counts, as in Combine."
                card.notes.add("repeated column", names.where, message)
            card.rates[channel][process] = fields.number(text, f"the rate of {what}")
    last = {column: index for index, column in enumerate(columns)}
    header.layout = [column if last[column] == i else None for i, column in enumerate(columns)]


def _read_signals(card: Card, names: list[str], ids: list[str]) -> None:
    """Record as signals the processes whose id is 0 or less."""
    roles: dict[str, bool] = {}
    for name, text in zip(names, ids, strict=True):
        is_signal = fields.integer(text, f"the id of process {name!r}") <= 0
        if roles.setdefault(name, is_signal) != is_signal:
            raise InputError(
                f"process {name!r} is a signal (id <= 0) in one channel and a background in "
                "another. Give it two names."
            )
    card.signals = {name for name, is_signal in roles.items() if is_signal}


def _read_observations(card: Card, line: Line, channels: list[str]) -> None:
    if len(line.words) != len(channels):
        raise InputError(f"there are {len(line.words)} observations for {len(channels)} channels.")
    card.places["observation"] = line.where
    card.observations = {}
    for channel, text in zip(channels, line.words, strict=True):
        if channel not in card.rates:
            raise InputError(f"channel {channel!r} has no column. {nearest(channel, card.rates)}")
        if channel in card.observations:
            raise InputError(f"channel {channel!r} is observed twice.")
        count = fields.number(text, f"the observation in channel {channel!r}")
        if count < 0 and count != -1:
            raise InputError(f"the observation in channel {channel!r} is negative ({text}).")
        card.observations[channel] = count
    for channel in card.rates:
        if channel not in card.observations:
            raise InputError(f"channel {channel!r} has columns, but no observation.")
    card.rates = {channel: card.rates[channel] for channel in channels}


def _note_idle_rules(card: Card, processes: set[str]) -> None:
    """Note ``shapes`` lines that match nothing due to a glob, swapped names or capital letters."""
    for (channel, process), rule in card.shapes.items():
        for name, known in ((channel, card.rates), (process, processes)):
            if "*" in name and name != "*" and name not in known:
                message = f"{name!r} matches nothing: a shapes line takes a whole name or '*'."
            elif name == "*" or name in known:
                continue
            elif name in card.rates or name in processes:
                message = f"{name!r} matches nothing: write the process first, then the channel."
            elif name.lower() in map(str.lower, known):
                message = f"{name!r} matches nothing, since capital letters count."
            else:
                continue
            card.notes.add("idle shapes", rule.where, message)
