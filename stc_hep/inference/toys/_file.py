"""The file that keeps toys: it only ever grows, so a kill costs at most the chunk being written.

The first line is a JSON header. Each chunk follows as one line of JSON and its statistics, then
any weights, as little-endian doubles. ``crc`` is the CRC-32 of the line's other fields and of
those bytes.
"""

import json
import math
import os
import sys
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from stc_hep._version import __version__
from stc_hep.common import (
    Array,
    InputError,
    PathType,
    atomic_path,
    check_name,
    checked,
    is_read_only,
    note_input,
    warn,
    write_text,
)

_FORMAT, _VERSION = "stc-hep toys", 1
_LONGEST_LINE = 2**16
_LARGEST_CHUNK = 2**24


@dataclass(frozen=True)
class Header:
    """What toys must have in common to be pooled, and the size of a full chunk."""

    model: str
    data: str
    statistic: str
    kind: str
    importance: bool
    chunk_size: int

    def check(self, other: "Header", path: PathType) -> None:
        """Refuse the toys in ``path``, whose header is ``other``, if they are not like these."""
        for name in ("model", "data", "statistic", "kind", "importance"):
            mine, theirs = getattr(self, name), getattr(other, name)
            if mine != theirs:
                what = "another model" if name == "model" else f"another setting of {name}"
                raise InputError(
                    f"{path} holds toys of {what} ({theirs}, not {mine}). Use the same model and "
                    "options as that run, or another file."
                )

    def line(self) -> str:
        """The header as it is written."""
        about = {"format": _FORMAT, "version": _VERSION, "stc_hep": __version__}
        return json.dumps(about | asdict(self)) + "\n"


class Place(NamedTuple):
    """Which toys a chunk holds: those that test ``mu``, drawn at the strength ``truth``."""

    seed: int
    mu: float
    truth: float
    number: int


@dataclass(frozen=True)
class Chunk:
    """Finished toys. ``observed`` is the data's statistic, which guards against changed code."""

    place: Place
    observed: float
    values: Array
    weights: Array | None
    fallbacks: int

    def encode(self) -> bytes:
        """The chunk as it is written."""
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
    """Whether a value from JSON has a field's type. Flags may be stored as 0 and 1, or as null."""
    if kind is bool:
        return value in (0, 1, None)
    if kind is float:
        return isinstance(value, float) or (type(value) is int and abs(value) < 2**53)
    return type(value) is kind and (kind is not int or value >= 0)


def _header(file: BinaryIO, path: PathType) -> Header:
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
    """A file's header."""
    with _open(path) as file:
        return _header(file, path)


def _chunks(file: BinaryIO, path: PathType) -> Iterator[tuple[int, Chunk]]:
    """Each whole chunk with its position. The file is left at the end of the last one."""
    while True:
        position = file.tell()
        chunk = _next_chunk(file, path)
        if chunk is None:
            file.seek(position)
            return
        yield position, chunk


def _is_sound(about: dict[str, Any]) -> bool:
    return (
        all(_is_a(about[name], int) for name in ("seed", "number", "count", "fallbacks"))
        and all(_is_a(about[name], float) for name in ("mu", "truth", "observed"))
        and math.isfinite(about["mu"] + about["truth"])
    )


def _next_chunk(file: BinaryIO, path: PathType) -> Chunk | None:
    """None at the end of the file, also where it cuts a chunk short."""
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
    """An open file of toys, read on demand. With ``create`` it takes new chunks too."""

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
        self.header = _header(self._file, self.path)
        if create is not None:
            create.check(self.header, self.path)
            self._lock()
        # A chunk that an extended run completed replaces its earlier, shorter self.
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
        """The seeds of the runs that the file holds."""
        return {place.seed for place in self.places}

    def read(self, place: Place) -> Chunk:
        """One chunk."""
        self._file.seek(self.places[place])
        chunk = _next_chunk(self._file, self.path)
        if chunk is None:
            raise InputError(f"{self.path} was shortened while it was being read.")
        return chunk

    def append(self, chunk: Chunk) -> None:
        """Add a chunk, and hand it to the operating system at once."""
        try:
            position = self._file.seek(0, os.SEEK_END)
            self._file.write(chunk.encode())
            self._file.flush()
        except OSError as error:
            raise InputError(f"Cannot write {self.path}: {error.strerror}.") from error
        self.places[chunk.place] = position

    def close(self) -> None:
        """Release the file."""
        self._file.close()


def check_poolable(files: Sequence[ToyFile]) -> None:
    """Refuse files of different models or settings, and the same seed twice."""
    owner: dict[int, PathType] = {}
    for file in files:
        files[0].header.check(file.header, file.path)
        for seed in file.seeds:
            if seed in owner:
                raise InputError(
                    f"{owner[seed]} and {file.path} both hold the toys of seed {seed}, which would "
                    "count twice. Leave one out, and give each job its own seed."
                )
            owner[seed] = file.path


@checked
def merge_toys(paths: Sequence[PathType], output: PathType) -> int:
    """Pool the toys of separate runs in one file, and return how many there are.

    The runs must have the same model and options, and different seeds.
    """
    if not len(paths):
        raise InputError("Give at least one file of toys to merge.")
    merged_files = {check_name(path).resolve() for path in paths}
    if check_name(output).exists() and Path(output).resolve() not in merged_files:
        raise InputError(f"{output} exists. Name a new file, or list it among those to merge.")
    with ExitStack() as stack:
        files = [stack.enter_context(closing(ToyFile(path))) for path in paths]
        check_poolable(files)
        total = 0
        with atomic_path(output, may_be_input=True) as scratch, scratch.open("wb") as merged:
            merged.write(files[0].header.line().encode())
            for chunk in (file.read(place) for file in files for place in file.places):
                merged.write(chunk.encode())
                total += len(chunk.values)
    return total
