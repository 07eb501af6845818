"""Likelihood scans in one and two dimensions, and the contours of confidence regions."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import chdtri

from stc_hep.common import Array, InputError
from stc_hep.inference.results import BreakdownResult, RegionResult, ScanResult
from stc_hep.plot.frame import (
    CURVE_COLOURS,
    GREY,
    RED,
    Entries,
    Label,
    Target,
    axis_title,
    canvas,
    curve_colours,
    data_text,
    drawing,
    figure_of,
    font_size,
    legend,
    literal,
    matched,
    matched_interval,
    percent,
    plus_minus,
    poi_text,
    style_text,
)

_TITLE = "\N{MINUS SIGN}2 \N{GREEK CAPITAL LETTER DELTA} ln L"
_DASHES = ("-", "--", ":")
_CONTOURS = (0.68, 0.95)

_HIGHEST = 12.0
"""The largest rise in -2 ln L that the y axis or the colour scale shows."""


@drawing
def likelihood_scan(
    result: ScanResult | Mapping[str, ScanResult],
    *,
    breakdown: BreakdownResult | None = None,
    ymax: float | None = None,
    names: Mapping[str, str] | None = None,
    colors: Mapping[str, str] | None = None,
    ax: Target = None,
    label: Label | None = None,
) -> Figure:
    """Plot a scan of the profile likelihood, as -2 Delta ln L.

    A scan of one parameter is a curve with its confidence intervals. A scan of two is a colour map
    with the 68% and 95% contours. Points whose fit failed are left blank. With discrete
    profiling, the curves of the single shapes are drawn under their envelope.

    Args:
        result: The result of `stc_hep.likelihood_scan`, or several scans of one parameter by their
            names in the legend.
        breakdown: A result of `stc_hep.uncertainty_breakdown`, to write into the legend of a curve.
        ymax: The largest -2 Delta ln L to show. By default it is at most 12.
        names: The text to show for each parameter, with math as in the title of an axis.
        colors: The matplotlib colour of each of several scans, by its name.
        ax: The axes to draw into. By default a new figure is made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If the scan has fewer than two points for a parameter or no finite value, or if
            several scans are not all of the same one parameter.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [4, 12]).add_background("bkg", [60, 20])
        >>> builder = builder.add_lognormal("bkg_norm", 1.1, processes="bkg")
        >>> model = builder.add_lognormal("lumi", 1.02).add_data([62, 33]).build()
        >>> figure = stc.plot.likelihood_scan(stc.likelihood_scan(model))
        >>> stc.plot.save(figure, "scan.pdf")
        >>> print(figure.axes[0].get_legend().get_texts()[0].get_text())
        Best fit: μ = 1.08
        >>> frozen = model.set(stc.fit(model).values).freeze(["bkg_norm", "lumi"])
        >>> scans = {"Total": stc.likelihood_scan(model), "Stat.": stc.likelihood_scan(frozen)}
        >>> figure = stc.plot.likelihood_scan(scans, breakdown=stc.uncertainty_breakdown(model))
        >>> print(figure.axes[0].get_legend().get_texts()[0].get_text())
        Total: μ = 1.08 +0.53 / ...0.48
    """
    scans = {"": result} if isinstance(result, ScanResult) else result
    if any(min(map(len, s.axes)) < 2 or not np.isfinite(s.delta_nll).any() for s in scans.values()):
        raise InputError("A plot of a scan needs at least two points for each parameter.")
    if ymax is not None and not 0 < ymax < np.inf:
        raise InputError(f"ymax must be a positive number, not {ymax!r}.")
    scanned = {scan.names for scan in scans.values()}
    if not isinstance(result, ScanResult) and [len(own) for own in scanned] != [1]:
        raise InputError("Scans that share a plot must all be of the same one parameter.")
    first = next(iter(scans.values()))
    titles = [poi_text(name, names) for name in first.names]
    with canvas(ax, label) as (axes,):
        axes.set_xlabel(titles[0], loc="right")
        if len(titles) == 2:
            entries = _draw_map(axes, first, titles[1], ymax or _HIGHEST)
        else:
            top = ymax or max(map(_top, scans.values()))
            entries = (
                _draw_curve(axes, result, titles[0], top)
                if isinstance(result, ScanResult)
                else _draw_several(axes, scans, titles[0], top, curve_colours(scans, colors))
            )
            grids = [scan.axes[0] for scan in scans.values()]
            axes.set(xlim=(min(x[0] for x in grids), max(x[-1] for x in grids)), ylim=(0, top))
            axes.set_ylabel(_TITLE, loc="top")
        lines = [data_text(first.data, "")] * all(
            s.data == first.data != "observed" for s in scans.values()
        )
        lines += _split_text(breakdown, names) if breakdown else []
        legend(axes, entries, "\n".join(lines))
    return figure_of(axes)


def _top(result: ScanResult) -> float:
    rise = 2 * result.delta_nll[np.isfinite(result.delta_nll)]
    return float(max(4.5, min(rise.max(), _HIGHEST + rise.min())))


def _split_text(result: BreakdownResult, names: Mapping[str, str] | None) -> list[str]:
    """Return the lines that give the best fit with the parts of its uncertainty, two on each."""
    widths = [width for down, up in result.parts.values() for width in (up, down)]
    value, *shown = matched(result.value, [*result.total, min(result.total) / 10], *widths)
    parts = [
        f"+{up} / \N{MINUS SIGN}{down} ({axis_title(name)})"
        for name, up, down in zip(result.parts, shown[::2], shown[1::2], strict=True)
    ]
    rows = ["   ".join(parts[at : at + 2]) for at in range(0, len(parts), 2)]
    return [f"{poi_text(result.poi, names)} = {value}", *rows]


def _draw_several(
    ax: Axes, scans: Mapping[str, ScanResult], poi: str, top: float, colours: Mapping[str, str]
) -> Entries:
    """Draw several curves, with lines at the levels of the first one's intervals."""
    entries: Entries = []
    for index, (name, scan) in enumerate(scans.items()):
        (grid,), (best,) = scan.axes, scan.best_fit
        points = _below(grid, 2 * scan.delta_nll, top)
        (curve,) = ax.plot(*points, "--" if index else "-", color=colours[name])
        text = f"{best:.3g}"
        if scan.intervals:
            cl = min(scan.intervals, key=lambda level: abs(level - 0.68))
            ((low, high),) = scan.intervals[cl]
            text = plus_minus(best, best - low, high - best)
            text += f" ({percent(cl)} CL)" * bool(abs(cl - 0.68) > 0.01)
            text += " (to the scan's end)" * bool(low == grid[0] or high == grid[-1])
        entries.append((curve, f"{axis_title(name)}: {poi} = {text}"))
    for cl in next(iter(scans.values())).intervals:
        if (level := chdtri(1, 1 - cl)) < top:
            ax.axhline(level, color=GREY, linewidth=1, zorder=1)
            place = {"transform": ax.get_yaxis_transform(), "color": "0.4", "va": "center"}
            ax.text(1.01, level, f"{100 * cl:.3g}%", place, size=0.65 * font_size())
    return entries


def _draw_curve(ax: Axes, result: ScanResult, poi: str, top: float) -> Entries:
    """Draw the scan of one parameter, with a box for each confidence interval."""
    (grid,), rise = result.axes, 2 * result.delta_nll
    (curve,) = ax.plot(grid, rise, color="black")
    best, widths = result.best_fit[0], [high - low for ((low, high),) in result.intervals.values()]
    width = min((width / 2 for width in widths if 0 < width < np.inf), default=np.ptp(grid) / 10)
    entries: Entries = [(curve, f"Best fit: {poi} = {matched(best, [width])[0]}")]
    for index, (cl, ((low, high),)) in enumerate(sorted(result.intervals.items())):
        level = chdtri(1, 1 - cl)
        ends = np.clip([low, low, high, high], 2 * grid[0] - grid[-1], 2 * grid[-1] - grid[0])
        dashes = _DASHES[index % len(_DASHES)]
        (box,) = ax.plot(ends, [0, level, level, 0], dashes, color=RED, linewidth=1.2)
        entries.append((box, f"{percent(cl)} CL: {matched_interval(low, high, width)}"))
    curve.set_data(*_below(grid, rise, top))
    for index, ((name, own), colour) in enumerate(zip(result.shapes.items(), cycle(CURVE_COLOURS))):
        dashes = "--" if index < len(CURVE_COLOURS) else "-."
        (line,) = ax.plot(*_below(grid, 2 * own, top), dashes, color=colour, linewidth=1.6)
        entries.append(
            (line, literal(name, 30) + " (above the plot)" * (not (2 * own < top).any()))
        )
    if result.shapes:
        curve.set(linewidth=2 * curve.get_linewidth(), zorder=1.9)
        entries[0] = curve, entries[0][1].replace("Best fit", "Envelope, best fit", 1)
    return entries


def _below(x: Array, y: Array, top: float) -> tuple[Array, Array]:
    """Return the curve with NaN above ``top``, where it would run through the legend."""
    fine = np.union1d(x, np.linspace(x[0], x[-1], 1000))
    values = np.interp(fine, x, y)
    return fine, np.where(values <= top, values, np.nan)


def _draw_map(ax: Axes, result: ScanResult, title: str, top: float) -> Entries:
    """Draw the scan of two parameters as a colour map with contours."""
    (x, y), rise = result.axes, np.ma.masked_invalid(2 * result.delta_nll.T)
    mesh = ax.pcolormesh(x, y, rise, cmap="Blues_r", vmin=0, vmax=top, rasterized=True)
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
    ax.set_ylabel(title, loc="top")
    return entries


@drawing
def region(
    result: RegionResult | Sequence[RegionResult],
    *,
    names: Mapping[str, str] | None = None,
    ax: Target = None,
    label: Label | None = None,
) -> Figure:
    """Plot the contour of the confidence region of two parameters, with the best fit.

    Args:
        result: The result of `stc_hep.confidence_region`, or several of them at different levels.
        names: The text to show for each parameter, with math as in the title of an axis.
        ax: The axes to draw into. By default a new figure is made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If the regions are not all of the same two parameters, model and data.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("ggH", [100, 20]).add_signal("VBF", [10, 50])
        >>> model = builder.add_background("bkg", [300, 50]).build().with_signal_strengths()
        >>> regions = [stc.confidence_region(model, cl=cl, points=8) for cl in (0.68, 0.95)]
        >>> stc.plot.save(stc.plot.region(regions), "region.pdf")
    """
    regions = [result] if isinstance(result, RegionResult) else sorted(result, key=lambda r: r.cl)
    if [len(own) for own, _ in {(tuple(r.best_fit), r.model_hash) for r in regions}] != [2]:
        raise InputError("A contour needs two parameters, and contours in one plot the same fit.")
    with canvas(ax, label) as (axes,):
        (best,) = axes.plot(*regions[0].best_fit.values(), "P", color=RED, markersize=10)
        entries: Entries = [(best, "Best fit")]
        for own, dashes in zip(regions, cycle(_DASHES)):
            closed = np.vstack([own.contour, own.contour[:1]])
            entries.append(
                (axes.plot(*closed.T, dashes, color="black")[0], f"{percent(own.cl)} CL")
            )
        x, y = (poi_text(name, names) for name in regions[0].best_fit)
        axes.set_xlabel(x, loc="right")
        axes.set_ylabel(y, loc="top")
        axes.margins(0.15)
        legend(axes, entries, data_text(regions[0].data, ""))
    return figure_of(axes)
