"""``-M MultiDimFit``: best fits, intervals and likelihood scans.

The library does the fits. This module follows Combine in the choice of floating parameters, their
ranges, the points of a grid, and the order of the rows in the output tree.
"""

import argparse
import itertools
import math

import numpy as np
from scipy.special import chdtrc

from stc_hep.cli.combine.job import (
    R_MAX,
    Add,
    Job,
    Method,
    Row,
    Rules,
    boolean,
    count,
    on_each_dataset,
    released,
    split,
    to_number,
)
from stc_hep.common import Array, InputError, select, warn, whole_number
from stc_hep.inference import fit
from stc_hep.inference.diagnostics import likelihood_scan
from stc_hep.inference.results import FitResult
from stc_hep.io.datacard.syntax import POI
from stc_hep.model import Model, spec_of

from ._intervals import TUNING, idle_level, interval_fits, interval_flags, without_gaussian_bounds

_TITLE = "\n --- MultiDimFit ---"


def multi_dim_fit(job: Job) -> list[Row]:
    """Print and return the best fit, followed by the ends of its intervals or by a grid."""
    args, known = job.args, spec_of(job.model).parameters
    names = [name for pattern in args.parameters for name in select(pattern, known, "parameter")]
    names = list(dict.fromkeys(names or job.model.pois))
    others = [name for name in job.model.pois if name not in names]
    model = without_gaussian_bounds(job, names)
    if args.floatOtherPOIs:
        model = released(model, others, "--floatOtherPOIs")
    else:
        model = model.freeze(others)
    model = model.with_pois(names).freeze([name for name in names if known[name].fixed])
    if args.saveInactivePOI and others and args.floatOtherPOIs and args.algo != "none":
        raise InputError("--saveInactivePOI is supported for floating POIs only with --algo none.")
    saved = others if args.saveInactivePOI else []
    if args.algo == "grid":
        fixed = {name: known[name].start for name in saved}
        return _grid(job, model, len(others) * args.floatOtherPOIs, fixed)
    fits = interval_fits(job, model, args.do95 and args.algo == "singles")
    best = {name: fits[68].values.get(name, known[name].start) for name in (*names, *saved)}
    if args.algo == "singles":
        if frozen := [name for name in names if known[name].fixed]:
            warn(
                f"The interval of {', '.join(frozen)} has no width, since it is frozen. Combine "
                "reports the same, or the whole range."
            )
        return singles(best, fits)
    width = max(map(len, names))
    print(f"{_TITLE}\nbest fit parameter values: ")
    print("\n".join(f"   {name:>{width}} :  {best[name]:+8.3f}" for name in names))
    return [_row(best)]


def _row(values: dict[str, float], quantile: float = -1.0, rise: float = 0.0) -> Row:
    """Return the row for one point in the parameters, with ``rise`` as its ``deltaNLL``."""
    return Row(next(iter(values.values())), quantile, extra={**values, "deltaNLL": rise})


def singles(best: dict[str, float], fits: dict[int, FitResult]) -> list[Row]:
    """Print each parameter's intervals, and return the rows of the best fit and of their ends."""
    print(f"{_TITLE}\nbest fit parameter values and profile-likelihood uncertainties: ")
    rows, width = [_row(best)], max(map(len, fits[68].intervals))
    for name in fits[68].intervals:
        parts = []
        for percent, result in fits.items():
            (low, high), tail = result.intervals[name], round(1 - percent / 100, 2)
            rows += [_row(best | {name: low}, -tail), _row(best | {name: high}, tail)]
            parts.append(f"{-(best[name] - low):+6.3f}/{high - best[name]:+6.3f} ({percent}%)")
        print(f"   {name:>{width}} :  {best[name]:+8.3f}   {'    '.join(parts)}")
    return rows


def _grid(job: Job, model: Model, floating: int, fixed: dict[str, float]) -> list[Row]:
    """Run ``--algo grid``, and return the rows of the best fit and of each point.

    ``floating`` counts the other parameters of interest that float, which add to the degrees of
    freedom of each point's quantile. ``fixed`` holds the values that ``--saveInactivePOI`` stores.
    """
    args, names, as_given = job.args, model.pois, model
    model = model.release(names)
    if POI in names and model.parameters[POI].high == math.inf:
        model = model.bound({POI: (model.parameters[POI].low, R_MAX)})
    axes = _axes(job, model)
    cells = list(itertools.product(*(range(len(axis)) for axis in axes)))
    chosen = cells[args.firstPoint : None if args.lastPoint is None else args.lastPoint + 1]
    if not chosen:
        raise InputError(f"--firstPoint and --lastPoint select none of the {len(cells)} points.")
    first, last = np.min(chosen, axis=0), np.max(chosen, axis=0)
    grids = {
        name: axis[a : b + 1] for name, axis, a, b in zip(names, axes, first, last, strict=True)
    }
    scan = likelihood_scan(model, grids)
    best, offset = dict(zip(names, scan.best_fit, strict=True)), 0.0
    if frozen := [name for name in names if name in as_given.frozen]:
        # The grid varies frozen parameters too, but deltaNLL refers to the fit with them frozen.
        held = fit(as_given)
        best = {name: held.values.get(name, model.parameters[name].start) for name in names}
        offset = held.nll - fit(model).nll
        warn(
            f"As in Combine, the grid varies {', '.join(frozen)} although it is frozen, and "
            "deltaNLL is measured from the fit at the frozen value, so it can be negative."
        )
    for name, value in best.items():
        low, high = model.parameters[name].low, model.parameters[name].high
        print(f" POI: {name}= {value:g} -> [{low:g},{high:g}]")
        if value == high or value == low != 0:
            warn(f"The best fit of {name} is at the end of its range. Widen the range.")
    if len(names) == 1 and len(axes[0]) > 1:
        steps = (best[names[0]] - model.parameters[names[0]].low) / (axes[0][1] - axes[0][0])
        chosen = chosen[::-1] if steps > last[0] else chosen
    rows = [_row(best | fixed)]
    for number, cell in enumerate(chosen, args.firstPoint):
        point = {name: float(axis[i]) for name, axis, i in zip(names, axes, cell, strict=True)}
        print(f"Point {number}/{len(cells)}", ", ".join(f"{n} = {x:g}" for n, x in point.items()))
        if not math.isnan(rise := scan.delta_nll[tuple(cell - first)] - offset):
            tail = chdtrc(len(names) + floating, 2 * max(rise, 0.0))
            rows.append(_row(point | fixed, tail, rise))
    return rows


def _axes(job: Job, model: Model) -> list[Array]:
    """Return the grid of each parameter: the centres of equal cells, unless ``--alignEdges``."""
    args, names = job.args, model.pois
    if len(names) > 2:
        raise InputError(f"--algo grid scans one or two parameters, not {', '.join(names)}.")
    sizes = [to_number("--gridPoints", text) for text in split(args.gridPoints)]
    sizes = sizes or [math.ceil(args.points ** (1 / len(names)))] * len(names)
    if len(sizes) != len(names):
        raise InputError(f"--gridPoints needs one number for each of {', '.join(names)}.")
    axes = []
    for name, size in zip(names, sizes, strict=True):
        low, high = model.parameters[name].low, model.parameters[name].high
        if math.isinf(high - low):
            raise InputError(f"A grid needs a range: give --setParameterRanges {name}=LOW,HIGH.")
        count = whole_number("The number of points", size, 1, 10 ** (6 // len(names)))
        centres = low + (np.arange(count) + 0.5) * (high - low) / count
        axes.append(np.linspace(low, high, count) if args.alignEdges else centres)
    return axes


def _flags(add: Add) -> None:
    interval_flags(add)
    add("--algo", choices=("none", "singles", "grid"), default="none")
    add("-P", "--parameters", action="append", default=[], help="a parameter to fit or scan")
    add("--floatOtherPOIs", type=boolean, default=False, help="leave the other POIs free")
    add("--saveInactivePOI", type=boolean, default=False, help="store the other POIs too")
    add("--points", type=count, default=50, help="the size of the grid (50)")
    add("--gridPoints", default="", help="the points along each parameter, as in 10,20")
    add("--alignEdges", type=boolean, default=False, help="include the ends of the range")
    add("--firstPoint", type=count, default=0, help="the first point of this job")
    add("--lastPoint", type=count, help="the last point of this job")


def _idle(args: argparse.Namespace, typed: set[str]) -> Rules:
    yield from idle_level(args, typed, has_intervals=args.algo == "singles")
    grid = "points gridPoints alignEdges firstPoint lastPoint"
    yield args.algo != "grid", grid, "without --algo grid"
    yield args.algo != "singles", "do95 robustFit", "without --algo singles"
    yield bool(args.gridPoints), "points", "with --gridPoints"


MULTI_DIM_FIT = Method(_flags, on_each_dataset(multi_dim_fit), f"{TUNING} startFromPreFit=", _idle)
