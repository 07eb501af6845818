"""Combine's flags that we do not implement, which are either ignored with a warning or refused.

The code calls a flag idle if it is accepted but has no effect.
"""

import argparse
import re
from collections.abc import Collection, Iterator

from stc_hep.common import InputError, warn

# Flags that cannot change a converged result. A trailing "=" marks those that take a value.
_TUNING = {
    "all": """cminDefaultMinimizerStrategy= cminDefaultMinimizerType= cminDefaultMinimizerAlgo=
        cminDefaultMinimizerTolerance= cminDefaultMinimizerPrecision= cminFallbackAlgo= cminPreScan
        cminPreFit= cminApproxPreFitTolerance= cminApproxPreFitStrategy= cminSingleNuisFit
        cminPoiOnlyFit cminSetZeroPoint= cminOldRobustMinimize= cminInitialHesse= cminFinalHesse=
        cminM2StorageLevel= cminRunAllDiscreteCombinations cminDiscreteMinTol= hintMethod=
        hintStatOnly optimizeSimPdf= noMCbonly= minimizerStrategy= minimizerTolerance=
        minimizerAlgo=""",
    "AsymptoticLimits": "rAbsAcc= rRelAcc= minosAlgo= picky",
    "Significance": "tries= maxTries= maxRelDeviation= maxOutlierFraction= maxOutliers= preFit",
    "HybridNew": """searchAlgo= interpAcc= fullBToys optimizeTestStatistics= optimizeProductPdf=
        newToyMCSampler=""",
    "fits": """stepSize= maxFailedSteps= setRobustFitAlgo= setRobustFitStrategy= robustHesse=
        setRobustFitTolerance= setCrossingTolerance= forceRecreateNLL keepFailures""",
    "MultiDimFit": "startFromPreFit=",
    "FitDiagnostics": "preFitValue= initFromBonly skipBOnlyFit justFit ignoreCovWarning",
}

_RUNTIME_TUNING = re.compile(
    r"MINIMIZER_|FITTER_|SIMNLL_|CACHINGPDF_|FAST_VERTICAL_MORPH|OPTIMIZE_BOUNDS|"
    r"REMOVE_CONSTANT_ZERO_POINT"
)
"""The settings of ``--X-rtd`` that only tune Combine's minimiser or its speed."""

# Flags that only add RooFit objects or plots to Combine's output.
_EXTRA_OUTPUT = {
    "all": "saveWorkspace saveToys",
    "HybridNew": "saveHybridResult",
    "MultiDimFit": "saveFitResult",
    "FitDiagnostics": """saveShapes saveNormalizations saveWithUncertainties saveOverallShapes plots
        numToysForShapes= out=""",
}
_FITS = ("MultiDimFit", "FitDiagnostics", "Impacts")
_TESTS = ("AsymptoticLimits", "Significance", "HybridNew")

_Rules = Iterator[tuple[bool, str, str]]
"""Triples of a condition, the flags that have no effect under it, and the condition in words."""


def idle_flags(method: str) -> list[str]:
    """Return the flags that a method accepts but always ignores."""
    flags = [*_listed(_TUNING, method), *_listed(_EXTRA_OUTPUT, method)]
    return flags + ["saveNLL"] * (method in _FITS)


def _listed(table: dict[str, str], method: str) -> list[str]:
    """Return the flags in ``table`` that apply to a method."""
    keys = ["all", method, *["fits"] * (method in _FITS)]
    return [flag for key in keys for flag in table.get(key, "").split()]


def note_idle_flags(args: argparse.Namespace, typed: set[str]) -> None:
    """Warn about the ``typed`` flags that have no effect, and refuse those that would mislead."""

    def used(flags: list[str]) -> list[str]:
        return [f"--{name}" for flag in flags if (name := flag.rstrip("=")) in typed]

    _refuse_misleading(args, typed)
    tuning = used(_listed(_TUNING, args.method)) + [f"--X-rtd {text}" for text in args.X_rtd]
    if tuning:
        warn(f"Ignored, since it only tunes Combine's minimiser or search: {', '.join(tuning)}.")
    if extra := used(_listed(_EXTRA_OUTPUT, args.method)):
        warn(f"Nothing is saved for {', '.join(extra)}: only the limit tree is written.")
    if "saveNLL" in typed:
        warn("--saveNLL is not supported: the limit tree gets no branches nll and nll0.")
    for applies, flags, when in _rules(args):
        if applies and (idle := used(flags.split())):
            warn(f"No effect {when}: {', '.join(idle)}.")
            typed = typed.difference(flags.split())


def _refuse_misleading(args: argparse.Namespace, typed: set[str]) -> None:
    """Raise an error for flags that conflict, or that cannot safely be ignored."""
    for setting in args.X_rtd:
        if not _RUNTIME_TUNING.match(setting):
            raise InputError(f"--X-rtd {setting} is not supported, and could change the result.")
    if args.toysNoSystematics and args.toysFrequentist:
        raise InputError("Give only one of --toysNoSystematics and --toysFrequentist.")
    has_intervals = args.method == "FitDiagnostics" or getattr(args, "algo", "") == "singles"
    if has_intervals and "cl" in typed and round(args.cl, 2) not in (0.68, 0.95 * args.do95):
        raise InputError(
            f"As in Combine, --cl does not change the 68% intervals of -M {args.method}. Use "
            "--do95 1 for 95%, or 'stc fit --cl' for any level."
        )


def _rules(args: argparse.Namespace) -> _Rules:
    """Yield the conditions under which a flag that we implement has no effect."""
    method = args.method
    bypass = "bypassFrequentistFit" * (method != "AsymptoticLimits")
    drawing = f"expectSignal toysFrequentist toysNoSystematics {bypass}"
    yield args.toys == 0, drawing, "without -t, since the observed data are used"
    yield args.toys == -1, "toysNoSystematics", "on the Asimov dataset"
    yield not args.toysFrequentist, bypass, "without --toysFrequentist"
    yield True, "verbose", "in stc-combine"
    yield method not in ("AsymptoticLimits", "HybridNew"), "cl", f"with -M {method}"
    if method in _TESTS and not args.redefineSignalPOIs:
        ends = "rMax" if getattr(args, "uncapped", False) else "rMin rMax"
        yield True, ends, "on limits and significances, which let r take any value from 0 up"
    if method == "AsymptoticLimits":
        yield args.singlePoint is not None, "cl", "with --singlePoint"
    elif method == "HybridNew":
        yield from _hybrid_rules(args)
    elif method == "MultiDimFit":
        grid = "points gridPoints alignEdges firstPoint lastPoint"
        yield args.algo != "grid", grid, "without --algo grid"
        yield args.algo != "singles", "do95 robustFit", "without --algo singles"
        yield bool(args.gridPoints), "points", "with --gridPoints"
    elif method == "FitDiagnostics":
        yield args.minos == "all", "minos", "here, where only the POI gets an interval"
    elif method == "Impacts":
        yield True, "robustFit", "on impacts, which always use the crossings of the profile"


def _hybrid_rules(args: argparse.Namespace) -> _Rules:
    switches = "generateNuisances generateExternalMeasurements fitNuisances"
    yield args.LHCmode is not None, f"testStat {switches}", "with --LHCmode"
    yield args.frequentist, switches, "with --frequentist"
    yield args.LHCmode == "LHC-feldman-cousins", "rule", "with LHC-feldman-cousins"
    is_significance = args.significance or args.LHCmode == "LHC-significance"
    yield is_significance, "cl rule clsAcc rAbsAcc rRelAcc", "on a significance"
    yield args.singlePoint is not None, "rAbsAcc rRelAcc", "with --singlePoint"
    yield args.clsAcc <= 0, "rAbsAcc rRelAcc", "with --clsAcc 0, which fixes the number of toys"


_SAVED_TOYS = (
    "Only ROOT reads Combine's saved toys. Run without the flag or, to split jobs, use "
    "'stc limit --save-toys', 'stc merge' and 'stc limit --from-toys'."
)
_ALL_VALUES = "'stc fit --json' gives the value and the error of every parameter."
_ADVICE = {
    **dict.fromkeys(("--readHybridResults", "--grid", "--toysFile"), _SAVED_TOYS),
    **dict.fromkeys(("--trackParameters", "--trackErrors", "--saveSpecifiedNuis"), _ALL_VALUES),
    "--snapshotName": "Snapshots are in RooFit workspaces. Give the values with --setParameters.",
}
# Combine's remaining flags. They are listed so that none is taken for a misspelling of ours.
_LACKING = """adaptiveToys autoBoundsPOIs autoMaxPOIs autoRange backgroundPdfNames bruteForce
    centeredRange clsQuantiles compile confidenceTolerance customStartingPoint dataMapName dataset
    defineBackgroundOnlyModelParameters expectSignalMass fastScan filterString fixedPointPOIs
    floatAllNuisances freezeAllGlobalObs freezeWithAttributes fullGrid genBinnedChannels
    generateBinnedWorkaround genUnbinnedChannels getLimitFromGrid guessGenMode igpMem
    importantContours LoadLibrary lowerLimit massName maxDeltaNLLForProf maxProbability
    modelConfigName modelConfigNameB newExpected nllbackend noDefaultPrior noErrors noUpdateGrid
    oldNormNames onlyTestStat overrideSnapshotMass perfCounters plot pointsRandProf prior
    profilingMode protectUnbinnedChannels randPointsSeed rebinFactor rebuildSimPdf robustHesseLoad
    robustHesseSave saveGrid savePredictionsPerToy saveSpecifiedFunc saveSpecifiedIndex scanPoints
    setBruteForceAlgo setBruteForceTolerance setBruteForceTypeAndAlgo
    setParameterRandomInitialValueRanges setParametersForEval setParametersForFit
    setParametersForGrid signalForSignificance signalPdfNames signalStrengthForExpected
    skipDefaultStart skipInitialFit skipSBFit squareDistPoiStep strictBounds tempDir
    text2workspace toyName unbinned useMinos usePLC validateModel workspaceName X-fpeMask"""


def unsupported(flag: str, method: str, hint: str, elsewhere: Collection[str]) -> InputError:
    """Return the error for a flag that a method does not support.

    ``hint`` suggests what a mistyped flag may have meant, and ``elsewhere`` holds the flags that
    only other methods accept.
    """
    advice = f"See 'stc-combine -M {method} --help'."
    if flag in _ADVICE or flag in elsewhere or flag.removeprefix("--") in _LACKING.split():
        return InputError(
            f"Combine's {flag} is not supported with -M {method}. {_ADVICE.get(flag, advice)}"
        )
    return InputError(
        f"{flag} is not supported with -M {method}, and ignoring it could change the result. "
        + (hint or advice)
    )
