"""The output of a result: text or JSON on standard output, and the files that were asked for."""

import argparse
import dataclasses
import json
import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from stc_hep.cli.console import seen
from stc_hep.common import readable, reserve_output
from stc_hep.inference.results import Result, ToyDistribution


def check_outputs(args: argparse.Namespace) -> None:
    """Reserve the output files, so that one that cannot or must not be written is refused early."""
    flags = vars(args)
    for flag in ("save_toys", "output", "plot", "correlation_plot", "p_value_plot"):
        if (path := flags.get(flag)) is None:
            continue
        reserve_output(path)
        if flag.endswith("plot"):
            from stc_hep.plot import check_path

            check_path(path)
            _label(args)


def _label(args: argparse.Namespace) -> Any:
    from stc_hep.plot import Label

    given = {key: getattr(args, key) for key in ("experiment", "status", "lumi", "energy")}
    return Label(**{key: value for key, value in given.items() if value is not None})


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
    if args.plot is not None:
        save_plot(args, result, plot, args.plot)


def _without_repeats(result: Result) -> Result:
    """Return the result without the warnings that the same terminal has already shown."""
    if not (sys.stdout.isatty() and sys.stderr.isatty()):
        return result
    unseen = tuple(text for text in result.warnings if readable(text) not in seen)
    return dataclasses.replace(result, warnings=unseen)


def save_plot(args: argparse.Namespace, result: Any, name: str, path: str) -> None:
    """Draw a result with the function ``name`` of `stc_hep.plot`, label it, and save it."""
    import matplotlib

    matplotlib.use("Agg")
    import stc_hep.plot as plot

    plot.save(getattr(plot, name)(result, label=_label(args)), path)


def plain_data(value: Any) -> Any:
    """Convert a value to plain JSON data.

    Numbers that are not finite become None, and a distribution of toys is reduced to its counts.
    """
    if isinstance(value, ToyDistribution):
        return {
            "mu": plain_data(value.mu),
            "count": len(value.values),
            "failed": value.failed,
            "fallbacks": value.fallbacks,
        }
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
