"""The text in plots: users' names and labels, made safe for matplotlib, and formatted numbers."""

import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from math import isfinite

from matplotlib.mathtext import MathTextParser

from stc_hep.common import visible

_FORMULA = re.compile(r"\$[^\s$](?:[^$]*[^\s$])?\$(?!\d)")
"""Math between dollar signs, with no space just inside them and no digit just after them."""

MU = "\N{GREEK SMALL LETTER MU}"
SIGMA = "\N{GREEK SMALL LETTER SIGMA}"


def literal(name: str, width: int = 60) -> str:
    """Return a name on one line, escaped so that matplotlib never reads it as math.

    A name that is longer than ``width`` has its middle cut out.
    """
    text = visible(" ".join(str(name).split()))
    if len(text) > width:
        text = f"{text[: width // 2]}\N{HORIZONTAL ELLIPSIS}{text[1 - width // 2 :]}"
    return text.replace("$", r"\$")


def axis_title(text: str) -> str:
    """Return a title in which well-formed ``$...$`` stays math, as is usual for histogram axes."""
    if "$" in text and text == visible(text, keep="\n") and "$" not in _FORMULA.sub("", text):
        try:
            MathTextParser("path").parse(text)
        except ValueError:
            return literal(text)
        return text
    return literal(text)


def display_names(
    keys: Iterable[str], names: Mapping[str, str] | None, width: int = 60
) -> dict[str, str]:
    """Return the text to show for each key: its entry in ``names``, or else the key itself.

    Only the entries of ``names`` may contain math.
    """
    names = names or {}
    return {key: axis_title(names[key]) if key in names else literal(key, width) for key in keys}


def math(source: str) -> str:
    """Return ``source`` as math in the font of the surrounding text, whatever the rcParams say."""
    return rf"$\mathregular{{{source}}}$"


def symbol(parameter: str) -> str:
    """Return the text for a parameter's name, with ``mu`` as the Greek letter."""
    return MU if parameter == "mu" else literal(parameter, 40)


def percent(fraction: float) -> str:
    """Format a confidence level as a percentage, such as ``95%``."""
    return f"{100 * fraction:.4g}%"


def plus_minus(value: float, down: float, up: float) -> str:
    """Format a value with its upward and downward uncertainties."""
    return f"{value:.3g} +{up:.2g} / \N{MINUS SIGN}{down:.2g}"


def with_error(value: float, error: float | None) -> str:
    """Format a value with its Monte Carlo error, if any. Both end at the error's second digit."""
    if not (error and isfinite(error) and isfinite(value)):
        return f"{value:.3g}"
    last = Decimal(f"{error:.1e}").adjusted() - 1
    first = Decimal(max(abs(value), error)).adjusted()
    power = 0 if -4 <= first < 5 else first
    pair = " ± ".join(
        f"{round(x, -last) / 10.0**power:.{max(power - last, 0)}f}" for x in (value, error)
    )
    return f"({pair})e{power:+03d}" if power else pair


def estimate(value: float, error: float | None, is_bound: bool = False) -> str:
    """Return ``= value`` with its Monte Carlo error, or ``< value`` for an upper bound."""
    return f"< {value:.3g}" if is_bound else f"= {with_error(value, error)}"


CRITERIA = {"cls": math("CL_s"), "clsb": math("CL_{s+b}")}
