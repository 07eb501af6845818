"""``-M CollectLimits``, which gathers the limits of several output files into one JSON file."""

import argparse
import json
from pathlib import Path

from stc_hep.cli.combine.job import Add, Method
from stc_hep.common import InputError, check_name, reserve_output, warn, write_text
from stc_hep.io.datacard.syntax import is_number
from stc_hep.io.root import RootFile

_KEYS = {-1: "obs", 0.025: "exp-2", 0.16: "exp-1", 0.5: "exp0", 0.84: "exp+1", 0.975: "exp+2"}
"""The key in the JSON file for each value of the branch ``quantileExpected``."""


def collect_limits(args: argparse.Namespace) -> None:
    """Write ``{mass: {"exp-2": ..., "obs": ...}}``, with ``--use-dirs`` once for each folder."""
    output = check_name(args.output)
    if not output.name or (output.is_dir() and not args.use_dirs):
        raise InputError(f"-o takes the name of a file, not {args.output!r}.")
    groups: dict[Path, list[str]] = {}
    for name in args.files:
        target = output.with_stem(f"{output.stem}_{_label(name)}") if args.use_dirs else output
        groups.setdefault(target, []).append(name)
    for target in groups:
        reserve_output(target)
    for target, names in groups.items():
        limits: dict[str, dict[str, float]] = {}
        for name in names:
            _add_file(limits, name, args.limit_err)
        write_text(target, json.dumps(limits, indent=2, sort_keys=True) + "\n")
        print(f">> Writing output {target} from {len(names)} files")


def _label(name: str) -> str:
    """Return the name of the file's folder or, if that name is a mass, of the folder above it."""
    folders = Path(name).parent.parts[::-1][:2]
    return next((folder for folder in folders if not is_number(folder)), "default")


def _add_file(limits: dict[str, dict[str, float]], name: str, with_errors: bool) -> None:
    """Add the entries of one file's ``limit`` tree to ``limits``."""
    with RootFile(name) as file:
        if file.classes.get("limit") != "TTree":
            raise InputError(f"{name} has no limit tree. Give higgsCombine*.root files.")
        with file.reading("the limit tree"):
            tree = file.get("limit")
            branches = ("mh", "quantileExpected", "limit", "limitErr")
            if missing := [branch for branch in branches if branch not in tree]:
                raise InputError(f"The limit tree of {name} has no branch {missing[0]!r}.")
            columns = [tree[branch].array(library="np").tolist() for branch in branches]
    if not columns[0]:
        warn(f"{name} holds no result: its job failed.")
    for mass, quantile, limit, error in zip(*columns, strict=True):
        entry, key = limits.setdefault(str(mass), {}), _KEYS.get(round(quantile, 3))
        if key is None:
            continue
        if entry.get(key, limit) != limit:
            warn(f"There are several values of {key} at the mass {mass:g}; the last is kept.")
        entry |= {key: limit, f"{key}_err": error} if with_errors else {key: limit}


def _flags(add: Add) -> None:
    add("files", nargs="+", metavar="FILE", help="higgsCombine*.root files")
    add("-o", "--output", default="limits.json", help="the JSON file (limits.json)")
    add("--limit-err", action="store_true", help="also store the errors")
    add("--use-dirs", action="store_true", help="write one file for each folder of inputs")


COLLECT_LIMITS = Method(_flags, collect_limits, takes_card=False)
