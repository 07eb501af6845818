"""Errors and warnings as plain messages, and the exit code."""

import os
import sys
import warnings
from collections.abc import Callable

from stc_hep._advice import speaking_as
from stc_hep._errors import InputError, StcError, StcWarning
from stc_hep._files import protected_files

_MOST_WARNINGS = 20

seen: set[str] = set()
"""The warnings of the running command."""


def run_reporting(program: str, function: Callable[[], object]) -> int:
    """Run a command: 0 if it succeeds, 2 for bad input, 1 for a failed calculation."""
    seen.clear()

    def say(kind: str, message: object) -> None:
        print(f"{program}: {kind}: {message}", file=sys.stderr)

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
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    finally:
        if len(seen) > _MOST_WARNINGS:
            say("warning", f"{len(seen) - _MOST_WARNINGS} more warnings are not shown.")
    return 0
