"""What the methods that fit share: the ranges that Combine's fits use, and their intervals."""

import argparse
import math

from stc_hep.cli.combine.job import Add, Job, Rules, boolean, split
from stc_hep.common import InputError, select, warn
from stc_hep.inference import fit
from stc_hep.inference.analysis import ONE_SIGMA
from stc_hep.inference.results import FitResult
from stc_hep.model import Model, spec_of
from stc_hep.model.spec import Gaussian

TUNING = """stepSize= maxFailedSteps= setRobustFitAlgo= setRobustFitStrategy= robustHesse=
    setRobustFitTolerance= setCrossingTolerance= forceRecreateNLL keepFailures"""
"""The flags that only tune Combine's fits."""


def interval_flags(add: Add) -> None:
    """Add the flags that choose the levels of the intervals."""
    add("--robustFit", type=boolean, default=False, help="find crossings at exactly 68%%")
    add("--autoBoundsPOIs", default="", help="fit these POIs without bounds; * is all")
    add("--autoMaxPOIs", default="", help="fit these POIs without an upper bound")
    add("--profilingMode", choices=["all"], help=argparse.SUPPRESS)
    add("--do95", type=boolean, default=False, help="also give the 95%% interval")


def idle_level(args: argparse.Namespace, typed: set[str], *, has_intervals: bool) -> Rules:
    """Yield the rule that ``--cl`` has no effect, or refuse it where that would mislead."""
    if has_intervals and "cl" in typed and round(args.cl, 2) not in (0.68, 0.95 * args.do95):
        raise InputError(
            f"As in Combine, --cl does not change the 68% intervals of -M {args.method}. Use "
            "--do95 1 for 95%, or 'stc fit --cl' for any level."
        )
    yield True, "cl", f"with -M {args.method}"


def without_gaussian_bounds(job: Job, scanned: list[str]) -> Model:
    """Return the model as Combine fits it, without bounds on unit-Gaussian nuisance parameters.

    The parameters in ``scanned`` keep their bounds. Where Combine would widen a range until the
    fit is inside it, the bound is dropped, except for the range of a grid.
    """
    freed = _unbounded_in_combine(job, scanned)
    bounds = dict.fromkeys(freed, (-math.inf, math.inf))
    for flag in ("autoMaxPOIs", "autoBoundsPOIs"):
        for name in select(split(getattr(job.args, flag, "")), job.model.pois, f"POI in --{flag}"):
            low = spec_of(job.model).parameters[name].low if flag == "autoMaxPOIs" else -math.inf
            if name not in scanned or getattr(job.args, "algo", "") not in ("grid", "random"):
                bounds[name] = low, math.inf
    return job.model.bound(bounds)


def _unbounded_in_combine(job: Job, scanned: list[str]) -> list[str]:
    """Return the nuisance parameters whose range Combine's fits drop.

    A parameter whose range comes from the flags keeps it here, with a warning.
    """
    kept, original = {*scanned, *job.model.pois}, spec_of(job.original).parameters
    has_own_range = {
        name: (p.low, p.high) == (original[name].low, original[name].high)
        for name, p in job.model.parameters.items()
        if isinstance(p.constraint, Gaussian)
        and p.kind not in ("param", "trG")
        and name not in kept
    }
    if given := [name for name, is_own in has_own_range.items() if not is_own]:
        warn(
            f"The fits keep {', '.join(given[:3])} within --setParameterRanges. Combine's "
            f"-M {job.args.method} drops the range of such a nuisance."
        )
    return [name for name, is_own in has_own_range.items() if is_own]


def one_sigma(job: Job) -> float:
    """Return the level that Combine calls 68%.

    It is one sigma (68.27%) where Combine runs Minos, which is for a card with shapes and without
    ``--robustFit``. Otherwise it is exactly 68%.
    """
    return ONE_SIGMA if job.has_shapes and not job.args.robustFit else 0.68


def interval_fits(job: Job, model: Model, do95: bool) -> dict[int, FitResult]:
    """Return the fit with its 68% intervals and, for ``do95``, with 95% ones, keyed by percent."""
    levels = {68: one_sigma(job), 95: 0.95}
    return {percent: fit(model, cl=levels[percent]) for percent in ((68, 95) if do95 else (68,))}
