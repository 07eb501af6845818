"""The parser of Combine's command line.

It accepts the flags that we implement, and those that can be ignored without changing a result. Any
other flag is an error.
"""

import argparse
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import stc_hep.cli.combine.fits as fits
import stc_hep.cli.combine.limits as limits
import stc_hep.cli.combine.tools as tools
from stc_hep._version import __version__
from stc_hep.cli.combine.job import DEFAULT_SEED, Add, FlagParser, Method, boolean, count, number
from stc_hep.common import InputError

from ._other_flags import idle_flags, method_for, note_idle_flags, renamed, unsupported

_SHORT = {"hintMethod=": ["-H"], "LoadLibrary=": ["-L"], "validateModel": ["-V"]}


def _common(add: Add) -> None:
    add("card", nargs="?", metavar="CARD", help="a datacard, or the output of text2workspace.py")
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
    add("--saveToys", action="store_true", help="keep the datasets of -t in the output file")
    add("--toysFile", default="", metavar="FILE", help="take the datasets of -t from this file")
    add("--pickToy", type=count, default=0, metavar="N", help="use only this toy of -t")
    add("-D", "--dataset", default="data_obs", help="FILE:toys/toy_N or a name, as the data")
    add("--saveWorkspace", action="store_true", help="keep the model in the output file")
    add("-w", "--workspaceName", default="w", help="its name in a ROOT file (w)")
    add("--snapshotName", default="", help="start from this saved fit, such as MultiDimFit")
    add("--overrideSnapshotMass", action="store_true", help="take MH from -m, not the snapshot")
    add("--text2workspace", default="", metavar="FLAGS", help="its flags, for a text card")
    add("--trackParameters", default="", help="store these values as trackedParam_NAME")
    add("--trackErrors", default="", help="store these errors as trackedError_NAME")
    add("-S", "--systematics", type=boolean, default=True, help="0 freezes the nuisances")
    add("--floatAllNuisances", type=boolean, default=False, help="release all nuisances")
    add("--freezeAllGlobalObs", type=boolean, choices=[True], help=argparse.SUPPRESS)
    add("--modelConfigName", choices=["ModelConfig"], help=argparse.SUPPRESS)
    add("--X-rtd", action="append", default=[], help=argparse.SUPPRESS)


METHODS: dict[str, Callable[[], Method]] = {
    "AsymptoticLimits": lambda: limits.ASYMPTOTIC_LIMITS,
    "Significance": lambda: limits.SIGNIFICANCE,
    "HybridNew": lambda: limits.HYBRID_NEW,
    "MarkovChainMC": lambda: limits.MARKOV_CHAIN_MC,
    "BayesianSimple": lambda: limits.BAYESIAN_SIMPLE,
    "BayesianToyMC": lambda: limits.BAYESIAN_TOY_MC,
    "MultiDimFit": lambda: fits.MULTI_DIM_FIT,
    "FitDiagnostics": lambda: fits.FIT_DIAGNOSTICS,
    "GoodnessOfFit": lambda: fits.GOODNESS_OF_FIT,
    "ChannelCompatibilityCheck": lambda: fits.CHANNEL_COMPATIBILITY,
    "Impacts": lambda: fits.IMPACTS,
    "GenerateOnly": lambda: fits.GENERATE_ONLY,
    "CollectLimits": lambda: tools.COLLECT_LIMITS,
    "CollectGoodnessOfFit": lambda: tools.COLLECT_GOODNESS,
    "ModifyDataSet": lambda: tools.MODIFY_DATASET,
}
"""For each name that ``-M`` takes, a function that imports the method and returns it."""


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the command line, and warn about the flags that have no effect.

    The attribute ``given`` of the result holds the arguments that differ from their defaults.
    """
    words = [renamed(word) for word in with_negative_values_attached(argv)]
    finder = FlagParser(prog="stc-combine", add_help=False, allow_abbrev=False)
    finder.add_argument("-M", "--method", default="AsymptoticLimits")
    name = finder.parse_known_args(words)[0].method
    method = method_for(name, words, METHODS)
    parser = _parser(method)[0]
    if not {"-h", "--help"} & set(words):
        for word in itertools.takewhile(lambda word: word != "--", words):
            _check_flag(word.partition("=")[0], method)
    args, unknown = parser.parse_known_intermixed_args(words)
    if unknown:
        raise InputError(f"Give one datacard; {unknown[0]!r} is one argument too many.")
    args.method = method
    if METHODS[method]().takes_card:
        # argparse does not apply a default to a name that the namespace already has. Parsing into
        # a namespace of Nones therefore finds every typed flag, even one with its default value.
        blank = argparse.Namespace(**dict.fromkeys(vars(args)))
        typed = vars(parser.parse_intermixed_args(words, blank))
        given = {name for name, value in typed.items() if value is not None}
        note_idle_flags(METHODS[method](), args, given)
        args.typed = sorted(given)
    args.method_name = name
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


def with_negative_values_attached(argv: Sequence[str]) -> list[str]:
    """Rewrite ``--rMin -1e3`` as ``--rMin=-1e3``, or argparse would take the value for a flag."""
    words: list[str] = []
    for word in argv:
        if re.match(r"-[\d.]", word) and words and re.fullmatch(r"--?[A-Za-z][\w-]*", words[-1]):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


@functools.cache
def _parser(method: str) -> tuple[FlagParser, list[str]]:
    """Return the parser of one method, and the list of its long flags."""
    parser = FlagParser(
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
    if METHODS[method]().takes_card:
        _common(add)
        for flag in idle_flags(METHODS[method]()):
            names = [f"--{flag.rstrip('=')}", *_SHORT.get(flag, ())]
            action = "append" if flag.endswith("=") else "store_true"
            add(*names, action=action, default=None, help=argparse.SUPPRESS)
    METHODS[method]().flags(add)
    return parser, known
