"""Reading the containers of C++: strings, vectors, sets and maps.

A container is stored as its length and its items. If the items have several members, as the pairs
of a map do, ROOT may store them *memberwise*: the first member of all items, then the second.
"""

import functools
from collections.abc import Callable
from typing import Any

from ._cursor import Cursor, UnreadableError

_MEMBERWISE = 0x4000
_SEQUENCES = ("vector", "list", "deque", "set", "multiset", "unordered_set")
_MAPS = ("map", "multimap", "unordered_map")
_LETTERS = {
    "d": "double Double_t",
    "f": "float Float_t Double32_t",
    "i": "int Int_t",
    "I": "unsignedint UInt_t",
    "q": "long Long_t Long64_t longlong",
    "Q": "unsignedlong ULong_t ULong64_t unsignedlonglong size_t",
    "h": "short Short_t",
    "?": "bool Bool_t",
}
_NUMBERS = {kind: letter for letter, kinds in _LETTERS.items() for kind in kinds.split()}
_MAX_NESTING = 8

ReadObject = Callable[[Cursor, str], Any]
"""Reads a pointer or an object, given its C++ type."""


def read_container(cursor: Cursor, kind: str, read_object: ReadObject) -> Any:
    """Read a member that is a container, as a string, an array, a list or a list of pairs."""
    if kind.count("<") > _MAX_NESTING:
        raise UnreadableError("its containers nest too deeply")
    cursor.end()
    if not cursor.short() & _MEMBERWISE:
        return _item(cursor, kind, read_object)
    outer, inner = _split(kind)
    if outer in _SEQUENCES:
        outer, inner = _split(inner[0])
    if outer not in (*_MAPS, "pair") or len(inner) < 2:
        raise UnreadableError(f"we cannot read a {kind:.80} that is stored member by member")
    if cursor.short() == 0:
        cursor.skip(4)
    count, columns = cursor.length(), []
    for each in inner[:2]:
        if count and (each == "string" or _split(each)[0] in _SEQUENCES + _MAPS):
            cursor.end()
            cursor.short()
        columns.append([_item(cursor, each, read_object) for _ in range(count)])
    return list(zip(*columns, strict=True))


def _item(cursor: Cursor, kind: str, read_object: ReadObject) -> Any:
    if kind.endswith("*"):
        return read_object(cursor, kind)
    if kind in _NUMBERS:
        return cursor.array(_NUMBERS[kind], 1).item()
    if kind in ("string", "TString"):
        return cursor.string()
    outer, inner = _split(kind)
    if outer in _SEQUENCES:
        if inner[0] in _NUMBERS:
            return cursor.array(_NUMBERS[inner[0]], cursor.length())
        return [_item(cursor, inner[0], read_object) for _ in range(cursor.length())]
    if outer == "pair":
        if cursor.end() is not None and cursor.short() == 0:
            cursor.skip(4)
        return tuple(_item(cursor, each, read_object) for each in inner[:2])
    if outer in _MAPS:
        return [
            tuple(_item(cursor, each, read_object) for each in inner[:2])
            for _ in range(cursor.length())
        ]
    return read_object(cursor, kind)


@functools.lru_cache(maxsize=256)
def _split(kind: str) -> tuple[str, list[str]]:
    """Split a type such as ``map<string,vector<int>>`` into ``map`` and its two arguments."""
    outer, _, rest = kind.partition("<")
    parts, depth = [""], 0
    for letter in rest[:-1]:
        depth += (letter == "<") - (letter == ">")
        if letter == "," and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    return outer, parts
