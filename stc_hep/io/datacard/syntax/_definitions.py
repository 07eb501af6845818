"""Parsing what ``rateParam``, ``extArg`` and ``constr`` lines define."""

import re

from stc_hep.common import InputError
from stc_hep.expressions import from_root

from . import _fields as fields
from ._card import Card, Line, Penalty, Variable

_NAME = re.compile(r"(?<![\w.:@])[A-Za-z_]\w*(?![\w(:])")
"""Matches the names in a formula, but not its functions."""


def parameter_name(word: str) -> str:
    """Return a name as Combine reads it: without ``[nofloat]``, and ``theta`` before a digit."""
    name = word.removesuffix("[nofloat]")
    if not name:
        raise InputError("the name is missing before [nofloat].")
    return f"theta{name}" if name[0] in "0123456789" else name


def free_variable(line: Line, words: list[str]) -> Variable:
    """Parse a rateParam or extArg that has a value and perhaps a range, or names a workspace."""
    name, kind = parameter_name(line.words[0]), line.words[1]
    if words and ":" in words[0] and not words[0].startswith(("@", "(", "TMath::")):
        file, _, workspace = words[0].replace(":RecycleConflictNodes", "").rpartition(":")
        if not (file and workspace) or len(words) > 1:
            raise InputError(f"the {kind} {name!r} must name a workspace as file.root:workspace.")
        return Variable(name, workspace=(file, workspace), where=line.where)
    if not 1 <= len(words) <= 2:
        raise InputError(f"the {kind} {name!r} takes a value and perhaps a range, as in '1 [0,5]'.")
    value = fields.number(words[0], f"the value of {name!r}")
    if words[1:] in ([], ["[const]"]):
        return Variable(name, value, constant=len(words) == 2, where=line.where)
    low, high = fields.interval(words[1])
    if not low <= value <= high:
        raise InputError(f"the value {value:g} is outside its range {words[1]}.")
    return Variable(name, value, (low, high), where=line.where)


def root_formula(card: Card, line: Line, text: str, arguments: tuple[str, ...]) -> str:
    """Translate the formula on a line, and note where ROOT's rules may surprise its author."""
    formula, surprises = from_root(text, arguments)
    name = parameter_name(line.words[0])
    for topic, message in surprises.items():
        card.notes.add(topic, line.where, f"in the formula of {name!r}, {message}")
    return formula


def penalty(card: Card, line: Line) -> Penalty:
    """Parse a ``constr`` line. Without a list of arguments, they are the names in the formula."""
    name, words = parameter_name(line.words[0]), line.words[2:]
    if len(words) not in (2, 3):
        raise InputError("expected 'name constr formula arguments width', as in '@0-@1 a,b 0.1'.")
    listed = words[1].strip("{}").split(",") if len(words) == 3 else _NAME.findall(words[0])
    arguments = tuple(listed if len(words) == 3 else dict.fromkeys(listed))
    formula = root_formula(card, line, words[0], arguments)
    named = re.fullmatch(r"([A-Za-z_]\w*)(?:\[(.*)\])?", words[-1])
    if named is None:
        width = fields.positive(words[-1], "the width")
        return Penalty(name, formula, arguments, width, where=line.where)
    start = None if named[2] is None else fields.positive(named[2], "the width")
    return Penalty(name, formula, arguments, named[1], start, line.where)
