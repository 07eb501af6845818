"""Fits at the points of a grid, outwards from the best fit, each from its neighbour's result."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from stc_hep.common import Array
from stc_hep.fitting import (
    Ahead,
    BestFit,
    Minimum,
    Objective,
    Profile,
    fit_ahead,
    minimise,
    points_ahead,
)
from stc_hep.inference.analysis import Analysis
from stc_hep.inference.parallel import single_threaded, with_progress
from stc_hep.model import BaseModel, spec_of

MOST_POINTS = 10**6

Cell = tuple[int, ...]
"""The position of a point along each axis of its grid."""


class Point(Mapping[str, float]):
    """The value of each parameter at the end of a fit, by name, and the ``nll`` there."""

    def __init__(self, index: Mapping[str, int], theta: Array, nll: float) -> None:
        self._index, self.theta, self.nll = index, theta, nll

    @classmethod
    def of(cls, fit: BestFit, found: Minimum) -> "Point":
        """Return the point at which one of the fits that belong to ``fit`` has ended."""
        return cls(fit.objective.likelihood.index, found.theta, found.nll)

    def __getitem__(self, name: str) -> float:
        return float(self.theta[self._index[name]])

    def __iter__(self) -> Iterator[str]:
        return iter(self._index)

    def __len__(self) -> int:
        return len(self._index)


def profile_for(analysis: Analysis, grids: Mapping[str, Array | None]) -> Profile:
    """Return the profile likelihood, with the bounds of each parameter widened to its grid."""
    parameters = spec_of(analysis.model).parameters
    bounds = {
        analysis.likelihood.index[name]: (
            min(grid.min(), parameters[name].low),
            max(grid.max(), parameters[name].high),
        )
        for name, grid in grids.items()
        if grid is not None
    }
    return analysis.bounded_profile(bounds)


@single_threaded
def grid_points(
    model: BaseModel, grids: Sequence[Mapping[str, Array]]
) -> tuple[Point, list[dict[Cell, Point]]]:
    """Return the best fit, and the points of some grids. A point whose fit fails is left out."""
    analysis = Analysis(model)
    spans = {name: np.concatenate([grid[name] for grid in grids]) for name in (*grids, {})[0]}
    fit = profile_for(analysis, spans).fit
    positions = [analysis.likelihood.index[name] for name in spans]

    def calculate() -> tuple[Point, list[dict[Cell, Point]]]:
        found = [fit_grid(fit, positions, list(grid.values())) for grid in grids]
        return Point.of(fit, fit.minimum), found

    best, found = analysis.settled(calculate)
    analysis.check_explained(best.theta, fatal=True)
    analysis.provenance("profile likelihood")  # This warns of several minima.
    return best, found


def fit_grid(fit: BestFit, positions: list[int], axes: list[Array]) -> dict[Cell, Point]:
    """Return the fit at each point of a grid, unless it fails. A lower minimum improves ``fit``."""
    _, was_rough = fit.minimum, fit.is_rough  # The best fit's own search comes first.
    searched: set[Cell] = set()
    points = _outwards(fit, positions, axes, searched)
    if fit.is_rough and not was_rough:  # There is a second minimum, so search at every point.
        for cell, point in _outwards(fit, positions, axes, searched).items():
            points[cell] = min(points.get(cell, point), point, key=lambda end: end.nll)
    return points


def _outwards(
    fit: BestFit, positions: list[int], axes: list[Array], searched: set[Cell]
) -> dict[Cell, Point]:
    """Fit each point once. Other minima are sought at a few, or at all if some are known."""
    best = lowest = fit.minimum
    centre = [
        int(np.abs(axis - best.theta[at]).argmin())
        for at, axis in zip(positions, axes, strict=True)
    ]
    shape, done = [len(axis) for axis in axes], dict[Cell, Point]()
    near, probes = None, [np.linspace(0, n - 1, max(6 // len(axes), 2)).round() for n in shape]
    outwards = sorted(np.ndindex(*shape), key=lambda c: np.abs(np.subtract(c, centre)).sum())

    def inwards(cell: Cell) -> Cell:
        offset = np.subtract(cell, centre)
        step = np.sign(offset) * (np.arange(len(cell)) == np.abs(offset).argmax())
        return tuple(np.subtract(cell, step).tolist())

    def together(fixed: Objective, near: Minimum, cells: list[Cell]) -> dict[Cell, Ahead | None]:
        numbers = {cell: number for number, cell in enumerate(cells)}
        ends = ((cell, done.get(cell, best)) for cell in map(inwards, cells))
        neighbours = [numbers.get(cell, (end.theta, end.nll)) for cell, end in ends]
        values = {at: axes[i][[cell[i] for cell in cells]] for i, at in enumerate(positions)}
        return dict(zip(cells, fit_ahead(fixed, fit.data, near, values, neighbours), strict=True))

    ahead: dict[Cell, Ahead | None] = {}
    for turn, cell in enumerate(with_progress(outwards, len(outwards), "points")):
        values = {at: (axis[i], axis[i]) for at, axis, i in zip(positions, axes, cell, strict=True)}
        fixed, start = fit.objective.within(values), done.get(inwards(cell), best)
        if near and cell not in ahead and not fit.is_rough and (count := points_ahead(fixed, near)):
            ahead = together(fixed, near, outwards[turn : turn + count])
        if (early := ahead.get(cell)) and early.follows(start.nll):
            found = early.found
        else:
            found = minimise(fixed, start.theta, fit.data, near=near)
        if fit.is_rough or all(i in chosen for i, chosen in zip(cell, probes, strict=True)):
            found = fit.search(fixed, found, again=cell in searched)
            searched.add(cell)
        if found.converged:
            near, done[cell] = found, Point.of(fit, found)
            lowest = min(lowest, found, key=lambda point: point.nll)
    fit.improve(lowest)
    return done
