"""The flags that say how a result is drawn, and the saving of its plot."""

import argparse
import inspect
import re
from typing import Any

from stc_hep.common import InputError, read_text, warn

from ._model_arguments import split_names
from ._values import number

_FLAGS = {
    "names": "--rename",
    "groups": "--merge",
    "colors": "--color",
    "channel": "--plot-channel",
    "log": "--log or --linear",
    "scale": "--cross-sections",
}
"""The flag for each argument of a plotting function, where it is not spelt like the argument."""


def add_label(group: Any) -> None:
    """Add the flags for the text that all plots have."""
    add = group.add_argument
    add("--experiment", metavar="NAME", help="the experiment to name in the plot")
    add("--status", metavar="TEXT", help="the text beside it, such as Preliminary")
    add("--lumi", type=number, metavar="FB", help="the luminosity to show, in 1/fb")
    add("--energy", type=number, metavar="TEV", help="the collision energy to show, in TeV")
    add("--xlabel", metavar="TEXT", help="the title of the x axis, with $math$ or TLatex")
    add("--rename", action="append", metavar="NAME=TEXT", help="show a name as this text")
    scale = group.add_mutually_exclusive_group().add_argument
    scale("--log", action="store_true", default=None, help="a logarithmic y axis")
    scale("--linear", dest="log", action="store_false", default=None, help="a linear y axis")


def add_stack_flags(parser: argparse.ArgumentParser) -> Any:
    """Add the flags for stacked processes, and return their group."""
    group = parser.add_argument_group("stacked processes")
    add = group.add_argument
    add("--merge", action="append", metavar="NAME=PROCESS,...", help="draw these processes as one")
    add("--color", action="append", metavar="NAME=COLOUR", help="such as top=gold or top=#3f90da")
    add("--signal-scale", type=number, metavar="X", help="overlay the pre-fit signal times X")
    return group


def add_cross_sections(parser: argparse.ArgumentParser) -> None:
    """Add the flags that turn the limits of a mass scan into cross sections."""
    text = (
        "Each takes MASS=VALUE,MASS=VALUE,... or a text file with a mass and a value on each line."
    )
    add = parser.add_argument_group("cross sections", text).add_argument
    add("--cross-sections", metavar="VALUES", help="those of the signal at a strength of 1")
    add("--theory", metavar="VALUES", help="the curve to exclude (default: the cross sections)")
    add("--unit", help="the unit of both (default: pb)")


def label_from(args: argparse.Namespace) -> Any:
    """Return the `Label` that the flags ask for."""
    from stc_hep.plot import Label

    given = {key: getattr(args, key) for key in ("experiment", "status", "lumi", "energy")}
    return Label(**{key: value for key, value in given.items() if value is not None})


def _pairs(flag: str, texts: list[str] | None) -> dict[str, str] | None:
    pairs = [text.partition("=") for text in texts or ()]
    if wrong := ["".join(pair) for pair in pairs if not (pair[0].strip() and pair[2].strip())]:
        raise InputError(f"{flag} takes a name, an equals sign and a value, not {wrong[0]!r}.")
    return {name.strip(): value.strip() for name, _, value in pairs} or None


def _by_mass(flag: str, text: str | None) -> dict[float, float] | None:
    """Return the values by mass that a flag gives, or that the file holds which it names."""
    if text is None:
        return None
    is_file = "=" not in text
    found: dict[float, float] = {}
    for at, entry in enumerate(read_text(text).split("\n") if is_file else text.split(","), 1):
        if not (words := re.findall(r"[^\s,;=]+", entry.partition("#")[0])):
            continue
        try:
            mass, value = map(number, words)
        except (ValueError, argparse.ArgumentTypeError):
            mass = value = 0.0
        if value <= 0 or found.setdefault(mass, value) != value:
            raise InputError(
                f"{f'{text}, line {at}' if is_file else flag}: expected a new mass and a positive "
                f"cross section, not {entry.strip()!r:.60}."
            )
    if not found:
        raise InputError(f"{flag} {text} holds no cross sections.")
    return found


def plot_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of plotting functions for the flags that were given."""
    flags = vars(args)
    merged = _pairs("--merge", flags.get("merge")) or {}
    scale = _by_mass("--cross-sections", flags.get("cross_sections"))
    options: dict[str, Any] = {
        **{key: flags.get(key) for key in ("xlabel", "ylabel", "log", "signal_scale", "unit")},
        "names": _pairs("--rename", args.rename),
        "groups": {name: list(split_names([text])) for name, text in merged.items()} or None,
        "colors": _pairs("--color", flags.get("color")),
        "channel": flags.get("plot_channel"),
        "scale": scale,
        "theory": _by_mass("--theory", flags.get("theory")) or scale,
    }
    if scale is None and (options["theory"] or options["unit"]):
        raise InputError("--theory and --unit need --cross-sections.")
    return {key: value for key, value in options.items() if value is not None}


def save_plot(args: argparse.Namespace, result: Any, name: str, path: str) -> None:
    """Draw a result with the function ``name`` of `stc_hep.plot` and the flags, and save it.

    The flags are meant for ``--plot``. Any other plot takes those of them that suit it.
    """
    import matplotlib

    matplotlib.use("Agg")
    import stc_hep.plot as plot
    from stc_hep.plot.frame import retitle

    draw, options, is_main = getattr(plot, name), args.drawing, path == args.plot
    if not is_main:
        options = {key: options[key] for key in ("names", "xlabel") if key in options}
    known = inspect.signature(draw).parameters
    figure = draw(
        result, label=label_from(args), **{k: x for k, x in options.items() if k in known}
    )
    for key in [key for key in options if key not in known and is_main]:
        if key in ("xlabel", "ylabel"):
            retitle(figure, key[0], options[key])
        elif not (key == "names" and (args.table or args.hepdata)):
            warn(f"{_FLAGS.get(key, '--' + key.replace('_', '-'))} has no effect on this plot.")
    plot.save(figure, path)
