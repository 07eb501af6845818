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
from collections.abc import Iterable, Mapping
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


def doubles(values: Any) -> bytes:
    """Return numbers in double precision."""
    return np.asarray(values, ">f8").tobytes()


class Element(NamedTuple):
    """One base or member in a streamer info.

    Attributes:
        kind: Which of ROOT's TStreamer classes describes it, such as ``"BasicType"``.
        code: ROOT's number for the way it is stored.
        size: The bytes that it takes in memory.
        more: The members that ``kind`` adds to these.
        indices: The length of an array, and the checksum of a base.
    """

    kind: str
    name: str
    code: int
    size: int
    type_name: str
    more: bytes = b""
    indices: tuple[int, int] = (0, 0)


Streamer = tuple[None, bytes, str, int]
"""A streamer info as uproot takes it: no position yet, the bytes, the class and its version."""


def streamer(kind: str, version: int, checksum: int, elements: Iterable[Element]) -> Streamer:
    """Return the streamer info of a class."""
    items = [_element(element) for element in elements]
    array = versioned(3, TOBJECT, string(""), struct.pack(">ii", len(items), 0), *items)
    numbers = struct.pack(">Ii", checksum, version)
    info = versioned(9, named(kind), numbers, pointer("TObjArray", array))
    return None, pointer("TStreamerInfo", info) + string(""), kind, version


def _element(element: Element) -> bytes:
    kind, name, code, size, type_name, more, (length, checksum) = element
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
