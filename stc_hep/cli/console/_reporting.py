"""The reporting of errors and warnings as plain messages, and the exit code of a command."""

import io
import os
import sys
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import Any, TextIO

from stc_hep.common import (
    InputError,
    StcError,
    StcWarning,
    protected_files,
    readable,
    speaking_as,
    visible,
)

_MOST_WARNINGS = 20

seen: set[str] = set()
"""The warnings that the running command has issued so far."""


class VisibleOutput:
    """A wrapper of standard output that spells out control characters.

    This keeps a name from an input file from sending commands to the terminal. ``unfiltered`` is
    the stream that is wrapped.
    """

    def __init__(self, stream: TextIO) -> None:
        self.unfiltered = stream

    def write(self, text: str) -> int:
        """Write text, and return its length."""
        self.unfiltered.write(visible(text, keep="\n\t"))
        return len(text)

    def flush(self) -> None:
        """Flush the wrapped stream."""
        self.unfiltered.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.unfiltered, name)


def run_reporting(program: str, function: Callable[[], object], name: str = "") -> int:
    """Run a command, print its warnings and errors as plain messages, and return its exit code.

    The code is 0 for success, 1 for a failed calculation and 2 for bad input. As is usual in a
    shell, it is 130 after Ctrl-C and 141 after a broken pipe. Messages start with ``name``, if it
    is given, in place of the program's.
    """
    seen.clear()
    sys.stdout = sys.stdout or io.StringIO()  # It is None if the shell has closed it.

    def say(kind: str, message: object) -> None:
        print(f"{name or program}: {kind}: {readable(str(message))}", file=sys.stderr)

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen and len(seen) < _MOST_WARNINGS:
            say("warning", message)
        seen.add(str(message))

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with (
            warnings.catch_warnings(action="always", category=StcWarning),
            speaking_as(program),
            protected_files(),
            redirect_stdout(VisibleOutput(sys.stdout)),
        ):
            warnings.showwarning = show
            function()
        sys.stdout.flush()
    except StcError as error:
        say("error", error)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as error:
        say("error", " ".join(["Interrupted.", *getattr(error, "__notes__", ())]))
        return 130
    except MemoryError:
        say("error", "Out of memory. Use fewer toys or workers, or a smaller model.")
        return 1
    except BrokenPipeError:
        _drop_output()
        return 141
    except OSError as error:
        say("error", f"{error.filename or 'Input or output failed'}: {error.strerror or error}.")
        try:
            sys.stdout.flush()
        except OSError:
            _drop_output()
        return 2
    finally:
        if len(seen) > _MOST_WARNINGS:
            say("warning", f"{len(seen) - _MOST_WARNINGS} more warnings are not shown.")
    return 0


def _drop_output() -> None:
    """Discard standard output, so that Python does not fail again when it flushes it at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
