"""Parsing the numbers, ranges and nuisance entries of a card."""

import math
import re

from stc_hep.common import InputError

from ._card import LOG_KINDS, OPEN_END, Entry

LARGEST = 1e30
"""Numbers may be at most this, and widths at least its inverse, so that powers stay finite."""


def number(text: str, what: str, *, largest: float = LARGEST) -> float:
    """Parse a number whose size is at most ``largest``. ``what`` names it in error messages."""
    try:
        value = math.nan if "_" in text else float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise InputError(f"{what} is {text!r:.40}, which is not a number.{_hint(text)}")
    if abs(value) > largest:
        raise InputError(f"{what} is {text:.40}, beyond the limit of {largest:g}.")
    return value


def _hint(text: str) -> str:
    """Return advice for a number with a comma or a percent sign, or else an empty string."""
    if re.fullmatch(r"[-+\d./]*\d,\d[-+\d.,/eE]*", text):
        return " Write decimals with a point, and no separator for thousands."
    if text.endswith("%"):
        return " Write a factor, such as 1.05 for 5%."
    return ""


def is_number(text: str) -> bool:
    """Return whether a word can be read as a finite number."""
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def positive(text: str, what: str) -> float:
    """Parse a number that must be above zero."""
    value = number(text, what)
    if value < 1 / LARGEST:
        raise InputError(f"{what} is {text:.40}, but must be positive (at least {1 / LARGEST:g}).")
    return value


def integer(text: str, what: str) -> int:
    """Parse a number that must be whole."""
    value = number(text, what)
    if not value.is_integer():
        raise InputError(f"{what} is {text:.40}, but must be a whole number.")
    return int(value)


def interval(text: str) -> tuple[float, float]:
    """Parse a range written as ``[low,high]``, in which `OPEN_END` stands for infinity."""
    ends = text[1:-1].split(",")
    if not (text.startswith("[") and text.endswith("]") and len(ends) == 2):
        raise InputError(f"expected a range such as [0,5], not {text!r:.40}.")
    ends = [re.sub(rf"^(-?){re.escape(OPEN_END)}$", r"\1inf", end) for end in ends]
    low, high = (number(end, "an end of the range", largest=math.inf) for end in ends)
    if low > high or (low == high and math.isinf(low)):
        raise InputError(f"the range {text} must rise.")
    return low, high


def entry(text: str, kind: str) -> Entry:
    """Parse one cell of a nuisance line of type ``kind``, and return 0 if it has no effect."""
    if "/" in text:
        if kind not in LOG_KINDS and not kind.endswith("?"):
            raise InputError(
                f"the entry {text!r:.40} has the form down/up, which only lnN, lnU and shape? "
                f"take, not {kind}."
            )
        down, _, up = text.partition("/")
        return positive(down, f"down in {text!r:.40}"), positive(up, f"up in {text!r:.40}")
    if not text.strip("-"):
        return 0.0
    value = number(text, "the entry")
    if value == 0 or (value == 1 and kind == "lnN"):
        return 0.0
    return value if kind in ("trG", "dFD", "dFD2") else positive(text, f"the {kind} entry")
