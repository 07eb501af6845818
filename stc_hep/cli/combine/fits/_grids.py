"""The algorithms of ``-M MultiDimFit`` that fit given points: grid, fixed and random."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from stc_hep.cli.combine.job import R_MAX, Job, Row, set_by, split, to_number, with_values
from stc_hep.common import Array, CalculationError, InputError, warn, whole_number
from stc_hep.inference import fit
from stc_hep.inference.diagnostics.scans import MOST_POINTS, Point, grid_points
from stc_hep.io.datacard.syntax import POI
from stc_hep.model import Model, likelihood_of, spec_of

from ._branches import Branches

Grid = Mapping[str, Array]


def grid(job: Job, model: Model, branches: Branches) -> list[Row]:
    """Run ``--algo grid``, and return the rows of the best fit and of each point."""
    args, names = job.args, model.pois
    model = _with_finite_r(model)
    ranges = _ranges(job, model)
    axes = _axes(job, ranges)
    cells = list(itertools.product(*(range(len(axis)) for axis in axes)))
    if len(axes) > 2:  # Here Combine steps fastest through the first parameter.
        cells.sort(key=lambda cell: cell[::-1])
    chosen = cells[args.firstPoint : None if args.lastPoint is None else args.lastPoint + 1]
    if not chosen:
        raise InputError(f"--firstPoint and --lastPoint select none of the {len(cells)} points.")
    first, last = np.min(chosen, axis=0), np.max(chosen, axis=0)
    block = {n: axis[a : b + 1] for n, axis, a, b in zip(names, axes, first, last, strict=True)}
    scanned = with_values(model, args.setParametersForGrid)
    rows, (points,) = _fits(job, model, scanned, branches, [block])
    best = {name: rows[0].extra[name] for name in names}
    for name, (low, high) in ranges.items():
        print(f" POI: {name}= {best[name]:g} -> [{low:g},{high:g}]")
        if best[name] == high or best[name] == low != 0:
            warn(f"The best fit of {name} is at the end of its range. Widen the range.")
    if len(names) == 1 and len(axes[0]) > 1:  # Combine may walk down from the best fit.
        (low, high), steps = ranges[model.poi], len(axes[0]) - args.alignEdges
        chosen = (
            chosen[::-1] if (best[model.poi] - low) / (high - low) * steps > last[0] else chosen
        )
    found = []
    for number, cell in enumerate(chosen, args.firstPoint):
        values = (f"{n} = {axis[i]:g}" for n, axis, i in zip(names, axes, cell, strict=True))
        print(f"Point {number}/{len(cells)}", ", ".join(values))
        found.append(points.get(tuple((cell - first).tolist())))
    return _with_points(job, rows, found, branches)


def fixed_point(job: Job, model: Model, branches: Branches) -> list[Row]:
    """Run ``--algo fixed``, and return the rows of the best fit and of the point."""
    text = job.args.fixedPointPOIs or job.args.setParameters
    given = with_values(model, text)
    start = {name: np.array([spec_of(given).parameters[name].start]) for name in model.pois}
    named = set_by(model, text)
    if unset := [n for n in model.pois if n not in named and n not in model.frozen]:
        warn(f"As in Combine, {', '.join(unset)} is fixed at its best fit. See --fixedPointPOIs.")
        if not job.args.skipInitialFit:
            best = grid_points(model, [])[0]
            start |= {name: np.array([best[name]]) for name in unset}
    rows, (points,) = _fits(job, model, given, branches, [start], notes_frozen=False)
    for name, (value,) in start.items():
        print(f" Evaluating fixed point with {name}= {value:g}")
    rows = _with_points(job, rows, [next(iter(points.values()), None)], branches)
    if job.args.saveNLL:  # In this row Combine stores the two values of the NLL themselves.
        extra = dict(rows[-1].extra)
        lowest = extra["nll0"] + extra["nll"]
        extra |= {"nll": lowest + extra["deltaNLL"], "nll0": lowest}
        rows[-1] = replace(rows[-1], extra=extra)
    return rows


def random_points(job: Job, model: Model, branches: Branches) -> list[Row]:
    """Run ``--algo random``, which draws its points evenly from the ranges."""
    model, rng = _with_finite_r(model), np.random.default_rng(job.seed)
    ranges, size = _ranges(job, model), whole_number("--points", job.args.points, 1, MOST_POINTS)
    grids = [{name: rng.uniform(*ends, 1) for name, ends in ranges.items()} for _ in range(size)]
    rows, found = _fits(job, model, model, branches, grids)
    return _with_points(job, rows, [next(iter(one.values()), None) for one in found], branches)


def _with_finite_r(model: Model) -> Model:
    r = spec_of(model).parameters.get(POI)
    is_open = r is not None and POI in model.pois and r.high == math.inf
    return model.bound({POI: (r.low, R_MAX)}) if r and is_open else model


def _fits(
    job: Job,
    model: Model,
    scanned: Model,
    branches: Branches,
    grids: Sequence[Grid],
    *,
    notes_frozen: bool = True,
) -> tuple[list[Row], list[dict[tuple[int, ...], Point]]]:
    """Return the row from which ``deltaNLL`` is measured, and the points of the grids.

    ``scanned`` is the model of the points. It may have other frozen values or masks than ``model``.
    """
    args, names = job.args, model.pois
    frozen = [name for name in names if name in model.frozen]
    if frozen and notes_frozen:
        warn(
            f"As in Combine, the grid varies {', '.join(frozen)} although it is frozen, and "
            "deltaNLL is measured from the fit at the frozen value, so it can be negative."
        )
    is_fast = args.fastScan and args.algo == "grid"
    best, points = (None, []) if is_fast else grid_points(scanned.release(names), grids)
    if args.skipInitialFit:
        likelihood = likelihood_of(model)
        best = Point(likelihood.index, likelihood.start, model.nll())
    elif best is None or frozen or scanned.masked != model.masked or scanned.frozen != model.frozen:
        best = grid_points(model, [])[0]
    if is_fast:
        points = [_unfitted(scanned, best, grid) for grid in grids]
    if scanned.masked != model.masked:
        warn(
            "The points have other masks than the fit before them, so deltaNLL holds an arbitrary "
            "constant, which is not Combine's. Subtract its minimum."
        )
    return [branches.best(best, best.nll)], points


def _unfitted(model: Model, best: Point, grid: Grid) -> dict[tuple[int, ...], Point]:
    """Return the points of ``--fastScan``, at which the other parameters stay at the best fit."""
    likelihood, points = likelihood_of(model), {}
    assert likelihood.data is not None
    start = np.array([p.start if p.fixed else best[p.name] for p in likelihood.parameters])
    for cell in np.ndindex(*map(len, grid.values())):
        theta = start.copy()
        for (name, axis), i in zip(grid.items(), cell, strict=True):
            theta[likelihood.index[name]] = axis[i]
        if math.isfinite(nll := float(likelihood.nll(theta[:, None], likelihood.data)[0])):
            points[cell] = Point(likelihood.index, theta, nll)
    return points


def _with_points(
    job: Job, rows: list[Row], points: Sequence[Point | None], branches: Branches
) -> list[Row]:
    """Return the rows of the best fit and of the points. As in Combine, failed ones have none."""
    found = [branches.point(point, point.nll) for point in points if point is not None]
    if not found:
        raise CalculationError("No point could be fitted. Look for yields that turn negative.")
    if failed := len(points) - len(found):
        warn(f"The fit failed at {failed} of {len(points)} points, which are not in the tree.")
    if job.args.skipInitialFit and not job.args.snapshotName:
        warn("With --skipInitialFit and no snapshot, deltaNLL is measured from the start values.")
        return found
    return rows + found


def _ranges(job: Job, model: Model) -> dict[str, tuple[float, float]]:
    """Return the range of each scanned parameter, after ``--autoRange`` and ``--centeredRange``."""
    args, ranges = job.args, {}
    best = fit(model) if max(args.autoRange, args.centeredRange) > 0 else None
    for name in model.pois:
        parameter = spec_of(model).parameters[name]
        low, high = parameter.low, parameter.high
        if best is not None and name in best.parameters:
            value, error = best.values[name], best.parameters[name].error or math.inf
            reach = min(x for x in (args.autoRange * error, args.centeredRange) if x > 0)
            low, high = max(low, value - reach), min(high, value + reach)
        if math.isinf(high - low):
            raise InputError(f"A grid needs a range: give --setParameterRanges {name}=LOW,HIGH.")
        ranges[name] = low, high
    return ranges


def _axes(job: Job, ranges: Mapping[str, tuple[float, float]]) -> list[Array]:
    """Return the grid of each parameter: the centres of equal cells, unless ``--alignEdges``."""
    args = job.args
    sizes = [to_number("--gridPoints", text) for text in split(args.gridPoints)]
    sizes = sizes or [math.ceil(args.points ** (1 / len(ranges)))] * len(ranges)
    if len(sizes) != len(ranges):
        raise InputError(f"--gridPoints needs one number for each of {', '.join(ranges)}.")
    counts = [whole_number("The number of points", size, 1, MOST_POINTS) for size in sizes]
    whole_number("The number of points", math.prod(counts), 1, MOST_POINTS)
    axes = []
    for (low, high), count in zip(ranges.values(), counts, strict=True):
        share = np.linspace(0, 1, count) if args.alignEdges else (np.arange(count) + 0.5) / count
        if args.squareDistPoiStep and len(ranges) == 1:
            share = np.where(share < 0.5, np.sqrt(share / 2), 1 - np.sqrt((1 - share) / 2))
        axes.append(np.minimum(low + share * (high - low), high))
    return axes
