"""Loading JSON and checking its values, with error messages that say where each value is."""

import json
import math
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias

import numpy as np

from stc_hep.common import Array, InputError, PathType, nearest, read_text

VERSION = "1.0.0"
"""The version of pyhf's schema."""

NO_DATA = "expected_background_as_data"
"""The name of the measurement in the workspace of a model without data."""

Source: TypeAlias = PathType | Mapping[str, Any] | Sequence[Any]


@dataclass(frozen=True)
class Node:
    """A JSON value, with a description of its place in the document for use in messages."""

    value: Any
    where: str

    def refuse(self, problem: str) -> NoReturn:
        """Raise an `InputError` that names the place of this value and the problem."""
        raise InputError(f"{self.where}: {problem}")

    def _expect(self, holds: bool, what: str) -> None:
        if not holds:
            self.refuse(f"expected {what}, found {self.value!r:.60}.")

    def __contains__(self, key: str) -> bool:
        self._expect(isinstance(self.value, Mapping), "an object in braces")
        return key in self.value

    def __getitem__(self, key: str) -> "Node":
        if key not in self:
            self.refuse(f"the key {key!r} is missing. {nearest(key, map(str, self.value))}")
        return Node(self.value[key], f"{self.where}, {key}")

    def get(self, key: str, default: Any) -> "Node":
        """Return the member ``key`` of an object, or ``default`` as a node if it is absent."""
        return self[key] if key in self else Node(default, f"{self.where}, {key}")

    def allow(self, keys: Collection[str]) -> None:
        """Raise an error for any key not in ``keys``, since a misspelt one would be ignored."""
        self._expect(isinstance(self.value, Mapping), "an object in braces")
        for key in self.value:
            if key not in keys:
                self.refuse(f"the key {key!r} is not allowed here. {nearest(str(key), keys)}")

    def items(self) -> list["Node"]:
        """Return the entries of a list as nodes."""
        self._expect(isinstance(self.value, list | tuple), "a list in square brackets")
        return [Node(item, f"{self.where}[{i}]") for i, item in enumerate(self.value)]

    def named(self, key: str, what: str) -> dict[str, "Node"]:
        """Return the objects in the list under ``key`` by their names, which must be unique."""
        found: dict[str, Node] = {}
        for item in self[key].items():
            name = item["name"].name()
            if name in found:
                self.refuse(f"the {what} {name!r} appears twice. Remove or rename one.")
            found[name] = Node(item.value, f"{self.where}, {what} {name!r}")
        return found

    def name(self) -> str:
        """Return the value, which must be a non-empty string."""
        self._expect(isinstance(self.value, str) and self.value != "", "a name in quotes")
        return str(self.value)

    def flag(self) -> bool:
        """Return the value, which must be a boolean."""
        self._expect(isinstance(self.value, bool), "true or false")
        return bool(self.value)

    def number(self, *, finite: bool = True) -> float:
        """Return the value, which must be a number. ``finite=False`` allows infinity, not NaN."""
        numeric = isinstance(self.value, int | float | np.integer | np.floating)
        self._expect(numeric and not isinstance(self.value, bool), "a number")
        try:
            number = float(self.value)
        except OverflowError:
            self.refuse("the number is too large.")
        self._expect(math.isfinite(number) if finite else not math.isnan(number), "a finite number")
        return number

    def numbers(self, size: int | None = None) -> Array:
        """Return a non-empty list of finite numbers as an array, checking its ``size`` if given."""
        value = self.value.tolist() if isinstance(self.value, np.ndarray) else self.value
        plain = isinstance(value, list) and all(type(x) is float for x in value)
        if not (plain and math.isfinite(sum(value))):
            value = [item.number() for item in Node(value, self.where).items()]
        self._expect(len(value) > 0, "at least one number")
        if size is not None and len(value) != size:
            self.refuse(f"expected {size} numbers, found {len(value)}.")
        return np.array(value, dtype=float)


def text_of(source: Source, what: str) -> str | None:
    """Return the text of a file, or None for JSON data that have been parsed already."""
    if not isinstance(source, str | os.PathLike):
        return None
    if isinstance(source, str) and source.lstrip().startswith(("{", "[")) and '"' in source:
        raise InputError(f"Give the {what} as a path or a dict. For JSON text, use json.loads.")
    return read_text(source)


def load(source: Source, what: str, text: str | None = None) -> Node:
    """Return the top node of JSON data or of a JSON file, whose ``text`` may be known already."""
    text = text_of(source, what) if text is None else text
    if text is None:
        return Node(source, f"The {what}")
    where = str(source)

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members = dict(pairs)
        if len(members) < len(pairs):
            twice = next(key for key, value in pairs if members.pop(key, pairs) is pairs)
            raise InputError(f"{where}: an object has the key {twice!r} twice. Remove one.")
        return members

    try:
        return Node(json.loads(text, object_pairs_hook=unique, strict=False), where)
    except json.JSONDecodeError as error:
        raise InputError(f"{where}, line {error.lineno}: {_explain(error)}") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{where}: the JSON nests too deeply or has an endless number.") from None


def _explain(error: json.JSONDecodeError) -> str:
    """Describe a JSON syntax error in plain words, with a remedy for the common ones."""
    rest = error.doc[error.pos : error.pos + 20]
    if not error.doc.strip():
        return "the file is empty."
    if not rest.strip() or error.msg.startswith("Unterminated"):
        return "the JSON ends too early. The file may be truncated."
    if rest.startswith(("//", "/*", "#")):
        return "JSON does not allow comments. Remove them."
    if rest.startswith(("'", "\u201c", "\u201d", "\u2018")):
        return f"JSON needs straight double quotes, not {rest[0]}."
    if rest[0] in "]}" and error.doc[: error.pos].rstrip().endswith(","):
        return "JSON does not allow a comma after the last entry. Remove it."
    return f"not valid JSON at column {error.colno}, {rest!r}: {error.msg.lower()}."
