"""Tidying the words of a line as people type them, with comments, remarks and stray spaces."""

import re
from collections.abc import Collection

from ._card import FAKE, Line
from ._fields import is_number

_SYMBOLS = (
    "alpha|beta|gamma|delta|epsilon|eta|theta|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|upsilon|phi|"
    "chi|psi|omega|ell|rightarrow|pm"
)
_COMMENT = re.compile(rf"#(?!\d|[a-z]+\{{|(?i:{_SYMBOLS})(?![a-z]))")
"""Matches a ``#`` that starts a comment, unlike those in ``jet#2`` and in ROOT's ``t#bar{t}``."""

_AFTER_PATTERN = re.compile(rf"(^{FAKE}|\$[A-Z]+)#")
"""Matches a ``#`` directly after ``FAKE`` or after a placeholder such as ``$PROCESS``."""

_GOES_ON = re.compile(r"%|\u00b1|\+/?-|[,.]\d|[*x\u00d7^] ?\d|/ ?([-+.\d]|$)|[eE][-+]?\d+( |$)")
"""Matches text that seems to continue the last entry of a line, such as ``%`` or ``+- 0.1``."""


def numbers(line: Line) -> Line:
    """Return a line of numbers without its comment, which may touch the last number."""
    return Line(line.where, " ".join(line.words).partition("#")[0].split())


def names(line: Line, count: int, elsewhere: Collection[str] = ()) -> Line:
    """Return a line of ``count`` names, without a comment that touches the last name.

    Combine allows ``#`` within a name. So a ``#`` is kept if the same name occurs again on the line
    or in ``elsewhere``, or if it looks like a part of the name.
    """
    words = line.words
    count = next((i for i, word in enumerate(words[:count], 1) if word.endswith("#")), count)
    if not 0 < count <= len(words) or "#" not in words[count - 1]:
        return line
    *first, last = words[:count]
    if len(words) == count and last[-1] != "#" and (last in first or last in elsewhere):
        return line
    if comment := _COMMENT.search(last):
        last = last[: comment.start()]
    elif len(words) > count:
        last = last.rpartition("#")[0]
    return Line(line.where, [*first, last])


def patterns(line: Line) -> Line:
    """Return a ``shapes`` line without a comment that touches its last pattern."""
    for index, word in enumerate(line.words):
        if "#" in word:
            rest = line.words[index + 1 :]
            is_prose = index > 2 and rest and not any("$" in later for later in rest)
            closed = _AFTER_PATTERN.search(word)
            if closed and (is_prose or closed[1] == FAKE or _COMMENT.match(word, closed.end(1))):
                return Line(line.where, [*line.words[:index], word[: closed.end(1)]])
            if word.endswith("#") or (is_prose and _COMMENT.search(word)):
                return Line(line.where, [*line.words[:index], word.rpartition("#")[0]])
    return line


def joined(words: list[str], count: int) -> list[str]:
    """Close up pairs such as ``0.8 / 1.3`` in the first ``count`` entries, and return the words."""
    text = " ".join(words)
    if " /" not in text and "/ " not in text:
        return words
    result: list[str] = []
    index = 0
    while index < len(words) and len(result) < count:
        size = next((n for n in (3, 2) if _is_split_pair(words[index : index + n], n)), 1)
        result.append("".join(words[index : index + size]))
        index += size
    return result + words[index:]


def _is_split_pair(words: list[str], size: int) -> bool:
    sides = " ".join(words).split("/")
    return len(words) == size and len(sides) == 2 and all(map(is_number, sides))


def is_remark(words: list[str]) -> bool:
    """Return whether the words after a line's last entry are prose, and not further entries.

    Combine allows such a remark without ``#``. It may start with a whole number, such as a year, or
    with a percentage such as ``30%``.
    """
    if not words:
        return True
    if _GOES_ON.match(" ".join(words[:2])):
        return False
    is_whole = words[0].isdigit() and words[0] not in ("0", "1")
    return not all(map(_is_entry, words[: 1 + is_whole]))


def _is_entry(word: str) -> bool:
    return not word.strip("-") or is_number(word.partition("/")[0])


def tightened(words: list[str]) -> list[str]:
    """Return the words with the spaces in ``[0, 5]`` and ``a, b`` removed."""
    return re.sub(r"(?<=[\[,]) | (?=[\],])", "", " ".join(words)).split()
