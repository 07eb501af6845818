"""``-M FitDiagnostics``: the best fit and its interval."""

import argparse

from stc_hep.cli.combine.job import Add, Job, Method, Row, Rules, on_each_dataset, released
from stc_hep.common import warn

from ._intervals import TUNING, idle_level, interval_fits, interval_flags, without_gaussian_bounds


def fit_diagnostics(job: Job) -> list[Row]:
    """Print the best fit and its intervals, and return them as rows with Combine's quantiles."""
    poi = job.model.poi
    model = released(without_gaussian_bounds(job, []), [poi], "-M FitDiagnostics").with_pois(poi)
    fits = interval_fits(job, model, job.args.do95)
    best = fits[68].mu_hat
    print("\n --- FitDiagnostics ---")
    for percent, result in fits.items():
        low, high = result.mu_interval
        start = "Best fit" if percent == 68 else " " * 8
        print(f"{start} {poi}: {best:g}  {-(best - low):g}/+{high - best:g}  ({percent}% CL)")
    low, high = fits[68].mu_interval
    rows = [Row(best, 0.5), Row(low, 0.16), Row(high, 0.84)]
    if 95 in fits:
        rows += [Row(fits[95].mu_interval[1], 0.975), Row(fits[95].mu_interval[0], 0.025)]
    error, parabolic = max(best - low, high - best), fits[68].parameters[poi].error
    if parabolic is None or parabolic > 1.01 * error:
        warn(
            f"limitErr in the tree is the longer side of the interval of {poi}. Combine stores "
            "Minuit's parabolic error if that is larger, as it can be near a bound."
        )
    return [*rows, Row(best, error=error)]


def _flags(add: Add) -> None:
    interval_flags(add)
    add("--minos", choices=("poi", "all"), help=argparse.SUPPRESS)


def _idle(args: argparse.Namespace, typed: set[str]) -> Rules:
    yield from idle_level(args, typed, has_intervals=True)
    yield args.minos == "all", "minos", "here, where only the POI gets an interval"


FIT_DIAGNOSTICS = Method(
    _flags,
    on_each_dataset(fit_diagnostics),
    f"{TUNING} preFitValue= initFromBonly skipBOnlyFit justFit ignoreCovWarning"
    " saveShapes saveNormalizations saveWithUncertainties saveOverallShapes plots out= saveNLL",
    _idle,
)
