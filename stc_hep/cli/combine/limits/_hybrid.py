"""``-M HybridNew``: limits, CLs and significances from toys.

The library draws and fits the toys. For a limit or a single point, the calculation is repeated with
more toys until its Monte Carlo error meets the accuracy that the flags ask for. The error falls as
1 / sqrt(N), so our rule for the next number of toys is

    N_next = 1.2 * N * (error / accuracy)^2,

kept between 2 N and 30 N. Saved toys are used as they are.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import TypeVar

from stc_hep.cli.combine.job import Job, Method, Row, on_each_dataset, to_number
from stc_hep.common import (
    FIT_TIE,
    Array,
    CalculationError,
    Criterion,
    InputError,
    check_level,
    check_writable,
    warn,
)
from stc_hep.inference import feldman_cousins, hypotest, significance
from stc_hep.inference.analysis import BUILT_IN, Analysis
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import HypotestResult, IntervalResult, LimitResult, Result
from stc_hep.inference.toy_limits import toy_limit
from stc_hep.inference.toys import (
    ToyFile,
    ToyRunner,
    Toys,
    ToyTest,
    most_toys,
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


def _refined(
    supply: Supply, least: float, run: Callable[[Toys], _R], excess: Callable[[_R], float]
) -> _R:
    """Repeat ``run`` with more toys until it is accurate enough, and return its last result.

    The first run has at least ``least`` toys. ``excess`` returns the ratio of a result's error to
    the accuracy that was asked for, so the repeats end when it is at most 1.
    """
    args = supply.job.args
    while True:
        toys = supply.toys(least)
        with warnings.catch_warnings(action="ignore"):
            result = run(toys)
        if args.clsAcc <= 0 or reads_toys(args) or (ratio := excess(result)) <= 1:
            break
        if (drawn := most_toys(toys)) >= MOST_ADDED:
            warn(f"{drawn:,} toys do not reach the accuracy asked for. Raise -T for more.")
            break
        least = drawn * min(max(1.2 * ratio**2, 2), 30)
    # The library also finds the median expected result, which is not reported here.
    unasked = ("Expected values", *["The 50% expected limit"] * (args.expectedFromGrid is None))
    for text in result.warnings:
        if not text.startswith(unasked):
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

    def row(test: HypotestResult) -> tuple[Row, bool]:
        """Return the result, and whether it is only an upper bound."""
        if quantile is None:
            value, error = getattr(test, criterion), getattr(test, f"{criterion}_error")
            return Row(value, error=error or 0.0), criterion in test.bounds
        assert test.toys is not None
        assert test.background_toys is not None
        both = ToyTest(mu, test.statistic, FIT_TIE, test.toys, test.background_toys)
        (ratio,) = both.expected([quantile], criterion)
        (value,) = test.expected if criterion == "cls" else test.expected_clsb
        return Row(value, quantile, ratio.estimate(criterion)[1]), ratio.clsb.is_bound

    def excess(test: HypotestResult) -> float:
        found, _ = row(test)
        if "clb" in test.bounds and criterion == "cls" and quantile is None:
            return math.inf
        return 0.0 if abs(found.limit - alpha) > 3 * found.error else found.error / args.clsAcc

    def run(toys: Toys) -> HypotestResult:
        band = None if quantile is None else [quantile]
        return hypotest(model, mu, method=toys, statistic=supply.statistic, quantiles=band)

    if mu == 0:
        found, is_bound = _at_zero(supply, criterion)
    else:
        test = _refined(supply, 0, run, excess)
        _plot(supply, "distribution", test)
        found, is_bound = row(test)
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

    def run(toys: Toys) -> LimitResult:
        test = Analysis(model), BUILT_IN[supply.statistic], toys
        return toy_limit(*test, cl, criterion, (quantile or 0.5,), None, observed=not quantile)

    def row(result: LimitResult) -> Row:
        if quantile is None:
            value, error = result.observed, result.observed_error
        else:
            value, error = result.expected[0], (result.expected_error or [None])[0]
        assert value is not None
        assert error is not None
        return Row(value, quantile or -1.0, error)

    def excess(result: LimitResult) -> float:
        found = row(result)
        return float(found.error / max(args.rAbsAcc, args.rRelAcc * found.limit, 1e-300))

    # Start with enough toys to reach --clsAcc where CLs crosses alpha. The variance of CLs there is
    # about alpha / (N CLb), and CLb is taken as the quantile, or as 0.25 for the observed limit.
    least = (1 - cl) / ((quantile or 0.25) * args.clsAcc**2) if args.clsAcc > 0 else 0
    result = _refined(supply, least, run, excess)
    found, scan = row(result), result.scan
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
