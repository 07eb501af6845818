"""The loop that runs one of Combine's methods on each dataset and writes the output file."""

import argparse
import math
import statistics
from collections.abc import Callable
from dataclasses import replace

from stc_hep.cli.combine.job import Job, Row, datasets, load, output_path, write_tree
from stc_hep.common import CalculationError, warn

from ._asymptotic import asymptotic_limits, asymptotic_significance
from ._fits import fit_diagnostics, multi_dim_fit
from ._goodness import saturated, saturated_on_toys
from ._hybrid import hybrid_new

_METHODS: dict[str, Callable[[Job], list[Row]]] = {
    "AsymptoticLimits": asymptotic_limits,
    "Significance": asymptotic_significance,
    "HybridNew": hybrid_new,
    "MultiDimFit": multi_dim_fit,
    "FitDiagnostics": fit_diagnostics,
    "GoodnessOfFit": saturated,
}


def run_method(args: argparse.Namespace) -> None:
    """Run the method of ``-M``, print its results, and write the ``limit`` tree."""
    path, job = output_path(args), load(args)
    print(f">>> Random number generator seed is {args.seed}\n>>> Method used is {args.method}")
    in_batches = args.method == "GoodnessOfFit" and args.toys > 0
    write_tree(path, saturated_on_toys(job) if in_batches else _one_by_one(job), args)


def _one_by_one(job: Job) -> list[tuple[int, Row]]:
    """Run the method on each dataset in turn, and return the rows with the number of their toy.

    A toy dataset whose fit fails is left out with a warning. It is an error if all datasets fail.
    """
    args = job.args
    rows: list[tuple[int, Row]] = []
    failures = []
    for toy, model in datasets(job):
        if toy > 0:
            print(f"Generate toy {toy}/{args.toys}")
        try:
            found = _METHODS[args.method](replace(job, model=model, seed=job.seed + max(toy, 0)))
        except CalculationError as error:
            failures.append(f"Toy {toy}: {error}")
            if len(failures) >= args.toys:
                raise
        else:
            rows += [(toy, row) for row in found]
    if failures:
        warn(f"{len(failures)} of {args.toys} toys failed and are not in the tree. {failures[0]}")
    if args.toys > 0 and args.method in ("AsymptoticLimits", "HybridNew", "Significance"):
        _summarise(sorted(row.limit for _, row in rows if row.quantile == -1), args.cl)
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
