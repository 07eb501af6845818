"""``-M HybridNew``: limits, CLs and significances from toys.

The library draws and fits the toys. For a limit or a single point, the calculation is repeated with
more toys until its Monte Carlo error meets the accuracy that the flags ask for. The error falls as
1 / sqrt(N), so our rule for the next number of toys is

    N_next = 1.2 * N * (error / accuracy)^2,

kept between 2 N and 30 N.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from typing import Literal, TypeVar

from stc_hep.cli.combine.job import (
    Add,
    Job,
    Method,
    Row,
    Rules,
    boolean,
    count,
    number,
    on_each_dataset,
    to_number,
)
from stc_hep.common import CalculationError, InputError, check_level, warn
from stc_hep.inference import hypotest, significance, upper_limit
from stc_hep.inference.results import HypotestResult, LimitResult, Result
from stc_hep.inference.toys import Toys, most_toys

from ._asymptotic import idle_range, tested_model

_R = TypeVar("_R", bound=Result)
_TITLE = "\n -- Hybrid New -- "

_STATISTICS = {
    "LEP": "lep",
    "TEV": "tevatron",
    "LHC": "qtilde",
    "Profile": "ttilde",
    "PL": "ttilde",
}
"""Our name for each test statistic of ``--testStat``."""

_MOST_ADDED = 2_000_000
"""The number of toys beyond which no more are added to reach an accuracy. ``-T`` may exceed it."""


def hybrid_new(job: Job) -> list[Row]:
    """Print and return a significance, CLs at a single point, or a limit, as the flags ask."""
    args = job.args
    is_significance = args.significance or args.LHCmode == "LHC-significance"
    is_two_sided = args.LHCmode == "LHC-feldman-cousins"
    if is_significance + (args.singlePoint is not None) + (args.expectedFromGrid is not None) > 1:
        raise InputError(
            "Ask for only one of a significance, --singlePoint and --expectedFromGrid. For an "
            "expected significance or CLs, use -t -1."
        )
    if args.pvalue and not is_significance:
        raise InputError("--pvalue goes with --significance.")
    if is_two_sided and args.singlePoint is None:
        raise InputError(
            "LHC-feldman-cousins needs --singlePoint. For the interval, use 'stc interval'."
        )
    default = "LHC" if args.frequentist else "LEP"
    name = "PL" if is_two_sided else "LHC" if args.LHCmode else args.testStat or default
    statistic, is_cls = _STATISTICS[name], args.rule == "CLs" and not is_two_sided
    if is_significance:
        return _significance(job, "q0" if name == "LHC" else statistic)
    if args.singlePoint is not None:
        return _single_point(job, statistic, is_cls)
    return _limit(job, statistic, is_cls)


def _kind(args: argparse.Namespace) -> Literal["frequentist", "hybrid"]:
    """Return the kind of toys that the flags ask for, or raise an error if they mix two kinds."""
    switches = args.generateNuisances, args.generateExternalMeasurements, args.fitNuisances
    if args.LHCmode or args.frequentist or switches == (False, True, True):
        return "frequentist"
    if switches != (True, False, False):
        raise InputError(
            "--generateNuisances, --generateExternalMeasurements and --fitNuisances must be "
            "1, 0, 0 (hybrid toys) or 0, 1, 1 (frequentist toys)."
        )
    return "hybrid"


def _toys(job: Job, least: float = 0) -> Toys:
    """Return the method with ``-T`` times ``-i`` toys, or with ``least`` toys if that is more."""
    args = job.args
    size = max(args.toysH * args.iterations, math.ceil(min(least, _MOST_ADDED)))
    return Toys(size, seed=job.seed, kind=_kind(args), workers=max(args.fork, 1))


def _refined(
    job: Job, least: float, run: Callable[[Toys], _R], excess: Callable[[_R], float]
) -> _R:
    """Repeat ``run`` with more toys until it is accurate enough, and return its last result.

    The first run has at least ``least`` toys. ``excess`` returns the ratio of a result's error to
    the accuracy that was asked for, so the repeats end when it is at most 1.
    """
    while True:
        toys = _toys(job, least)
        with warnings.catch_warnings(action="ignore"):
            result = run(toys)
        if job.args.clsAcc <= 0 or (ratio := excess(result)) <= 1:
            break
        if (drawn := most_toys(toys)) >= _MOST_ADDED:
            warn(f"{drawn:,} toys do not reach the accuracy asked for. Raise -T for more.")
            break
        least = drawn * min(max(1.2 * ratio**2, 2), 30)
    for text in result.warnings:
        if not text.startswith("Expected values"):  # --singlePoint does not report those.
            warn(text)
    return result


def _significance(job: Job, statistic: str) -> list[Row]:
    result = significance(tested_model(job), method=_toys(job), statistic=statistic)
    if result.is_bound:
        raise CalculationError(
            f"No toy reached the observed statistic, so all that is known is Z > {result.z:.3g} "
            "at 95% CL. Raise -T, or use 'stc significance --toys N --importance'."
        )
    z_error, p_error = result.z_error or 0.0, result.p_value_error or 0.0
    print(_TITLE)
    print(f"Significance: {result.z:g}  {-z_error:g}/+{z_error:g}")
    print(f"Null p-value: {result.p_value:g} +/- {p_error:g}")
    return [Row(result.p_value, error=p_error) if job.args.pvalue else Row(result.z, error=z_error)]


def _single_point(job: Job, statistic: str, is_cls: bool) -> list[Row]:
    """Print and return CLs or CLs+b at ``--singlePoint``.

    No toys are added once the value is more than three errors away from 1 - CL.
    """
    args, model = job.args, tested_model(job)
    mu = to_number("--singlePoint", args.singlePoint.removeprefix(f"{model.poi}="))
    alpha = 1 - check_level(args.cl)

    def row(test: HypotestResult) -> Row:
        value, error = (test.cls, test.cls_error) if is_cls else (test.clsb, test.clsb_error)
        return Row(value, error=error or 0.0)

    def excess(test: HypotestResult) -> float:
        found = row(test)
        if "clb" in test.bounds and is_cls:
            return math.inf
        return 0.0 if abs(found.limit - alpha) > 3 * found.error else found.error / args.clsAcc

    test = _refined(job, 0, lambda t: hypotest(model, mu, method=t, statistic=statistic), excess)
    label, found = "CLs" if is_cls else "Pmu", row(test)
    if ("cls" if is_cls else "clsb") in test.bounds:
        warn(f"No toy was in the tail: {found.limit:g} is a 95% upper bound on {label}. Raise -T.")
    print(f"{_TITLE}\n{label} = {found.limit:g} +/- {found.error:g}")
    return [found]


def _limit(job: Job, statistic: str, is_cls: bool) -> list[Row]:
    """Print and return the observed limit, or the expected one of ``--expectedFromGrid``."""
    args, model = job.args, tested_model(job)
    quantile, alpha = args.expectedFromGrid, 1 - check_level(args.cl)
    if quantile is not None and not 0 < quantile < 1:
        raise InputError(f"--expectedFromGrid takes a quantile between 0 and 1, not {quantile:g}.")

    def run(toys: Toys) -> LimitResult:
        return upper_limit(
            model,
            args.cl,
            method=toys,
            statistic=statistic,
            criterion="cls" if is_cls else "clsb",
            quantiles=[quantile or 0.5],
        )

    def row(result: LimitResult) -> Row:
        if quantile is None:
            value, error = result.observed, result.observed_error
        else:
            value, error = result.expected[0], (result.expected_error or [None])[0]
        if value is None or error is None:
            raise CalculationError(f"There are too few toys for the {quantile} quantile. Raise -T.")
        return Row(value, quantile or -1.0, error)

    def excess(result: LimitResult) -> float:
        found = row(result)
        return float(found.error / max(args.rAbsAcc, args.rRelAcc * found.limit, 1e-300))

    # Start with enough toys to reach --clsAcc where CLs crosses alpha. The variance of CLs there is
    # about alpha / (N CLb), and CLb is taken as the quantile, or as 0.25 for the observed limit.
    least = alpha / ((quantile or 0.25) * args.clsAcc**2) if args.clsAcc > 0 else 0
    found = row(_refined(job, least, run, excess))
    print(_TITLE)
    print(f"Limit: {model.poi} < {found.limit:g} +/- {found.error:g} @ {100 * args.cl:g}% CL")
    return [found]


def _flags(add: Add) -> None:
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


def _idle(args: argparse.Namespace, _typed: set[str]) -> Rules:
    yield from idle_range(args)
    switches = "generateNuisances generateExternalMeasurements fitNuisances"
    yield args.LHCmode is not None, f"testStat {switches}", "with --LHCmode"
    yield args.frequentist, switches, "with --frequentist"
    yield args.LHCmode == "LHC-feldman-cousins", "rule", "with LHC-feldman-cousins"
    is_significance = args.significance or args.LHCmode == "LHC-significance"
    yield is_significance, "cl rule clsAcc rAbsAcc rRelAcc", "on a significance"
    yield args.singlePoint is not None, "rAbsAcc rRelAcc", "with --singlePoint"
    yield args.clsAcc <= 0, "rAbsAcc rRelAcc", "with --clsAcc 0, which fixes the number of toys"


HYBRID_NEW = Method(
    _flags,
    on_each_dataset(hybrid_new, summarise=True),
    "searchAlgo= interpAcc= fullBToys optimizeTestStatistics= optimizeProductPdf= "
    "newToyMCSampler= saveHybridResult",
    _idle,
)
