"""Profile-likelihood scans in one and two dimensions.

At each point x of a grid, the NLL is minimised over all other parameters theta:

    Delta NLL(x) = min_theta NLL(x, theta) - NLL(best fit)

This is the quantity that Combine's ``MultiDimFit --algo grid`` stores as ``deltaNLL``.
"""

import itertools
import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from stc_hep.common import Array, InputError, Names, checked, select, whole_number
from stc_hep.fitting import DISTINCT, BestFit, Profile, minimise
from stc_hep.inference.analysis import ONE_SIGMA, Analysis, interval, note_islands
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import ScanResult
from stc_hep.model import BaseModel, spec_of
from stc_hep.model.spec import DISCRETE, Usage

from ._points import MOST_POINTS, fit_grid, profile_for

_MOST_SHAPES = 12
"""The most shapes, or combinations of them, whose own curves are given with their envelope."""

_DEFAULT_RISE = 4.5
"""The rise of the NLL at which a default grid ends: three standard deviations, 3^2 / 2."""


@checked
@single_threaded
def likelihood_scan(
    model: BaseModel,
    parameters: Names | Mapping[str, ArrayLike | None] | None = None,
    *,
    points: int | None = None,
    blind: bool = False,
    track: Names = (),
) -> ScanResult:
    """Scan the profile likelihood on a grid of one or two parameters.

    All other free parameters are fitted at each point.

    Args:
        model: The model. Without data, the Asimov dataset at the start values is scanned.
        parameters: One or two names, or ``{name: grid}``. The default is the parameter of interest.
            A grid may reach beyond the parameter's bounds. Without one, the scan covers three
            standard deviations to either side, within the bounds.
        points: The length of each grid that is not given. The default is 41, or 21 in two
            dimensions.
        blind: Whether to scan the Asimov dataset at the start values in place of the data.
        track: Names or patterns of parameters whose fitted values are kept for each point.

    Returns:
        The negative log-likelihood above its minimum at each point, or NaN where the fit failed.
        The result also has each parameter's 68% and 95% intervals, which come from root searches
        and not from the grid. If the model has a `shapes.choice`, a scan of one parameter also has
        the curve of each shape, if there are at most 12 of them or of their combinations.

    Raises:
        InputError: If ``parameters`` does not name one or two free parameters, a grid is empty or
            not finite, ``points`` is not from 2 to 1,000, or the scan has over a million points.
        CalculationError: If the best fit or the search for an interval fails.

    Examples:
        The rise at mu = 0 is half the squared significance, which is 2.87 here.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> scan = stc.likelihood_scan(builder.add_data(130).build(), {"mu": [0, 0.5, 1, 1.5, 2]})
        >>> scan.delta_nll.round(2).tolist()
        [4.11, 0.94, 0.0, 0.8, 3.01]
    """
    analysis = Analysis(model, blind=blind)
    grids, likelihood = _grids(model, parameters), analysis.likelihood
    count = points_per_axis(points, len(grids))
    tracked = select(track, likelihood.index, "parameter")
    profile = profile_for(analysis, grids)
    lines = [profile.along(likelihood.index[name]) for name in grids]
    if math.prod(count if grid is None else len(grid) for grid in grids.values()) > MOST_POINTS:
        raise InputError(f"A scan may have at most {MOST_POINTS:,} points. Use a coarser grid.")

    def calculate() -> ScanResult:
        intervals = {
            cl: tuple(interval(analysis, line, cl, may_be_open=True) for line in lines)
            for cl in (ONE_SIGMA, 0.95)
        }
        axes = [
            _default_grid(line, ends, count) if grid is None else grid
            for line, ends, grid in zip(lines, intervals[ONE_SIGMA], grids.values(), strict=True)
        ]
        positions = [line.position for line in lines]
        nll, found = (
            np.full([len(axis) for axis in axes], np.nan),
            fit_grid(profile.fit, positions, axes),
        )
        profiled = {name: nll.copy() for name in tracked}
        for cell, point in found.items():
            nll[cell] = point.nll
            for name in tracked:
                profiled[name][cell] = point[name]
        shapes = _each_shape(model, profile.fit, positions[0], axes[0]) if len(axes) == 1 else {}
        nll = np.fmin.reduce([nll, *shapes.values()])
        for cl, pairs in intervals.items():
            for line, ends, values in zip(
                lines, pairs, np.meshgrid(*axes, indexing="ij"), strict=True
            ):
                note_islands(analysis, line, cl, ends, values, nll)
        if failed := int(np.isnan(nll).sum()):
            analysis.note(
                f"The fit failed at {failed} of {nll.size} points, which are NaN in the scan."
            )
        return ScanResult(
            names=tuple(grids),
            axes=tuple(axes),
            delta_nll=np.maximum(nll - profile.best.nll, 0.0),
            best_fit=tuple(line.estimate for line in lines),
            intervals=intervals,
            shapes={name: np.maximum(own - profile.best.nll, 0.0) for name, own in shapes.items()},
            profiled=profiled,
            **analysis.provenance("profile likelihood"),
        )

    return analysis.settled(calculate)


def points_per_axis(points: int | None, dimensions: int) -> int:
    """Return the checked number of points along each axis of a scan, or the default for None."""
    default = 41 if dimensions == 1 else 21
    return whole_number("points", default if points is None else points, 2, 1000)


def _grids(
    model: BaseModel, parameters: Names | Mapping[str, ArrayLike | None] | None
) -> dict[str, Array | None]:
    """Return the sorted grid of each parameter to scan, or None where the user gave no grid."""
    if not isinstance(parameters, Mapping):
        parameters = parameters or model.poi
        parameters = dict.fromkeys([parameters] if isinstance(parameters, str) else parameters)
    grids: dict[str, Array | None] = {}
    spec = spec_of(model)
    free = [name for name in spec.free_names if spec.parameters[name].kind != DISCRETE]
    for pattern, given in parameters.items():
        grid = None if given is None else np.unique(np.asarray(given, dtype=float))
        if grid is not None and not (len(grid) and np.isfinite(grid).all()):
            raise InputError(f"The grid of {pattern!r} must hold finite numbers.")
        grids |= dict.fromkeys(select(pattern, free, "free parameter"), grid)
    if len(grids) not in (1, 2):
        raise InputError(
            f"A scan takes one or two parameters, not {len(grids)}: {', '.join(grids)}."
        )
    return grids


def _default_grid(profile: Profile, one_sigma: tuple[float, float], count: int) -> Array:
    """Return a grid that covers three standard deviations to either side of the best fit.

    Where the NLL never rises that far, the grid extends over four one-sigma widths instead.
    """
    ends = [profile.crossing(_DEFAULT_RISE, direction)[0] for direction in (-1.0, 1.0)]
    centre = float(profile.fit.start[profile.position]) if profile.runs_away else profile.estimate
    reach = [abs(end - centre) for end in one_sigma if math.isfinite(end) and end != centre]
    width = max(reach, default=max(abs(centre), 1.0))
    low, high = (
        end if math.isfinite(end) and not profile.runs_away else centre + side * 4 * width
        for side, end in zip((-1, 1), ends, strict=True)
    )
    return np.linspace(max(low, profile.bounds[0]), min(high, profile.bounds[1]), count)


def _each_shape(model: BaseModel, fit: BestFit, position: int, axis: Array) -> dict[str, Array]:
    """Return the NLL on the grid with each combination of shapes held fixed, if there are few."""
    choices, names, best = fit.objective.choices, fit.objective.likelihood.names, fit.minimum
    if not choices or math.prod(map(len, choices.values())) > _MOST_SHAPES:
        return {}
    labels, centre = Usage(spec_of(model)).labels, int(np.abs(axis - best.theta[position]).argmin())
    curves: dict[str, Array] = {}
    lowest = best
    for numbers in itertools.product(*(range(len(table)) for table in choices.values())):
        held = {at: (float(n), float(n)) for at, n in zip(choices, numbers, strict=True)}
        nll = np.full(len(axis), np.nan)
        for side in (range(centre, len(axis)), range(centre - 1, -1, -1)):
            start, near = best.theta, None
            for i in side:
                fixed = fit.objective.within({**held, position: (axis[i], axis[i])})
                found = minimise(fixed, start, fit.data, near=near)
                if found.converged:
                    nll[i], start, near = found.nll, found.theta, found
                    lowest = min(lowest, found, key=lambda point: point.nll)
        name = ", ".join(labels[names[at]][n] for at, n in zip(choices, numbers, strict=True))
        curves[f"{name} ({len(curves)})" if name in curves else name] = nll
    if lowest.is_below(best, DISTINCT):
        fit.improve(lowest)
    return curves
