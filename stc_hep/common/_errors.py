"""The package's errors and its warning, and helpers that word their messages."""

import difflib
import inspect
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from ._visible import visible


class StcError(Exception):
    """The base class of every error that stc-hep raises on purpose.

    Catch it to handle both bad input (`InputError`) and failed calculations (`CalculationError`).

    Examples:
        >>> import stc_hep as stc
        >>> try:
        ...     stc.read_datacard("missing.txt")
        ... except stc.StcError as error:
        ...     print(error)
        The file missing.txt does not exist. Check the path.
    """

    def __str__(self) -> str:
        return readable(super().__str__())


class InputError(StcError, ValueError):
    """A file, histogram or argument cannot be used.

    The message names the file, line, bin or argument at fault. This error is also a ``ValueError``.
    On the command line it gives the exit code 2.

    Examples:
        >>> import stc_hep as stc
        >>> model = stc.ModelBuilder().add_signal("sig", [30]).add_background("bkg", [100]).build()
        >>> try:
        ...     stc.upper_limit(model, cl=95)
        ... except stc.InputError as error:
        ...     print(error)
        cl must lie between ... and 1, such as 0.95 for 95%, not 95.
    """


class ArgumentError(InputError, TypeError):
    """An argument is of the wrong type, unknown or missing."""


class CalculationError(StcError, RuntimeError):
    """A fit or a search for a limit did not give a number that can be trusted.

    This error is also a ``RuntimeError``. On the command line it gives the exit code 1.

    Examples:
        In a single bin, a background that is free to take any value can absorb any signal.

        >>> import math
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [5]).add_background("bkg", [10])
        >>> builder = builder.add_factor("norm", bounds=(-math.inf, math.inf), processes="bkg")
        >>> try:
        ...     stc.upper_limit(builder.add_data([12]).build())
        ... except stc.CalculationError as error:
        ...     print(error)
        No value of mu is excluded at 95% CL. ...
    """


class StcWarning(UserWarning):
    """An input value was changed, or a result must be interpreted with care.

    Use Python's ``warnings`` module to record these warnings, silence them or make them errors.

    Examples:
        Here 100 toys are far too few for an excess of about 8 sigma.

        >>> import warnings
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [30]).add_background("bkg", [100])
        >>> model = builder.add_data([190]).build()
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     result = stc.significance(model, method=stc.Toys(100, seed=1))
        >>> caught[0].category is stc.StcWarning, result.is_bound
        (True, True)
    """


def readable(message: str) -> str:
    """Return a message ready for display, with its control characters spelt out.

    Trailing space, which is left when `advice` returns an empty string, is removed.
    """
    return visible(message.rstrip())


def warn(message: str) -> None:
    """Issue an `StcWarning` that points at the first caller outside the package."""
    package = f"{Path(__file__).parents[1]}{os.sep}"
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(readable(message), StcWarning, stacklevel=level)


def nearest(name: str, known: Iterable[str], count: int = 5) -> str:
    """Return a sentence that lists the known names that are closest to a wrong one."""
    by_case = {candidate.lower(): candidate for candidate in known}
    if not by_case:
        return "There are none."
    close = difflib.get_close_matches(name.lower(), by_case, n=count, cutoff=0.0)
    return "Nearest: " + ", ".join(repr(by_case[key]) for key in close) + "."


def suggestion(word: str, known: Iterable[str], spell: Callable[[str], str] = repr) -> str:
    """Return ``Did you mean ...?`` if a known word is close to ``word``, else an empty string."""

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
    """Join the first ``count`` items for a message, and say how many more there are."""
    rest = f" and {len(items) - count} more" if len(items) > count else ""
    return ", ".join(items[:count]) + rest
