"""The flags of ``-M HybridNew``, and which of them go together."""

import argparse

from stc_hep.cli.combine.job import Add, Rules, boolean, count, number
from stc_hep.common import InputError

from ._asymptotic import idle_range
from ._hybrid_toys import reads_toys

TUNING = """searchAlgo= interpAcc= optimizeTestStatistics= optimizeProductPdf= newToyMCSampler=
    fullGrid noUpdateGrid adaptiveToys= importantContours= maxProbability= confidenceTolerance="""
"""The flags that only save Combine time."""


def add_flags(add: Add) -> None:
    """Add the method's own flags."""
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
    add("--significance", "--signif", action="store_true", help="give the significance")
    add("--pvalue", action="store_true", help="store the p-value in place of the significance")
    add("-T", "--toysH", type=count, default=500, help="the least number of toys (500)")
    add("-i", "--iterations", type=count, default=1, help="multiplies -T")
    add("--clsAcc", type=number, default=0.005, help="add toys until CLs is this precise (0.005)")
    add("--rAbsAcc", type=number, default=0.1, help="or the limit this precise (0.1)")
    add("--rRelAcc", type=number, default=0.05, help="or this precise, relatively (0.05)")
    add("--expectedFromGrid", type=number, metavar="P", help="give this expected quantile")
    add("--signalForSignificance", default="1", metavar="R", help="r in an expected Z (1)")
    add("--clsQuantiles", type=boolean, default=True, help=argparse.SUPPRESS)
    add("--fork", type=count, default=0, help="the number of processes")
    add("--saveHybridResult", action="store_true", help="keep the toys in the output file")
    add("--fullBToys", action="store_true", help="for a significance, keep -T toys with signal too")
    text = "use the toys in --grid or --toysFile, and draw no new ones"
    add("--readHybridResults", "--readHybridResult", action="store_true", help=text)
    add("--grid", default="", metavar="FILE", help="the merged files of --singlePoint jobs")
    add("--saveGrid", action="store_true", help="store CLs at each point, as its quantileExpected")
    add("--lowerLimit", action="store_true", help="end the tree with the interval's lower end")
    add("--plot", metavar="FILE", help="plot CLs against r, or the toys of a single test")


def is_significance(args: argparse.Namespace) -> bool:
    """Return whether the flags ask for a significance."""
    return bool(args.significance or args.LHCmode == "LHC-significance")


def is_two_sided(args: argparse.Namespace) -> bool:
    """Return whether the flags ask for Feldman-Cousins tests."""
    return bool(args.LHCmode == "LHC-feldman-cousins")


def _check(args: argparse.Namespace) -> None:
    """Raise an error for flags that conflict."""
    quantile, is_point = args.expectedFromGrid, args.singlePoint is not None
    is_interval = is_two_sided(args) and not is_point
    for is_wrong, message in (
        (is_significance(args) and is_point, "Give only one of --significance and --singlePoint."),
        (args.pvalue and not is_significance(args), "--pvalue goes with --significance."),
        (
            is_interval and (is_significance(args) or not reads_toys(args)),
            "LHC-feldman-cousins needs --singlePoint or --grid. Or use 'stc interval'.",
        ),
        (
            is_interval and quantile is not None,
            "A Feldman-Cousins interval has no --expectedFromGrid. Run the jobs with -t -1.",
        ),
        (
            args.lowerLimit and not is_interval,
            "--lowerLimit needs --LHCmode LHC-feldman-cousins and --grid.",
        ),
        (
            quantile is not None and not 0 < quantile < 1,
            f"--expectedFromGrid takes a quantile between 0 and 1, not {quantile}.",
        ),
        (min(args.rAbsAcc, args.rRelAcc) < 0, "--rAbsAcc and --rRelAcc cannot be negative."),
        (not args.clsQuantiles, "--clsQuantiles 0 is not supported: quantiles are those of CLs."),
        (
            args.plot is not None and quantile is not None and (is_point or is_significance(args)),
            "--plot shows the observed statistic of a test, so leave out --expectedFromGrid.",
        ),
        (
            args.plot is not None and args.toys > 1 and not args.pickToy,
            "--plot shows one dataset. Choose it with --pickToy.",
        ),
    ):
        if is_wrong:
            raise InputError(message)


def idle(args: argparse.Namespace, _typed: set[str]) -> Rules:
    """Yield the conditions under which a flag has no effect."""
    _check(args)
    is_z, is_point = is_significance(args), args.singlePoint is not None
    is_grid = reads_toys(args) and not (is_z or is_point)
    if not is_grid:
        yield from idle_range(args)
    yield not is_grid, "saveGrid", "without a limit from --grid"
    drawing = "toysH iterations clsAcc rAbsAcc rRelAcc fork fullBToys"
    yield reads_toys(args), drawing, "on saved toys"
    switches = "generateNuisances generateExternalMeasurements fitNuisances"
    yield args.LHCmode is not None, f"testStat {switches}", "with --LHCmode"
    yield args.frequentist, switches, "with --frequentist"
    yield is_two_sided(args), "rule", "with LHC-feldman-cousins"
    yield is_z, "cl rule clsAcc rAbsAcc rRelAcc", "on a significance"
    yield not is_z, "fullBToys", "here, where both hypotheses always have -T toys"
    has_signal = is_z and (args.saveHybridResult or args.expectedFromGrid is not None)
    yield not has_signal, "signalForSignificance fullBToys", "without an expected significance"
    yield is_point, "rAbsAcc rRelAcc", "with --singlePoint"
    yield args.clsAcc <= 0, "rAbsAcc rRelAcc", "with --clsAcc 0, which fixes the number of toys"
