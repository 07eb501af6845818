"""``-M AsymptoticLimits`` and ``-M Significance``."""

import argparse
import itertools
import math

import numpy as np

from stc_hep.cli.combine.job import (
    Add,
    Job,
    Method,
    Row,
    Rules,
    boolean,
    number,
    on_each_dataset,
    released,
)
from stc_hep.common import CalculationError, InputError, check_level, warn
from stc_hep.formulas import normal_cdf, normal_quantile
from stc_hep.inference import hypotest, significance, upper_limit
from stc_hep.inference.asymptotics import Asymptotic
from stc_hep.inference.diagnostics import likelihood_scan
from stc_hep.io.root import read_columns
from stc_hep.model import Model, spec_of


def tested_model(job: Job) -> Model:
    """Return the model for a limit or a significance, which test one parameter from 0 upwards."""
    model, method = job.model, job.args.method
    if len(model.pois) > 1 and method == "HybridNew":
        raise InputError(
            f"-M HybridNew tests one parameter, not {', '.join(model.pois)}. Give one to "
            "--redefineSignalPOIs."
        )
    if len(model.pois) > 1:
        warn(
            f"-M {method} tests only {model.poi}, the first of --redefineSignalPOIs. The others "
            "are treated as nuisances."
        )
    if (low := spec_of(model).parameters[model.poi].low) > 0 and method != "Significance":
        warn(
            f"The background hypothesis is {model.poi} = 0 here, whatever --rMin or "
            f"--setParameterRanges say. Combine takes the lower end of the range, {low:g}."
        )
    return released(model, [model.poi], f"-M {method}")


def asymptotic_limits(job: Job) -> list[Row]:
    """Print the limits, and return the rows of the expected ones followed by the observed one.

    With ``--singlePoint``, the rows hold CLs or CLs+b at that signal strength instead.
    """
    args, model = job.args, tested_model(job)
    method = Asymptotic(prefit=args.noFitAsimov or args.bypassFrequentistFit)
    statistic, is_cls = "qtilde" if args.qtilde else "q", args.rule == "CLs"
    title = f"\n -- AsymptoticLimits ( {args.rule} ) --"
    if args.singlePoint is not None:
        if args.getLimitFromGrid:
            raise InputError("--singlePoint cannot be combined with --getLimitFromGrid.")
        if args.run is not None:
            raise InputError("--singlePoint cannot be combined with --run.")
        test = hypotest(model, args.singlePoint, method=method, statistic=statistic)
        values = (*test.expected, test.cls) if is_cls else (*test.expected_clsb, test.clsb)
        print(f"{title}\nObserved {args.rule} for {model.poi} = {test.mu:.1f}: {values[-1]:6.4f} ")
        pairs = zip(values, (*test.quantiles, -1.0), strict=True)
        return [Row(value, quantile, extra={"r": test.mu}) for value, quantile in pairs]
    if args.getLimitFromGrid:
        limits = _from_grid(args)
    else:
        result = upper_limit(
            model,
            args.cl,
            method=method,
            statistic=statistic,
            criterion="cls" if is_cls else "clsb",
            blind=args.run == "blind",
        )
        limits = dict(zip(result.quantiles, result.expected, strict=True))
        if args.run != "observed":
            _note_wide_band(limits, args.cl, is_cls)
        limits[-1.0] = result.observed
    print(title)
    observed, expected = [], []
    if (limit := limits.pop(-1.0, None)) is not None and args.run != "expected":
        observed.append(Row(limit))
        print(f"Observed Limit: {model.poi} < {_decimals(limit)}")
    for quantile, limit in limits.items():
        if limit is not None and args.run != "observed":
            expected.append(Row(limit, quantile))
            print(f"Expected {100 * quantile:4.1f}%: {model.poi} < {_decimals(limit)}")
    print()
    return expected + observed


def _from_grid(args: argparse.Namespace) -> dict[float, float | None]:
    """Return the limit of each quantile, from the merged files of ``--singlePoint``.

    As in Combine, the logarithm of CLs is interpolated where it first falls to ``1 - cl``.
    """
    path, alpha = args.getLimitFromGrid, 1 - check_level(args.cl)
    if args.toys > 0:
        raise InputError("--getLimitFromGrid reads one dataset's results, so leave out -t.")
    tree = read_columns(path, "limit", "r", "limit", "quantileExpected", "mh", "iToy")
    is_own = np.isclose(tree["mh"], args.mass) | (len(np.unique(tree["mh"])) == 1)
    if len(np.unique(tree["iToy"][is_own])) > 1:
        raise InputError(f"{path} holds several datasets. Merge the points of only one.")
    quantiles = [0.025, 0.16, 0.5, 0.84, 0.975] * (args.run != "observed")
    limits: dict[float, float | None] = {}
    for quantile in quantiles + [-1.0] * (args.run not in ("expected", "blind")):
        rows = is_own & np.isclose(tree["quantileExpected"], quantile)
        points = sorted(zip(tree["r"][rows].tolist(), tree["limit"][rows].tolist(), strict=True))
        what = "the observed limit" if quantile < 0 else f"the {100 * quantile:g}% expected limit"
        for (low, above), (high, below) in itertools.pairwise(points):
            if above > alpha >= below > 0:
                share = math.log(above / alpha) / math.log(above / below)
                limits[quantile] = low + share * (high - low)
                if above > 10 * below:
                    warn(f"The grid is coarse near {what}. Add points from {low:g} to {high:g}.")
                break
        else:
            raise CalculationError(
                f"The points of {path} at the mass {args.mass:g} do not bracket {what}. Add "
                "points with --singlePoint."
            )
    return limits


def _note_wide_band(expected: dict[float, float | None], cl: float, is_cls: bool) -> None:
    """Warn if an expected limit lies more than 1% beyond the end of Combine's search for it.

    Combine looks for the 84% and 97.5% quantiles up to 2 and 4 sigma above the median, where sigma
    is the width that a parabolic likelihood would have. It reports that end if it finds nothing.
    """
    median, z = expected[0.5], normal_quantile(1 - (1 - cl) * (0.5 if is_cls else 1))
    if median is None or z <= 0:
        return
    for quantile, widths in ((0.84, 2), (0.975, 4)):
        limit, end = expected[quantile], median * (1 + widths / z)
        if limit is not None and limit > 1.01 * end:
            warn(
                f"The expected {100 * quantile:g}% limit is {limit:.3g}. Combine reports about "
                f"{end:.3g}, which is not a solution but the end of its search."
            )


def _decimals(limit: float) -> str:
    """Format a limit with Combine's four decimals, or more to show three significant digits."""
    places = 4 if limit <= 0 else max(4, 2 - math.floor(math.log10(limit)))
    return f"{limit:6.{places}f}"


def asymptotic_significance(job: Job) -> list[Row]:
    """Print and return the significance or, with ``--pvalue``, its p-value."""
    model = tested_model(job)
    result = significance(model)
    z, p_value = result.z, result.p_value
    if job.args.uncapped and z == 0:
        z = _deficit(model)
        p_value = normal_cdf(-z)
    label, value = ("p-value of background", p_value) if job.args.pvalue else ("Significance", z)
    print(f"\n -- Significance -- \n{label}: {value:g}")
    return [Row(value)]


def _deficit(model: Model) -> float:
    """Return the negative significance of a best fit below 0, for ``--uncapped``."""
    if spec_of(model).parameters[model.poi].low >= 0:
        raise InputError("--uncapped needs room for a negative best fit. Give a negative --rMin.")
    rise = likelihood_scan(model, {model.poi: [0.0]}).delta_nll[0]
    return -math.sqrt(2 * rise)


def _limit_flags(add: Add) -> None:
    add("--run", choices=("both", "observed", "expected", "blind"), help="which limits (both)")
    add("--noFitAsimov", action="store_true", help="take expected limits from the start values")
    add("--singlePoint", type=number, metavar="R", help="give CLs at this r, and no limit")
    add("--getLimitFromGrid", metavar="FILE", help="interpolate the merged files of --singlePoint")
    add("--strictBounds", action="store_true", help=argparse.SUPPRESS)
    add("--newExpected", type=boolean, choices=[True], help=argparse.SUPPRESS)
    add("--rule", choices=("CLs", "Pmu", "CLsplusb"), default="CLs", help="the criterion")
    add("--qtilde", type=boolean, default=True, help="keep the best fit at r >= 0 (1)")


def _significance_flags(add: Add) -> None:
    add("--pvalue", action="store_true", help="give the p-value")
    add("--uncapped", type=boolean, default=False, help="let r go down to --rMin, and Z below 0")
    add("--significance", action="store_true", help=argparse.SUPPRESS)


def idle_range(args: argparse.Namespace) -> Rules:
    """Yield the rule that the range of r plays no part in limits and significances."""
    ends = "rMax" if getattr(args, "uncapped", False) else "rMin rMax"
    when = "on limits and significances, which let r take any value from 0 up"
    yield not args.redefineSignalPOIs, ends, when


def _idle_for_limits(args: argparse.Namespace, _typed: set[str]) -> Rules:
    yield from idle_range(args)
    yield True, "strictBounds", "on limits, which are never cut off at the end of the range"
    yield args.singlePoint is not None, "cl", "with --singlePoint"
    yield bool(args.getLimitFromGrid), "noFitAsimov qtilde", "on the results in a grid"


ASYMPTOTIC_LIMITS = Method(
    _limit_flags,
    on_each_dataset(asymptotic_limits, summarise=True),
    "rAbsAcc= rRelAcc= minosAlgo= picky",
    _idle_for_limits,
)
SIGNIFICANCE = Method(
    _significance_flags,
    on_each_dataset(asymptotic_significance, summarise=True),
    "tries= maxTries= maxRelDeviation= maxOutlierFraction= maxOutliers= preFit",
    lambda args, _: [(True, "cl", "with -M Significance"), *idle_range(args)],
)
