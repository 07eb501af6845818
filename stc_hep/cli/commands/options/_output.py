"""The output of a result: text or JSON on standard output, and the files that were asked for."""

import argparse
import dataclasses
import json
import sys
from pathlib import Path
from typing import Any

from stc_hep.cli.console import seen
from stc_hep.common import InputError, make_folder, readable, reserve_output, warn, write_text
from stc_hep.inference.results import Result, plain_data

from ._plots import label_from, plot_options, save_plot

_TABLES = {".tex": "to_latex", ".md": "to_markdown", ".csv": "to_csv"}


def check_outputs(args: argparse.Namespace) -> None:
    """Reserve the output files, so that one that cannot or must not be written is refused early."""
    flags = vars(args)
    for flag in ("save_toys", "output", "table", "plot", "correlation_plot", "p_value_plot"):
        if (path := flags.get(flag)) is None:
            continue
        reserve_output(path)
        if flag.endswith("plot"):
            from stc_hep.plot import check_path

            check_path(path)
            label_from(args)
    if args.table is not None and Path(args.table).suffix.lower() not in _TABLES:
        raise InputError(f"End the name of the table {args.table} with {', '.join(_TABLES)}.")
    args.drawing = plot_options(args)
    outputs = ("plot", "correlation_plot", "p_value_plot", "table", "hepdata", "cross_sections")
    if args.drawing and not any(flags.get(flag) for flag in outputs):
        warn("The flags for the look of a plot have no effect without --plot.")
    if args.hepdata is not None:
        make_folder(args.hepdata)


def report(args: argparse.Namespace, result: Any, plot: str, **extra: Any) -> None:
    """Print a result and any ``extra`` ones, then save the files that the flags ask for.

    ``plot`` is the name of the function in `stc_hep.plot` that draws the result.
    """
    if args.json:
        print(json.dumps(plain_data(result) | plain_data(extra), indent=1, allow_nan=False))
    else:
        print(_without_repeats(result), *extra.values(), sep="\n")
    if args.output is not None:
        from stc_hep.io.stored import save_result

        save_result(result, args.output)
    _export(args, result)
    if args.plot is not None:
        save_plot(args, result, plot, args.plot)


def _without_repeats(result: Result) -> Result:
    """Return the result without the warnings that the same terminal has already shown."""
    if not (sys.stdout.isatty() and sys.stderr.isatty()):
        return result
    unseen = tuple(text for text in result.warnings if readable(text) not in seen)
    return dataclasses.replace(result, warnings=unseen)


def _export(args: argparse.Namespace, result: Result) -> None:
    """Write the table and the HEPData submission of a result, if the flags ask for them."""
    options = args.drawing
    if args.table is not None:
        export = getattr(result, _TABLES[Path(args.table).suffix.lower()])
        write_text(args.table, export(options.get("names")))
    if args.hepdata is not None:
        from stc_hep.report import write_hepdata

        given = {
            key: options[key] for key in ("names", "xlabel", "scale", "unit") if key in options
        }
        write_hepdata(result, args.hepdata, energy=args.energy, **given)
