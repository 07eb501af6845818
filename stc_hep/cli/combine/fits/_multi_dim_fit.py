"""``-M MultiDimFit``: best fits, intervals, contours and impacts.

The library does the fits. This module follows Combine in the choice of floating parameters, and in
the order of the rows in the output tree. `_grids.py` has the algorithms that fit given points.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

from stc_hep.cli.combine.job import (
    Add,
    Job,
    Method,
    Row,
    Rules,
    boolean,
    count,
    number,
    on_each_dataset,
    released,
    toy_numbers,
)
from stc_hep.common import InputError, check_level, select, warn
from stc_hep.formulas import chi_square_at, normal_quantile
from stc_hep.inference import fit
from stc_hep.inference.diagnostics.scans import Edge, region_edges
from stc_hep.inference.results import FitResult
from stc_hep.model import Model, spec_of
from stc_hep.model.spec import used_by

from ._branches import Branches
from ._grids import fixed_point, grid, random_points
from ._intervals import (
    TUNING,
    idle_level,
    interval_fits,
    interval_flags,
    one_sigma,
    without_gaussian_bounds,
)

_TITLE = "\n --- MultiDimFit ---"


def multi_dim_fit(job: Job) -> list[Row]:
    """Print and return the best fit, followed by the points of the algorithm."""
    args, known = job.args, spec_of(job.model).parameters
    names = [name for pattern in args.parameters for name in select(pattern, known, "parameter")]
    names = list(dict.fromkeys(names or job.model.pois))
    others = [name for name in job.model.pois if name not in names]
    model = without_gaussian_bounds(job, names)
    if floats := _given_or_impact(args, args.floatOtherPOIs):
        model = released(model, others, "--floatOtherPOIs")
    else:
        model = model.freeze(others)
    frozen = [name for name in names if known[name].fixed]
    if model.masked:  # Masking has warned that the data say nothing about these.
        idle = set(job.model.pois) - used_by(spec_of(model), spec_of(model).channels)
        frozen += idle if args.algo == "none" else idle.difference(names)
    model = model.with_pois(names).freeze(frozen)
    saves_others = _given_or_impact(args, args.saveInactivePOI) or bool(args.pointsRandProf)
    branches = Branches(job, model, others * saves_others, len(names) + len(others) * floats)
    rows = _ALGORITHMS[args.algo](job, model, branches)
    if rows and rows[0].quantile == -1:
        job.snapshots["MultiDimFit"] = job.model, rows[0].values or {}
    return rows


def _given_or_impact(args: argparse.Namespace, flag: bool | None) -> bool:
    return args.algo == "impact" if flag is None else flag


def _best_fit(job: Job, model: Model, branches: Branches) -> list[Row]:
    result = fit(model)
    _save_fit(job, model, result)
    row, width = branches.best(result.values, result.nll), max(map(len, model.pois))
    print(f"{_TITLE}\nbest fit parameter values: ")
    print("\n".join(f"   {name:>{width}} :  {row.extra[name]:+8.3f}" for name in model.pois))
    return [row]


def _singles(job: Job, model: Model, branches: Branches) -> list[Row]:
    fits = interval_fits(job, model, job.args.do95)
    _save_fit(job, model, fits[68])
    if frozen := [name for name in model.pois if name in model.frozen]:
        warn(
            f"The interval of {', '.join(frozen)} has no width, since it is frozen. Combine "
            "reports the same, or the whole range."
        )
    return singles(branches.best(fits[68].values, fits[68].nll), fits)


def singles(best: Row, fits: dict[int, FitResult]) -> list[Row]:
    """Print each parameter's intervals, and return the rows of the best fit and of their ends."""
    print(f"{_TITLE}\nbest fit parameter values and profile-likelihood uncertainties: ")
    rows, names = [best], list(fits[68].intervals)
    for name in names:
        parts, value = [], best.extra[name]
        for percent, result in fits.items():
            (low, high), tail = result.intervals[name], round(1 - percent / 100, 2)
            for end, quantile in ((low, -tail), (high, tail)):
                extra = {**best.extra, name: end}
                rows.append(Row(extra[names[0]], quantile, extra=extra, values=best.values))
            parts.append(f"{-(value - low):+6.3f}/{high - value:+6.3f} ({percent}%)")
        print(f"   {name:>{max(map(len, names))}} :  {value:+8.3f}   {'    '.join(parts)}")
    return rows


def _save_fit(job: Job, model: Model, result: FitResult) -> None:
    """Write ``multidimfit.root``. As in Combine, it holds the fit of the last dataset."""
    args = job.args
    if args.saveFitResult and args.out != "none" and job.toy == toy_numbers(job)[-1]:
        from stc_hep.io.roofit.results import write_fit_result
        from stc_hep.io.root import new_root_file

        with new_root_file(Path(args.out, f"multidimfit{args.name}.root")) as file:
            write_fit_result(file, "fit_mdf", model, result)


def _region(job: Job, model: Model, branches: Branches) -> list[Row]:
    """Run ``--algo cross`` or ``contour2d``, which starts with the rows of ``cross``."""
    args, names, tail = job.args, model.pois, 1 - check_level(job.args.cl)
    slices = range(0)
    if args.algo == "contour2d":
        if len(names) != 2 or not args.points:
            raise InputError("--algo contour2d takes two parameters, and --points of at least 1.")
        slices = range(args.points + 1)[
            args.firstPoint : None if args.lastPoint is None else args.lastPoint + 1
        ]
    if branches.freedom > len(names):
        warn(
            f"As in Combine, the level is that for {branches.freedom} parameters, since it counts "
            f"the other floating POIs. The region of {', '.join(names)} alone is smaller."
        )
    rise = chi_square_at(branches.freedom, tail) / 2
    found = region_edges(model.release(names), names, rise, slices, args.points)
    rows = [branches.best(found.best, found.best.nll)]

    def row(edge: Edge) -> Row:
        return branches.point(edge.point, edge.point.nll, tail if edge.crosses else None)

    for name, ends in found.extremes.items():
        for word, edge in zip(("Minimum", "Maximum"), ends, strict=True):
            where = f"{edge.point[name]:.3f}" + "  (on the boundary)" * (not edge.crosses)
            print(f"{word} of {name} at {args.cl:.4f} CL for all others floating is {where}")
            rows.append(row(edge))
    return rows + [row(edge) for ends in found.slices for edge in ends[::-1] if edge.crosses]


def _impact(job: Job, model: Model, branches: Branches) -> list[Row]:
    """Run ``--algo impact``: the fits with each parameter at the ends of its interval."""
    names, level = model.pois, one_sigma(job)
    found = region_edges(model.release(names), names, normal_quantile((1 + level) / 2) ** 2 / 2)
    rows, width = [branches.best(found.best, found.best.nll)], max(9, *map(len, names))
    print(f"{_TITLE}\nParameter impacts: ")
    titles = "".join(f"  {name:<13}" for name in branches.specified)
    print(f"  {'Parameter':<{width}} :   {'Best-fit':<21}{titles}")
    for name, ends in found.extremes.items():
        rows += [branches.point(edge.point, edge.point.nll, 0.32) for edge in ends]
        shifts = "".join(
            "  " + "/".join(f"{edge.point[n] - found.best[n]:+6.3f}" for edge in ends)
            for n in (name, *branches.specified)
        )
        print(f"  {name:<{width}} : {found.best[name]:+8.3f}{shifts}")
    return rows


_ALGORITHMS: dict[str, Callable[[Job, Model, Branches], list[Row]]] = {
    "none": _best_fit,
    "singles": _singles,
    "grid": grid,
    "fixed": fixed_point,
    "random": random_points,
    "cross": _region,
    "contour2d": _region,
    "impact": _impact,
}


def _flags(add: Add) -> None:
    interval_flags(add)
    add("--algo", choices=tuple(_ALGORITHMS), default="none")
    add("-P", "--parameters", "--poi", action="append", default=[], help="one to fit or scan")
    add("--floatOtherPOIs", type=boolean, help="leave the other POIs free")
    add("--saveInactivePOI", type=boolean, help="store the other POIs too")
    add("--saveSpecifiedNuis", default="", help="store these nuisances or groups, or all")
    add("--saveSpecifiedFunc", default="", help="store these formulas or parameters")
    add("--saveSpecifiedIndex", default="", help="store these discrete parameters")
    add("--saveNLL", action="store_true", help="store nll0 and nll, whose sum is the best NLL")
    add("--saveFitResult", action="store_true", help="write multidimfit<name>.root")
    add("--out", default=".", metavar="FOLDER", help="the folder of that file")
    add("--points", type=count, default=50, help="the size of the grid (50)")
    add("--gridPoints", default="", help="the points along each parameter, as in 10,20")
    add("--alignEdges", type=boolean, default=False, help="include the ends of the range")
    add("--squareDistPoiStep", action="store_true", help="put more points near the middle")
    add("--autoRange", type=number, default=0.0, metavar="N", help="scan N errors around the fit")
    add("--centeredRange", type=number, default=0.0, metavar="X", help="scan X around the fit")
    add("--firstPoint", type=count, default=0, help="the first point of this job")
    add("--lastPoint", type=count, help="the last point of this job")
    add("--fixedPointPOIs", default="", metavar="A=1,B=2", help="the point of --algo fixed")
    add("--fastScan", action="store_true", help="keep the other parameters at the best fit")
    add("--skipInitialFit", action="store_true", help="measure deltaNLL from the start values")
    add("--setParametersForGrid", default="", metavar="A=1", help="values to set after the fit")


def _idle(args: argparse.Namespace, typed: set[str]) -> Rules:
    algo = args.algo
    if args.skipInitialFit and algo not in ("grid", "fixed", "random"):
        raise InputError("--skipInitialFit goes with --algo grid, fixed or random.")
    if algo not in ("cross", "contour2d"):
        yield from idle_level(args, typed, has_intervals=algo in ("singles", "impact"))
    yield algo not in ("grid", "contour2d", "random"), "points", "without --algo grid"
    own = "gridPoints alignEdges squareDistPoiStep fastScan setParametersForGrid"
    yield algo != "grid", own, "without --algo grid"
    yield algo not in ("grid", "random"), "autoRange centeredRange", "without --algo grid"
    yield algo not in ("grid", "contour2d"), "firstPoint lastPoint", "without --algo grid"
    yield algo != "singles", "do95", "without --algo singles"
    yield algo not in ("singles", "impact"), "robustFit", "without --algo singles"
    yield algo not in ("none", "singles"), "saveFitResult", f"with --algo {algo}, as in Combine"
    yield not args.saveFitResult, "out", "without --saveFitResult"
    yield algo != "fixed", "fixedPointPOIs", "without --algo fixed"
    yield bool(args.gridPoints), "points", "with --gridPoints"


_STARTS = """startFromPreFit= maxDeltaNLLForProf= skipDefaultStart= pointsRandProf= randPointsSeed=
    setParameterRandomInitialValueRanges= robustHesseSave= robustHesseLoad= preFitValue="""
"""The flags that only say where Combine's fits start, or which of them it may save itself."""

MULTI_DIM_FIT = Method(_flags, on_each_dataset(multi_dim_fit), f"{TUNING} {_STARTS}", _idle)
