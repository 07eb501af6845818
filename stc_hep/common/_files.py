"""Safe output files: written completely or not at all, and never over an input or read-only file.

Code that reads a file calls `note_input`, and code that writes one uses `atomic_path`. Every
command runs inside `protected_files`, where these two calls are enough to keep the inputs safe. A
command also calls `reserve_output` for each output when it starts, so that a clash is found before
any time is spent on the calculation.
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
    """The files that one command reads, reserves and writes, with the paths given for them."""

    read: dict[_Identity, PathType] = field(default_factory=dict)
    reserved: dict[_Identity, PathType] = field(default_factory=dict)
    written: dict[_Identity, PathType] = field(default_factory=dict)


_uses: ContextVar[_Uses | None] = ContextVar("uses", default=None)


@contextmanager
def protected_files() -> Iterator[None]:
    """Refuse, inside a ``with`` block, to overwrite a file that the block has read or written.

    Nothing is remembered outside the block, so a Python session may read a file and replace it
    later. A nested block shares the records of the outer one.
    """
    token = _uses.set(_uses.get() or _Uses())
    try:
        yield
    finally:
        _uses.reset(token)


def check_name(path: PathType) -> Path:
    """Return ``path`` as a ``Path``, or raise `InputError` if it cannot name a file.

    Even ``Path.exists`` may fail on such a name.
    """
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
    """Return a key that all names of a file share, links included; None for a device or pipe."""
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
    """Record that a file is read. Raise an error if the running command plans to write it."""
    check_name(path)
    uses = _uses.get()
    if uses is None or not os.path.exists(path) or (key := _identity(path)) is None:
        return
    if key in uses.reserved and key not in uses.written:
        raise _clash(uses.reserved[key], path, "an input")
    uses.read[key] = path


def check_writable(path: PathType, *, may_be_input: bool = False) -> Path:
    """Return ``path`` as a ``Path``, or raise `InputError` if it cannot or must not be written.

    Unlike `reserve_output`, this records nothing, so it may be called any number of times.
    """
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
    """Return whether a file exists and is write-protected.

    The permission bits are checked as well as the access, since the root user may write anything.
    """
    if not os.path.exists(path):
        return False
    return not (os.stat(path).st_mode & stat.S_IWUSR and os.access(path, os.W_OK))


def reserve_output(path: PathType) -> Path:
    """Check an output path at the start of a command, and reserve it for that output.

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

    A replaced file keeps its permissions. ``may_be_input`` allows an input to be replaced. It is
    meant for an output that contains everything that the input did, such as a file of merged toys.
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
    """Create an empty file with the permissions of ``old`` and, if allowed, its group and owner."""
    path.touch(mode=0o600, exist_ok=False)
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(path, -1, old.st_gid)
            os.chown(path, old.st_uid, -1)
    with suppress(OSError):  # Some file systems have no permissions.
        path.chmod(stat.S_IMODE(old.st_mode))


def make_folder(path: PathType) -> Path:
    """Return a folder for output, and make it and those above it if they do not exist."""
    folder = check_name(path)
    if not os.fspath(path):
        raise InputError("The name of the folder is empty. Give '.' for the current one.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        why = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"Cannot make the folder {folder}: {why}.") from None
    return folder


def write_text(path: PathType, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
