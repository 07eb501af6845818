"""``-M GoodnessOfFit``, with the saturated model as the test statistic's reference."""

import argparse
import math

from stc_hep.cli.combine.job import Add, Job, Method, Row, number, one_by_one, run_job, source
from stc_hep.common import CalculationError, warn
from stc_hep.inference.diagnostics import goodness_of_fit, saturated_toys


def saturated(job: Job) -> list[Row]:
    """Print and return the saturated goodness-of-fit statistic of one dataset."""
    _note_counting(job)
    return [_reported(goodness_of_fit(job.model, mu=job.args.fixedSignalStrength).statistic)]


def saturated_on_toys(job: Job) -> list[tuple[int, Row]]:
    """Fit all toys of ``-t N`` in batches, and return each toy's number and saturated statistic."""
    _note_counting(job)
    args, (_, truth, kind) = job.args, source(job)
    values = saturated_toys(truth, args.toys, kind=kind, seed=job.seed, mu=args.fixedSignalStrength)
    rows = []
    for toy, value in enumerate(values.tolist(), 1):
        print(f"Generate toy {toy}/{args.toys}")
        if not math.isnan(value):
            rows.append((toy, _reported(value)))
    if not rows:
        raise CalculationError("No toy could be fitted. Bound the parameters that have no limits.")
    if failed := args.toys - len(rows):
        warn(f"{failed} of {args.toys} toys failed to fit, and are not in the tree.")
    return rows


def _note_counting(job: Job) -> None:
    if not job.has_shapes:
        warn("Combine gives this statistic for a counting card only with 'shapes * * FAKE' added.")


def _reported(statistic: float) -> Row:
    print(f"\n --- GoodnessOfFit --- \nBest fit test statistic: {statistic:g}")
    return Row(statistic)


def _flags(add: Add) -> None:
    add("--algo", "--algorithm", choices=("saturated",), required=True)
    add("--fixedSignalStrength", type=number, metavar="R", help="fix r")


def _run(args: argparse.Namespace) -> None:
    run_job(args, saturated_on_toys if args.toys > 0 else lambda job: one_by_one(job, saturated))


GOODNESS_OF_FIT = Method(_flags, _run, idle=lambda *_: [(True, "cl", "with -M GoodnessOfFit")])
