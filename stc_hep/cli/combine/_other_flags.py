"""Combine's flags that we do not implement, which are either ignored with a warning or refused.

The code calls a flag idle if it is accepted but has no effect.
"""

import argparse
import re
from collections.abc import Collection, Sequence

from stc_hep.cli.combine.job import Method, Rules
from stc_hep.common import InputError, suggestion, warn

_TUNING = """cminDefaultMinimizerStrategy= cminDefaultMinimizerType= cminDefaultMinimizerAlgo=
    cminDefaultMinimizerTolerance= cminDefaultMinimizerPrecision= cminFallbackAlgo= cminPreScan
    cminPreFit= cminApproxPreFitTolerance= cminApproxPreFitStrategy= cminSingleNuisFit
    cminPoiOnlyFit cminSetZeroPoint= cminOldRobustMinimize= cminInitialHesse= cminFinalHesse=
    cminM2StorageLevel= cminRunAllDiscreteCombinations cminDiscreteMinTol= hintMethod=
    hintStatOnly optimizeSimPdf= noMCbonly= minimizerStrategy= minimizerTolerance=
    minimizerAlgo= minimizerAlgoForMinos= minimizerStrategyForMinos= minimizerToleranceForMinos=
    LoadLibrary= compile nllbackend= rebuildSimPdf= tempDir= validateModel perfCounters igpMem
    X-fpeMask="""
"""The flags of all methods that cannot change a converged result. "=" marks those with a value."""

_RUNTIME_TUNING = re.compile(
    r"MINIMIZER_|FITTER_|SIMNLL_|CACHINGPDF_|FAST_VERTICAL_MORPH|OPTIMIZE_BOUNDS|"
    r"REMOVE_CONSTANT_ZERO_POINT|NO_INITIAL_SNAP|NO_ADDNLL_FASTEXIT|ADDNLL_(RECURSIVE|\w+NLL\b)|"
    r"ADDNLL_ROOREALSUM_|TMCSO_(Adaptive)?PseudoAsimov=0$"
)
"""The settings of ``--X-rtd`` that only tune Combine's minimiser or its speed."""


_OLD_METHODS = {
    "Asymptotic": "AsymptoticLimits",
    "MaxLikelihoodFit": "FitDiagnostics",
    "ProfileLikelihood": "Significance",
}
_OLD_FLAGS = {
    "--setPhysicsModelParameters": "--setParameters",
    "--setPhysicsModelParameterRanges": "--setParameterRanges",
    "--freezeNuisances": "--freezeParameters",
    "--floatNuisances": "--floatParameters",
}
_OTHER_METHODS = {
    **dict.fromkeys(("HybridNewGrid", "AsymptoticGrid"), "Run the method once for each point."),
    "FeldmanCousins": "Use 'stc interval'.",
    "FastScan": "Use -M MultiDimFit --algo grid --fastScan.",
    **dict.fromkeys(("PrintFit", "CovMatrix", "ImpactsFromScans"), "Use 'stc fit' or -M Impacts."),
    "PrintWorkspace": "Use 'stc inspect'.",
    "T2W": "It is a method of combineTool.py, whose stand-in 'stc shims' writes.",
}
"""The methods of Combine and of combineTool.py that we lack, each with advice."""


def method_for(name: str, words: Sequence[str], known: Collection[str]) -> str:
    """Return the method that ``-M NAME`` means, which may be one of its old names."""
    if name == "ProfileLikelihood" and not any(word.startswith("--sig") for word in words):
        raise InputError(
            "-M ProfileLikelihood is supported only with --significance. Without it, old versions "
            "of Combine gave a limit from a likelihood interval. Use -M AsymptoticLimits for CLs."
        )
    if name in _OLD_METHODS:
        warn(f"-M {name} is an old name of {_OLD_METHODS[name]}. The output files keep that name.")
    elif name not in known:
        hint = (
            _OTHER_METHODS.get(name) or suggestion(name, known, str) or f"Use {', '.join(known)}."
        )
        raise InputError(f"The method {name!r} is not supported. {hint}")
    return _OLD_METHODS.get(name, name)


def renamed(word: str) -> str:
    """Return a word of the command line, with today's name in place of a flag's old one."""
    flag, equals, value = word.partition("=")
    if flag not in _OLD_FLAGS:
        return word
    warn(f"{flag} is an old name of {_OLD_FLAGS[flag]}.")
    return _OLD_FLAGS[flag] + equals + value


def idle_flags(method: Method) -> list[str]:
    """Return the flags that a method accepts but always ignores."""
    return [*_TUNING.split(), *method.tuning.split()]


def note_idle_flags(method: Method, args: argparse.Namespace, typed: set[str]) -> None:
    """Warn about the ``typed`` flags that have no effect, and refuse those that would mislead."""

    def used(flags: list[str]) -> list[str]:
        return [
            f"--{name}" for flag in flags if (name := flag.rstrip("=")).replace("-", "_") in typed
        ]

    _refuse_misleading(args)
    rules = [*_rules(args), *method.idle(args, typed)]
    if tuning := used(idle_flags(method)) + [f"--X-rtd {text}" for text in args.X_rtd]:
        warn(f"Ignored, since it only tunes Combine's minimiser or search: {', '.join(tuning)}.")
    for applies, flags, when in rules:
        if applies and (idle := used(flags.split())):
            warn(f"No effect {when}: {', '.join(idle)}.")
            typed = typed.difference(flags.split())


def _refuse_misleading(args: argparse.Namespace) -> None:
    """Raise an error for flags that conflict, or that cannot safely be ignored."""
    for setting in args.X_rtd:
        if not _RUNTIME_TUNING.match(setting):
            raise InputError(f"--X-rtd {setting} is not supported, and could change the result.")
    if args.toysNoSystematics and args.toysFrequentist:
        raise InputError("Give only one of --toysNoSystematics and --toysFrequentist.")


def _rules(args: argparse.Namespace) -> Rules:
    """Yield the conditions under which a flag that we implement has no effect."""
    method = args.method
    bypass = "bypassFrequentistFit" * (method != "AsymptoticLimits")
    drawing = f"expectSignal toysFrequentist toysNoSystematics {bypass}"
    yield args.toys == 0, drawing, "without -t, since the observed data are used"
    yield args.toys == -1, "toysNoSystematics", "on the Asimov dataset"
    yield not args.toysFrequentist, bypass, "without --toysFrequentist"
    reads_results = getattr(args, "readHybridResults", False) and not args.grid
    yield args.toys == 0 and not reads_results, "toysFile", "without -t, since the data are used"
    yield args.toys <= 0, "pickToy", "without -t N"
    yield bool(args.toysFile), f"toysNoSystematics {bypass}", "with --toysFile"
    is_fitted = args.toysFrequentist and not (args.bypassFrequentistFit or args.toysFile)
    yield args.toys != 0 and not is_fitted, "dataset", "with -t, since the data are not used"
    yield method == "Impacts", "saveToys", "with -M Impacts"
    yield True, "verbose", "in stc-combine"


# Combine's remaining flags. They are listed so that none is taken for a misspelling of ours.
_LACKING = """bruteForce dataMapName defineBackgroundOnlyModelParameters expectSignalMass
    freezeWithAttributes genBinnedChannels generateBinnedWorkaround genUnbinnedChannels
    guessGenMode massName modelConfigNameB onlyTestStat protectUnbinnedChannels scanPoints
    setBruteForceAlgo setBruteForceTolerance setBruteForceTypeAndAlgo signalForSignificance
    signalStrengthForExpected toyName unbinned useMinos usePLC"""


def unsupported(flag: str, method: str, hint: str, elsewhere: Collection[str]) -> InputError:
    """Return the error for a flag that a method does not support.

    ``hint`` suggests what a mistyped flag may have meant, and ``elsewhere`` holds the flags that
    only other methods accept.
    """
    advice = f"See 'stc-combine -M {method} --help'."
    if flag in elsewhere or flag.removeprefix("--") in _LACKING.split():
        return InputError(f"Combine's {flag} is not supported with -M {method}. {advice}")
    return InputError(
        f"{flag} is not supported with -M {method}, and ignoring it could change the result. "
        + (hint or advice)
    )
