"""Advice in the words of whoever shows it: Python, ``stc`` or ``stc-combine``."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_program: ContextVar[str] = ContextVar("program", default="python")


def advice(python: str, *, stc: str = "", combine: str = "") -> str:
    """The wording that the user can follow, for a message that names an argument or a flag.

    A program without a wording of its own has no way to follow the advice, and gets an empty
    string. So either give all three, or give whole sentences at the end of the message. Call it
    when the message is made, not at import.

    >>> how = advice("model.bound", stc="--bound", combine="--setParameterRanges")
    >>> f"Widen its bounds with {how}."
    'Widen its bounds with model.bound.'
    """
    return {"stc": stc, "stc-combine": combine}.get(_program.get(), python)


def current_program() -> str:
    """``"python"``, ``"stc"`` or ``"stc-combine"``."""
    return _program.get()


@contextmanager
def speaking_as(program: str) -> Iterator[None]:
    """Within this block, `advice` uses the words of this program."""
    token = _program.set(program)
    try:
        yield
    finally:
        _program.reset(token)
