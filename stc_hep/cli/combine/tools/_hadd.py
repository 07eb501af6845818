"""The stand-in for ROOT's ``hadd``, which merges the output files of jobs.

What we cannot merge is handed to ROOT's own program, if that is further down the PATH.
"""

import argparse
import os
import re
import shutil
import subprocess

from stc_hep.cli.combine.job import FlagParser
from stc_hep.common import CalculationError, InputError, check_name, listed, read_text, warn
from stc_hep.io.root import RootFile, UnmergeableError, merge_root_files

_FIRST_OF = ("w", "RooFitResult", "RooArgSet", "TGraphAsymmErrors", "TProcessID")
"""The saved model, and the classes of one fit's results, of which the first file's are kept."""

_OWN_TREES = ("limit", "tree_fit_sb", "tree_fit_b")

_IDLE = {"-O": 0, "-dbg": 0, "-d": 1, "-n": 1, "-cachesize": 1, "-experimental-io-features": 1}
"""The flags that only tune ROOT's program, with the number of values that each takes."""


def hadd(words: list[str]) -> None:
    """Merge ROOT files, with the arguments of ROOT's ``hadd``."""
    args = _parse(words)
    target, sources = args.target, [path for word in args.sources for path in _listed_in(word)]
    exists = check_name(target).exists()
    if exists and not (args.f or args.a):
        raise InputError(f"{target} exists. Give -f to replace it, or -a to add to it.")
    if exists and any(os.path.exists(p) and os.path.samefile(p, target) for p in sources):
        raise InputError(f"{target} is also among the files to merge. Remove or rename it first.")
    kept, is_own = _readable([target] * (exists and args.a) + sources, skips=args.k)
    try:
        first_of = _FIRST_OF if is_own else _FIRST_OF[:1]
        merge_root_files(kept, target, trees=not args.T, first_of=first_of, may_be_input=args.a)
    except UnmergeableError as error:
        if (program := _real_hadd()) is None:
            raise InputError(
                f"{error} This hadd merges histograms and the files of stc-combine. For others, "
                "put ROOT's hadd on the PATH too."
            ) from None
        warn(f"{error} So {program} merges these files.")
        if code := subprocess.run([program, *words], check=False).returncode:
            raise CalculationError(f"{program} failed with the exit code {code}.") from None
        return
    if args.v:
        print(f"hadd: merged {len(kept)} file(s) into {target}")


def _parse(words: list[str]) -> argparse.Namespace:
    """Parse ROOT's flags, some of which have optional values or are joined to a number."""
    parser = FlagParser(
        prog="hadd",
        allow_abbrev=False,
        description="Merges the trees and saved toys of stc-combine's files, and adds histograms.",
    )
    add = parser.add_argument
    add("target", metavar="TARGET", help="the file to write")
    add("sources", nargs="+", metavar="SOURCE", help="a file, or @LIST with a file on each line")
    add("-f", action="store_true", help="replace TARGET; so do -fk, -ff and -f0 to -f509")
    add("-a", action="store_true", help="add to TARGET")
    add("-k", action="store_true", help="skip missing and damaged files")
    add("-T", action="store_true", help="leave out the trees")
    add("-v", type=int, default=1, metavar="LEVEL", help="0 prints nothing")
    kept, idle, rest = [], [], list(words)
    while rest:
        word = rest.pop(0)
        has_number = bool(rest) and rest[0].isdecimal()
        if re.fullmatch(r"-f[fk]?\d*|-fkf|-ffk", word):  # The rest of it sets the compression.
            kept.append("-f")
        elif re.fullmatch(r"-v=?\d*", word):
            kept += ["-v", word.lstrip("-v=") or (rest.pop(0) if has_number else "99")]
        elif word in _IDLE or re.fullmatch(r"-[jn]=?\d*", word):
            idle.append(word)
            del rest[: _IDLE.get(word, int(word == "-j" and has_number))]
        elif parser.lacks(word) or re.fullmatch(r"-[fakTv].+", word):
            parser.error(f"The flag {word} is not supported")
        else:
            kept.append(word)
    if idle:
        warn(f"Ignored, since it only tunes ROOT's hadd: {', '.join(idle)}.")
    return parser.parse_intermixed_args(kept)


def _listed_in(word: str) -> list[str]:
    """Return the file that a word names or, for ``@LIST``, the files on the lines of that list."""
    if not word.startswith("@"):
        return [word]
    return [line.strip() for line in read_text(word[1:]).splitlines() if line.strip()]


def _readable(paths: list[str], *, skips: bool) -> tuple[list[str], bool]:
    """Return the files that can be opened, and whether all of them are output files of Combine."""
    kept, is_own = [], True
    for path in paths:
        try:
            with RootFile(path) as file:
                is_own &= any(name in file.classes for name in _OWN_TREES) or "w" in file
        except InputError as error:
            if not skips:
                raise
            warn(f"Skipped, as -k allows: {error}")
        else:
            kept.append(path)
    if not kept:
        raise InputError(f"There is no file to merge{': ' * bool(paths)}{listed(paths)}.")
    return kept, is_own


def _real_hadd() -> str | None:
    """Return ROOT's program, which is the first ``hadd`` on the PATH that is not a script."""
    for folder in filter(None, os.get_exec_path()):
        if (program := shutil.which("hadd", path=folder)) and os.access(program, os.R_OK):
            with open(program, "rb") as stream:
                if stream.read(2) != b"#!":
                    return program
    return None
