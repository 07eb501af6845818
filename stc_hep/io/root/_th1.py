"""A fast decoder for the few members of a TH1 that a template needs.

uproot builds some twenty objects for each histogram, which takes minutes for the shapes of a large
analysis. In ROOT's binary format each class starts with its length in bytes, so most members can be
skipped without decoding them. A histogram whose layout is not the usual one is left to uproot.

The variations of a template mostly differ in nothing but their names and numbers. Only the first
of them is decoded, and the others are compared with it byte by byte.
"""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from stc_hep.common import Array
from stc_hep.model.templates import root_labels

_TYPES = {"TH1F": ">f4", "TH1D": ">f8", "TH1I": ">i4"}
_HAS_LENGTH = 0x40000000
"""The bit that ROOT sets in a 32-bit word to mark the rest of it as a length in bytes."""

_IS_REFERENCED = 0x10
"""The bit of a TObject which says that two more bytes follow it."""

_IS_ZOOMED = 1 << 11
"""The bit of a TAxis which says that only a range of its bins is shown."""

_NEW_CLASS = 0xFFFFFFFF
"""The tag in a pointer which says that the name of the object's class follows."""


@dataclass(frozen=True, eq=False)
class Th1:
    """The contents, sums of squared weights and x axis of a TH1.

    ``values`` and ``sumw2`` include the underflow and overflow bins, and ``sumw2`` is None if the
    histogram has none. ``zoom`` selects the bins that a zoomed axis shows, with the underflow bin
    as number 0.
    """

    values: Array
    sumw2: Array | None
    edges: Array
    label: str
    bin_labels: tuple[str, ...] | None = None
    zoom: slice | None = None


def zoom_of(bits: int, first: int, last: int) -> slice | None:
    """Return the bins that an axis shows, from its fBits, fFirst and fLast; None if not zoomed."""
    return slice(first, last + 1) if bits & _IS_ZOOMED else None


class _Stream:
    """The bytes of a ROOT object, and the position ``at`` up to which they have been read."""

    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, 0

    def take(self, layout: str) -> tuple[int, ...]:
        """Read the fields that a format string of the `struct` module describes."""
        fields = struct.unpack_from(layout, self.data, self.at)
        self.at += struct.calcsize(layout)
        return fields

    def enter(self, versions: range = range(100)) -> int:
        """Read the header of a class, and return the position at which the class ends."""
        length, version = self.take(">IH")
        if not length & _HAS_LENGTH or version not in versions:
            raise ValueError("unknown layout")
        return self.at - 2 + (length ^ _HAS_LENGTH)

    def skip(self, classes: int) -> None:
        for _ in range(classes):
            self.at = self.enter()

    def identity(self) -> tuple[int, int]:
        """Read a TObject, and return its unique ID and its bits."""
        _, number, bits = self.take(">HII")
        if bits & _IS_REFERENCED:
            self.take(">H")
        return number, bits

    def follow(self) -> bool:
        """Read a pointer up to the start of its object, and return False if it is null."""
        (length,) = self.take(">I")
        if length and not length & _HAS_LENGTH:
            raise ValueError("unknown layout")
        if length and self.take(">I")[0] == _NEW_CLASS:
            self.at = self.data.index(0, self.at) + 1
        return length != 0

    def array(self, dtype: str) -> Array:
        (size,) = self.take(">I")
        array = np.frombuffer(self.data, dtype, size, self.at)
        self.at += array.nbytes
        return array.astype(float)

    def text(self) -> str:
        (size,) = self.take(">B")
        if size == 255:
            (size,) = self.take(">I")
        self.at += size
        return self.data[self.at - size : self.at].decode(errors="replace")


@dataclass
class _Alike:
    """TH1s that differ only in their names, titles, statistics, errors and contents.

    ``marks`` holds the bytes that they share, each with its position from the end of the TNamed.
    """

    first: Th1
    kind: str
    size: int
    marks: list[tuple[int, bytes]]
    names: list[str] = field(default_factory=list)
    contents: list[bytes] = field(default_factory=list)

    def take(self, name: str, kind: str, data: bytes) -> bool:
        """Add a histogram if it is like the others, and return whether it is."""
        start = _end_of_name(data)
        if kind != self.kind or len(data) - start != self.size:
            return False
        for at, mark in self.marks:
            if not data.startswith(mark, start + at):
                return False
        self.names.append(name)
        self.contents.append(data[start + at + len(mark) :])
        return True


def _end_of_name(data: bytes) -> int:
    """Return where a TH1's TNamed ends, which follows the headers of two classes."""
    return 16 + (int.from_bytes(data[12:16]) ^ _HAS_LENGTH)


def decode_th1(kind: str, data: bytes) -> Th1 | None:
    """Decode a TH1 from its uncompressed bytes, or return None if their layout is unusual."""
    group = _group_for(kind, data)
    return None if group is None else group.first


def decode_alike(
    records: Iterable[tuple[str, str, bytes]],
) -> Iterator[tuple[list[str], Array, Th1]]:
    """Decode TH1s from their names, classes and bytes, with the result of `RootFile.th1s`."""
    groups: list[_Alike] = []
    for record in records:
        for group in groups[-4:]:
            if group.take(*record):
                break
        else:
            if (new := _group_for(*record[1:])) and new.take(*record):
                groups.append(new)
    for group in groups:
        rows = np.frombuffer(b"".join(group.contents), _TYPES[group.kind])
        yield group.names, rows.astype(float).reshape(len(group.names), -1), group.first


def _group_for(kind: str, data: bytes) -> _Alike | None:
    try:
        return _decode(_Stream(data), kind)
    except (KeyError, ValueError, struct.error):
        return None


def _decode(stream: _Stream, kind: str) -> _Alike | None:
    data, dtype = stream.data, _TYPES[kind]
    end = stream.enter(range(1, 4))
    end_of_base = stream.enter(range(5, 9))
    stream.skip(4)  # TNamed and the line, fill and marker attributes.
    (cells,) = stream.take(">i")
    axis = _axis(stream, cells - 2)
    stream.skip(2)  # The y and z axes.
    start = _end_of_name(data)
    shared = [(start, stream.at)]
    stream.take(">2h8d")  # Bar geometry and statistics.
    contours = stream.at
    stream.array(">f8")  # Contours.
    sumw2 = stream.array(">f8")
    option = stream.at
    stream.text()  # The drawing option.
    stream.skip(1)  # The functions.
    if stream.take(">i")[0]:  # A buffer of entries is rare, and left to uproot.
        return None
    stream.at = end_of_base
    values = stream.array(dtype)
    if stream.at != end or len(values) != cells or len(sumw2) not in (0, cells):
        return None
    shared += [(contours, option - 8 * len(sumw2)), (option, end_of_base + 4)]
    marks = [(low - start, data[low:high]) for low, high in shared]
    return _Alike(Th1(values, sumw2 if len(sumw2) else None, *axis), kind, end - start, marks)


def _axis(stream: _Stream, bins: int) -> tuple[Array, str, tuple[str, ...] | None, slice | None]:
    """Read a TAxis, and return its edges, title, bin labels and zoom."""
    end = stream.enter(range(9, 11))
    end_of_name = stream.enter()
    _, bits = stream.identity()
    _, label = stream.text(), stream.text()
    stream.at = end_of_name
    stream.skip(1)  # The attributes.
    size, low, high = stream.take(">idd")
    edges = stream.array(">f8")
    if size != bins or not 0 < size < len(stream.data) or len(edges) not in (0, size + 1):
        raise ValueError("unknown layout")
    first, last, _, _ = stream.take(">iiH?")
    stream.text()  # The format of times.
    labels = root_labels(_numbered_labels(stream), size) if stream.follow() else None
    stream.at = end
    edges = edges if len(edges) else np.linspace(low, high, size + 1)
    return edges, label, labels, zoom_of(bits, first, last)


def _numbered_labels(stream: _Stream) -> Iterator[tuple[int, str]]:
    """Read the list of an axis's bin labels, and yield each label with its bin number."""
    stream.enter(range(5, 6))
    stream.identity()
    stream.text()  # The name of the list.
    for _ in range(stream.take(">I")[0]):
        if not stream.follow():
            raise ValueError("unknown layout")
        end = stream.enter()
        yield stream.identity()[0], stream.text()
        stream.at = end
        stream.text()  # The option of the entry.
