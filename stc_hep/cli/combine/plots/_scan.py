"""``plot1DScan.py``, which draws scans of ``-M MultiDimFit --algo grid`` and finds their intervals.

As in Combine, the intervals end where a cubic spline through the points crosses 2 Delta NLL = 1 and
4, and ``--breakdown`` subtracts the uncertainties of successive scans in quadrature.
"""

import argparse
import itertools
import math
import os
import re
from dataclasses import dataclass

import numpy as np

from stc_hep.cli.combine.job import FlagParser, number
from stc_hep.common import Array, InputError, nearest, reserve_output, warn
from stc_hep.inference.results import BreakdownResult, ScanResult
from stc_hep.io.root import graph, new_root_file, read_columns, write_objects

from ._shared import (
    FROM_FILE,
    colour,
    outputs,
    parse,
    plotting,
    translations,
    with_unique_names,
    write,
)

_LEVELS = {math.erf(math.sqrt(rise / 2)): rise for rise in (1.0, 4.0)}
"""For the confidence levels of one and two sigma, the value of 2 Delta NLL."""


@dataclass(frozen=True)
class _Scan:
    """The points of one file, and the smooth curve through them with its intervals."""

    x: Array
    rise: Array
    result: ScanResult

    @property
    def errors(self) -> tuple[float, float]:
        """The distances from the best fit down and up to the ends of the one-sigma interval."""
        ((low, high),), (best,) = self.result.intervals[min(_LEVELS)], self.result.best_fit
        return best - low, high - best


def plot_scan(argv: list[str]) -> None:
    """Write ``OUTPUT.pdf`` and ``OUTPUT.png``, and the main scan's points as ``OUTPUT.root``."""
    args = parse(_parser(), argv, "--debug")
    files, labels, numbers = zip(
        (args.main, args.main_label, args.main_color), *map(_other, args.others), strict=True
    )
    if args.breakdown is not None and len(args.breakdown.split(",")) != len(files):
        raise InputError(f"--breakdown needs a name for each of the {len(files)} scans.")
    names = translations(args.translate)
    print(f"{'-' * 38}\n{args.output}\n{'-' * 38}")
    scans = dict(zip(with_unique_names(labels), (_read(f, args) for f in files), strict=True))
    paths, plot = outputs(args.output), plotting()
    for label, scan in scans.items():
        (best,), (down, up) = scan.result.best_fit, scan.errors
        print(f"{label}: {args.POI} = {best:.7g} -{down:.4g}/+{up:.4g}")
    split = None if args.breakdown is None else _breakdown(args, list(scans.values()))
    figure = plot.likelihood_scan(
        {label: scan.result for label, scan in scans.items()},
        breakdown=split,
        ymax=min(args.y_max, max(args.y_cut, 4.5)),
        names=names,
        colors={n: c for n, c in zip(scans, map(colour, numbers), strict=True) if c},
        label=plot.Label(experiment=args.logo, status=args.logo_sub),
    )
    axes = figure.axes[0]
    if args.x_label is not None:
        from stc_hep.plot.frame import axis_title

        axes.xaxis.label.set_text(axis_title(args.x_label))
    for scan, curve in zip(scans.values(), list(axes.lines), strict=False):
        seen = scan.rise <= args.y_max
        axes.plot(scan.x[seen], scan.rise[seen], "o", markersize=4, color=curve.get_color())
    write([figure], paths)
    _write_points(args, files, next(iter(scans.values())))


def _other(text: str) -> tuple[str, str, int]:
    if not (found := re.fullmatch(r"([^:]+):(.*):(\d{1,9})", text)):
        raise InputError(f"--others takes FILE:LABEL:COLOR, with a number as COLOR, not {text!r}.")
    return found[1], found[2], int(found[3])


def _read(path: str, args: argparse.Namespace) -> _Scan:
    """Return the scan in a file, and print its intervals in Combine's form."""
    from scipy.interpolate import CubicSpline

    tree = read_columns(path, "limit", "quantileExpected")
    if "deltaNLL" not in tree:
        raise InputError(f"{path} has no scan. Make one with '-M MultiDimFit --algo grid'.")
    if args.POI not in tree:
        raise InputError(f"{path} has no {args.POI!r}. Give --POI. {nearest(args.POI, tree)}")
    values, rise = tree[args.POI].astype(float), 2 * tree["deltaNLL"].astype(float)
    kept = (tree["quantileExpected"] > -1.5) & np.isfinite(values) & np.isfinite(rise)
    values, rise = values[kept], rise[kept]
    if not (rise == 0).any():
        raise InputError(f"{path} has no best fit, which is the entry with deltaNLL = 0.")
    best = float(values[rise == 0].max())
    x, first, place = np.unique(values, return_index=True, return_inverse=True)
    if np.abs(rise - rise[first][place]).max() > 0.05:
        warn(
            f"{path} has several values of deltaNLL at one {args.POI}, as a scan of two parameters "
            "or of several datasets has. Only the first is used, so this is no profile likelihood."
        )
    if rise.min() < -0.02:
        warn(
            f"{path} has points below its best fit, so that fit failed and the intervals are wrong."
        )
    below = rise[first] <= args.y_cut
    x, rise = x[below], rise[first][below]
    if len(x) < 2 or not x[0] <= best <= x[-1]:
        raise InputError(
            f"{path} has too few points below --y-cut {args.y_cut:g}. Scan more finely."
        )
    spline, fine = CubicSpline(x, rise), np.union1d(x, np.linspace(x[0], x[-1], 400))
    intervals = {}
    for cl, level in _LEVELS.items():
        ranges = _ranges(x, rise, level, spline.solve(level, extrapolate=False))
        valid = [{"lo": a, "hi": b, "valid_lo": a > x[0], "valid_hi": b < x[-1]} for a, b in ranges]
        print([{k: v.item() for k, v in entry.items()} for entry in valid])
        low, high = next((a, b) for a, b in ranges if a <= best <= b)
        intervals[cl] = ((float(low), float(high)),)
        if level == 1 and (low == x[0] or high == x[-1]):
            warn(
                f"{path} does not reach 2 deltaNLL = 1 on both sides, so its interval ends at the "
                "last point below --y-cut. Unless that is a bound, scan more widely or finely."
            )
        if level == 1 and len(ranges) > 1:
            warn(f"{path} has several one-sigma intervals. The one around the best fit is quoted.")
    result = ScanResult(
        names=(args.POI,),
        axes=(fine,),
        delta_nll=spline(fine) / 2,
        best_fit=(best,),
        intervals=intervals,
        **FROM_FILE,
    )
    return _Scan(x, rise, result)


def _ranges(x: Array, rise: Array, level: float, roots: Array) -> Array:
    """Return the (low, high) ranges below a level. A crossing needs a point on each side of it."""
    inside = rise < level
    crossings = [
        roots[np.abs(roots - (x[at] + x[at + 1]) / 2).argmin()] if len(roots) else x[at]
        for at in np.flatnonzero(inside[1:] != inside[:-1])
    ]
    return np.reshape([*x[:1][inside[:1]], *crossings, *x[-1:][inside[-1:]]], (-1, 2))


def _breakdown(args: argparse.Namespace, scans: list[_Scan]) -> BreakdownResult:
    """Return and print the parts of the uncertainty. The last is that of the last scan."""
    names, parts = with_unique_names(args.breakdown.split(",")), {}
    (best,), errors = scans[0].result.best_fit, [scan.errors for scan in scans]
    for name, (wide, narrow) in zip(names, itertools.pairwise([*errors, (0.0, 0.0)]), strict=True):
        down, up = (a**2 - b**2 for a, b in zip(wide, narrow, strict=True))
        if min(down, up) < 0:
            warn(f"The scan after {name} is wider than the one before, so its part is set to 0.")
        parts[name] = math.sqrt(max(down, 0.0)), math.sqrt(max(up, 0.0))
    if any(abs(scan.result.best_fit[0] - best) > 0.05 * sum(errors[0]) for scan in scans):
        warn(
            "The scans have different best fits, so the breakdown is not valid. Freeze the "
            "parameters at their fitted values, with --saveWorkspace and --snapshotName."
        )
    print(f"{args.POI} = {best:.7g}", *(f"-{d:.4g}/+{u:.4g} ({n})" for n, (d, u) in parts.items()))
    return BreakdownResult(poi=args.POI, value=best, total=errors[0], parts=parts, **FROM_FILE)


def _write_points(args: argparse.Namespace, inputs: tuple[str, ...], scan: _Scan) -> None:
    path, name = f"{args.output}.root", os.path.basename(args.output)
    if os.path.exists(path) and any(os.path.samefile(path, given) for given in inputs):
        warn(f"{path} is an input, so the graph of the scan is not written to it.")
        return
    with new_root_file(reserve_output(path)) as file:
        write_objects(file, {name: graph(name, "", scan.x, scan.rise, [0 * scan.x] * 4)})


def _parser() -> FlagParser:
    parser = FlagParser(prog="plot1DScan.py", description="Draws scans of the likelihood.")
    add = parser.add_argument
    add("main", help="the output file of -M MultiDimFit --algo grid")
    add("--output", "-o", default="scan", help="the name of the files, without a suffix (scan)")
    add("--POI", default="r", help="the scanned parameter (r)")
    add("--others", nargs="*", default=[], metavar="FILE:LABEL:COLOR", help="further scans")
    add("--breakdown", metavar="A,B", help="split the uncertainty, with a name for each scan")
    add("--y-cut", "--chop", type=number, default=7.0, help="drop points above this (7)")
    add("--y-max", type=number, default=8.0, help="show the curves up to this (8)")
    add("--translate", metavar="JSON", help="the text to show for each name")
    add("--x-label", help="the title of the x axis")
    add("--main-label", default="Observed", help="the name of the main scan (Observed)")
    add("--main-color", type=int, default=1, help="its colour, as ROOT numbers them (1)")
    add("--logo", default="CMS", help="the experiment (CMS)")
    add("--logo-sub", default="Internal", help="the text after it (Internal)")
    return parser
