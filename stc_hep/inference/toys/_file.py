"""The file in which toys are saved.

The file is only ever appended to, so killing a run loses at most the chunk that is being written.

The first line is a JSON header. Each chunk follows as one line of JSON, and then as little-endian
doubles: the test statistic of each toy and, under importance sampling, the weight of each. The
field ``crc`` of a chunk's line is the CRC-32 checksum of the line's other fields and of those
bytes. ``docs/formats.md`` lists all the fields.
"""

import io
import json
import math
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from stc_hep._version import __version__
from stc_hep.common import (
    Array,
    InputError,
    PathType,
    check_name,
    is_read_only,
    note_input,
    warn,
    write_text,
)

_FORMAT, _VERSION = "stc-hep toys", 1
_LONGEST_LINE = 2**16
"""The most bytes that are read for one line of JSON. A longer line counts as damage."""

_LARGEST_CHUNK = 2**24
"""The most toys that a chunk may claim to hold. A larger number counts as damage."""


@dataclass(frozen=True)
class Header:
    """The first line of a file: the settings that pooled toys must share, and the chunk size."""

    model: str
    data: str
    statistic: str
    kind: str
    importance: bool
    chunk_size: int

    def check(self, other: "Header", path: PathType) -> None:
        """Raise an error if the header ``other``, read from ``path``, is of incompatible toys."""
        for name in ("model", "data", "statistic", "kind", "importance"):
            mine, theirs = getattr(self, name), getattr(other, name)
            if mine != theirs:
                what = "another model" if name == "model" else f"another setting of {name}"
                raise InputError(
                    f"{path} holds toys of {what} ({theirs}, not {mine}). Use the same model and "
                    "options as that run, or another file."
                )

    def line(self) -> str:
        """Return the header as the line of JSON that starts the file."""
        about = {"format": _FORMAT, "version": _VERSION, "stc_hep": __version__}
        return json.dumps(about | asdict(self)) + "\n"


class Place(NamedTuple):
    """The identity of a chunk of toys.

    Attributes:
        seed: The seed of the run.
        mu: The signal strength that the statistic tests.
        truth: The signal strength at which the toys were drawn.
        number: The position of the chunk among those of this hypothesis, counted from 0.
    """

    seed: int
    mu: float
    truth: float
    number: int


@dataclass(frozen=True)
class Chunk:
    """The test statistics of one batch of fitted toys.

    Attributes:
        place: Which toys these are.
        observed: The statistic of the observed data. If a later run finds another value, the code
            of the statistic or the likelihood has changed, and the toys are refused.
        values: The statistic of each toy, or NaN if its fit failed.
        weights: The weight of each toy under importance sampling, and otherwise None.
        fallbacks: The number of toys that were passed on to iminuit.
    """

    place: Place
    observed: float
    values: Array
    weights: Array | None
    fallbacks: int

    def encode(self) -> bytes:
        """Return the bytes that stand for the chunk in a file."""
        arrays = [self.values] if self.weights is None else [self.values, self.weights]
        body = np.concatenate(arrays).astype("<f8").tobytes()
        about = self.place._asdict() | {
            "observed": self.observed,
            "count": len(self.values),
            "weighted": self.weights is not None,
            "fallbacks": self.fallbacks,
        }
        return json.dumps(about | {"crc": _checksum(about, body)}).encode() + b"\n" + body


def _checksum(about: dict[str, Any], body: bytes) -> int:
    return zlib.crc32(body, zlib.crc32(json.dumps(about, sort_keys=True).encode()))


def _open(path: PathType, *, writable: bool = False) -> BinaryIO:
    if not writable:
        note_input(path)
    elif is_read_only(path):
        raise InputError(
            f"{path} is read-only. Save the toys in another file, or make it writable."
        )
    try:
        return Path(path).open("r+b") if writable else Path(path).open("rb")
    except OSError as error:
        raise InputError(f"Cannot open the toys in {path}: {error.strerror}.") from None


def _is_a(value: Any, kind: Any) -> bool:
    """Return whether a JSON value has the type ``kind``. A flag may also be 0, 1 or null."""
    if kind is bool:
        return value in (0, 1, None)
    if kind is float:
        return isinstance(value, float) or (type(value) is int and abs(value) < 2**53)
    return type(value) is kind and (kind is not int or value >= 0)


def _header(file: BinaryIO, path: PathType) -> Header:
    """Read and validate the first line of an open file."""
    problem = "is not a file of stc-hep toys. Name another file."
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        about = json.loads(file.readline(_LONGEST_LINE))
        if about["format"] == _FORMAT:
            problem = "has a damaged first line. Copy it again, or repeat that run."
            if about["version"] > _VERSION:
                problem = (
                    f"is in version {about['version']} of the format for toys. Upgrade stc-hep."
                )
            elif (
                about["version"] == _VERSION
                and all(_is_a(about[field.name], field.type) for field in fields(Header))
                and about["kind"] in ("frequentist", "hybrid")
                and 0 < about["chunk_size"] <= _LARGEST_CHUNK
            ):
                return Header(**{field.name: about[field.name] for field in fields(Header)})
    raise InputError(f"{path} {problem}")


def read_header(path: PathType) -> Header:
    """Return the header of the file of toys at ``path``."""
    with _open(path) as file:
        return _header(file, path)


def _chunks(file: BinaryIO, path: PathType) -> Iterator[tuple[int, Chunk]]:
    """Yield each complete chunk with its byte offset, and leave the file just after the last."""
    while True:
        position = file.tell()
        chunk = _next_chunk(file, path)
        if chunk is None:
            file.seek(position)
            return
        yield position, chunk


def decode_toys(contents: bytes, name: str) -> tuple[Header, list[Chunk]]:
    """Return the header and the chunks in the bytes of a whole file, which ``name`` stands for."""
    stream = io.BytesIO(contents)
    header = _header(stream, name)
    return header, list({chunk.place: chunk for _, chunk in _chunks(stream, name)}.values())


def _is_sound(about: dict[str, Any]) -> bool:
    """Return whether the fields of a chunk's line have valid types and finite signal strengths."""
    return (
        all(_is_a(about[name], int) for name in ("seed", "number", "count", "fallbacks"))
        and all(_is_a(about[name], float) for name in ("mu", "truth", "observed"))
        and math.isfinite(about["mu"] + about["truth"])
    )


def _next_chunk(file: BinaryIO, path: PathType) -> Chunk | None:
    """Read the next chunk, or return None if the file ends before or inside it."""
    position, line = file.tell(), file.readline(_LONGEST_LINE)
    if not line.endswith(b"\n") and len(line) < _LONGEST_LINE:
        return None
    with suppress(ValueError, KeyError, TypeError, AttributeError, RecursionError):
        about = json.loads(line)
        checksum, count = about.pop("crc"), about["count"]
        if 0 < count <= _LARGEST_CHUNK:
            size = 8 * count * (1 + bool(about["weighted"]))
            body = file.read(size)
            if len(body) < size:
                return None
            if checksum == _checksum(about, body) and _is_sound(about):
                numbers = np.frombuffer(body, dtype="<f8")
                place = Place(*(about[name] for name in Place._fields))
                weights = numbers[count:] if about["weighted"] else None
                return Chunk(place, about["observed"], numbers[:count], weights, about["fallbacks"])
    raise InputError(f"{path} is damaged at byte {position}. Copy it again, or repeat that run.")


class ToyFile:
    """An open file of toys, whose chunks are read on demand.

    If a header is given as ``create``, the file is opened for appending too. It is created if
    necessary, must match that header, and is locked against other runs.
    """

    def __init__(self, path: PathType, *, create: Header | None = None) -> None:
        self.path = path
        if check_name(path).exists() and not Path(path).is_file():
            raise InputError(f"{path} is a folder, a pipe or a device. Toys need a plain file.")
        if create is not None and not (Path(path).exists() and Path(path).stat().st_size):
            write_text(path, create.line())
        self._file = _open(path, writable=create is not None)
        try:
            self._scan(create)
        except BaseException:
            self._file.close()
            raise

    def _scan(self, create: Header | None) -> None:
        """Check the whole file, and record the byte offset of each chunk in ``places``."""
        self.header = _header(self._file, self.path)
        if create is not None:
            create.check(self.header, self.path)
            self._lock()
        # Extending a run writes its last chunk again with more toys, and any that are fitted with
        # it. The later copy replaces the earlier one.
        self.places: dict[Place, int] = {}
        for position, chunk in _chunks(self._file, self.path):
            self.places[chunk.place] = position
            weighted = bool(self.header.importance) and chunk.place.mu == chunk.place.truth
            too_long = create is not None and len(chunk.values) > self.header.chunk_size
            if too_long or weighted != (chunk.weights is not None):
                raise InputError(f"{self.path} is damaged: its first line does not fit its toys.")
        if create is not None:
            self._file.truncate()
        elif self._file.read(1):
            warn(f"{self.path} ends inside a chunk, as after a kill. Its whole chunks are used.")

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"Another run is writing {self.path}. Give each its own file."
                ) from None
            except OSError:
                pass  # Some network file systems have no locks.

    @property
    def seeds(self) -> set[int]:
        """The seeds of the runs whose toys are in the file."""
        return {place.seed for place in self.places}

    def read(self, place: Place) -> Chunk:
        """Read the chunk that ``place`` identifies."""
        self._file.seek(self.places[place])
        chunk = _next_chunk(self._file, self.path)
        if chunk is None:
            raise InputError(f"{self.path} was shortened while it was being read.")
        return chunk

    def append(self, chunk: Chunk) -> None:
        """Write a chunk at the end of the file, and flush it to the operating system at once."""
        try:
            position = self._file.seek(0, os.SEEK_END)
            self._file.write(chunk.encode())
            self._file.flush()
        except OSError as error:
            raise InputError(f"Cannot write {self.path}: {error.strerror}.") from error
        self.places[chunk.place] = position

    def close(self) -> None:
        """Close the file, which also releases its lock."""
        self._file.close()
