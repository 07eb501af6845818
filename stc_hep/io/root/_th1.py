"""The few members of a streamed TH1 that a template needs.

uproot builds some twenty objects for each histogram, which takes minutes for the shapes of a
large analysis. Every streamed class starts with its length, so most can simply be stepped over.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array
from stc_hep.model.templates import root_labels

_TYPES = {"TH1F": ">f4", "TH1D": ">f8", "TH1I": ">i4"}
_HAS_LENGTH = 0x40000000
_IS_REFERENCED = 0x10
_IS_ZOOMED = 1 << 11
_NEW_CLASS = 0xFFFFFFFF


@dataclass(frozen=True, eq=False)
class Th1:
    """Contents and Sumw2, if there is one, with the flow bins; and the x axis.

    ``zoom`` holds the bins that a zoomed axis shows, counted from the underflow bin.
    """

    values: Array
    sumw2: Array | None
    edges: Array
    label: str
    bin_labels: tuple[str, ...] | None = None
    zoom: slice | None = None


def zoom_of(bits: int, first: int, last: int) -> slice | None:
    """The bins that an axis with these members shows, if it is zoomed."""
    return slice(first, last + 1) if bits & _IS_ZOOMED else None


class _Stream:
    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, 0

    def take(self, layout: str) -> tuple[int, ...]:
        fields = struct.unpack_from(layout, self.data, self.at)
        self.at += struct.calcsize(layout)
        return fields

    def enter(self, versions: range = range(100)) -> int:
        """Read the header of a class, and return where the class ends."""
        length, version = self.take(">IH")
        if not length & _HAS_LENGTH or version not in versions:
            raise ValueError("unknown layout")
        return self.at - 2 + (length ^ _HAS_LENGTH)

    def skip(self, classes: int) -> None:
        for _ in range(classes):
            self.at = self.enter()

    def identity(self) -> tuple[int, int]:
        """Read a TObject, and return its number and its bits."""
        _, number, bits = self.take(">HII")
        if bits & _IS_REFERENCED:
            self.take(">H")
        return number, bits

    def follow(self) -> bool:
        """Read a pointer up to the start of its object, and return whether there is one."""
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


def decode_th1(kind: str, data: bytes) -> Th1 | None:
    """A histogram from its uncompressed bytes, or None if their layout is not the usual one."""
    try:
        return _decode(_Stream(data), _TYPES[kind])
    except (KeyError, ValueError, struct.error):
        return None


def _decode(stream: _Stream, dtype: str) -> Th1 | None:
    end = stream.enter(range(1, 4))
    end_of_base = stream.enter(range(5, 9))
    stream.skip(4)  # TNamed and the line, fill and marker attributes.
    (cells,) = stream.take(">i")
    axis = _axis(stream, cells - 2)
    stream.skip(2)  # The y and z axes.
    stream.take(">2h8d")  # Bar geometry and statistics.
    stream.array(">f8")  # Contours.
    sumw2 = stream.array(">f8")
    stream.text()  # The drawing option.
    stream.skip(1)  # The functions.
    if stream.take(">i")[0]:  # A buffer of entries is rare, and left to uproot.
        return None
    stream.at = end_of_base
    values = stream.array(dtype)
    if stream.at != end or len(values) != cells or len(sumw2) not in (0, cells):
        return None
    return Th1(values, sumw2 if len(sumw2) else None, *axis)


def _axis(stream: _Stream, bins: int) -> tuple[Array, str, tuple[str, ...] | None, slice | None]:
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
