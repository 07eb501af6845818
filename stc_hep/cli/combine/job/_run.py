"""The loop that runs one of Combine's methods on each dataset and writes the output file."""

import argparse
import math
import statistics
from collections.abc import Callable
from dataclasses import replace

from stc_hep.common import CalculationError, warn

from ._datasets import datasets
from ._setup import Job, load
from ._tree import Row, output_path, write_tree

Rows = list[tuple[int, Row]]
"""The rows of the ``limit`` tree, each with the number of its dataset."""


def run_job(args: argparse.Namespace, calculate: Callable[[Job], Rows]) -> None:
    """Load the model, let ``calculate`` print and return the results, and write the output file."""
    path, job = output_path(args), load(args)
    print(f">>> Random number generator seed is {args.seed}\n>>> Method used is {args.method}")
    write_tree(path, calculate(job), args, job.parcels)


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
            found = method(replace(job, model=model, seed=job.seed + max(toy, 0), toy=toy))
        except CalculationError as error:
            failures.append(f"Toy {toy}: {error}")
            if len(failures) >= args.toys:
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
