"""Parsing a datacard into a `Card`.

The lines down to ``rate`` are left to `_header.py`, and those below it are read here.
"""

import fnmatch
from collections.abc import Callable, Collection
from pathlib import Path

from stc_hep.common import InputError, PathType, nearest, plain_typography, read_text

from . import _fields as fields
from . import _words as typed
from ._card import (
    ARGUMENT_COUNTS,
    LINEAR_KINDS,
    LOG_KINDS,
    Card,
    Column,
    Entry,
    Line,
    Nuisance,
    Variable,
    describe_column,
    has_entries,
    is_shape,
    located,
)
from ._definitions import free_variable, parameter_name, penalty, root_formula
from ._edits import Editor
from ._header import KEYWORDS, Header, read_header
from ._mc_lines import McLines

_KINDS = (*LOG_KINDS, *LINEAR_KINDS, "gmN", "gmM", "shape", "shapeN", "shapeU", "shape?")
_UNSUPPORTED = {"shapeL": "Combine no longer has shapeL. Use shape."}


def parse_card(path: PathType) -> Card:
    """Parse a datacard and apply its edits. No shape file is opened."""
    card = parse_text(read_text(path), str(path))
    card.folder = Path(path).parent
    return card


def parse_text(content: str, source: str) -> Card:
    """Parse the text of a datacard. ``source`` names it in messages."""
    card, rows = Card(source), plain_typography(content).split("\n")
    lines = ((f"{source}, line {number}", row) for number, row in enumerate(rows, 1) if row)
    body = _Body(card, read_header(card, lines))
    for where, text in lines:
        text = text.partition("#")[0].strip()
        if text.strip("-=_*~ \t") and not text.startswith("--"):
            with located(where):
                body.read(Line(where, text.split()))
    body.finish()
    return card


class _Body:
    """Reads the lines below ``rate`` into a card."""

    def __init__(self, card: Card, header: Header) -> None:
        self.card, self.header = card, header
        self.editor = Editor(card)
        self.edits: set[tuple[str, ...]] = set()
        self.mc_lines = McLines(card)
        self.processes = dict.fromkeys(process for _, process in card.columns)
        self.directives: dict[str, Callable[[Line], None]] = {
            "param": self._param,
            "rateParam": self._rate_param,
            "extArg": self._ext_arg,
            "flatParam": self._flat_param,
            "discrete": self._discrete,
            "constr": self._constr,
            "group": self._group,
            "autoMCStats": self.mc_lines.read,
            "edit": self._edit,
        }

    def read(self, line: Line) -> None:
        """Read one line, whose second word says what type of line it is."""
        if len(line.words) == 1:
            message = f"the lone word {line.words[0]!r:.40} is ignored, as in Combine."
            self.card.notes.add("lone word", line.where, message)
        elif (kind := line.words[1]) in self.directives:
            self.directives[kind](line)
        elif has_entries(kind):
            self._nuisance(line)
        elif line.words[0] in KEYWORDS:
            raise InputError(
                f"a {line.words[0]!r} line cannot stand below the 'rate' line. Move it up or, if "
                "it was pasted twice, delete it."
            )
        else:
            known = nearest(kind[:40], [*_KINDS, *self.directives], 3)
            raise InputError(_UNSUPPORTED.get(kind, f"{kind!r:.40} is not a type of line. {known}"))

    def finish(self) -> None:
        """Make the checks that need the whole card. As in Combine, any edit disables ``kmax``."""
        if not self.edits:
            count = len(self.card.nuisances) + len(self.card.penalties)
            self.header.check_count("kmax", count, "nuisance and param lines")
        self.mc_lines.finish()

    def _nuisance(self, line: Line) -> None:
        name, kind = parameter_name(line.words[0]), line.words[1]
        first, width = 2 + ARGUMENT_COUNTS.get(kind, 0), len(self.header.layout)
        words = self._joined(line, first, width, name)
        cells, surplus = words[:width], words[width:]
        if len(cells) < width:
            raise InputError(
                f"{name!r} has {len(cells)} entries for {width} columns. Write '-' where it has "
                "no effect."
            )
        self._note_surplus(line, surplus, f"{name!r} has more entries than columns")
        if any({kind, other.kind} == {"lnN", "shape"} for other in self.editor.named(name)):
            raise InputError(f"{name!r} has both an lnN and a shape line. Use one 'shape?' line.")
        arguments = _arguments(kind, line.words[2:first])
        nuisance = Nuisance(
            name, kind, arguments, self._entries(name, kind, cells), where=line.where
        )
        _note_overlap(self.card, nuisance, self.editor.named(name))
        self._add(nuisance, line)

    def _joined(self, line: Line, first: int, count: int, name: str) -> list[str]:
        """Return the words from index ``first`` on, with pairs such as ``0.8 / 1.3`` closed up.

        Only the first ``count`` entries are treated in this way, and a warning is noted.
        """
        words = typed.joined(line.words[first:], count)
        if len(words) < len(line.words) - first:
            pair = next(a for a, b in zip(words, line.words[first:], strict=False) if a != b)
            message = (
                f"{name!r} has spaces in {pair}, which is read as one entry. Remove them, since "
                "Combine would refuse the line or read the first number alone."
            )
            self.card.notes.add("spaced pair", line.where, message)
        return words

    def _note_surplus(self, line: Line, words: list[str], problem: str) -> None:
        """Note a warning about extra words at the end of a line, unless they are a remark."""
        if not typed.is_remark(words):
            message = (
                f"{problem}; {' '.join(words)!r:.40} is ignored, as in Combine. If it is a remark, "
                "put '#' before it."
            )
            self.card.notes.add("surplus", line.where, message)

    def _entries(self, name: str, kind: str, cells: list[str]) -> dict[Column, Entry]:
        """Parse the cells of a nuisance line, and return those that have an effect, by column."""
        values: dict[str, Entry] = {}
        for text in dict.fromkeys(cells):
            try:
                if value := fields.entry(text, kind):
                    values[text] = value
            except InputError as error:
                index = cells.index(text)
                column = "/".join(self.header.layout[index] or ["repeated"])
                raise InputError(f"{name!r}, column {index + 1} ({column}): {error}") from None
        pairs = zip(self.header.layout, cells, strict=True)
        return {column: values[text] for column, text in pairs if text in values and column}

    def _add(self, nuisance: Nuisance, line: Line) -> None:
        nuisance.where, nuisance.nofloat = line.where, line.words[0].endswith("[nofloat]")
        self.editor.append(nuisance)

    def _param(self, line: Line) -> None:
        name = line.words[0]
        words = self._joined(line, 2, 2, name)
        if len(words) < 2:
            raise InputError("expected 'name param mean sigma [low,high]'.")
        mean = fields.number(words[0], "the mean")
        below, slash, above = words[1].partition("/")
        if slash and not (below.startswith("-") and above.startswith("+")):
            raise InputError(f"write asymmetric widths as -below/+above, not {words[1]!r:.40}.")
        widths = [
            fields.positive(w, "the width") for w in ((below[1:], above) if slash else [below])
        ]
        bounds: tuple[float, ...] = ()
        if len(words) == 3:
            bounds = fields.interval(words[2])
        elif len(words) > 3 and words[2].startswith("["):
            message = "the range is ignored, as in Combine. Write it last and without spaces."
            self.card.notes.add("param range", line.where, message)
        else:
            self._note_surplus(line, words[2:], f"{name!r} has more than a mean and a width")
        arguments = (mean, widths[0], widths[-1], *bounds)
        self._add(Nuisance(parameter_name(name), "param", arguments), line)

    def _rate_param(self, line: Line) -> None:
        words = typed.tightened(line.words[4:])
        if not words:
            raise InputError(
                "expected 'name rateParam channel process value [low,high]', or a formula and its "
                "arguments in place of the value."
            )
        if len(words) == 1 or words[-1].startswith("["):
            variable = free_variable(line, words)
        else:
            arguments = tuple(words[-1].strip(",").split(","))
            formula = root_formula(self.card, line, " ".join(words[:-1]), arguments)
            name = parameter_name(line.words[0])
            variable = Variable(name, formula=formula, arguments=arguments, where=line.where)
        self.editor.free_names[variable.name] = None
        for column in self._columns(*line.words[2:4]):
            self.card.rate_params.setdefault(column, []).append(variable)

    def _columns(self, channel: str, process: str) -> list[Column]:
        """Return the columns on which a rateParam acts.

        If the channel and the process exist but have no column together, the pair is returned all
        the same, so that the parameter is defined for use in formulas.
        """
        rates, is_glob = self.card.rates, "*" in channel + process
        channels = _matching(channel, rates, "channel", is_glob)
        if process in self.processes:
            found = [(name, process) for name in channels if process in rates[name]]
        else:
            found = [(c, p) for c in channels for p in fnmatch.filter(rates[c], process) if is_glob]
        return found or [(channels[0], _matching(process, self.processes, "process", is_glob)[0])]

    def _ext_arg(self, line: Line) -> None:
        variable = free_variable(line, typed.tightened(line.words[2:]))
        self.card.define_ext_arg(variable)
        self.editor.free_names[variable.name] = None

    def _flat_param(self, line: Line) -> None:
        name = parameter_name(line.words[0])
        self.card.flat_params[name] = self.editor.free_names[name] = None

    def _discrete(self, line: Line) -> None:
        name = parameter_name(line.words[0])
        self.card.discretes[name], self.editor.free_names[name] = line.where, None

    def _constr(self, line: Line) -> None:
        found = penalty(self.card, line)
        self.card.penalties.setdefault(found.name, found)

    def _group(self, line: Line) -> None:
        name, _, *words = line.words
        if not words or words[0] not in ("=", "+="):
            raise InputError("expected 'name group = a b ...' or 'name group += c ...'.")
        if words[0] == "=" and name in self.card.groups:
            raise InputError(f"the group {name!r} is already defined. Extend it with '+='.")
        if words[0] == "+=" and name not in self.card.groups:
            raise InputError(f"the group {name!r} is not defined yet. Start it with '='.")
        self.card.places.setdefault(f"group {name}", line.where)
        members = dict.fromkeys(map(parameter_name, words[1:]))
        self.card.groups.setdefault(name, {}).update(members)

    def _edit(self, line: Line) -> None:
        words = self._joined(line, 2, len(line.words), " ".join(line.words[:6]))
        if tuple(words) in self.edits and ("addq" in words or {"p2n", "n2p"} <= set(words)):
            message = "this edit stands here a second time, and so acts twice, as in Combine."
            self.card.notes.add("edit again", line.where, message)
        self.edits.add(tuple(words))
        self.editor.apply(Line(line.where, words))


def _matching(pattern: str, known: Collection[str], what: str, is_glob: bool) -> list[str]:
    """Return the names that a name or glob matches, and raise an error if there are none."""
    if pattern in known:
        return [pattern]
    found = fnmatch.filter(known, pattern) if is_glob else []
    if not found:
        raise InputError(f"no {what} matches {pattern!r}. {nearest(pattern, known)}")
    return found


def _arguments(kind: str, words: list[str]) -> tuple[float, ...]:
    """Parse the numbers between the type of a line and its entries, such as the count of gmN."""
    if kind.startswith("dFD"):
        return (fields.positive(words[0], f"the steepness after {kind}"),)
    values = tuple(fields.number(word, f"the number after {kind}") for word in words)
    if kind == "gmN" and not (values[0] == 0 or values[0] >= 1 / fields.LARGEST):
        raise InputError(f"the count after gmN is {words[0]}, but must be 0 or positive.")
    if kind == "unif" and values[0] >= values[1]:
        raise InputError(f"the range after unif must rise, but is {words[0]} to {words[1]}.")
    return values


def _note_overlap(card: Card, line: Nuisance, earlier: list[Nuisance]) -> None:
    """Note a warning if a line acts on a column on which an ``earlier`` line of its name acts."""
    for other in earlier:
        same_sort = is_shape(line.kind) == is_shape(other.kind)
        for column, value in line.entries.items():
            if column in other.entries and (same_sort or other.entries[column] == value):
                morphs_twice = same_sort and is_shape(line.kind) and "?" not in line.kind
                effect = "" if morphs_twice else "Both entries apply, as in Combine. "
                card.notes.add(
                    "overlap",
                    line.where,
                    f"{line.name!r} acts on {describe_column(column)} a second time, after "
                    f"{other.where.rpartition(', ')[2]}. {effect}If the line was pasted twice, "
                    "delete one.",
                )
                return
