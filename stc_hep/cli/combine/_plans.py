"""The commands that a call of ``combineTool.py`` stands for: one for each mass, card or seed.

The real program hands its commands to a shell. Here no shell runs, so names are never code.
"""

import argparse
import itertools
import math
import os
import re
import shlex
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from stc_hep.cli.combine.job import FlagParser, count
from stc_hep.common import InputError, warn
from stc_hep.io.datacard.syntax import is_number

from ._flags import METHODS, with_negative_values_attached

_MOST_JOBS = 10**5
_BATCH = """prefix-file sub-opts memory cores crab-area custom-crab custom-crab-post pre-cmd
    post-job-cmd"""
"""The flags that only describe jobs to a batch system."""

_PRESETS = {
    "vanilla": "",
    **dict.fromkeys(("robust", "robustL", "robustLNoScan", "robustNew"), "--robustFit 1"),
    "prefitAsimovSToy": "-M GenerateOnly --expectSignal 1 -t -1 --saveToys --saveWorkspace",
    "prefitAsimovBToy": "-M GenerateOnly --expectSignal 0 -t -1 --saveToys --saveWorkspace",
    "MLHesse": "--minos none --skipBOnlyFit",
}
"""What each preset of ``--opts`` stands for, without the flags that only tune a minimiser."""


class Command(NamedTuple):
    """A program with its arguments, and the folder in which it runs."""

    words: tuple[str, ...]
    folder: str = "."


class Plan(NamedTuple):
    """The tool's own flags, and its jobs. The commands of one job run in order."""

    args: argparse.Namespace
    jobs: list[tuple[Command, ...]]


class _Option(NamedTuple):
    """One of several values of a flag: its words, and what it adds to the name of the output."""

    words: tuple[str, ...] = ()
    label: str = ""


def plan(words: Sequence[str]) -> Plan:
    """Return the jobs of a command line."""
    words = with_negative_values_attached(words)
    parser = FlagParser(prog="combineTool.py", add_help=False, allow_abbrev=False)
    _job_flags(parser)
    method = parser.parse_known_args(words)[0].method
    is_loop = method != "Impacts" and (method not in METHODS or METHODS[method]().takes_card)
    if method == "T2W":
        parser.add_argument("-i", "--input", nargs="+", required=True, help="cards and folders")
        parser.add_argument("-m", "--mass", help="default: the folder's name, if it is a number")
        parser.add_argument("--cc", nargs="?", const="combined.txt", help="combine into this card")
    elif is_loop:
        _loop_flags(parser)
    if {"-h", "--help"} & set(words):
        print(parser.format_help())
        program = ("text2workspace.py",) if method == "T2W" else ("combine", "-M", method)
        program = program if method else ("combine",)
        return Plan(
            parser.parse_args(["-i", "."] * (method == "T2W")), [(Command((*program, "-h")),)]
        )
    args, others = parser.parse_known_args(words)
    rest = [part for word in others for part in _unquoted(word)]
    if args.job_mode not in ("interactive", "script") and not args.dry_run:
        warn(
            f"--job-mode {args.job_mode}: nothing is submitted, and the jobs run here and now. Use "
            "--parallel for several cores. For a cluster, use Dask: see stc's --scheduler."
        )
    elif idle := [f"--{flag}" for flag in _BATCH.split() if getattr(args, flag.replace("-", "_"))]:
        warn(f"No effect without a batch system: {', '.join(idle)}.")
    if method == "T2W":
        return Plan(args, list(_workspaces(args, rest)))
    rest += ["-M", method] * bool(method)
    if is_loop:
        return Plan(args, [(command,) for command in _loop(args, rest)])
    rest += ["--parallel", str(args.parallel)] * (method == "Impacts")
    return Plan(args, [(Command(("combine", *rest)),)])


def _job_flags(parser: FlagParser) -> None:
    add = parser.add_argument
    add("-M", "--method", help="one of combine's methods, or T2W")
    add("--parallel", type=count, default=1, metavar="N", help="run N jobs at once")
    add("--dry-run", action="store_true", help="print the commands, and do not run them")
    modes = ("interactive", "script", "lxbatch", "SGE", "slurm", "condor", "crab3")
    add("--job-mode", choices=modes, default=modes[0], help="all but script run here")
    add("--job-dir", default="", help="the folder of the scripts")
    add("--task-name", default="combine_task", help="part of their names")
    add("--merge", type=count, default=1, help="the jobs in each script")
    add("--crab-extra-files", nargs="+", help=argparse.SUPPRESS)
    for flag in _BATCH.split():
        add(f"--{flag}", help=argparse.SUPPRESS)


def _loop_flags(parser: FlagParser) -> None:
    add = parser.add_argument
    add("-d", "--datacard", nargs="*", default=[], help="one or several cards or workspaces")
    add(
        "-m", "--mass", help="a list such as 120:130:5,140; default: the card's folder, if a number"
    )
    add("-s", "--seed", help="a list, as for -m")
    add("--singlePoint", help="a list, as for -m")
    add("-n", "--name", default=".Test", help="part of the output files' names (.Test)")
    add("--there", action="store_true", help="run in the folder of each card")
    add("--points", type=count, help="the size of a grid")
    add("--split-points", type=count, default=0, metavar="N", help="give each job N of them")
    add(
        "--generate", nargs="*", default=[], metavar="FLAG;n;;VALUE,NAME;...", help="a job for each"
    )
    add("--opts", nargs="+", default=[], choices=tuple(_PRESETS), help="presets of flags")


def _unquoted(word: str) -> list[str]:
    """Return the words that a second shell would make of one, since scripts quote twice for it."""
    if re.search(r"""['"\\]|^-.*\s""", word):
        try:
            return shlex.split(word)
        except ValueError:
            pass
    return [word]


def _values(flag: str, text: str) -> list[str]:
    """Return the values of a list with entries like ``X``, ``FIRST:LAST:STEP`` or ``X:REPEATS``."""
    found, repeated = set[str](), list[str]()
    for entry in text.split(","):
        parts = re.split("[:|]", entry.strip())
        if len(parts) > 3 or not all(is_number(x) and math.isfinite(float(x)) for x in parts):
            raise InputError(f"{flag} takes a list such as 120:130:5,140, but has {entry!r}.")
        first, *more = map(float, parts)
        size = more[0] if len(more) == 1 else 1.0
        if len(more) == 2:
            size = (more[0] + 1e-4 - first) / more[1] + 1 if more[1] > 0 else 0
        if not 1 <= size <= _MOST_JOBS:
            raise InputError(f"{flag} {entry} must stand for 1 to {_MOST_JOBS:,} values.")
        if len(more) == 2:
            digits = len(parts[2].partition(".")[2])
            if round(first, digits) != first:
                warn(f"As in combineTool.py, {flag} {entry} is rounded to the digits of its step.")
            found |= {f"{first + i * more[1]:.{digits}f}" for i in range(int(size))}
        elif more:
            repeated += [parts[0]] * int(size)
        else:
            found.add(parts[0])
    return sorted([*found, *repeated], key=float)


def _loop(args: argparse.Namespace, rest: list[str]) -> Iterator[Command]:
    """Yield a call of ``combine`` for each combination of the values."""
    rest = [*rest, *(word for name in args.opts for word in _PRESETS[name].split())]
    axes = []
    for flag, label in (("mass", ""), ("singlePoint", ".POINT.{}"), ("seed", "")):
        if (text := getattr(args, flag)) is not None:
            values = _values(f"--{flag}", text)
            axes.append([_Option((f"--{flag}={x}",), label.format(x)) for x in values])
    axes += [_generated(text) for text in args.generate]
    if args.points is not None:
        size, step = args.points, args.split_points
        ends = (
            [(a, min(a + step, size) - 1) for a in range(0, size, step)[:_MOST_JOBS]]
            if step
            else []
        )
        parts = [
            _Option((f"--firstPoint={a}", f"--lastPoint={b}"), f".POINTS.{a}.{b}") for a, b in ends
        ]
        rest, axes = [*rest, f"--points={size}"], axes + [parts] * bool(parts)
    if math.prod(map(len, axes)) * max(len(args.datacard), 1) >= _MOST_JOBS:
        raise InputError(f"These flags stand for {_MOST_JOBS:,} jobs or more. Use fewer values.")
    places: dict[tuple[str, ...], str] = {}
    for card in args.datacard or [None]:
        folder, file = os.path.split(card or "") if args.there else ("", card)
        mass = _mass_of(os.path.dirname(card or "")) if args.mass is None else []
        if (other := places.setdefault((folder, *mass), card)) != card:
            raise InputError(
                f"{other} and {card} would write the same output files. Use --there with a folder "
                "for each, or one call for each with its own -n."
            )
        for options in itertools.product(*axes):
            name = args.name + "".join(option.label for option in options)
            own = [*[f"--datacard={file}"] * bool(card), *mass, f"--name={name}"]
            own += [word for option in options for word in option.words]
            yield Command(("combine", *rest, *own), folder or ".")


def _mass_of(folder: str) -> list[str]:
    """Return the flag for the mass, if the name of a folder is a number."""
    name = os.path.basename(folder.rstrip("/"))
    return [f"--mass={name}"] if is_number(name) else []


def _generated(text: str) -> list[_Option]:
    """Return the options of ``--generate 'FLAG;n;;VALUE,NAME;VALUE,NAME'``. "!" is no flag."""
    separator = ":" if "::" in text else ";"
    head, found, body = text.partition(separator * 2)
    if not found:
        raise InputError(f"--generate takes 'FLAG;n;;VALUE,NAME;VALUE,NAME', not {text!r}.")
    options = []
    for entry in body.split(separator):
        pairs = list(
            zip(head.split(separator), entry.split(",," if ",," in entry else ","), strict=False)
        )
        words = [
            word
            for flag, value in pairs
            if flag not in ("n", "name") and value not in ("", "!")
            for word in ("-" * min(len(flag), 2) + flag, *value.split())
        ]
        label = "".join(f".{value}" for flag, value in pairs if flag in ("n", "name"))
        options.append(_Option(tuple(words), label))
    return options


def _workspaces(args: argparse.Namespace, rest: list[str]) -> Iterator[tuple[Command, ...]]:
    """Yield the jobs of ``-M T2W``. The cards in a folder are combined first."""

    def job(folder: str, card: str, parts: Sequence[str] = ()) -> tuple[Command, ...]:
        mass = _mass_of(folder) if args.mass is None else [f"--mass={args.mass}"]
        named = [f"{os.path.splitext(os.path.basename(part))[0]}={part}" for part in parts]
        first = [("combineCards.py", *named, f"--output={card}")] * bool(parts)
        last = ("text2workspace.py", *rest, *mass, os.path.join(".", card))
        return tuple(Command(words, folder or ".") for words in (*first, last))

    files = [path for path in args.input if not os.path.isdir(path)]
    for folder in (path for path in args.input if os.path.isdir(path)):
        if cards := sorted(name for name in os.listdir(folder) if name.endswith(".txt")):
            yield job(folder, f"{args.cc or 'combined.txt'}.cmb", cards)
        else:
            warn(f"The folder {folder} has no cards named *.txt, so it is passed over.")
    if args.cc is None:
        yield from (job(*os.path.split(path)) for path in files)
    elif files:
        yield job("", args.cc, files)
