"""What the plotting scripts share: flags of style, JSON files, ROOT's colours and the output."""

import argparse
import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from stc_hep.cli.combine.job import FlagParser
from stc_hep.common import InputError, read_text, reserve_output, warn

FROM_FILE: dict[str, Any] = {"method": "", "data": "observed", "model_hash": ""}
"""The fields of a result that Combine's files do not hold."""

_TAKES: dict[str, dict[str, Any]] = {"=": {}, "?": {"nargs": "?", "const": ""}}

_COLOURS = {
    1: "black",
    2: "red",
    3: "limegreen",
    4: "blue",
    5: "gold",
    6: "magenta",
    7: "c",
    8: "#59d354",
    9: "#5954d8",
    28: "#876656",
    30: "#84c1a3",
    38: "#7d99d1",
    46: "#cf5e61",
    **dict.fromkeys(range(12, 18), "grey"),
}
_WHEEL = {
    400: "gold",
    416: "green",
    432: "c",
    600: "blue",
    616: "magenta",
    632: "red",
    800: "orange",
    820: "yellowgreen",
    840: "teal",
    860: "dodgerblue",
    880: "darkviolet",
    900: "deeppink",
    920: "grey",
}
"""ROOT's named colours, such as ``kRed``. The numbers near each are its shades."""


def parse(parser: FlagParser, argv: Sequence[str], style: str) -> argparse.Namespace:
    """Parse the arguments, with a notice for the flags in ``style``, which we pass over.

    They change only the look of a plot. One that ends in ``=`` takes a value, and one that ends in
    ``?`` may.
    """
    actions = []
    for flag in style.split():
        takes = _TAKES.get(flag[-1], {"action": "store_const", "const": ""})
        actions.append(parser.add_argument(flag.rstrip("=?"), help=argparse.SUPPRESS, **takes))
    args: argparse.Namespace = parser.parse_args(argv)
    note_style([a.option_strings[0] for a in actions if getattr(args, a.dest) is not None])
    return args


def note_style(settings: Sequence[str]) -> None:
    """Give a notice that these settings are passed over."""
    if settings:
        warn(f"Ignored, since it changes only the look of the plot: {', '.join(settings)}.")


@contextmanager
def read_json(path: str, maker: str) -> Iterator[Any]:
    """Yield what a JSON file holds, and explain any entry that the block finds missing or wrong."""
    try:
        yield json.loads(read_text(path))
    except InputError:
        raise
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        problem = f"it lacks the entry {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"Cannot use {path}: {problem:.200}. Give {maker}.") from None


def finite(value: Any) -> float:
    """Return a number from a JSON file, within the block of `read_json`."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"it has {value!r:.40} in place of a finite number")
    return float(value)


def translations(path: str | None) -> dict[str, str]:
    """Return the text to show for each name, from the file of ``--translate``."""
    if path is None:
        return {}
    with read_json(path, 'a JSON file such as {"lumi": "Luminosity"}') as table:
        if not (isinstance(table, dict) and all(isinstance(x, str) for x in table.values())):
            raise ValueError("it is not a table from names to texts")
        return table


def colour(number: int) -> str | None:
    """Return matplotlib's colour for one of ROOT's, or None with a notice if we lack it."""
    base = min(_WHEEL, key=lambda named: abs(named - number + 0.5))
    found = _COLOURS.get(number) or (_WHEEL[base] if abs(base - number) <= 10 else None)
    note_style([f"the colour {number}"] * (found is None))
    return found


def with_unique_names(names: Sequence[str]) -> list[str]:
    """Return the names of curves, with a number after any that is repeated."""
    return [f"{n} ({at + 1})" if n in names[:at] else n for at, n in enumerate(names)]


def outputs(stem: str, suffixes: Sequence[str] = ("pdf", "png")) -> list[Path]:
    """Reserve and return the files of a plot. As in ROOT, the suffix is always added."""
    return [reserve_output(f"{stem}.{suffix}") for suffix in suffixes]


def plotting() -> ModuleType:
    """Return `stc_hep.plot`, set up to draw without a screen."""
    import matplotlib

    matplotlib.use("Agg")
    import stc_hep.plot

    return stc_hep.plot


def write(figures: Sequence[Any], paths: Sequence[Path]) -> None:
    """Save figures as the pages of each file, and close them."""
    from matplotlib import pyplot

    for figure in figures:
        pyplot.close(figure)
    for path in paths:
        plotting().save(figures, path)
        print(f">> Wrote {path}")
