"""The parser of Combine's command line.

It accepts the flags that we implement, and those that can be ignored without changing a result. Any
other flag is an error.
"""

import argparse
import functools
import itertools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from stc_hep._version import __version__
from stc_hep.cli.combine.job import DEFAULT_SEED
from stc_hep.cli.console import Parser
from stc_hep.common import InputError, suggestion

from ._other_flags import idle_flags, note_idle_flags, unsupported

_Add = Callable[..., object]


class _Parser(Parser):
    """A parser that raises `InputError` where argparse would exit."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")

    def lacks(self, word: str) -> bool:
        """Return whether a word looks like a flag, but is not one of this parser's."""
        return bool(re.fullmatch(r"--?[A-Za-z]\S*", word)) and not self._knows(word)


def number(text: str) -> float:
    """Parse a finite number."""
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def count(text: str) -> int:
    """Parse a whole number that is not negative."""
    if (value := int(text)) < 0:
        raise ValueError(text)
    return value


def boolean(text: str) -> bool:
    """Parse a boolean as Combine accepts it, such as ``1`` or ``off``."""
    if text.lower() not in ("1", "true", "yes", "on", "0", "false", "no", "off"):
        raise ValueError(text)
    return text.lower() in ("1", "true", "yes", "on")


def _common(add: _Add) -> None:
    add("card", nargs="?", metavar="CARD", help="the text datacard")
    add("-d", "--datacard", help="the same as CARD")
    add("-n", "--name", default="Test", help="part of the output file's name")
    add("-m", "--mass", type=number, default=120.0, help="the value of $MASS and MH (120)")
    add("-s", "--seed", type=int, default=DEFAULT_SEED, help="the seed; -1 draws one")
    add("-C", "--cl", type=number, default=0.95, help="the confidence level of limits (0.95)")
    add("--keyword-value", action="append", default=[], metavar="WORD=VALUE", help="for $WORD")
    add("--rMin", type=number, help="the lower end of r in fits and scans (0)")
    add("--rMax", type=number, help="the upper end of r in fits (none) and scans (20)")
    add("--setParameters", default="", metavar="A=1,B=2", help="start values")
    add("--setParameterRanges", default="", metavar="A=0,1:B=0,2", help="bounds")
    add("--freezeParameters", default="", help="names, rgx{}, var{} or allConstrainedNuisances")
    add("--freezeNuisanceGroups", default="", help="groups; ^group is all nuisances outside it")
    add("--floatParameters", default="", help="parameters to release")
    add("--redefineSignalPOIs", default="", help="the parameters of interest")
    add("-t", "--toys", type=int, default=0, help="use this many toy datasets; -1 is Asimov")
    add("--expectSignal", type=number, help="r in the toy or Asimov datasets (0)")
    add("--toysFrequentist", action="store_true", help="draw datasets after a fit to the data")
    add("--toysNoSystematics", action="store_true", help="draw only the counts")
    add("--bypassFrequentistFit", action="store_true", help="use start values in place of that fit")
    add("--X-rtd", action="append", default=[], help=argparse.SUPPRESS)


def _asymptotic(add: _Add) -> None:
    add("--run", choices=("both", "observed", "expected", "blind"), help="which limits (both)")
    add("--noFitAsimov", action="store_true", help="take expected limits from the start values")
    add("--singlePoint", type=number, metavar="R", help="give CLs at this r, and no limit")
    add("--rule", choices=("CLs", "Pmu", "CLsplusb"), default="CLs", help="the criterion")
    add("--qtilde", type=boolean, default=True, help="keep the best fit at r >= 0 (1)")


def _significance(add: _Add) -> None:
    add("--pvalue", action="store_true", help="give the p-value")
    add("--uncapped", type=boolean, default=False, help="let r go down to --rMin, and Z below 0")
    add("--significance", action="store_true", help=argparse.SUPPRESS)


def _hybrid(add: _Add) -> None:
    add("--LHCmode", choices=("LHC-limits", "LHC-significance", "LHC-feldman-cousins"))
    add("--frequentist", action="store_true", help="frequentist toys and the LHC statistic")
    add("--testStat", choices=("LEP", "TEV", "LHC", "Profile", "PL"), help="the statistic (LEP)")
    add("--rule", choices=("CLs", "Pmu", "CLsplusb"), default="CLs", help="the criterion")
    for name, default in (
        ("generateNuisances", 1),
        ("generateExternalMeasurements", 0),
        ("fitNuisances", 0),
    ):
        add(f"--{name}", type=boolean, default=bool(default), help=f"({default})")
    add("--singlePoint", metavar="R", help="give CLs at this r, and no limit")
    add("--significance", action="store_true", help="give the significance")
    add("--pvalue", action="store_true", help="store the p-value in place of the significance")
    add("-T", "--toysH", type=count, default=500, help="the least number of toys (500)")
    add("-i", "--iterations", type=count, default=1, help="multiplies -T")
    add("--clsAcc", type=number, default=0.005, help="add toys until CLs is this precise (0.005)")
    add("--rAbsAcc", type=number, default=0.1, help="or the limit this precise (0.1)")
    add("--rRelAcc", type=number, default=0.05, help="or this precise, relatively (0.05)")
    add("--expectedFromGrid", type=number, metavar="P", help="give this expected quantile")
    add("--fork", type=count, default=0, help="the number of processes")


def _intervals(add: _Add) -> None:
    add("--robustFit", type=boolean, default=False, help="find crossings at exactly 68%%")
    add("--do95", type=boolean, default=False, help="also give the 95%% interval")


def _multi_dim_fit(add: _Add) -> None:
    _intervals(add)
    add("--algo", choices=("none", "singles", "grid"), default="none")
    add("-P", "--parameters", action="append", default=[], help="a parameter to fit or scan")
    add("--floatOtherPOIs", type=boolean, default=False, help="leave the other POIs free")
    add("--saveInactivePOI", type=boolean, default=False, help="store the other POIs too")
    add("--points", type=count, default=50, help="the size of the grid (50)")
    add("--gridPoints", default="", help="the points along each parameter, as in 10,20")
    add("--alignEdges", type=boolean, default=False, help="include the ends of the range")
    add("--firstPoint", type=count, default=0, help="the first point of this job")
    add("--lastPoint", type=count, help="the last point of this job")


def _fit_diagnostics(add: _Add) -> None:
    _intervals(add)
    add("--minos", choices=("poi", "all"), help=argparse.SUPPRESS)


def _goodness(add: _Add) -> None:
    add("--algo", "--algorithm", choices=("saturated",), required=True)
    add("--fixedSignalStrength", type=number, metavar="R", help="fix r")


def _impacts(add: _Add) -> None:
    add("--robustFit", type=boolean, default=False, help=argparse.SUPPRESS)
    add("--doInitialFit", action="store_true", help="fit the parameter of interest")
    add("--doFits", action="store_true", help="compute the impacts, and keep them for -o")
    add("-o", "--output", help="the JSON file to write")
    add("--named", default="", help="only these parameters")
    add("--exclude", default="", help="not these parameters; rgx{} is allowed")
    add("--parallel", type=count, default=1, help="the number of processes")
    add("--allPars", action="store_true", help=argparse.SUPPRESS)


def _collect(add: _Add) -> None:
    add("files", nargs="+", metavar="FILE", help="higgsCombine*.root files")
    add("-o", "--output", default="limits.json", help="the JSON file (limits.json)")
    add("--limit-err", action="store_true", help="also store the errors")
    add("--use-dirs", action="store_true", help="write one file for each folder of inputs")


METHODS: dict[str, Callable[[_Add], None]] = {
    "AsymptoticLimits": _asymptotic,
    "Significance": _significance,
    "HybridNew": _hybrid,
    "MultiDimFit": _multi_dim_fit,
    "FitDiagnostics": _fit_diagnostics,
    "GoodnessOfFit": _goodness,
    "Impacts": _impacts,
    "CollectLimits": _collect,
}
"""For each method of ``-M``, the function that adds its own flags."""


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the command line, and warn about the flags that have no effect.

    The attribute ``given`` of the result holds the arguments that differ from their defaults.
    """
    words = _with_negative_values_attached(argv)
    finder = _Parser(prog="stc-combine", add_help=False, allow_abbrev=False)
    finder.add_argument("-M", "--method", default="AsymptoticLimits")
    method = finder.parse_known_args(words)[0].method
    if method not in METHODS:
        hint = suggestion(method, METHODS, str) or f"Use {', '.join(METHODS)}."
        raise InputError(f"The method {method!r} is not supported. {hint}")
    parser = _parser(method)[0]
    if not {"-h", "--help"} & set(words):
        for word in itertools.takewhile(lambda word: word != "--", words):
            _check_flag(word.partition("=")[0], method)
    args, unknown = parser.parse_known_intermixed_args(words)
    if unknown:
        raise InputError(f"Give one datacard; {unknown[0]!r} is one argument too many.")
    if method != "CollectLimits":
        # argparse does not apply a default to a name that the namespace already has. Parsing into
        # a namespace of Nones therefore finds every typed flag, even one with its default value.
        blank = argparse.Namespace(**dict.fromkeys(vars(args)))
        typed = vars(parser.parse_intermixed_args(words, blank))
        note_idle_flags(args, {name for name, value in typed.items() if value is not None})
    args.given = {k: v for k, v in vars(args).items() if v != parser.get_default(k)}
    return args


def _check_flag(word: str, method: str) -> None:
    """Raise an error for a flag that the method lacks.

    This comes before parsing, since argparse would misread ``-toys`` as ``-t oys``, for example.
    """
    parser, known = _parser(method)
    if parser.lacks(word):
        elsewhere = {name for other in METHODS for name in _parser(other)[1]}
        raise unsupported(word, method, parser.suggest_flag(word), elsewhere - set(known))


def _with_negative_values_attached(argv: Sequence[str]) -> list[str]:
    """Rewrite ``--rMin -1e3`` as ``--rMin=-1e3``, or argparse would take the value for a flag."""
    words: list[str] = []
    for word in argv:
        if re.match(r"-[\d.]", word) and words and re.fullmatch(r"--?[A-Za-z][\w-]*", words[-1]):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


@functools.cache
def _parser(method: str) -> tuple[_Parser, list[str]]:
    """Return the parser of one method, and the list of its long flags."""
    parser = _Parser(
        prog=f"stc-combine -M {method}",
        usage="stc-combine [-M METHOD] CARD [flags]",
        description="Runs datacards with Combine's flags, and gives Combine's output. "
        f"The methods are {', '.join(METHODS)}. These are the flags of {method}.",
    )
    known: list[str] = []

    def add(*flags: str, **options: Any) -> None:
        known.extend(flag for flag in flags if flag.startswith("--"))
        parser.add_argument(*flags, **options)

    add("-M", "--method", default="AsymptoticLimits", help="the method (AsymptoticLimits)")
    add("-v", "--verbose", type=int, help=argparse.SUPPRESS)
    add("--version", action="version", version=f"stc-combine {__version__}")
    if method != "CollectLimits":
        _common(add)
        for flag in idle_flags(method):
            names = [f"--{flag.rstrip('=')}", *["-H"] * (flag == "hintMethod=")]
            action = "store" if flag.endswith("=") else "store_true"
            add(*names, action=action, default=None, help=argparse.SUPPRESS)
    METHODS[method](add)
    return parser, known
