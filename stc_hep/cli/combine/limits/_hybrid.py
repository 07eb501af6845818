"""``-M HybridNew``: limits, CLs and significances from toys.

The library draws and fits the toys. For a limit or a single point, it adds toys until the Monte
Carlo error meets the accuracy that the flags ask for. Saved toys are used as they are.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import TypeVar

from stc_hep.cli.combine.job import Job, Method, Row, on_each_dataset, to_number
from stc_hep.common import (
    Array,
    CalculationError,
    Criterion,
    InputError,
    check_level,
    check_writable,
    warn,
)
from stc_hep.inference import feldman_cousins, significance
from stc_hep.inference.analysis import BUILT_IN, Analysis
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import HypotestResult, IntervalResult, Result
from stc_hep.inference.toy_limits import toy_limit
from stc_hep.inference.toys import (
    Goal,
    Ratio,
    ToyFile,
    ToyRunner,
    Toys,
    hypotest_result,
    most_toys,
    precise_test,
    signal_toys,
    toy_significance,
)

from ._hybrid_flags import TUNING, add_flags, idle, is_significance, is_two_sided
from ._hybrid_toys import MOST_ADDED, Supply, reads_toys, supply_of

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


@single_threaded
def hybrid_new(job: Job) -> list[Row]:
    """Print and return a significance, CLs at a single point, a limit or an interval."""
    args = job.args
    if args.plot is not None:
        from stc_hep.plot import check_path

        check_path(check_writable(args.plot))
    default = "LHC" if args.frequentist else "LEP"
    name = "PL" if is_two_sided(args) else "LHC" if args.LHCmode else args.testStat or default
    criterion: Criterion = "cls" if args.rule == "CLs" and not is_two_sided(args) else "clsb"
    statistic = "q0" if name == "LHC" and is_significance(args) else _STATISTICS[name]
    is_scan = not is_significance(args) and args.singlePoint is None
    with supply_of(job, statistic, is_scan=is_scan) as supply:
        if is_significance(args):
            return _significance(supply)
        if not is_scan:
            return _single_point(supply, criterion)
        return _interval(supply) if is_two_sided(args) else _limit(supply, criterion)


def _supplied(supply: Supply, goal: Goal) -> tuple[Toys, Goal | None]:
    """Return the toys and the goal of a run. With a goal, the number of toys is only a cap."""
    args, least = supply.job.args, supply.toys(goal.first)
    if args.clsAcc <= 0 or reads_toys(args):
        return supply.toys(), None
    return supply.toys(MOST_ADDED), replace(goal, first=most_toys(least))


def _passed_on(supply: Supply, run: Callable[[], _R]) -> _R:
    """Return the result of a run, and repeat its warnings unless they concern what is not shown."""
    with warnings.catch_warnings(action="ignore"):
        result = run()
    # The library also finds the median expected result.
    is_observed = supply.job.args.expectedFromGrid is None
    for text in result.warnings:
        if not text.startswith(("Expected values", *["The 50% expected limit"] * is_observed)):
            warn(text)
    return result


def _plot(supply: Supply, name: str, result: Result) -> None:
    """Draw the result for ``--plot``, with the function of this name in `stc_hep.plot`."""
    if (path := supply.job.args.plot) is not None:
        import matplotlib

        matplotlib.use("Agg")
        import stc_hep.plot as plot

        plot.save(getattr(plot, name)(result), path)


def _strength(supply: Supply, flag: str) -> float:
    """Return the value of a flag. It has six digits, as in Combine, so that jobs can share it."""
    text = getattr(supply.job.args, flag).removeprefix(f"{supply.model.poi}=")
    if not 0 <= (mu := to_number(f"--{flag}", text)) < math.inf:
        raise InputError(f"--{flag} takes a finite value that is not negative, not {text}.")
    return abs(float(f"{mu:.6g}"))


def _significance(supply: Supply) -> list[Row]:
    """Print and return the observed significance, or the expected one of ``--expectedFromGrid``."""
    args, toys = supply.job.args, supply.toys()
    analysis, statistic = Analysis(supply.model), BUILT_IN[supply.statistic]
    mu, quantile = _strength(supply, "signalForSignificance"), args.expectedFromGrid
    if mu != 1 and supply.statistic in ("lep", "tevatron"):
        raise InputError("--signalForSignificance needs the LHC or the Profile statistic.")
    expected = None if quantile is None else (mu, quantile)
    result = analysis.settled(lambda: toy_significance(analysis, statistic, toys, expected))
    is_job = args.saveHybridResult and not reads_toys(args)
    if is_job and expected is None:  # A later run may ask these toys for an expected significance.
        fewer = toys if args.fullBToys else replace(toys, n=most_toys(toys) // 100 + 1)
        with ToyRunner(analysis, statistic, fewer) as runner:
            signal_toys(runner, mu)
    _plot(supply, "distribution", result)
    if result.is_bound:
        bound = (
            f"No toy reached the statistic, so all that is known is Z > {result.z:.3g} at 95% CL."
        )
        if not is_job:
            raise CalculationError(
                f"{bound} Raise -T, or use 'stc significance --toys N --importance'."
            )
        warn(f"{bound} The toys are saved, but the tree has no result.")
        return []
    z_error, p_error = result.z_error or 0.0, result.p_value_error or 0.0
    print(_TITLE)
    print(f"Significance: {result.z:g}  {-z_error:g}/+{z_error:g}")
    print(f"Null p-value: {result.p_value:g} +/- {p_error:g}")
    value, error = (result.p_value, p_error) if args.pvalue else (result.z, z_error)
    return [Row(value, quantile or -1.0, error)]


def _single_point(supply: Supply, criterion: Criterion) -> list[Row]:
    """Print and return CLs or CLs+b at ``--singlePoint``, observed or expected.

    No toys are added once the value is more than three errors away from 1 - CL.
    """
    args, model, mu = supply.job.args, supply.model, _strength(supply, "singlePoint")
    alpha, quantile = 1 - check_level(args.cl), args.expectedFromGrid
    label = "CLs" if criterion == "cls" else "Pmu"

    if mu == 0:
        found, is_bound = _at_zero(supply, criterion)
    else:
        toys, goal = _supplied(supply, Goal(absolute=args.clsAcc, threshold=alpha, first=0))
        analysis, ratios = Analysis(model), list[Ratio]()

        def calculate() -> HypotestResult:
            with ToyRunner(analysis, BUILT_IN[supply.statistic], toys, goal) as runner:
                test, ratio = precise_test(runner, mu, criterion, quantile)
                ratios.append(ratio)
                return hypotest_result(runner, test, (quantile or 0.5,))

        result = _passed_on(supply, lambda: analysis.settled(calculate))
        _plot(supply, "distribution", result)
        if quantile is None:
            value, error = getattr(result, criterion), getattr(result, f"{criterion}_error")
            found, is_bound = Row(value, error=error or 0.0), criterion in result.bounds
        else:
            (value,) = result.expected if criterion == "cls" else result.expected_clsb
            found = Row(value, quantile, ratios[-1].estimate(criterion)[1])
            is_bound = ratios[-1].clsb.is_bound
    if is_bound:
        warn(f"No toy was in the tail: {found.limit:g} is a 95% upper bound on {label}. Raise -T.")
    print(f"{_TITLE}\n{label} = {found.limit:g} +/- {found.error:g}")
    return [found]


def _at_zero(supply: Supply, criterion: Criterion) -> tuple[Row, bool]:
    """Return the test of no signal, which only a two-sided statistic can reject."""
    args = supply.job.args
    if supply.statistic != "ttilde" or criterion == "cls":
        if args.plot is not None:
            warn("No effect with --singlePoint 0, which needs no toys: --plot.")
        return Row(1.0, args.expectedFromGrid or -1.0), False
    if args.expectedFromGrid is not None:
        raise InputError("--expectedFromGrid needs a --singlePoint above 0 with this statistic.")
    result = significance(supply.model, method=supply.toys(), statistic="ttilde")
    _plot(supply, "distribution", result)
    return Row(result.p_value, error=result.p_value_error or 0.0), result.is_bound


def _grid_rows(supply: Supply, strengths: Array, values: Array, errors: Array) -> list[Row]:
    """Return the rows of ``--saveGrid``, whose quantile is the criterion at each point."""
    if not (supply.job.args.saveGrid and reads_toys(supply.job.args)):
        return []
    return list(map(Row, strengths.tolist(), values.tolist(), errors.tolist()))


def _limit(supply: Supply, criterion: Criterion) -> list[Row]:
    """Print and return the observed limit, or the expected one of ``--expectedFromGrid``."""
    args, model = supply.job.args, supply.model
    quantile, cl = args.expectedFromGrid, check_level(args.cl, criterion)

    # Start with enough toys to reach --clsAcc where CLs crosses alpha. The variance of CLs there is
    # about alpha / (N CLb), and CLb is taken as the quantile, or as 0.25 for the observed limit.
    least = (1 - cl) / ((quantile or 0.25) * args.clsAcc**2) if args.clsAcc > 0 else 0
    first = math.ceil(min(least, MOST_ADDED))
    toys, goal = _supplied(supply, Goal(args.rRelAcc, args.rAbsAcc, first=first, covers_band=False))
    test = Analysis(model), BUILT_IN[supply.statistic], toys, cl, criterion, (quantile or 0.5,)
    result = _passed_on(supply, lambda: toy_limit(*test, None, observed=not quantile, goal=goal))
    value, error = result.observed, result.observed_error
    if quantile is not None:
        value, error = result.expected[0], (result.expected_error or [None])[0]
    assert value is not None
    assert error is not None
    found, scan = Row(value, quantile or -1.0, error), result.scan
    print(_TITLE)
    print(f"Limit: {model.poi} < {found.limit:g} +/- {found.error:g} @ {100 * cl:g}% CL")
    _plot(supply, "limit_scan", result)
    assert scan is not None
    assert scan.expected_error is not None
    if scan.observed is None or scan.observed_error is None:
        return [*_grid_rows(supply, scan.mu, scan.expected[0], scan.expected_error[0]), found]
    return [*_grid_rows(supply, scan.mu, scan.observed, scan.observed_error), found]


def _interval(supply: Supply) -> list[Row]:
    """Print and return the Feldman-Cousins interval from a grid, in Combine's order of rows."""
    args, result = supply.job.args, _from_grid(supply)
    ends = zip(result.interval, result.interval_error, strict=True)
    low, high = (Row(end, 1 - args.cl, error) for end, error in ends)
    start = f"{low.limit:g} (+/- {low.error:g}) < " if low.limit else ""
    print(f"{_TITLE}\nfound {100 * args.cl:g} % confidence regions")
    print(f"  {start}{supply.model.poi} < {high.limit:g} (+/- {high.error:g})")
    _plot(supply, "interval", result)
    rows = _grid_rows(supply, result.mu, result.p_values, result.p_value_errors)
    rows += [low, high, high] if low.limit else [high]
    return [*rows, replace(low if args.lowerLimit else high, quantile=-1.0)]


def _from_grid(supply: Supply) -> IntervalResult:
    """Return the interval. If it may reach 0, and the grid lacks that point, 0 is tested now."""
    job, model, saved = supply.job, supply.model, supply.toys()
    assert supply.path is not None
    try:
        return feldman_cousins(model, job.args.cl, method=saved)
    except CalculationError:
        with closing(ToyFile(supply.path)) as file:
            first = min(place.mu for place in file.places)
            places = (place for place in file.places if place.mu == place.truth == first)
            size = sum(len(file.read(place).values) for place in places)
        if first == 0 or not size:
            raise
    zero = supply.path.with_name(f"{supply.path.name}.0")
    with warnings.catch_warnings(action="ignore"):
        significance(model, method=Toys(size, seed=job.seed, output=zero), statistic="ttilde")
    result = feldman_cousins(model, job.args.cl, method=Toys.from_files([supply.path, zero]))
    if result.interval[0]:
        raise CalculationError(
            f"The interval is not bracketed: it starts between 0 and {first:g}, the grid's first "
            "point. Add points there."
        )
    warn(f"The grid starts at {first:g}, inside the interval. {size} new toys show that 0 is too.")
    return result


HYBRID_NEW = Method(add_flags, on_each_dataset(hybrid_new, summarise=True), TUNING, idle)
