"""Objects as the bytes that ROOT stores, for the classes that uproot cannot write.

Numbers are big-endian. An object is its length, the version of its class, and then its bases and
members in order. Behind a pointer it is preceded by the name of its class. ROOT would refer back to
a name that it has written before. We spell it out each time, so that the bytes of an object do not
depend on where they are put.

A file also describes each of its classes, in a *streamer info*, from which any version of ROOT
learns how to read that version of the class. The format is described in ROOT's manual, under "ROOT
files".
"""

import functools
import struct
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from stc_hep.common import InputError


def tobject(identifier: int) -> bytes:
    """Return the base of most of ROOT's classes. Its bits say that the object is alive."""
    return struct.pack(">HII", 1, identifier, 0x03000000)


TOBJECT = tobject(0)

NULL = bytes(4)
"""A pointer to nothing, or a count of zero."""

_HAS_COUNT = 0x40000000


def counted(*parts: bytes) -> bytes:
    """Join bytes, and put their length before them."""
    if (size := sum(map(len, parts))) >= _HAS_COUNT:
        raise InputError("An object of more than 1 GB cannot be stored in a ROOT file.")
    return b"".join([struct.pack(">I", size | _HAS_COUNT), *parts])


def versioned(version: int, *parts: bytes) -> bytes:
    """Return an object, from the version of its class and the bytes of its bases and members."""
    return counted(struct.pack(">H", version), *parts)


def pointer(kind: str, body: bytes) -> bytes:
    """Return a pointer to an object of the class ``kind``."""
    return counted(b"\xff\xff\xff\xff", kind.encode(), b"\0", body)


def string(text: str) -> bytes:
    """Return a string, whose length is one byte, or 255 and four more."""
    size = len(data := text.encode(errors="replace"))
    return (bytes([size]) if size < 255 else struct.pack(">Bi", 255, size)) + data


def named(name: str, title: str = "") -> bytes:
    """Return a TNamed."""
    return versioned(1, TOBJECT, string(name), string(title))


def object_array(items: Sequence[bytes]) -> bytes:
    """Return a TObjArray of these pointers."""
    return versioned(3, TOBJECT, string(""), struct.pack(">2i", len(items), 0), *items)


def object_list(items: Sequence[bytes]) -> bytes:
    """Return a TList of these pointers, each of which is followed by its string of options."""
    return versioned(5, TOBJECT, string(""), struct.pack(">i", len(items)), *items)


def doubles(values: Any) -> bytes:
    """Return numbers in double precision."""
    return np.asarray(values, ">f8").tobytes()


Streamer = tuple[None, bytes, str, int]
"""A streamer info as uproot takes it: no position yet, the bytes, the class and its version."""

Classes = Mapping[str, tuple[int, int, str]]
"""The version and checksum of each class, and its bases and members as a text.

That is like ``"TNamed; int a b; double* c[a]"``. In a type, ``_`` stands for a space.
"""

_COMMON: Classes = {
    "TObject": (1, 2417737773, "unsigned_int fUniqueID; bits fBits"),
    "TNamed": (1, 3753331260, "TObject; TString fName fTitle"),
}

_NUMBERS = {
    "short": (2, 2),
    "int": (3, 4),
    "RooAbsArg::OperMode": (3, 4),
    "float": (5, 4),
    "counter": (6, 4),
    "double": (8, 8),
    "unsigned char": (11, 1),
    "unsigned short": (12, 2),
    "unsigned int": (13, 4),
    "bits": (15, 4),
    "long long": (16, 8),
    "bool": (18, 1),
}
"""ROOT's code for each type of number, and its size."""

_CONTAINERS = {"vector": (1, 61), "deque": (3, 63), "map": (4, 61), "set": (6, 61)}
"""ROOT's codes for each kind of container, and for the items that ours hold."""

_NOT_TOBJECTS = ("TUUID", "TArrayD", "TArrayI", "ROOT::TIOFeatures")


def described(classes: Classes) -> tuple[Streamer, ...]:
    """Return the streamer infos of classes, and those of TObject and TNamed."""
    known, found = {**_COMMON, **classes}, []
    for kind, (version, checksum, text) in known.items():
        items = []
        for first, *names in map(str.split, filter(None, text.split(";"))):
            items += [_member(first.replace("_", " "), name, kind, version) for name in names]
            if not names:
                code, (number, check, _) = {"TObject": 66, "TNamed": 67}.get(first, 0), known[first]
                items += [_element("Base", first, code, 0, "BASE", number.to_bytes(4), (0, check))]
        numbers = struct.pack(">Ii", checksum, version)
        info = versioned(9, named(kind), numbers, pointer("TObjArray", object_array(items)))
        found.append((None, pointer("TStreamerInfo", info) + string(""), kind, version))
    return tuple(found)


def _member(kind: str, text: str, owner: str, version: int) -> bytes:
    name, _, length = text.removesuffix("]").partition("[")
    if kind in _NUMBERS:
        (code, size), count = _NUMBERS[kind], int(length or 0)
        code, size = (code + 20, size * count) if count else (code, size)
        kind = {"counter": "int", "bits": "unsigned int"}.get(kind, kind)
        return _element("BasicType", name, code, size, kind, b"", (count, 0))
    if length:
        (code, size), counter = _NUMBERS[kind[:-1]], string(length) + string(owner)
        return _element("BasicPointer", name, code + 40, size, kind, version.to_bytes(4) + counter)
    if codes := _CONTAINERS.get(kind.partition("<")[0]):
        return _element("STL", name, 500, 0, kind, struct.pack(">2i", *codes))
    if kind.endswith("*"):
        return _element("ObjectPointer", name, 64, 8, kind)
    if kind == "TString":
        return _element("String", name, 65, 0, kind)
    element, code = ("ObjectAny", 62) if kind in _NOT_TOBJECTS else ("Object", 61)
    return _element(element, name, code, 0, kind)


def _element(
    kind: str,
    name: str,
    code: int,
    size: int,
    type_name: str,
    more: bytes = b"",
    indices: tuple[int, int] = (0, 0),
) -> bytes:
    """Return one base or member in a streamer info.

    Args:
        kind: Which of ROOT's TStreamer classes describes it, such as ``"BasicType"``.
        name: Its name.
        code: ROOT's number for the way it is stored.
        size: The bytes that it takes in memory.
        type_name: Its type in C++.
        more: The members that ``kind`` adds to these.
        indices: The length of an array, and the checksum of a base.
    """
    length, checksum = indices
    numbers = struct.pack(">5iI3i", code, size, length, length > 0, length, checksum, 0, 0, 0)
    common = versioned(4, named(name), numbers, string(type_name))
    version = {"Base": 3, "STL": 3}.get(kind, 2)
    return pointer(f"TStreamer{kind}", versioned(version, common, more))


class Stored(NamedTuple):
    """An object that is ready to be written, with the streamer infos that it needs."""

    kind: str
    title: str
    data: bytes
    streamers: tuple[Streamer, ...]


def write_objects(file: Any, objects: Mapping[str, Stored]) -> None:
    """Write objects, by their paths, to a file from `new_root_file`."""
    seen: set[str] = set()
    wrapped = {}
    for path, item in objects.items():
        wrapped[path] = model = _writable().empty()
        model.item, model.fTitle = item, item.title
        model.class_rawstreamers = () if item.kind in seen else item.streamers
        seen.add(item.kind)
    file.update(wrapped)


@functools.cache
def _writable() -> Any:
    """Return a class that hands finished bytes to uproot."""
    import uproot

    members = {
        "classname": property(lambda self: self.item.kind),
        "to_writable": lambda self: self,
        "serialize": lambda self, name=None: self.item.data,
    }
    return type("Writable", (uproot.model.Model,), members)
