"""The commands that study a fit, such as ``scan``, ``impacts``, ``yields`` and ``gof``."""

import argparse
import math
from typing import Any

import numpy as np

import stc_hep.inference.diagnostics as diagnostics
from stc_hep.cli.commands.options import (
    add_command,
    add_groups,
    add_level,
    add_parallel,
    add_stack_flags,
    add_toys,
    client_from,
    count,
    groups_from,
    method_from,
    model_from,
    number,
    report,
    split_names,
)
from stc_hep.common import InputError, whole_number
from stc_hep.inference.analysis import ONE_SIGMA
from stc_hep.inference.toys import Toys

_MOST_CURVES = 16
"""With more plots than this, ``yields`` stacks the channels side by side in place of curves."""


def register(subparsers: Any) -> None:
    """Add the commands that study a fit to the parser."""
    add = add_command(
        subparsers, "scan", "the profile likelihood in one or two parameters", _scan
    ).add_argument
    add(
        "-P",
        "--parameter",
        action="append",
        metavar="NAME[=LOW,HIGH]",
        help="default: the signal strength",
    )
    add("--points", type=count, metavar="N", help="along each axis (default: 41, or 21 for two)")
    add("--track", action="append", metavar="NAME", help="keep its fitted value at each point")
    parser = add_command(subparsers, "region", "the joint confidence region of parameters", _region)
    add = parser.add_argument
    add("-P", "--parameter", action="append", metavar="NAME", help="default: all of interest")
    add("--points", type=count, default=20, metavar="N", help="on each side of the contour (20)")
    add_level(parser, ONE_SIGMA, "the confidence level (default: 0.6827)")
    parser = add_command(
        subparsers, "impacts", "each nuisance's impact on the signal strength", _impacts
    )
    parser.add_argument(
        "-P", "--parameter", action="append", metavar="NAME", help="default: all nuisances"
    )
    parser.add_argument(
        "--kind",
        choices=("full", "linear", "global"),
        default="full",
        help="refit at the ends of each interval, use the covariance, or shift global observables",
    )
    add_parallel(parser)
    add_groups(
        add_command(subparsers, "breakdown", "the uncertainty by group of nuisances", _breakdown)
    )
    parser = add_command(subparsers, "yields", "the yields with their uncertainties", _yields)
    add_stack_flags(parser).add_argument(
        "--plot-channel", metavar="NAME", help="draw only this one"
    )
    add = parser.add_argument
    add("--postfit", action="store_true", help="fit the data first")
    add("--mu", type=number, help="fix the signal strength")
    parser = add_command(subparsers, "gof", "the goodness of fit", _gof)
    add = parser.add_argument
    add(
        "--statistic",
        choices=("saturated", "KS", "AD"),
        default="saturated",
        help="default: saturated",
    )
    add(
        "--test-channels", action="append", metavar="PATTERN", help="default: those that are fitted"
    )
    parser.add_argument("--mu", type=number, help="fix the signal strength")
    add_toys(parser)


def _scan(args: argparse.Namespace) -> None:
    model, given = model_from(args), args.parameter or []
    points = None if args.points is None else whole_number("--points", args.points, 2, 1000)
    grids: dict[str, Any] = {}
    for text in given:
        name, has_range, ends = text.partition("=")
        try:
            low, high = map(float, ends.split(",")) if has_range else (0.0, 1.0)
        except ValueError:
            low = high = math.nan
        if not 0 < high - low < math.inf:
            raise InputError(f"--parameter takes NAME or NAME=LOW,HIGH, not {text!r}.")
        size = diagnostics.points_per_axis(points, len(given))
        grids[name] = np.linspace(low, high, size) if has_range else None
    report(
        args,
        diagnostics.likelihood_scan(
            model,
            grids or None,
            points=points,
            blind=args.blind,
            track=list(split_names(args.track)),
        ),
        "likelihood_scan",
    )


def _region(args: argparse.Namespace) -> None:
    names = list(split_names(args.parameter))
    options = {"cl": args.cl, "points": args.points, "blind": args.blind}
    report(args, diagnostics.confidence_region(model_from(args), names, **options), "region")


def _impacts(args: argparse.Namespace) -> None:
    model = model_from(args)
    with client_from(args) as client:
        options = {"kind": args.kind, "blind": args.blind, "workers": args.workers}
        result = diagnostics.impacts(model, parameters=args.parameter, client=client, **options)
    report(args, result, "impacts")


def _breakdown(args: argparse.Namespace) -> None:
    model = model_from(args)
    result = diagnostics.uncertainty_breakdown(model, groups_from(args, model), blind=args.blind)
    report(args, result, "breakdown")


def _yields(args: argparse.Namespace) -> None:
    model = model_from(args)
    result = diagnostics.yields(model, postfit=args.postfit, mu=args.mu, blind=args.blind)
    shown = [own for name, own in result.channels.items() if args.plot_channel in (None, name)]
    counts = [len(channel.projections) for channel in shown]
    has_curves = any(counts) and sum(count or 1 for count in counts) <= _MOST_CURVES
    if args.signal_scale is not None and not has_curves and (args.postfit or args.mu is not None):
        args.drawing["signal_from"] = diagnostics.yields(model, mu=1.0, blind=True)
    report(args, result, "curves" if has_curves else "stack")


def _gof(args: argparse.Namespace) -> None:
    if args.blind:
        raise InputError("The goodness of fit tests the data, so it cannot be blind.")
    model = model_from(args)
    with method_from(args, plots_toys=True) as method:
        result = diagnostics.goodness_of_fit(
            model,
            statistic=args.statistic,
            method=method if isinstance(method, Toys) else None,
            mu=args.mu,
            channels=list(split_names(args.test_channels)) or None,
        )
    report(args, result, "distribution")
