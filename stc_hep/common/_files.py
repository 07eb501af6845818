"""Output files: written whole or not at all, and never over an input or a read-only file.

Readers call `note_input`, and writers go through `atomic_path`. Inside `protected_files`, where
every command runs, that is enough to keep the inputs safe. A command also calls `reserve_output`
for each output at its start, so that a clash is found before any time is spent.
"""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

from ._errors import InputError
from ._types import PathType

_Identity: TypeAlias = tuple[int, int] | str


@dataclass
class _Uses:
    """The files of one command, each with the name that it was given by."""

    read: dict[_Identity, PathType] = field(default_factory=dict)
    reserved: dict[_Identity, PathType] = field(default_factory=dict)
    written: dict[_Identity, PathType] = field(default_factory=dict)


_uses: ContextVar[_Uses | None] = ContextVar("uses", default=None)


@contextmanager
def protected_files() -> Iterator[None]:
    """Within this block, refuse to write over a file that the block has read or written.

    Nothing is remembered outside it, so a Python session may read a file and replace it later.
    A block inside another belongs to the outer one.
    """
    token = _uses.set(_uses.get() or _Uses())
    try:
        yield
    finally:
        _uses.reset(token)


def check_name(path: PathType) -> Path:
    """Refuse what cannot be the name of a file, on which even ``Path.exists`` may fail."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, got {path!r:.60}.")
    try:
        os.stat(path)
    except ValueError:
        raise InputError(f"{str(path)!r} cannot be the name of a file.") from None
    except OSError as error:
        if error.errno == errno.ENAMETOOLONG:
            raise InputError(f"The file name {path!s:.60}... is too long.") from None
        if error.errno not in (errno.ENOENT, errno.ENOTDIR):
            raise InputError(f"Cannot reach {path}: {error.strerror}.") from None
    return Path(path)


def _identity(path: PathType) -> _Identity | None:
    """What all names of one file share, links included. None for a device or a pipe."""
    try:
        status = os.stat(path)
    except OSError:
        return os.path.realpath(path)
    if not stat.S_ISREG(status.st_mode):
        return None
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


def _clash(output: PathType, other: PathType, role: str) -> InputError:
    alias = "" if Path(output) == Path(other) else f" (as {other})"
    return InputError(
        f"{output} is also {role}{alias}, and would be overwritten. Write to another file."
    )


def note_input(path: PathType) -> None:
    """Say that a file is being read. It is an error if the running command means to write it."""
    check_name(path)
    uses = _uses.get()
    if uses is None or not os.path.exists(path) or (key := _identity(path)) is None:
        return
    if key in uses.reserved and key not in uses.written:
        raise _clash(uses.reserved[key], path, "an input")
    uses.read[key] = path


def check_writable(path: PathType, *, may_be_input: bool = False) -> Path:
    """Refuse a path that cannot or must not be written. It may be asked any number of times."""
    target = check_name(path)
    if target.is_dir():
        raise InputError(f"Cannot write {target}: it is a folder. Give a file name.")
    if (key := _identity(target)) is None:
        return target
    folder = (target.resolve() if target.is_symlink() else target).parent
    if not folder.is_dir():
        raise InputError(f"Cannot write {target}: create the folder {folder} first.")
    if not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {target}: the folder {folder} is read-only.")
    uses = _uses.get() or _Uses()
    if key in uses.read and not may_be_input:
        raise _clash(target, uses.read[key], "an input")
    if key in uses.written:
        raise _clash(target, uses.written[key], "another output")
    if is_read_only(target):
        raise InputError(f"{target} is read-only. Write to another file, or make it writable.")
    return target


def is_read_only(path: PathType) -> bool:
    """Whether a file exists and is protected. Its mode counts, since root may write anything."""
    if not os.path.exists(path):
        return False
    return not (os.stat(path).st_mode & stat.S_IWUSR and os.access(path, os.W_OK))


def reserve_output(path: PathType) -> Path:
    """Check an output at the start of a command, once, and keep its name for that output.

    From then on it is an error to reserve the same file again, or to read it before it is written.
    """
    target, uses = check_writable(path), _uses.get()
    if uses is not None and (key := _identity(target)) is not None:
        if key in uses.reserved:
            raise _clash(target, uses.reserved[key], "another output")
        uses.reserved[key] = target
    return target


@contextmanager
def atomic_path(path: PathType, *, may_be_input: bool = False) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces ``path`` if the block succeeds.

    A replaced file keeps its permissions. ``may_be_input`` is for an output that holds all that
    the input held, such as merged toys.
    """
    target = check_writable(path, may_be_input=may_be_input)
    try:
        if _identity(target) is None:
            yield target  # A device or pipe must be written to, not replaced.
            return
        real = target.resolve()
        scratch = real.with_name(f".stc-{secrets.token_hex(6)}{target.suffix[:16]}")
        try:
            if real.exists():
                _create_like(scratch, real.stat())
            yield scratch
            scratch.replace(real)
        finally:
            scratch.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror or error}.") from error
    if (uses := _uses.get()) is not None and (key := _identity(target)) is not None:
        uses.written[key] = target


def _create_like(path: Path, old: os.stat_result) -> None:
    """An empty file with another's permissions and, as far as we may, its group and owner."""
    path.touch(mode=0o600, exist_ok=False)
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(path, -1, old.st_gid)
            os.chown(path, old.st_uid, -1)
    with suppress(OSError):  # Some file systems have no permissions.
        path.chmod(stat.S_IMODE(old.st_mode))


def write_text(path: PathType, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
