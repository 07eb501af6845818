"""``-M GoodnessOfFit``, with the saturated, Kolmogorov-Smirnov or Anderson-Darling statistic."""

import argparse
import math
from collections.abc import Mapping

from stc_hep.cli.combine.job import (
    Add,
    Job,
    Method,
    Row,
    Rows,
    Rules,
    number,
    one_by_one,
    run_job,
    split,
    with_values,
)
from stc_hep.common import InputError, names_matching, warn
from stc_hep.inference.diagnostics import GoodnessTest
from stc_hep.model import Model, spec_of

from ._batches import fitted_toys

_TITLES = {"saturated": "Best fit", "KS": "Kolmogorov-Smirnov", "AD": "Anderson-Darling"}

_UNDEFINED = -1.0
"""What Combine stores, and adds to the sum, as the KS or AD of a channel without events."""


def _test(job: Job, model: Model) -> GoodnessTest:
    """Return the test that the flags ask for."""
    args, mu = job.args, job.args.fixedSignalStrength
    if args.algo != "saturated":
        if model.masked:
            warn(
                f"As in Combine, the fit leaves the masked channels out, but {args.algo} has them."
            )
        return GoodnessTest(model, args.algo, mu, model.unmask().channels)
    if not job.has_shapes:
        warn("Combine gives this statistic for a counting card only with 'shapes * * FAKE' added.")
    fitted = with_values(model, args.setParametersForFit)
    if mu is not None and _values(fitted, args.setParametersForFit).get(model.poi, mu) != mu:
        raise InputError(f"--fixedSignalStrength and --setParametersForFit both set {model.poi}.")
    tested = with_values(fitted, args.setParametersForEval)
    after_fit = _values(tested, args.setParametersForEval)
    return GoodnessTest(fitted, "saturated", mu, tested.channels, after_fit)


def _values(model: Model, text: str) -> dict[str, float]:
    """Return the model's values of the parameters that a list of NAME=VALUE names."""
    known = spec_of(model).parameters
    patterns = (entry.rpartition("=")[0].strip().replace("var{", "rgx{") for entry in split(text))
    return {name: known[name].start for p in patterns for name in names_matching(p, known)}


def _of_one(job: Job) -> list[Row]:
    test = _test(job, job.model)
    result = test.result()
    found = {name: result.channels.get(name, math.nan) for name in test.channels}
    return [_reported(job, result.statistic, found)]


def _of_toys(job: Job) -> Rows:
    rows: Rows = []
    for toy, test, (total, *parts) in fitted_toys(job, _test):
        by_channel = dict(zip(test.channels, parts, strict=False))
        rows.append((toy, _reported(job, total, by_channel)))
    return rows


def _reported(job: Job, total: float, by_channel: Mapping[str, float]) -> Row:
    """Print Combine's lines, and return the row, in which KS and AD have a branch per channel."""
    algo, branches = job.args.algo, {}
    if algo != "saturated":
        branches = {name: _UNDEFINED if math.isnan(x) else x for name, x in by_channel.items()}
        total = sum(branches.values())
        if _UNDEFINED in branches.values():
            warn(f"As in Combine, a channel without events counts as -1 in {algo} and in its sum.")
    print(f"\n --- GoodnessOfFit --- \n{_TITLES[algo]} test statistic: {total:g}")
    return Row(total, extra=branches)


def _flags(add: Add) -> None:
    add("--algo", "--algorithm", choices=tuple(_TITLES), required=True)
    add("--fixedSignalStrength", type=number, metavar="R", help="fix r")
    add("--setParametersForFit", default="", metavar="A=1,B=2", help="values or masks in the fit")
    add("--setParametersForEval", default="", metavar="A=1,B=2", help="values or masks after it")
    add("--plots", action="store_true", help=argparse.SUPPRESS)


def _idle(args: argparse.Namespace, _: set[str]) -> Rules:
    yield True, "cl", "with -M GoodnessOfFit"
    yield True, "plots", "here, where the histograms of cumulative distributions are not written"
    stages = "setParametersForFit setParametersForEval"
    yield args.algo != "saturated", stages, f"with --algo {args.algo}, as in Combine"


def _run(args: argparse.Namespace) -> None:
    run_job(args, _of_toys if args.toys > 0 else lambda job: one_by_one(job, _of_one))


GOODNESS_OF_FIT = Method(_flags, _run, idle=_idle)
