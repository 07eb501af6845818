"""The package's errors and its warning."""

import difflib
import inspect
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from ._visible import visible


class StcError(Exception):
    """Base of every error that stc-hep raises on purpose."""

    def __str__(self) -> str:
        return readable(super().__str__())


class InputError(StcError, ValueError):
    """A file, histogram or argument cannot be used. The command line exits with 2."""


class ArgumentError(InputError, TypeError):
    """An argument is of the wrong type, unknown or missing."""


class CalculationError(StcError, RuntimeError):
    """A fit or search gave no trustworthy number. The command line exits with 1."""


class StcWarning(UserWarning):
    """A value was changed, or a result needs care."""


def readable(message: str) -> str:
    """A message as it is shown: without control characters, or the space before empty advice."""
    return visible(message.rstrip())


def warn(message: str) -> None:
    """Issue an `StcWarning` that points at the first caller outside the package."""
    package = str(Path(__file__).parents[1])
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(readable(message), StcWarning, stacklevel=level)


def nearest(name: str, known: Iterable[str], count: int = 5) -> str:
    """A sentence that lists the known names closest to a wrong one."""
    by_case = {candidate.lower(): candidate for candidate in known}
    if not by_case:
        return "There are none."
    close = difflib.get_close_matches(name.lower(), by_case, n=count, cutoff=0.0)
    return "Nearest: " + ", ".join(repr(by_case[key]) for key in close) + "."


def suggestion(word: str, known: Iterable[str], spell: Callable[[str], str] = repr) -> str:
    """``Did you mean ...?`` if a known word is close to a mistyped one, or else an empty string."""

    def plain(text: str) -> str:
        return text.lower().replace("_", "-")

    by_form = {plain(candidate): candidate for candidate in known}
    typed = plain(word)
    close = difflib.get_close_matches(typed, by_form, n=1, cutoff=0.8)
    close = close or [form for form in by_form if len(typed) > 1 and form.startswith(typed)][:3]
    close = close or [form for form in by_form if sorted(form) == sorted(typed)][:1]
    close = close or difflib.get_close_matches(typed, by_form, n=1, cutoff=0.65)
    return f"Did you mean {' or '.join(spell(by_form[form]) for form in close)}?" if close else ""


def listed(items: Sequence[str], count: int = 5) -> str:
    """The first few of a list, for a message."""
    rest = f" and {len(items) - count} more" if len(items) > count else ""
    return ", ".join(items[:count]) + rest
