"""The message for a flag that a method does not take."""

from collections.abc import Collection

from stc_hep._errors import InputError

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
# Combine's other flags, which are no misspellings of ours.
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
    """The error for ``flag``, given a ``hint`` at what was meant and the flags of other methods."""
    advice = f"See 'stc-combine -M {method} --help'."
    if flag in _ADVICE or flag in elsewhere or flag.removeprefix("--") in _LACKING.split():
        return InputError(
            f"Combine's {flag} is not supported with -M {method}. {_ADVICE.get(flag, advice)}"
        )
    return InputError(
        f"{flag} is not supported with -M {method}, and ignoring it could change the result. "
        + (hint or advice)
    )
