"""Likelihood scans in one and two dimensions."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import chdtri

from stc_hep.common import Array, InputError
from stc_hep.inference.results import ScanResult, interval_text
from stc_hep.plot.frame import (
    RED,
    Entries,
    Label,
    Target,
    canvas,
    drawing,
    figure_of,
    legend,
    literal,
    percent,
    style_text,
    symbol,
)

_TITLE = "\N{MINUS SIGN}2 \N{GREEK CAPITAL LETTER DELTA} ln L"
_DASHES = ("-", "--", ":")
_SHAPE_COLOURS = ("#3f90da", "#ffa90e", "#832db6", "#2ca02c", "#a96b59", "#f781bf")
_CONTOURS = (0.68, 0.95)

_HIGHEST = 12.0
"""The largest rise in -2 ln L that the y axis or the colour scale shows."""


@drawing
def likelihood_scan(result: ScanResult, *, ax: Target = None, label: Label | None = None) -> Figure:
    """Plot a scan of the profile likelihood, as -2 Delta ln L.

    A scan of one parameter is a curve with its confidence intervals. A scan of two is a colour map
    with the 68% and 95% contours. Points whose fit failed are left blank. With discrete
    profiling, the curves of the single shapes are drawn under their envelope.

    Args:
        result: The result of `stc_hep.likelihood_scan`.
        ax: The axes to draw into. By default a new figure is made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If the scan has fewer than two points for a parameter, or no finite value.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [4, 12]).add_background("bkg", [60, 20])
        >>> builder = builder.add_lognormal("bkg_norm", 1.1, processes="bkg")
        >>> model = builder.add_lognormal("lumi", 1.02).add_data([62, 33]).build()
        >>> figure = stc.plot.likelihood_scan(stc.likelihood_scan(model))
        >>> stc.plot.save(figure, "scan.pdf")
        >>> print(figure.axes[0].get_legend().get_texts()[0].get_text())
        Best fit: μ = 1.08
    """
    if min(map(len, result.axes)) < 2 or not np.isfinite(result.delta_nll).any():
        raise InputError("A plot of a scan needs at least two points for each parameter.")
    with canvas(ax, label) as (axes,):
        axes.set_xlabel(symbol(result.names[0]), loc="right")
        (_draw_curve if len(result.names) == 1 else _draw_map)(axes, result)
    return figure_of(axes)


def _draw_curve(ax: Axes, result: ScanResult) -> None:
    """Draw the scan of one parameter, with a box for each confidence interval."""
    (grid,), rise = result.axes, 2 * result.delta_nll
    (curve,) = ax.plot(grid, rise, color="black")
    entries: Entries = [(curve, f"Best fit: {symbol(result.names[0])} = {result.best_fit[0]:.3g}")]
    for index, (cl, ((low, high),)) in enumerate(sorted(result.intervals.items())):
        level = chdtri(1, 1 - cl)
        ends = np.clip([low, low, high, high], 2 * grid[0] - grid[-1], 2 * grid[-1] - grid[0])
        dashes = _DASHES[index % len(_DASHES)]
        (box,) = ax.plot(ends, [0, level, level, 0], dashes, color=RED, linewidth=1.2)
        entries.append((box, f"{percent(cl)} CL: {interval_text((low, high), 3)}"))
    finite = rise[np.isfinite(rise)]
    top = max(4.5, min(finite.max(), _HIGHEST + finite.min()))
    curve.set_data(*_below(grid, rise, top))
    for index, ((name, own), colour) in enumerate(
        zip(result.shapes.items(), cycle(_SHAPE_COLOURS))
    ):
        dashes = "--" if index < len(_SHAPE_COLOURS) else "-."
        (line,) = ax.plot(*_below(grid, 2 * own, top), dashes, color=colour, linewidth=1.6)
        entries.append(
            (line, literal(name, 30) + " (above the plot)" * (not (2 * own < top).any()))
        )
    if result.shapes:
        curve.set(linewidth=2 * curve.get_linewidth(), zorder=1.9)
        entries[0] = curve, entries[0][1].replace("Best fit", "Envelope, best fit", 1)
    ax.set(xlim=(grid[0], grid[-1]), ylim=(0, top))
    ax.set_ylabel(_TITLE, loc="top")
    legend(ax, entries, "" if result.data == "observed" else literal(result.data))


def _below(x: Array, y: Array, top: float) -> tuple[Array, Array]:
    """Return the curve with NaN above ``top``, where it would run through the legend."""
    fine = np.union1d(x, np.linspace(x[0], x[-1], 1000))
    values = np.interp(fine, x, y)
    return fine, np.where(values <= top, values, np.nan)


def _draw_map(ax: Axes, result: ScanResult) -> None:
    """Draw the scan of two parameters as a colour map with contours."""
    (x, y), rise = result.axes, np.ma.masked_invalid(2 * result.delta_nll.T)
    mesh = ax.pcolormesh(x, y, rise, cmap="Blues_r", vmin=0, vmax=_HIGHEST, rasterized=True)
    mesh.set_alpha(0.75)
    bar = figure_of(ax).colorbar(mesh, ax=ax, extend="max", pad=0.02)
    style_text(bar.ax)
    bar.set_label(_TITLE, loc="top")
    (best,) = ax.plot(*result.best_fit, "P", color=RED, markersize=10, clip_on=True)
    entries: Entries = [(best, "Best fit")]
    for cl, dashes in zip(_CONTOURS, _DASHES, strict=False):
        level = chdtri(2, 1 - cl)
        if rise.min() < level < rise.max():
            ax.contour(x, y, rise, [level], colors="black", linestyles=dashes)
            entries.append((ax.plot([], [], dashes, color="black")[0], f"{percent(cl)} CL"))
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    ax.set_ylabel(symbol(result.names[1]), loc="top")
    legend(ax, entries, "" if result.data == "observed" else literal(result.data))
