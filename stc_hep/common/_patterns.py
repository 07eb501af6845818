"""The selection of names by exact name, glob or regular expression."""

import re
from collections.abc import Collection
from fnmatch import fnmatchcase

from ._errors import InputError, nearest
from ._types import Names


def select(patterns: Names | None, known: Collection[str], what: str) -> list[str]:
    """Return the known names that match a pattern, in their own order, or all names for None.

    A pattern is tried as an exact name, then as ``rgx{regular expression}``, and then as a glob. A
    pattern that matches nothing raises an `InputError`, which calls the names ``what``.
    """
    if patterns is None:
        return list(known)
    chosen: set[str] = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        found = names_matching(pattern, known)
        if not found:
            raise InputError(f"No {what} matches {pattern!r}. {nearest(pattern, known)}")
        chosen.update(found)
    return list(chosen) if len(chosen) == 1 else [name for name in known if name in chosen]


def names_matching(pattern: str, known: Collection[str]) -> list[str]:
    """Return the known names that one pattern matches. The list may be empty."""
    if not isinstance(pattern, str):
        raise InputError(f"Expected a name or a pattern, got {pattern!r}.")
    if pattern in known:
        return [pattern]
    if pattern.startswith("rgx{") and pattern.endswith("}"):
        try:
            expression = re.compile(pattern[4:-1])
        except re.error as error:
            raise InputError(f"{pattern!r} is not a regular expression: {error}.") from None
        return [name for name in known if expression.fullmatch(name)]
    return [name for name in known if fnmatchcase(name, pattern)]
