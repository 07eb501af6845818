"""The records of a ROOT file: its header, the lists of its folders, and the bytes of its objects.

Each object is a record that starts with a *key*, and each folder ends with a copy of all its keys.
uproot reads these too, but its import takes longer than most fits, and it is slow on the 100,000
keys of a large analysis. The format is described in ROOT's manual, under "ROOT files". Damage
raises an ordinary exception here, which `RootFile` explains.
"""

import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from stc_hep.common import InputError, PathType, nearest, note_input

_MAGIC = b"root\0"
_SMALL_KEY, _LARGE_KEY = struct.Struct(">ihi4xhhi4x"), struct.Struct(">ihi4xhhq8x")
"""The numbers of a key, whose positions take eight bytes if its version is above 1000."""


class Key(NamedTuple):
    """Where an object is, and what it is.

    Attributes:
        kind: Its ROOT class.
        place: The position of its record in the file.
        stored: The bytes of the record, with the key.
        size: The bytes of the object once it is decompressed.
        length: The bytes of the key.
    """

    kind: str
    cycle: int
    place: int
    stored: int
    size: int
    length: int


class Records:
    """Reads the records of an open file.

    Attributes:
        size: The bytes that the file has.
        end: The bytes that it should have.
        top: The position of the top folder.
        streamers: The position of the record in which the file describes its classes.
    """

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self.size = stream, stream.seek(0, 2)
        head = self._read(0, 64)
        is_large = int.from_bytes(head[4:8]) >= 1_000_000
        layout = ">iq16xi5xq" if is_large else ">ii12xi5xi"
        begin, self.end, name, self.streamers = struct.unpack_from(layout, head, 8)
        self.top: int = begin + name

    def _read(self, place: int, count: int) -> bytes:
        if place < 0 or not 0 <= count <= self.size - place:
            raise ValueError(f"it would have {count} bytes at position {place}")
        self._stream.seek(place)
        return self._stream.read(count)

    def list_of(self, folder: int) -> tuple[int, int]:
        """Return the position and size of a folder's list of keys. Both are 0 if it has none."""
        layout = ">10xi20xq" if int.from_bytes(self._read(folder, 2)) > 1000 else ">10xi12xi"
        size, place = struct.unpack(layout, self._read(folder, struct.calcsize(layout)))
        return (place, size) if place else (0, 0)

    def keys(self, folder: int) -> dict[str, list[Key]]:
        """Return the keys of the folder at a position, by name and in the order of the file."""
        listing: dict[str, list[Key]] = {}
        if not (data := self._read(*self.list_of(folder))):
            return listing
        at = _key_at(data, 0)[2] + 4
        for _ in range(int.from_bytes(data[at - 4 : at])):
            name, key, at = _key_at(data, at)
            listing.setdefault(name, []).append(key)
        return listing

    def key_at(self, place: int) -> Key:
        """Return the key of the record at a position."""
        length = int.from_bytes(self._read(place + 14, 2))
        return _key_at(self._read(place, length), 0)[1]

    def baskets(self, branch: str) -> Iterator[Key]:
        """Yield the keys of the baskets of all branches of this name, in the order of the file."""
        place = int.from_bytes(self._read(8, 4))
        while place < self.end:
            size = int.from_bytes(self._read(place, 4), signed=True)
            if size > 0:  # A negative size marks a gap.
                name, key, _ = _key_at(self._read(place, min(size, 600)), 0)
                yield from [key] * (key.kind == "TBasket" and name == branch)
            place += abs(size) or self.end

    def unpacked(self, key: Key) -> bytes | None:
        """Return the bytes of an object, or None if they are compressed, but not with zlib."""
        data = self._read(key.place + key.length, key.stored - key.length)
        if len(data) == key.size:
            return data
        blocks, at, missing = [], 0, key.size
        while missing > 0:
            if data[at : at + 2] != b"ZL":
                return None
            end = at + 9 + int.from_bytes(data[at + 3 : at + 6], "little")
            inflater = zlib.decompressobj()
            blocks.append(inflater.decompress(data[at + 9 : end], missing + 1))
            at, missing = end, missing - len(blocks[-1])
            if missing < 0 or not inflater.eof:
                raise ValueError("its compressed bytes do not have the size that it claims")
        return b"".join(blocks)


def _key_at(data: bytes, at: int) -> tuple[str, Key, int]:
    """Return the name in a key, the key, and the position at which it ends."""
    layout = _SMALL_KEY
    stored, version, size, length, cycle, place = layout.unpack_from(data, at)
    if version > 1000:
        layout = _LARGE_KEY
        place = layout.unpack_from(data, at)[-1]
    at += layout.size
    texts = []
    for _ in range(3):  # The class, the name and the title.
        start, count = at + 1, data[at]
        if count == 255:
            start, count = at + 5, int.from_bytes(data[start : at + 5])
        at = start + count
        texts.append(data[start:at])
    kind, name = texts[0].decode("latin-1"), texts[1].decode("utf-8", "surrogateescape")
    return name, Key(kind, cycle, place, stored, size, length), at


def is_root_file(path: PathType) -> bool:
    """Return whether a file starts with the bytes that mark a ROOT file.

    The answer is False for a file that cannot be read, or that cannot be rewound, such as a pipe.
    """
    try:
        if not Path(path).is_file():
            return False
        with open(path, "rb") as stream:
            return stream.read(len(_MAGIC)) == _MAGIC
    except (OSError, ValueError):
        return False


def open_stream(path: Path) -> BinaryIO:
    """Open a ROOT file as a stream, or raise an error that says why it cannot be read."""
    if path.is_file() and not is_root_file(path):
        try:
            with open(path, "rb") as stream:
                start = stream.read(40)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        if not start:
            raise InputError(f"{path} is empty. Write or copy it again.")
        if start.startswith(b"version https://git-lfs"):
            raise InputError(f"{path} is a Git LFS pointer. Fetch the file with 'git lfs pull'.")
        raise InputError(f"{path} is not a ROOT file: it starts with {start[:12]!r}.")
    if path.is_file():
        note_input(path)
        return open(path, "rb")
    if path.exists():
        raise InputError(f"{path} is a folder or a device. Give a ROOT file.")
    if re.match(r"\w{2,}:/", str(path)):
        raise InputError(f"{path} is not a local file. Copy it here first, with xrdcp or curl.")
    siblings = [other.name for other in path.parent.glob("*.root")]
    hint = nearest(path.name, siblings, 3) if siblings else "Check the path."
    raise InputError(f"The ROOT file {path} does not exist. {hint}")
