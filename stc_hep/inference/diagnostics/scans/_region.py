"""The joint confidence region of several parameters, from the profile likelihood.

By Wilks' theorem, the region of n parameters at the level CL is where twice the rise of the NLL is
below the CL quantile of the chi-squared distribution with n degrees of freedom. Its edge is found
by root searches, so no grid limits its precision.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stc_hep.common import Names, check_level, checked, select, whole_number
from stc_hep.fitting import BestFit, Profile
from stc_hep.formulas import chi_square_at
from stc_hep.inference.analysis import ONE_SIGMA, Analysis, interval
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import RegionResult
from stc_hep.model import BaseModel, spec_of
from stc_hep.model.spec import DISCRETE

from ._points import Point


class Edge(NamedTuple):
    """A point on the edge of a region. Unless it ``crosses`` the level, it lies at a bound."""

    point: Point
    crosses: bool


class Edges(NamedTuple):
    """The best fit, each parameter's (low, high) extremes, and the (low, high) ends of slices."""

    best: Point
    extremes: dict[str, tuple[Edge, Edge]]
    slices: list[tuple[Edge, Edge]]


@checked
@single_threaded
def confidence_region(
    model: BaseModel,
    parameters: Names | None = None,
    *,
    cl: float = ONE_SIGMA,
    points: int = 20,
    blind: bool = False,
) -> RegionResult:
    """Find the joint confidence region of some parameters, with all others fitted.

    Args:
        model: The model. Without data, the Asimov dataset at the start values is used.
        parameters: Names or patterns. The default is all parameters of interest.
        cl: The probability that the region holds the true values of all of them at once.
        points: For two parameters, the contour has twice this number of points.
        blind: Whether to use the Asimov dataset at the start values in place of the data.

    Returns:
        The range of each parameter within the region and, for two parameters, its contour. The
        contour has one piece, so use `likelihood_scan` for a region with holes or islands.

    Raises:
        InputError: If a pattern matches no free parameter, or ``points`` is not from 2 to 1,000.
        CalculationError: If a fit fails, or if the region has no end in some direction.

    Examples:
        The ranges are 1.5 times as wide as the intervals of each strength on its own.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("ggH", [100, 0]).add_signal("VBF", [0, 50])
        >>> model = builder.add_background("bkg", [300, 50]).add_data([400, 100]).build()
        >>> region = stc.confidence_region(model.with_signal_strengths())
        >>> [round(end, 2) for end in region.ranges["mu_ggH"]], region.contour.shape
        ([0.7, 1.31], (40, 2))
    """
    analysis, cl, spec = Analysis(model, blind=blind), check_level(cl), spec_of(model)
    free = [name for name in spec.free_names if spec.parameters[name].kind != DISCRETE]
    patterns = [parameters] if isinstance(parameters, str) else parameters or model.pois
    names = list(dict.fromkeys(n for p in patterns for n in select(p, free, "free parameter")))
    steps = whole_number("points", points, 2, 1000)
    found = _edges(analysis, names, chi_square_at(len(names), 1 - cl) / 2, range(1, steps), steps)
    contour = []
    if len(names) == 2:
        bottom, top = found.extremes[names[1]]
        lows, highs = ([ends[side] for ends in found.slices] for side in (0, 1))
        contour = [
            [edge.point[name] for name in names] for edge in (top, *highs, bottom, *lows[::-1])
        ]
    return RegionResult(
        cl=cl,
        best_fit={name: found.best[name] for name in names},
        ranges={n: (low.point[n], high.point[n]) for n, (low, high) in found.extremes.items()},
        contour=np.reshape(contour, (-1, 2)),
        **analysis.provenance("profile likelihood"),
    )


@single_threaded
def region_edges(
    model: BaseModel, names: Sequence[str], rise: float, slices: Sequence[int] = (), steps: int = 1
) -> Edges:
    """Return where the NLL has risen by ``rise``.

    For two parameters, slice j of ``steps`` lies where the second is at cos(j pi / steps) of the
    way from the middle of its range to its upper end. A slice that misses the region is left out.
    """
    analysis = Analysis(model)
    found = _edges(analysis, names, rise, slices, steps)
    analysis.provenance("profile likelihood")  # This warns of several minima.
    return found


def _edges(
    analysis: Analysis, names: Sequence[str], rise: float, slices: Sequence[int], steps: int
) -> Edges:
    profile = analysis.bounded_profile()
    lines = {name: profile.along(analysis.likelihood.index[name]) for name in names}

    def edge(line: Profile, value: float) -> Edge:
        found = Point.of(line.fit, line.at(value))
        return Edge(found, found.nll - profile.best.nll > rise - 0.02 * math.sqrt(2 * rise))

    def across(x: Profile, y: Profile, low: float, high: float) -> Iterator[tuple[Edge, Edge]]:
        for number in slices:
            value = (high + low) / 2 + (high - low) / 2 * math.cos(number * math.pi / steps)
            held = y.objective.within({y.position: (value, value)})
            line = Profile(BestFit(held, y.data, minimum=y.lowest_at(value)), x.position)
            if (left := profile.best.nll + rise - line.best.nll) > 1e-4:
                yield edge(line, line.crossing(left, -1)[0]), edge(line, line.crossing(left, 1)[0])
            elif left > -0.01:
                yield edge(line, line.estimate), edge(line, line.estimate)
            else:
                analysis.note("The region is in several pieces. Scan the likelihood to see them.")

    def calculate() -> Edges:
        level = math.erf(math.sqrt(rise))  # The level of one parameter's interval for this rise.
        ends = {name: interval(analysis, line, level) for name, line in lines.items()}
        extremes = {
            n: (edge(lines[n], low), edge(lines[n], high)) for n, (low, high) in ends.items()
        }
        cuts = []
        if len(names) == 2:
            cuts = list(across(lines[names[0]], lines[names[1]], *ends[names[1]]))
        return Edges(Point.of(profile.fit, profile.best), extremes, cuts)

    found = analysis.settled(calculate)
    analysis.check_explained(found.best.theta, fatal=True)
    return found
