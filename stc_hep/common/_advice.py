"""Advice in messages, worded for the interface in use: Python, ``stc`` or ``stc-combine``."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_program: ContextVar[str] = ContextVar("program", default="python")


def advice(python: str, *, stc: str = "", combine: str = "") -> str:
    """Return the wording for the running program, for a message that names an argument or flag.

    If the running program has no wording of its own, its users cannot follow the advice, and the
    result is an empty string. So either give all three wordings, or give whole sentences and put
    them at the end of the message. Call this function when the message is made, not at import.

    Examples:
        >>> how = advice("model.bound", stc="--bound", combine="--setParameterRanges")
        >>> f"Widen its bounds with {how}."
        'Widen its bounds with model.bound.'
    """
    return {"stc": stc, "stc-combine": combine}.get(_program.get(), python)


def current_program() -> str:
    """Return the name of the running program: ``"python"``, ``"stc"`` or ``"stc-combine"``."""
    return _program.get()


@contextmanager
def speaking_as(program: str) -> Iterator[None]:
    """Make `advice` use the wording of ``program`` inside a ``with`` block."""
    token = _program.set(program)
    try:
        yield
    finally:
        _program.reset(token)
