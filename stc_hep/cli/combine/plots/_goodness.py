"""``plotGof.py``, which draws the JSON file of ``combineTool.py -M CollectGoodnessOfFit``."""

import argparse
import os
from typing import Any

import numpy as np

from stc_hep.cli.combine.job import FlagParser, count, number
from stc_hep.common import InputError, listed
from stc_hep.inference.results import GoodnessOfFitResult, ToyDistribution
from stc_hep.inference.toys import tail_of

from ._shared import FROM_FILE, finite, outputs, parse, plotting, read_json, write

_STYLE = "--y-title= --pad-style= --auto-style? --table_vals= --autogaus"
_USUAL_MASS = 160.0


def plot_goodness(argv: list[str]) -> None:
    """Write ``OUTPUT.pdf`` and ``OUTPUT.png`` or, for KS and AD, such files for each channel."""
    args = parse(_parser(), argv, _STYLE)
    if args.percentile and not 0 <= args.percentile[0] < args.percentile[1] <= 1:
        raise InputError("--percentile takes two rising fractions, such as 0.01 0.99.")
    results, (folder, name) = _read(args), os.path.split(args.output)
    plot = plotting()
    for channel, result in results.items():
        paths = outputs(os.path.join(folder, channel + name or "gof"))
        assert result.toys is not None
        span = np.quantile(result.toys.values, args.percentile) if args.percentile else args.range
        note = ", ".join(filter(None, (channel or args.title_left, args.title_right)))
        figure = plot.distribution(
            result,
            bins=args.bins or int(np.clip(2 * len(result.toys.values) ** 0.5, 10, 100)),
            range=None if span is None else tuple(span),
            log=False,
            xlabel=args.x_title,
            label=plot.Label(experiment="CMS", status=args.cms_sub, note=note),
        )
        write([figure], paths)


def _read(args: argparse.Namespace) -> dict[str, GoodnessOfFitResult]:
    """Return the result of each channel, or the only one under an empty name."""
    with read_json(args.input, "the file of 'combineTool.py -M CollectGoodnessOfFit'") as data:
        masses = {float(mass): entry for mass, entry in data.items()}
        usual = next(iter(masses)) if len(masses) == 1 else _USUAL_MASS
        if (mass := usual if args.mass is None else args.mass) not in masses:
            raise InputError(
                f"{args.input} has no mass {mass:g}, only {listed(list(data))}. Give one as --mass."
            )
        has_channels = any(isinstance(part, dict) for part in masses[mass].values())
        if args.statistic is not None and has_channels != (args.statistic in ("KS", "AD")):
            held = "KS or AD, for each channel" if has_channels else "the saturated statistic"
            raise InputError(f"--statistic is {args.statistic}, but {args.input} holds {held}.")
        entries = masses[mass] if has_channels else {"": masses[mass]}
        if unsafe := [channel for channel in entries if "/" in channel or "\\" in channel]:
            raise ValueError(f"the channel {unsafe[0]!r} cannot be part of a file's name")
        name = args.statistic or ("KS or AD" if has_channels else "saturated")
        return {channel: _result(entry, name) for channel, entry in entries.items()}


def _result(entry: Any, name: str) -> GoodnessOfFitResult:
    toys = ToyDistribution(mu=0.0, values=np.array([finite(value) for value in entry["toy"]]))
    if not len(toys.values):
        raise ValueError("it has no toys")
    tail = tail_of(toys, observed := finite(entry["obs"][0]), 0.0)
    return GoodnessOfFitResult(
        statistic=observed,
        p_value=tail.reported,
        p_value_error=tail.error,
        is_bound=tail.is_bound,
        toys=toys,
        settings={"statistic": name},
        **FROM_FILE,
    )


def _parser() -> FlagParser:
    parser = FlagParser(prog="plotGof.py", description="Draws a goodness of fit with its toys.")
    add = parser.add_argument
    add("input", help="the JSON file of -M CollectGoodnessOfFit")
    add("--output", "-o", default="", help="the name of the files, without a suffix")
    add("--mass", type=number, help="the mass, if the file has several")
    add("--statistic", help="saturated, KS or AD")
    add("--bins", type=count, help="about how many bins to draw")
    add("--range", nargs=2, type=number, metavar=("LOW", "HIGH"), help="the range of the x axis")
    add("--percentile", nargs=2, type=number, metavar=("LOW", "HIGH"), help="it, in quantiles")
    add("--x-title", help="the title of the x axis")
    add("--cms-sub", default="Internal", help="the text after CMS (Internal)")
    for flag in ("--title-left", "--title-right"):
        add(flag, default="", help="text above the plot")
    return parser
