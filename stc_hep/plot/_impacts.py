"""The plot of the impacts of the nuisance parameters, beside their pulls."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from stc_hep.common import InputError, whole_number
from stc_hep.inference.results import Impact, ImpactsResult, ParameterEstimate
from stc_hep.plot.frame import (
    BLUE,
    GREY,
    RED,
    SIGMA,
    Label,
    Target,
    axis_title,
    canvas,
    drawing,
    figure_of,
    font_size,
    plus_minus,
    poi_text,
)

from ._nuisances import (
    PULL,
    centre,
    draw_pull_bands,
    draw_rows,
    figure_size,
    row_count,
    row_texts,
    write_across,
)

_LEAST_CONSTRAINT = 1e-3
"""The fraction by which a fit must lower a variance for its pull to be shown."""

_ORDERS: dict[str, tuple[Callable[[Impact], float], str]] = {
    "impact": (lambda row: -row.impact, "largest"),
    "pull": (lambda row: -abs(_measured_pull(row) or 0.0), "most pulled"),
    "constraint": (lambda row: _constraint(row), "most constrained"),
}
"""For each value of ``sort``, the key that ranks the parameters, and the words for the first."""


@drawing
def impacts(
    result: ImpactsResult,
    *,
    top: int | None = 30,
    skip: int = 0,
    sort: Literal["impact", "pull", "constraint"] = "impact",
    relative: bool = False,
    blind: bool = False,
    unit: str = "",
    names: Mapping[str, str] | None = None,
    ax: Target = None,
    label: Label | None = None,
) -> Figure:
    """Plot the impacts of the nuisance parameters on the parameter of interest, and their pulls.

    An impact is the shift of the parameter of interest when one nuisance parameter is fixed at an
    end of its post-fit one-sigma interval. A point shows that interval in units of the pre-fit
    one. A cross shows the pull, which is the shift over its own expected spread, sqrt(pre-fit
    variance - post-fit variance). It is left out where the fit hardly lowers the variance.

    Args:
        result: The result of `stc_hep.impacts`.
        top: The largest number of parameters to show, or None for all.
        skip: The number of parameters to pass over first, for the later pages of a long list.
        sort: What ranks the parameters: the largest ``"impact"``, the largest ``"pull"``, or the
            strongest ``"constraint"`` by the fit.
        relative: Whether to divide the impacts by the uncertainty of the parameter of interest.
        blind: Whether to hide the fitted value of the parameter of interest.
        unit: The unit of the parameter of interest, such as ``"GeV"``.
        names: The text to show for each parameter, with math as in the title of an axis. A
            parameter without an entry keeps its own name.
        ax: The axes to split into the two panels, or a pair of axes. By default a new figure is
            made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If there are no nuisance parameters, ``top`` or ``skip`` leaves none, the plot
            would have more than 500 rows, or ``relative`` has no uncertainty to divide by.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [4, 12]).add_background("bkg", [60, 20])
        >>> builder = builder.add_lognormal("bkg_norm", 1.1, processes="bkg")
        >>> model = builder.add_lognormal("lumi", 1.02).add_data([62, 33]).build()
        >>> figure = stc.plot.impacts(stc.impacts(model))
        >>> stc.plot.save(figure, "impacts.pdf")
        >>> [text.get_text() for text in figure.axes[0].get_yticklabels()]
        ['bkg_norm', 'lumi']
    """
    if sort not in _ORDERS:
        raise InputError(f"sort must be 'impact', 'pull' or 'constraint', not {sort!r}.")
    total, (key, first) = len(result.impacts), _ORDERS[sort]
    count = row_count(top, total - whole_number("skip", skip, 0, max(total - 1, 0)))
    rows = sorted(result.impacts, key=key)[skip : skip + count]
    texts, poi = row_texts((row.name for row in rows), names), poi_text(result.poi, names)
    low, best, high = result.poi_fit
    title = f"Shift of {poi}" + f" / its {SIGMA}" * relative
    title += f" ({result.kind} impacts)" * (result.kind != "full")
    if not blind:
        fitted = f"{plus_minus(best, best - low, high - best)} {axis_title(unit)}".rstrip()
        title += f"\nbest fit: {poi} = {fitted}"
    if count < total:
        shown = f"ranks {skip + 1} to {skip + count}" if skip else f"the {count} {first}"
        title += f"\n{shown} of {total}"
    with canvas(ax, label, size=figure_size(texts, 9.0, extra=3), split="beside") as (left, right):
        size = draw_rows(left, texts)
        _draw_fits(left, rows, size)
        _draw_shifts(right, _shifts(result, rows, relative))
        right.set_xlabel(title, loc="right", size=0.85 * font_size())
        # Shifts far below the uncertainty are numerical noise, and must not fill the axis.
        width = 2.0 if relative else high - low
        least = 0.01 * (width if 0 < width < math.inf else abs(best) or 1.0)
        if np.abs(right.dataLim.intervalx).max() < least / 100:
            why = "\nIt rests on its bound: widen\nits range to see the impacts."
            is_said = best in (low, high) and not blind
            write_across(right, f"None of these moves {poi}." + why * is_said, size)
        centre(right, least)
        right.set_ylim(count + 1, -0.9)
        for axes in (left, right):
            if axes.get_legend_handles_labels()[0]:
                axes.legend(loc="lower center", ncols=2, fontsize=size, borderpad=0.3)
            stripes = [
                [(0, y - 0.5), (1, y - 0.5), (1, y + 0.5), (0, y + 0.5)] for y in range(1, count, 2)
            ]
            shading = PolyCollection(stripes, facecolors=GREY, alpha=0.15, zorder=0.5)
            shading.set_transform(axes.get_yaxis_transform())
            axes.add_collection(shading, autolim=False)
        for row in range(count):
            place = {"transform": right.get_yaxis_transform(), "color": "0.4", "va": "center"}
            right.text(1.02, row, str(skip + row + 1), place, size=0.85 * size)
    return figure_of(left)


def _constraint(row: Impact) -> float:
    """Return the post-fit width over the pre-fit one, which is inf without a constraint."""
    return (row.fit[2] - row.fit[0]) / (row.prefit[2] - row.prefit[0]) if row.prefit else math.inf


def _measured_pull(row: Impact) -> float | None:
    """Return the shift over its expected spread, or None where that cannot be told.

    As in Combine, both variances are those below the central values for an upward shift, and those
    above them for a downward one. See L. Demortier and L. Lyons, CDF note 5776.
    """
    if row.prefit is None:
        return None
    side = 0 if row.fit[1] > row.prefit[1] else 2
    before, after = ((ends[side] - ends[1]) ** 2 for ends in (row.prefit, row.fit))
    if not before - after > _LEAST_CONSTRAINT * before:
        return None
    return (row.fit[1] - row.prefit[1]) / math.sqrt(before - after)


def _draw_fits(ax: Axes, rows: Sequence[Impact], size: float) -> None:
    """Draw each fitted value and its pull, or the value as text if there is no constraint."""
    draw_pull_bands(ax)
    points = []
    for place, row in enumerate(rows):
        if row.prefit is None:
            low, best, high = row.fit
            text = plus_minus(best, best - low, high - best)
            ax.text(0, place, text, ha="center", va="center", size=size)
        else:
            estimates = (ParameterEstimate(value=x, error=None, prefit=row.prefit) for x in row.fit)
            points.append([place, *(estimate.pull for estimate in estimates)])
    if points:
        places, lows, bests, highs = np.array(points, dtype=float).T
        errors = np.abs([bests - lows, highs - bests])
        ax.errorbar(bests, places, xerr=errors, fmt="o", color="black", elinewidth=1.5, label="Fit")
    centre(ax, 2.5)
    pulls = {at: x for at, x in enumerate(map(_measured_pull, rows)) if x is not None}
    if pulls:  # A very large pull becomes an arrow at the edge, or it would shrink the others.
        x, y = np.array(list(pulls.values())), np.array(list(pulls)) + 0.25
        reach = max(ax.get_xlim()[1], min(1.1 * np.abs(x).max(), 5.0))
        ax.plot(x, y, "x", color="blue", label="Pull")
        for side, marker in ((-1, "<"), (1, ">")):
            beyond = y[side * x > reach]
            ax.plot(np.full(len(beyond), 0.97 * side * reach), beyond, marker, color="blue")
        ax.set_xlim(-reach, reach)
    ax.set_xlabel(PULL, loc="right", size=0.85 * font_size())


def _shifts(result: ImpactsResult, rows: Sequence[Impact], relative: bool) -> np.ndarray:
    """Return the impacts at +1 sigma and at -1 sigma, as two rows."""
    shifts = np.array([[row.poi[side] - row.poi[1] for row in rows] for side in (2, 0)])
    low, best, high = result.poi_fit
    if relative and not -math.inf < low < best < high < math.inf:
        raise InputError(f"Relative impacts need an uncertainty on both sides of {result.poi}.")
    return shifts / np.where(shifts < 0, best - low, high - best) if relative else shifts


def _draw_shifts(ax: Axes, shifts: np.ndarray) -> None:
    signs = ((-0.19, RED, "+"), (0.19, BLUE, "\N{MINUS SIGN}"))
    for widths, (offset, colour, sign) in zip(shifts, signs, strict=True):
        places = np.arange(len(widths)) + offset
        ax.barh(places, widths, 0.38, color=colour, label=f"{sign}1{SIGMA} impact", zorder=2)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.tick_params(axis="y", length=0)
    ax.locator_params(axis="x", nbins=5)
