"""Carrying out the ``nuisance edit`` commands of a card, as Combine's source does.

Edits act in order, and only on the lines above them. They select processes and channels with
regular expressions, which must match in full, or with ``*``. The command ``merge`` and the option
``addq`` add two lnN or lnU entries, called kappas, in quadrature:

    |ln(kappa)| = sqrt(ln(kappa1)^2 + ln(kappa2)^2)

Both kappas must move the yield in the same direction, which the result keeps.
"""

import math
import re
import warnings
from collections.abc import Collection, Iterator
from dataclasses import replace

from stc_hep.common import InputError, nearest

from . import _fields as fields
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
    has_entries,
    is_shape,
)

_SYNTAX = {
    "add": "process channel name type value",
    "drop": "process channel name",
    "rename": "process channel old new",
    "changepdf": "name type",
    "merge": "process channel kept merged",
    "split": "process channel old new1 new2 value1 value2",
    "freeze": "name",
    "flip": "process channel name p2n|n2p",
}
"""The arguments of each command. `Editor` carries out the command ``x`` in its method ``_x``."""

_OPTIONS = ("ifexists", "overwrite", "addq", "p2n", "n2p")
_SPECIAL = re.compile(r"[][\\.^$*+?{}|()]")


class NoMatchError(InputError):
    """The error that an edit raises if it selects nothing."""


def _matching(pattern: str, known: Collection[str]) -> list[str]:
    """Return the names that a regular expression matches in full, or all names for ``*``."""
    if pattern == "*":
        return list(known)
    if not _SPECIAL.search(pattern):
        return [pattern] if pattern in known else []
    try:
        with warnings.catch_warnings(action="ignore"):
            expression = re.compile(pattern)
    except (re.error, RecursionError, OverflowError) as error:
        raise InputError(f"{pattern!r:.60} is not a regular expression: {error}.") from None
    return [name for name in known if expression.fullmatch(name)]


class Editor:
    """Applies edits to a card, and keeps an index of its nuisance lines by name.

    ``free_names`` holds the names on the rateParam, extArg and flatParam lines read so far.
    """

    def __init__(self, card: Card) -> None:
        self.card = card
        self.free_names = dict.fromkeys(
            [*card.flat_params, *card.discretes, *(v.name for v in card.variables)]
        )
        self._where = card.source
        self._lines: dict[str, list[Nuisance]] = {}
        for nuisance in card.nuisances:
            self._lines.setdefault(nuisance.name, []).append(nuisance)

    def named(self, name: str) -> list[Nuisance]:
        """Return the nuisance lines that have this name."""
        return self._lines.get(name, [])

    def append(self, nuisance: Nuisance) -> Nuisance:
        """Add a nuisance line to the card and to the index, and return it."""
        self.card.nuisances.append(nuisance)
        self._lines.setdefault(nuisance.name, []).append(nuisance)
        return nuisance

    def apply(self, line: Line) -> None:
        """Carry out an edit of this card, given the words that follow ``nuisance edit``.

        An edit that selects nothing is an error, unless it has the option ``ifexists``. It gives
        only a warning for ``add`` and ``changepdf``, and for ``drop``, ``merge``, ``split`` and
        ``flip`` in the channel ``*``.
        """
        command, *words = line.words or [""]
        is_global = command in ("changepdf", "freeze") or (command == "rename" and len(words) == 2)
        if is_global:
            self.card.global_edits.append(line)
        unused = words[len(_SYNTAX.get(command, "").split()) :]
        if unknown := [word for word in unused if word not in _OPTIONS]:
            message = (
                f"{unknown[0]!r:.40} is no option of {command}, and is ignored, as in Combine."
            )
            self.card.notes.add("edit option", line.where, message)
        try:
            self.run(line)
        except NoMatchError as error:
            if "ifexists" in words:
                return
            anywhere = command in ("drop", "merge", "split", "flip") and words[1] == "*"
            if not (anywhere or command in ("add", "changepdf")):
                raise
            self._note("idle edit", f"the edit does nothing, since {error}")

    def run(self, line: Line) -> None:
        """Carry out an edit, and raise `NoMatchError` if it selects nothing."""
        self._where = line.where
        command, *words = line.words or [""]
        if command not in _SYNTAX:
            raise InputError(f"{command!r:.40} is not an edit. {nearest(command[:40], _SYNTAX, 3)}")
        if command == "rename" and len(words) == 2:
            self._rename_everywhere(*words)
        elif len(words) < len(_SYNTAX[command].split()):
            raise InputError(f"expected 'nuisance edit {command} {_SYNTAX[command]}'.")
        else:
            getattr(self, f"_{command}")(*words)

    def _note(self, topic: str, message: str) -> None:
        self.card.notes.add(topic, self._where, message)

    def _columns(self, process: str, channel: str) -> list[Column]:
        """Return the columns that match, and raise `NoMatchError` if there are none."""
        rates = self.card.rates
        channels = _matching(channel.replace("+", r"\+"), rates)
        columns = [(c, p) for c in channels for p in _matching(process, rates[c])]
        if not columns:
            raise NoMatchError(f"no column matches process {process!r} in channel {channel!r}.")
        return columns

    def _selected(self, pattern: str) -> list[Nuisance]:
        """Return the matching lines other than ``param``, and raise `NoMatchError` for none."""
        lines = [n for name in _matching(pattern, self._lines) for n in self._lines[name]]
        lines = [nuisance for nuisance in lines if nuisance.kind != "param"]
        if not lines:
            raise NoMatchError(f"no earlier nuisance line matches {pattern!r}.")
        return lines

    def _take(
        self, process: str, channel: str, pattern: str
    ) -> Iterator[tuple[Nuisance, Column, Entry]]:
        """Remove the selected entries from their lines, and yield each with its line and column."""
        columns = self._columns(process, channel)
        for nuisance in self._selected(pattern):
            for column in columns:
                if column in nuisance.entries:
                    yield nuisance, column, nuisance.entries.pop(column)

    def _target(self, name: str, kind: str) -> Nuisance:
        """Return the line to which new entries of this name are added, creating it if necessary."""
        for nuisance in self.named(name):
            if nuisance.kind != kind:
                raise InputError(f"{name!r} is {nuisance.kind}, so it cannot take {kind} entries.")
        if self.named(name):
            return self.named(name)[-1]
        if not has_entries(kind) or kind in ARGUMENT_COUNTS:
            raise InputError(f"an edit cannot create a {kind!r:.40} line. Write the line out.")
        return self.append(Nuisance(name, kind, where=self._where))

    def _put(self, target: Nuisance, column: Column, value: Entry, *options: str) -> None:
        """Set a column's entry. If it has one already, ``overwrite`` or ``addq`` must be given."""
        present = target.entries.get(column, 1.0)
        if value == 1 and target.kind not in LOG_KINDS:
            self._note(
                "unit entry", f"Combine's edits skip entries of 1: {target.name!r} gets none."
            )
        if value in (0, 1):
            return
        if present != 1 and "addq" in options:
            value = _in_quadrature(target, present, value)
        elif present != 1 and "overwrite" not in options:
            raise InputError(
                f"{target.name!r} already acts on process {column[1]!r} in channel {column[0]!r}. "
                "Add the option 'overwrite' or 'addq'."
            )
        target.entries[column] = value

    def _add(self, process: str, channel: str, name: str, kind: str, text: str, *rest: str) -> None:
        target, value = self._target(name, kind), fields.entry(text, kind)
        for column in self._columns(process, channel):
            self._put(target, column, value, *rest)

    def _drop(self, process: str, channel: str, pattern: str, *_: str) -> None:
        list(self._take(process, channel, pattern))

    def _merge(self, process: str, channel: str, kept: str, merged: str, *_: str) -> None:
        for source, column, value in list(self._take(process, channel, merged)):
            self._put(self._target(kept, source.kind), column, value, "addq")

    def _split(self, process: str, channel: str, old: str, *words: str) -> None:
        for source, column, value in list(self._take(process, channel, old)):
            for name, text in zip(words[:2], words[2:4], strict=True):
                part = value if value == 1 else fields.entry(text, source.kind)
                self._put(self._target(name, source.kind), column, part, "overwrite")

    def _flip(self, process: str, channel: str, pattern: str, *options: str) -> None:
        """Invert the lnN entries that raise the yield (``p2n``) or that lower it (``n2p``)."""
        if not {"p2n", "n2p"} & set(options):
            raise InputError("flip needs the option p2n, n2p or both.")
        for source, column, value in self._take(process, channel, pattern):
            if source.kind != "lnN":
                raise InputError(f"flip acts on lnN only, but {source.name!r} is {source.kind}.")
            down = _sides(value)[0]
            if down != 1 and ("p2n" if down < 1 else "n2p") in options:
                value = (1 / value[0], 1 / value[1]) if isinstance(value, tuple) else 1 / value
            source.entries[column] = value

    def _changepdf(self, pattern: str, kind: str, *_: str) -> None:
        for nuisance in self._selected(pattern):
            if nuisance.kind != kind:
                _convert(nuisance, kind)

    def _freeze(self, pattern: str, *_: str) -> None:
        first, second = _matching(pattern, self.free_names), _matching(pattern, self._lines)
        if not (first or second):
            raise NoMatchError(f"no earlier parameter matches {pattern!r}.")
        if first and (spared := sorted(set(second) - set(first))):
            self._note(
                "partial freeze",
                f"{pattern!r} matches {first[0]!r}, so Combine looks no further and {spared[0]!r} "
                "stays free. Freeze it in a line of its own.",
            )
        self.card.frozen.update(first or second)

    def _renamed(self, old: str) -> list[Nuisance]:
        """Return the lines of a name, and raise an error if they cannot be renamed."""
        if not self.named(old):
            raise NoMatchError(f"no earlier nuisance is named {old!r}. {nearest(old, self._lines)}")
        for nuisance in self.named(old):
            if nuisance.kind in ("gmN", "trG"):
                raise InputError(
                    f"{nuisance.kind} lines cannot be renamed. Change the line itself."
                )
        return list(self.named(old))

    def _rename(self, process: str, channel: str, old: str, new: str, *_: str) -> None:
        """Move the entries of the selected columns to a line with the new name."""
        sources = [nuisance for nuisance in self._renamed(old) if nuisance.kind != "param"]
        if not sources:
            self._note("param rename", f"{old!r} keeps its name: rename a param without a channel.")
        columns = self._columns(process, channel)
        for source in sources if old != new else ():
            alike = [nuisance for nuisance in self.named(new) if nuisance.kind == source.kind]
            fresh = replace(source, name=new, entries={}, template_names={}, where=self._where)
            target = alike[-1] if alike else self.append(fresh)
            for column in columns:
                if target.entries.pop(column, None) is not None:
                    self._note(
                        "rename overwrites",
                        f"renaming {old!r} replaces the entry that {new!r} had for process "
                        f"{column[1]!r} in channel {column[0]!r}, as in Combine.",
                    )
                if column in source.entries:
                    target.entries[column] = source.entries.pop(column)
                    if is_shape(source.kind):
                        target.template_names[column] = source.template_names.pop(column, old)

    def _rename_everywhere(self, old: str, new: str) -> None:
        """Rename a nuisance parameter in all columns, and in the groups that hold it."""
        lines = self._renamed(old)
        del self._lines[old]
        for nuisance in lines:
            nuisance.name = new
            if is_shape(nuisance.kind):
                nuisance.template_names = dict.fromkeys(nuisance.entries, old) | (
                    nuisance.template_names
                )
            if nuisance.kind == "param":
                _rename_variables(self.card, old, new)
                self.free_names.pop(old, None)
        self._lines.setdefault(new, []).extend(lines)
        for members in self.card.groups.values():
            if old in members:
                members[new] = members.pop(old)
        if old in self.card.frozen:
            self.card.frozen.add(new)


def _rename_variables(card: Card, old: str, new: str) -> None:
    """Rename a ``param`` in the rateParams and formulas that use it, and drop its extArg."""

    def renamed(variable: Variable) -> Variable:
        name, *arguments = (new if n == old else n for n in (variable.name, *variable.arguments))
        return replace(variable, name=name, arguments=tuple(arguments))

    card.ext_args.pop(old, None)
    card.renamed = {first: new if last == old else last for first, last in card.renamed.items()}
    card.renamed.setdefault(old, new)
    for variables in card.rate_params.values():
        variables[:] = [renamed(v) if old in (v.name, *v.arguments) else v for v in variables]


def _sides(value: Entry) -> tuple[float, float]:
    """Return the down and up factors of an lnN or lnU entry."""
    return value if isinstance(value, tuple) else (1 / value, value)


def _in_quadrature(target: Nuisance, first: Entry, second: Entry) -> Entry:
    """Return the entry whose logarithm is the quadrature sum of those of two entries."""
    if target.kind not in LOG_KINDS:
        raise InputError(
            f"only lnN and lnU add in quadrature, but {target.name!r} is {target.kind}."
        )
    sums = []
    for kappas in zip(_sides(first), _sides(second), strict=True):
        a, b = map(math.log, kappas)
        if a * b < 0:
            raise InputError(
                f"{first} and {second} go in opposite directions, so {target.name!r} cannot add "
                "them in quadrature."
            )
        # Combine takes the direction from the first kappa alone, even if that is 1.
        sums.append(_kappa(math.hypot(a, b) * (1 if a > 0 else -1)))
    return (sums[0], sums[1]) if isinstance(first, tuple) or isinstance(second, tuple) else sums[1]


def _kappa(logarithm: float) -> float:
    """Return the exponential of ``logarithm``, and raise an error if it is out of range."""
    if abs(logarithm) > math.log(fields.LARGEST):
        raise InputError(f"the edit gives a factor beyond the limit of {fields.LARGEST:g}.")
    return math.exp(logarithm)


def _convert(nuisance: Nuisance, kind: str) -> None:
    """Change the type of a line, for ``changepdf``.

    From a lognormal type to a linear one each entry v becomes ln(v), and the other way exp(v).
    """
    rates = (*LOG_KINDS, *LINEAR_KINDS)
    allowed = is_shape(kind) if is_shape(nuisance.kind) else {kind, nuisance.kind} <= set(rates)
    needed = ARGUMENT_COUNTS.get(kind, 0)
    keeps_pairs = kind in LOG_KINDS or kind.endswith("?")
    numbers = {c: v for c, v in nuisance.entries.items() if not isinstance(v, tuple)}
    if (
        not allowed
        or needed not in (0, len(nuisance.arguments))
        or not (keeps_pairs or len(numbers) == len(nuisance.entries))
    ):
        raise InputError(
            f"{nuisance.name!r} cannot change from {nuisance.kind} to {kind!r:.40}. Write the line "
            "with its new type."
        )
    if (kind in LOG_KINDS) != (nuisance.kind in LOG_KINDS):
        function = _kappa if kind in LOG_KINDS else math.log
        nuisance.entries = {column: function(v) for column, v in numbers.items() if v != 1}
    nuisance.kind, nuisance.arguments = kind, nuisance.arguments[:needed]
