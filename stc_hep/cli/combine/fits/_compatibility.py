"""``-M ChannelCompatibilityCheck``, which fits a signal strength in each channel or group."""

import argparse
import functools
import math

from stc_hep.cli.combine.job import (
    Add,
    Job,
    Method,
    Row,
    Rows,
    Rules,
    boolean,
    number,
    one_by_one,
    released,
    run_job,
    to_number,
)
from stc_hep.common import InputError, listed, warn
from stc_hep.inference.diagnostics import CompatibilityTest
from stc_hep.inference.results import FitResult
from stc_hep.io.roofit.results import write_fit_result
from stc_hep.model import Model

from ._batches import fitted_toys
from ._intervals import TUNING, idle_level, interval_fits, interval_flags


def _groups(args: argparse.Namespace) -> dict[str, tuple[float, float] | None]:
    """Return the text of each ``-g``, with its range if it has one."""
    groups: dict[str, tuple[float, float] | None] = {}
    for text in args.group:
        name, has_range, ends = text.partition("=")
        if not name or (has_range and ends.count(",") != 1):
            raise InputError(f"-g takes NAME or NAME=LOW,HIGH, not {text!r}.")
        low, _, high = ends.partition(",")
        groups[name] = (to_number("-g", low), to_number("-g", high)) if has_range else None
    return groups


def _owners(job: Job) -> dict[str, str]:
    """Return each channel's group: the first ``-g`` that is part of its name, or else itself."""
    groups, channels = _groups(job.args), job.model.channels
    owners = {name: next((g for g in groups if g in name), name) for name in channels}
    if idle := [group for group in groups if group not in owners.values()]:
        warn(f"-g {listed(idle)} takes no channel. The channels are {listed(channels)}.")
    return owners


def _test(job: Job, model: Model) -> CompatibilityTest:
    mu = job.args.fixedSignalStrength
    if mu is None:
        model = released(model, [model.poi], "-M ChannelCompatibilityCheck")
    ranges = {name: ends for name, ends in _groups(job.args).items() if ends}
    prefix = f"_ChannelCompatibilityCheck_{model.poi}_"
    return CompatibilityTest(model, _owners(job), mu, prefix, ranges)


def _of_one(job: Job) -> list[Row]:
    """Print Combine's lines on both fits of one dataset, and return the statistic."""
    args, test = job.args, _test(job, job.model)
    common, poi, mu = test.model, test.model.poi, args.fixedSignalStrength
    if mu is not None:
        common = common.bound({poi: (-math.inf, math.inf)}).freeze({poi: mu})
    with_95 = args.do95 and args.runMinos
    nominal = interval_fits(job, common, with_95)
    alternate = interval_fits(job, test.split, with_95)
    print("\n --- ChannelCompatibilityCheck --- ")
    if mu is None:
        _print_fit(args, "Nominal fit  :", poi, poi, nominal, "")
    else:
        print(f"Nominal fit: {poi} fixed at {mu:7.4f}")
    for group in sorted(set(_owners(job).values())):
        if group in test.names:
            _print_fit(args, "Alternate fit:", poi, test.names[group], alternate, group)
        else:
            print(f"Parameter {poi} not found in channel {group}, which has no signal.")
    if args.saveFitResult:
        fits = {"fit_nominal": (common, nominal[68]), "fit_alternate": (test.split, alternate[68])}
        job.objects.extend(
            functools.partial(write_fit_result, name=name, model=model, fit=fit)
            for name, (model, fit) in fits.items()
        )
    return [_reported(2 * (nominal[68].nll - alternate[68].nll))]


def _print_fit(
    args: argparse.Namespace, head: str, poi: str, name: str, fits: dict[int, FitResult], group: str
) -> None:
    for percent, fit in fits.items():
        estimate, (low, high) = fit.parameters[name], fit.intervals[name]
        best = estimate.value
        if args.runMinos:
            errors = f"{low - best:+6.4f}/{high - best:+6.4f}"
        else:  # At a bound the curvature gives no error, so the interval's longer side stands in.
            errors = f"+/- {estimate.error or max(best - low, high - best):6.4f}"
        level = f" ({percent}% CL)" if len(fits) > 1 else "  " * bool(group)
        start = head if percent == 68 else " " * len(head)
        print(
            f"{start} {poi} = {best:7.4f}  {errors}{level}" + f" in channel {group}" * bool(group)
        )


def _reported(statistic: float) -> Row:
    print(f"Chi2-like compatibility variable: {statistic:g}")
    if statistic < -1e-2:
        warn("The statistic is negative: a range of -g excludes the common fit, or a fit failed.")
    return Row(statistic)


def _of_toys(job: Job) -> Rows:
    return [(toy, _reported(value)) for toy, _, (value,) in fitted_toys(job, _test)]


def _flags(add: Add) -> None:
    text = "channels with this in their name share a strength"
    add("-g", "--group", action="append", default=[], metavar="NAME[=LOW,HIGH]", help=text)
    add("--fixedSignalStrength", type=number, metavar="R", help="compare the channels with this r")
    add("--runMinos", type=boolean, default=True, help="give intervals, not symmetric errors (1)")
    add("--saveFitResult", action="store_true", help="store fit_nominal and fit_alternate")
    interval_flags(add)


def _idle(args: argparse.Namespace, typed: set[str]) -> Rules:
    yield from idle_level(args, typed, has_intervals=args.runMinos)
    yield not args.runMinos, "do95 robustFit", "with --runMinos 0"
    is_batch = args.toys > 0 and not args.saveFitResult
    yield is_batch, "do95 robustFit", "on toys, of which only the statistic is computed"


def _run(args: argparse.Namespace) -> None:
    if args.toys > 0 and not args.saveFitResult:
        run_job(args, _of_toys)
    else:
        run_job(args, lambda job: one_by_one(job, _of_one))


CHANNEL_COMPATIBILITY = Method(_flags, _run, f"{TUNING} preFitValue=", _idle)
