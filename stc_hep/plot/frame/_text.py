"""The text in plots: users' names and labels, made safe for matplotlib, and formatted numbers."""

import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from math import isfinite

from matplotlib.mathtext import MathTextParser

from stc_hep.common import visible

from ._tlatex import from_tlatex

_FORMULA = re.compile(r"\$[^\s$](?:[^$]*[^\s$])?\$(?!\d)")
"""Math between dollar signs, with no space just inside them and no digit just after them."""

_UNIT = re.compile(
    r"(.*?)\s*(?:\[([^][]+)\]|(?<=\s)\(((?:[kMGT]?eV|[afpnm]b|[cmnu\u03bc]?m|[pnm]?s|m?rad)\b[^()]*)\))\s*"
)
"""A title that ends in a unit: anything in square brackets, or a common unit in round ones."""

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
    """Return a title with its math, as histograms' axes have it: ``$...$`` or ROOT's TLatex.

    Anything that is not well formed is shown as it is written.
    """
    if "$" in text and text == visible(text, keep="\n") and "$" not in _FORMULA.sub("", text):
        title: str | None = text
    else:
        title = from_tlatex(visible(" ".join(text.split())))
    try:
        if title is not None and "$" in title:
            MathTextParser("path").parse(title)
    except (ValueError, RecursionError):
        title = None
    return literal(text) if title is None else title


def split_unit(title: str) -> tuple[str, str]:
    """Return the quantity and the unit in the title of an axis, as in ``mass [GeV]``."""
    found = _UNIT.fullmatch(title) if len(title) < 400 else None
    if not (found and found[1]) or found[1].count("$") % 2 or (found[2] or "").isdigit():
        return title, ""
    return found[1], (found[2] or found[3]).strip()


def events_title(xlabel: str, width: float | None) -> str:
    """Return the title of an axis of events in bins of this width, or per unit for None."""
    unit = axis_title(split_unit(xlabel)[1])
    if width is None:
        return f"Events / {unit or 'bin width'}"
    return f"Events / {width:.3g} {unit}".rstrip()


def data_text(data: str, observed: str) -> str:
    """Return the name of a result's dataset in a legend, which is ``observed`` for real data."""
    return observed if data == "observed" else literal(re.sub(r"\bmu = ", f"{MU} = ", data), 34)


def shown_length(text: str) -> int:
    """Return about how many characters wide a text with math is drawn."""
    if not _FORMULA.search(text.replace(r"\$", "")):
        return len(text)
    return len(re.sub(r"\\[A-Za-z]+", "x", re.sub(r"\\math[a-z]+|[${}^_]", "", text)))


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


def poi_text(parameter: str, names: Mapping[str, str] | None) -> str:
    """Return a parameter's entry in ``names``, or else its `symbol`."""
    return axis_title(names[parameter]) if names and parameter in names else symbol(parameter)


def percent(fraction: float) -> str:
    """Format a confidence level as a percentage, such as ``95%``."""
    return f"{100 * fraction:.4g}%"


def matched(value: float, errors: Iterable[float], *others: float) -> list[str]:
    """Format ``value`` and ``others`` so that all end at the second digit of the smallest error.

    An error far below the largest, as on the side of a bound, does not count.
    """
    finite = [abs(error) for error in errors if error and isfinite(error)]
    numbers = [value, *others]
    if not finite:
        return [_signed(f"{x:.3g}") for x in numbers]
    error = min(error for error in finite if error >= max(finite) / 100)
    last = Decimal(f"{error:.1e}").adjusted() - 1
    first = Decimal(max(abs(value) if isfinite(value) else 0.0, *finite)).adjusted()
    power = 0 if -4 <= first < 5 else first
    ending, digits = f"e{power:+03d}" * bool(power), max(power - last, 0)
    return [
        _signed(
            f"{round(x, -last) / 10.0**power + 0:.{digits}f}{ending}" if isfinite(x) else f"{x}"
        )
        for x in numbers
    ]


def _signed(number: str) -> str:
    return re.sub("^-", "\N{MINUS SIGN}", number).replace("inf", "\N{INFINITY}")


def plus_minus(value: float, down: float, up: float) -> str:
    """Format a value with its upward and downward uncertainties, all to the same digit."""
    return "{} +{} / \N{MINUS SIGN}{}".format(*matched(value, (down, up), abs(up), abs(down)))


def matched_interval(low: float, high: float, width: float | None = None) -> str:
    """Format an interval whose ends stop at the second digit of its half-width, or of ``width``."""
    ends = matched(low, [(high - low) / 2 if width is None else width], high)
    return f"{'[' if isfinite(low) else '('}{', '.join(ends)}{']' if isfinite(high) else ')'}"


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
