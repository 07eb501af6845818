"""Reading numbers and strings from the bytes of a ROOT record, in which they are big-endian."""

import struct
from typing import Any

import numpy as np

HAS_COUNT = 0x40000000
"""The bit which marks four bytes as the length of what follows them."""

_INT, _UINT, _SHORT = struct.Struct(">i"), struct.Struct(">I"), struct.Struct(">H")
_IS_REFERENCED = 1 << 4
_BEYOND = "it reaches beyond the end of its record"


class UnreadableError(Exception):
    """The bytes do not hold what they should. Callers turn this into an `InputError`."""


class Cursor:
    """A position in a record, which moves on as values are read."""

    __slots__ = ("at", "data")

    def __init__(self, data: bytes, at: int = 0) -> None:
        if at < 0:
            raise UnreadableError(_BEYOND)
        self.data, self.at = data, at

    def skip(self, size: int) -> int:
        """Move on by some bytes, and return the position before."""
        start = self.at
        if size < 0 or start + size > len(self.data):
            raise UnreadableError(_BEYOND)
        self.at += size
        return start

    def number(self, form: struct.Struct) -> Any:
        """Read one number of the given binary form."""
        try:
            (value,) = form.unpack_from(self.data, self.at)
        except struct.error:
            raise UnreadableError(_BEYOND) from None
        self.at += form.size
        return value

    def integer(self) -> int:
        """Read a signed integer of four bytes."""
        return int(self.number(_INT))

    def unsigned(self) -> int:
        """Read an unsigned integer of four bytes."""
        return int(self.number(_UINT))

    def short(self) -> int:
        """Read an unsigned integer of two bytes."""
        return int(self.number(_SHORT))

    def length(self) -> int:
        """Read the number of items in a list, which cannot exceed the number of bytes left."""
        count = self.unsigned()
        if count > len(self.data) - self.at:
            raise UnreadableError(f"a list claims {count} items")
        return count

    def array(self, code: str, count: int) -> Any:
        """Read numbers as a NumPy array that shares the record's memory."""
        kind = np.dtype(f">{code}")
        return np.frombuffer(self.data, kind, count, self.skip(count * kind.itemsize))

    def string(self) -> str:
        """Read a string, whose length is one byte, or 255 and four more."""
        size = self.data[self.skip(1)]
        start = self.skip(self.integer() if size == 255 else size)
        return self.data[start : self.at].decode(errors="replace")

    def end(self) -> int | None:
        """Read a byte count if one comes next, and return the position at which it ends."""
        first: int = self.number(_UINT)
        if first >> 30 != 1:
            self.at -= 4
            return None
        end = self.at + first - HAS_COUNT
        if end > len(self.data):
            raise UnreadableError(_BEYOND)
        return end

    def skip_tobject(self) -> None:
        """Move past the members of TObject, the base of most of ROOT's classes."""
        self.end()
        self.skip(6)
        if self.unsigned() & _IS_REFERENCED:
            self.skip(2)
