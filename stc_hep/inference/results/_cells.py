"""The numbers in the tables of results, and their rounding for publication.

The Particle Data Group's rule looks at the three leading digits of an error. From 100 to 354 it
keeps two digits, from 355 to 949 one, and from 950 to 999 it rounds up to 1000 and keeps two. The
value ends at the same place. See the introduction to the Review of Particle Physics, "Rounding".
"""

import math
from dataclasses import dataclass
from decimal import ROUND_HALF_UP, Context, Decimal
from typing import Any, Self

_EXACT = Context(prec=800, rounding=ROUND_HALF_UP)
"""Enough digits to round any double at any place."""

_NOISE = 1e-10
"""A smaller relative error is what rounding has left of no error at all."""


@dataclass(frozen=True)
class Rounded:
    """A value and its errors as digits, which are all to be multiplied by 10 ** ``power``.

    ``errors`` is empty, or holds one symmetric error, or the sizes of those downwards and upwards.
    """

    value: str
    errors: tuple[str, ...] = ()
    power: int = 0


class Number(str):
    """A cell of a table: its text in a terminal, and the numbers behind that text.

    Attributes:
        value: The number, or None if there is none.
        errors: Nothing, one symmetric error, or the sizes of the errors downwards and upwards.
        bound: ``"<"`` or ``">"`` if the value is only a bound.
        last: The power of ten at which to round a value without errors. By default it keeps three
            digits, and all those before the decimal point.
    """

    value: float | None
    errors: tuple[float, ...]
    bound: str
    last: int | None

    def __new__(
        cls, text: str, value: Any = None, *errors: float, bound: str = "", last: int | None = None
    ) -> Self:
        made = super().__new__(cls, text)
        made.value, made.bound, made.last = None if value is None else float(value), bound, last
        made.errors = tuple(abs(float(error)) for error in errors)
        return made

    def rounded(self) -> Rounded | None:
        """Return the digits to publish, or None if there is no number."""
        value, errors = self.value, self.errors
        if value is None or math.isnan(value):
            return None
        if not math.isfinite(value):
            return Rounded(str(value))
        if not any(error > _NOISE * abs(value) for error in errors):
            errors = ()
        sizes = [error for error in errors if 0 < error < math.inf]
        first = _decimal(max([abs(value), *sizes]) or 1.0).adjusted()
        if sizes:  # An error far below the other, as beside a bound, does not set the place.
            last = pdg_place(min(size for size in sizes if size >= max(sizes) / 100))
        elif self.last is None:
            last = first - 2 if first >= 6 else min(first - 2, 0) * bool(value)
        else:
            last = self.last
        is_small = first < -4 and (bool(sizes) or self.last is None)
        power = first if is_small or (first >= 6 and last > 0) else 0
        # The digits that are kept of 0.096 are those of 0.10.
        own = [_raised(error, last) for error in errors]
        texts = [_digits(x, last, power) for x in (value, *own)]
        return Rounded(texts[0], tuple(dict.fromkeys(texts[1:])), power)


def _decimal(value: float) -> Decimal:
    return Decimal(f"{value:.14e}")


def _leading(error: float) -> tuple[int, int]:
    """Return the three leading digits of an error, and the power of ten of the first."""
    first = _decimal(error).adjusted()
    return int(_decimal(error).scaleb(2 - first)), first


def pdg_place(error: float) -> int:
    """Return the power of ten of the last digit that the PDG's rule keeps of an error."""
    digits, first = _leading(error)
    return first - 1 if digits <= 354 else first


def _raised(error: float, last: int) -> float:
    if 0 < error < math.inf and (found := _leading(error))[0] >= 950 and found[1] == last:
        return float(f"1e{last + 1}")
    return error


def _digits(value: float, last: int, power: int) -> str:
    if not math.isfinite(value):
        return str(value)
    kept = _decimal(value).quantize(Decimal(1).scaleb(last), context=_EXACT)
    return f"{(kept or abs(kept)).scaleb(-power, _EXACT):f}"


def number(value: float | None, error: float | None = None, bound: str = "") -> Number:
    """Return a cell with a value and its error, or with a bound if ``bound`` is "<" or ">"."""
    if value is None:
        return Number("none")
    if bound:
        return Number(f"{bound} {value:.4g}", value, bound=bound)
    if error is None:
        return Number(f"{value:.5g}", value)
    return Number(f"{value:.5g} +- {float(f'{error:.2g}'):g}", value, error)


def measured(low: float, best: float, high: float) -> Number:
    """Return a cell with a best value, and the distances to the ends of its interval as errors."""
    return Number(f"{best:.4g} {low - best:+.3g}/{high - best:+.3g}", best, best - low, high - best)


def matching(value: float | None, *errors: float) -> Number:
    """Return a cell whose value ends where the PDG's rule ends the smallest of these errors."""
    sizes = [abs(error) for error in errors if 0 < abs(error) < math.inf]
    last = pdg_place(min(x for x in sizes if x >= max(sizes) / 100)) if sizes else None
    return Number(number(value), value, last=last)


def exact(value: float) -> Number:
    """Return a cell for a count, a mass or the like, which keeps up to ten digits."""
    text = f"{value:.10g}"
    last = Decimal(text).as_tuple().exponent
    return Number(text, value, last=min(last, 0) if isinstance(last, int) else None)
