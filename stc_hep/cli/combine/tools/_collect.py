"""``-M CollectLimits`` and ``-M CollectGoodnessOfFit``, which gather output files into JSON."""

import argparse
import json
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from stc_hep.cli.combine.job import Add, Method
from stc_hep.cli.combine.plots import LIMIT_KEYS
from stc_hep.common import InputError, check_name, listed, reserve_output, warn, write_text
from stc_hep.io.datacard.syntax import is_number
from stc_hep.io.root import read_columns

_Trees = dict[str, dict[str, np.ndarray]]
"""The ``limit`` tree of each file."""

_BRANCHES = ("mh", "quantileExpected", "limit", "limitErr", "iToy")


def _collect(args: argparse.Namespace, summarise: Callable[[_Trees], dict[str, Any]]) -> None:
    """Write the summary of the files, with ``--use-dirs`` once for each folder."""
    output = check_name(args.output)
    if not output.name or (output.is_dir() and not args.use_dirs):
        raise InputError(f"-o takes the name of a file, not {args.output!r}.")
    groups: dict[Path, _Trees] = {}
    for name, tree in _trees([*args.files, *args.input]).items():
        target = output.with_stem(f"{output.stem}_{_label(name)}") if args.use_dirs else output
        groups.setdefault(target, {})[name] = tree
    for target in groups:
        reserve_output(target)
    for target, trees in groups.items():
        write_text(target, json.dumps(summarise(trees), indent=2, sort_keys=True))
        print(f">> Writing output {target} from files:", *trees, sep="\n  ")


def _trees(names: list[str]) -> _Trees:
    """Read the files. As in Combine, those of failed jobs are left out, unless that leaves none."""
    if not names:
        raise InputError("Give the higgsCombine*.root files to collect.")
    trees, problems = {}, []
    for name in dict.fromkeys(names):
        try:
            trees[name] = read_columns(name, "limit", *_BRANCHES)
        except InputError as error:
            problems.append(error)
    if not trees:
        raise InputError(f"{problems[0]} Give higgsCombine*.root files.")
    for problem in problems:
        warn(f"A file is left out. {problem}")
    for name in (name for name, tree in trees.items() if not len(tree["mh"])):
        warn(f"{name} holds no result: its job failed.")
    return trees


def _label(name: str) -> str:
    """Return the name of the file's folder or, if that name is a mass, of the folder above it."""
    folders = Path(name).parent.parts[::-1][:2]
    return next((folder for folder in folders if not is_number(folder)), "default")


def _entries(tree: dict[str, np.ndarray], *names: str) -> Iterator[tuple[Any, ...]]:
    return zip(*(tree[name].tolist() for name in names), strict=True)


def _limits(args: argparse.Namespace, trees: _Trees) -> dict[str, Any]:
    """Return ``{mass: {"exp-2": ..., "obs": ...}}``."""
    limits: dict[str, dict[str, Any]] = {}
    for tree in trees.values():
        for mass, quantile, limit, error, toy in _entries(tree, *_BRANCHES):
            entry, key = limits.setdefault(str(mass), {}), LIMIT_KEYS.get(round(quantile, 3))
            if args.toys:
                entry.setdefault("toys", {name: [] for name in LIMIT_KEYS.values()})
            if key is None or (args.toys and toy <= 0 and (toy, key) != (0, "obs")):
                continue
            if not math.isfinite(limit):
                warn(f"A value of {key} at the mass {mass:g} is {limit}, and is left out.")
            elif args.toys and toy > 0:
                entry["toys"][key].append(limit)
            else:
                if entry.get(key, limit) != limit:
                    warn(
                        f"There are several values of {key} at the mass {mass:g}; the last is kept."
                    )
                entry |= {key: limit, f"{key}_err": error} if args.limit_err else {key: limit}
    for mass, entry in limits.items() if args.toys else ():
        entry |= _band(sorted(entry["toys"]["obs"]), mass)
    return limits


def _band(limits: list[float], mass: str) -> dict[str, float]:
    """Return the quantiles of the sorted limits of toys, without interpolation."""
    if not limits:
        raise InputError(f"--toys finds no toys at the mass {mass}. Give the files of '-t N' too.")
    if len(limits) < 40:
        warn(f"At the mass {mass}, {len(limits)} toys are too few for a 95% band. Use hundreds.")
    ranks = {key: math.ceil(q * len(limits) - 1e-9) for q, key in LIMIT_KEYS.items() if q > 0}
    return {key: limits[rank - 1] for key, rank in ranks.items()}


def _goodness(trees: _Trees) -> dict[str, Any]:
    """Return ``{mass: {"obs": [...], "toy": [...], "p": ...}}``, or that for each channel."""
    tests: dict[str, dict[str, dict[str, Any]]] = {}
    layouts = {tuple(sorted(_channels(tree))) for tree in trees.values() if len(tree["mh"])}
    if len(layouts) > 1:
        raise InputError("The files differ in their statistic or channels. Collect them apart.")
    for name, tree in trees.items():
        channels, failed = ["", *_channels(tree)], 0
        names = ("mh", "quantileExpected", "iToy", "limit", *channels[1:])
        for mass, quantile, toy, *values in _entries(tree, *names):
            if quantile == -1 and toy > 0 and not values[0] >= -0.5:
                failed += 1
            elif quantile == -1:
                for channel, value in zip(channels, values, strict=True):
                    entry = tests.setdefault(str(mass), {}).setdefault(channel, {"toy": []})
                    _add_statistic(entry, toy, value)
        if failed:
            warn(
                f"{failed} toys of {name} have a negative statistic, from a failed fit or a "
                "channel without events. They are left out, which can bias the p-value."
            )
    if not tests:
        raise InputError(f"There is no result in {listed(list(trees))}.")
    return {mass: _with_p_values(mass, entries) for mass, entries in tests.items()}


def _channels(tree: dict[str, np.ndarray]) -> list[str]:
    """Return the branches that KS and AD add for the channels, after Combine's usual ones."""
    added = list(tree)[list(tree).index("quantileExpected") + 1 :]
    return [name for name in added if not name.startswith(("trackedParam_", "trackedError_"))]


def _add_statistic(entry: dict[str, Any], toy: int, value: float) -> None:
    if toy > 0:
        entry["toy"].append(value)
        return
    if entry.get("obs", [value]) != [value]:
        warn("The files hold several observed values for one mass; the last is kept.")
    entry["obs"] = [value]


def _with_p_values(mass: str, entries: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Add the p-values, print that of the whole statistic, and return what Combine stores."""
    whole = entries[""]
    if not (whole["toy"] and math.isfinite(whole.get("obs", [math.nan])[0])):
        lacking = "is no observed value" if whole["toy"] else "are no toys"
        raise InputError(
            f"There {lacking} at the mass {mass}. Give the file of the data and those of "
            "'-t N', made with the same -m."
        )
    for entry in entries.values():
        entry["p"] = sum(value >= entry["obs"][0] for value in entry["toy"]) / len(entry["toy"])
    if len(whole["toy"]) > 20 and len(set(whole["toy"])) <= len(whole["toy"]) / 2:
        warn(f"Many toys at the mass {mass} have equal values. Did their jobs share a seed?")
    summed = ", summed over the channels" * (len(entries) > 1)
    print(f">> Mass {mass}: p = {whole['p']:.3g} from {len(whole['toy'])} toys{summed}")
    return {name: entry for name, entry in entries.items() if name} or whole


def _shared_flags(add: Add, output: str) -> None:
    add("files", nargs="*", metavar="FILE", help="higgsCombine*.root files")
    add("-i", "--input", nargs="+", action="extend", default=[], metavar="FILE", help="the same")
    add("-o", "--output", nargs="?", const=output, default=output, help=f"the JSON file ({output})")
    add("--use-dirs", action="store_true", help="write one file for each folder of inputs")
    # Scripts often give these. As in Combine, the files alone decide the masses.
    add("-m", "--mass", help=argparse.SUPPRESS)
    add("-n", "--name", help=argparse.SUPPRESS)


def _limit_flags(add: Add) -> None:
    _shared_flags(add, "limits.json")
    add("--limit-err", action="store_true", help="also store the errors")
    add("--toys", action="store_true", help="take the expected limits from the toys of -t N")


COLLECT_LIMITS = Method(
    _limit_flags, lambda args: _collect(args, lambda trees: _limits(args, trees)), takes_card=False
)
COLLECT_GOODNESS = Method(
    lambda add: _shared_flags(add, "gof.json"),
    lambda args: _collect(args, _goodness),
    takes_card=False,
)
