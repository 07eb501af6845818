"""The ranges and defaults of the numbers that many functions take."""

import math
import numbers
import secrets
from typing import Any, Literal, TypeAlias

from ._errors import InputError

Criterion: TypeAlias = Literal["cls", "clsb"]

FIT_TIE = 2e-4
"""Fitted statistics that differ by less than this count as equal, as in Combine."""

BAND_QUANTILES = (0.025, 0.16, 0.5, 0.84, 0.975)
"""The median and the edges of the 68% and 95% bands of expected results, as Combine rounds them."""


def check_level(cl: float, criterion: str = "cls", *, above: float = 0.0) -> float:
    """Return the confidence level as a float. Raise an error if it or the criterion is invalid."""
    if not (isinstance(cl, numbers.Real) and above < float(cl) < 1):
        raise InputError(f"cl must lie between {above:g} and 1, such as 0.95 for 95%, not {cl!r}.")
    if criterion not in ("cls", "clsb"):
        raise InputError(f"criterion must be 'cls' or 'clsb', not {criterion!r}.")
    return float(cl)


def resolve_seed(seed: int | None) -> int:
    """Return the checked seed or, for None, a random one that is short enough to type again."""
    return secrets.randbits(31) if seed is None else whole_number("seed", seed, 0, 2**128)


def check_workers(workers: int) -> int:
    """Return the number of local processes, or raise an error if it is out of range."""
    return whole_number("workers", workers, 1, 1024)


def whole_number(what: str, value: Any, least: int, most: int) -> int:
    """Return an argument such as ``1e5`` as an ``int``, or raise an error if it is out of range."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and least <= value <= most and value == int(value)):
        raise InputError(
            f"{what} must be a whole number from {least} to {most:.3g}, not {value!r}."
        )
    return int(value)


def check_strength(mu: float) -> float:
    """Return a signal strength that the user gave, or raise an error if it is not finite."""
    if not math.isfinite(mu):
        raise InputError(f"mu must be finite, not {mu}.")
    return float(mu)
