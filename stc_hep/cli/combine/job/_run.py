"""The loop that runs one of Combine's methods on each dataset and writes the output file."""

import argparse
import math
import statistics
import warnings
from collections.abc import Callable
from dataclasses import replace

from stc_hep.common import CalculationError, warn

from ._datasets import datasets, toy_numbers, with_replaced_data
from ._setup import Job, load
from ._tracking import tracked_names, with_tracked
from ._tree import Row, output_path, write_tree
from ._truth import with_injected_signal
from ._workspace import Workspace, with_snapshot

Rows = list[tuple[int, Row]]
"""The rows of the ``limit`` tree, each with the number of its dataset."""


def run_job(args: argparse.Namespace, calculate: Callable[[Job], Rows]) -> None:
    """Load the model, let ``calculate`` print and return the results, and write the output file."""
    path, loaded = output_path(args), load(args)
    job = with_replaced_data(loaded)
    print(f">>> Random number generator seed is {args.seed}\n>>> Method used is {args.method}")
    for flag in ("trackParameters", "trackErrors"):
        tracked_names(job, flag)  # A wrong name should not wait for the calculation.
    rows = _with_generation_rows(job, calculate(job))
    if rows and not any(name.startswith("tracked") for name in rows[0][1].extra):
        tracked = with_tracked(job, [row for _, row in rows], can_fit=args.toys == 0)
        rows = [(toy, row) for (toy, _), row in zip(rows, tracked, strict=True)]
    if args.saveWorkspace:
        job.parcels[args.workspaceName] = [_saved(loaded).packed()]
    write_tree(path, rows, args, job.parcels, job.objects)


def _saved(job: Job) -> Workspace:
    """Return the workspace of ``--saveWorkspace``: the model with its flags, and the snapshots."""
    with warnings.catch_warnings(action="ignore"):  # They were given when the datasets were made.
        model = with_injected_signal(job) if job.args.toys else job.model
    workspace = replace(job.workspace, model=model)
    for name, (fitted, values) in job.snapshots.items():
        workspace = with_snapshot(workspace, name, fitted, values)
    return workspace


def _with_generation_rows(job: Job, rows: Rows) -> Rows:
    """Add Combine's row of quantile -2 before each dataset that is generated and saved.

    That row repeats the result before it. If a method has branches of its own, Combine's tree is
    out of step from that row on, so it is left out.
    """
    args = job.args
    is_generated = args.toys > 0 or (args.toys == -1 and not args.toysFrequentist)
    if not (args.saveToys and is_generated) or args.toysFile or any(row.extra for _, row in rows):
        return rows
    merged: Rows = []
    marks = [(toy, Row(0.0, -2.0)) for toy in toy_numbers(job)]
    for toy, row in sorted(marks + rows, key=lambda entry: entry[0]):
        is_repeat = row.quantile == -2 and merged
        merged.append((toy, replace(merged[-1][1], quantile=-2.0) if is_repeat else row))
    return merged


def on_each_dataset(
    method: Callable[[Job], list[Row]], *, summarise: bool = False
) -> Callable[[argparse.Namespace], None]:
    """Return the `Method.run` of a method that takes one dataset at a time.

    With ``summarise``, the results of toy datasets are followed by their mean, median and bands.
    """

    def calculate(job: Job) -> Rows:
        rows = one_by_one(job, method)
        if summarise and job.args.toys > 0:
            _summarise(sorted(row.limit for _, row in rows if row.quantile == -1), job.args.cl)
        return rows

    return lambda args: run_job(args, calculate)


def one_by_one(job: Job, method: Callable[[Job], list[Row]]) -> Rows:
    """Run the method on each dataset in turn, and return the rows with the number of their toy.

    A toy dataset whose fit fails is left out with a warning. It is an error if all datasets fail.
    """
    args = job.args
    rows: Rows = []
    failures = []
    for toy, model in datasets(job):
        if toy > 0:
            print(f"Generate toy {toy}/{args.toys}")
        try:
            own = replace(job, model=model, seed=job.seed + max(toy, 0), toy=toy)
            found = with_tracked(own, method(own))
        except CalculationError as error:
            failures.append(f"Toy {toy}: {error}")
            if len(failures) >= len(toy_numbers(job)):
                raise
        else:
            rows += [(toy, row) for row in found]
    if failures:
        warn(f"{len(failures)} of {args.toys} toys failed and are not in the tree. {failures[0]}")
    return rows


def _summarise(limits: list[float], cl: float) -> None:
    """Print Combine's lines on the mean, median and bands of the sorted results of toy datasets."""
    if not limits:
        return
    size = len(limits)
    ending = f"@ {100 * cl:g}%CL ({size} toyMC)"
    error = f" +/- {statistics.stdev(limits) / math.sqrt(size):g}" if size > 1 else ""
    print(f"mean   expected limit: r < {statistics.fmean(limits):g}{error} {ending}")
    print(f"median expected limit: r < {statistics.median(limits):g} {ending}")
    for percent, tail in ((68, 0.16), (95, 0.025)):
        low, high = math.floor(tail * size), min(math.ceil((1 - tail) * size), size - 1)
        print(f"   {percent}% expected band : {limits[low]:g} < r < {limits[high]:g}")
