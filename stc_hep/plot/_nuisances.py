"""Plots of the nuisance parameters of a fit: pulls, uncertainties and correlations."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from stc_hep.common import InputError
from stc_hep.inference.results import BreakdownResult, FitResult, ParameterEstimate, most_correlated
from stc_hep.plot.frame import (
    BLUE,
    GREY,
    INNER_BAND,
    OUTER_BAND,
    SIGMA,
    Label,
    Target,
    canvas,
    display_names,
    drawing,
    figure_of,
    font_size,
    inches,
    matched,
    poi_text,
    shown_length,
    style_text,
    with_error,
)

_ROW_HEIGHT = 0.27
"""The height of one parameter's row, in inches."""

_MOST_ROWS = 500

_MOST_NUMBERS = 16
"""The largest number of parameters for which the correlations are also written as numbers."""

PULL = f"(fit \N{MINUS SIGN} pre-fit) / pre-fit {SIGMA}"


@drawing
def pulls(
    result: FitResult,
    *,
    top: int | None = 40,
    names: Mapping[str, str] | None = None,
    ax: Target = None,
    label: Label | None = None,
) -> Figure:
    """Plot the shift and the fitted error of each nuisance parameter.

    Both are in units of the width of the parameter's constraint. For an unconstrained parameter,
    the fitted value is written out instead. An open marker means that the parameter has no error,
    for example because it is at a bound.

    Args:
        result: The result of `stc_hep.fit`.
        top: The largest number of parameters to show, or None for all. If there are more, those
            that the fit pulls or constrains most are shown.
        names: The text to show for each parameter, with math as in the title of an axis. A
            parameter without an entry keeps its own name.
        ax: The axes to draw into. By default a new figure is made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If there are no nuisance parameters, ``top`` is not positive, or the plot would
            have more than 500 rows.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [4, 12]).add_background("bkg", [60, 20])
        >>> builder = builder.add_lognormal("bkg_norm", 1.1, processes="bkg")
        >>> model = builder.add_lognormal("lumi", 1.02).add_data([62, 33]).build()
        >>> figure = stc.plot.pulls(stc.fit(model), names={"lumi": "Luminosity"})
        >>> stc.plot.save(figure, "pulls.pdf")
        >>> [text.get_text() for text in figure.axes[0].get_yticklabels()]
        ['bkg_norm', 'Luminosity']
    """
    rows = {name: p for name, p in result.parameters.items() if name not in result.intervals}
    total, count = len(rows), row_count(top, len(rows))
    if count < total:
        rows = dict(sorted(rows.items(), key=lambda item: -_surprise(item[1]))[:count])
    texts = row_texts(rows, names)
    with canvas(ax, label, size=figure_size(texts, 6.0)) as (axes,):
        size = draw_rows(axes, texts)
        draw_pull_bands(axes)
        for row, p in enumerate(rows.values()):
            _draw_estimate(axes, row, p, size)
        axes.set_xlabel(PULL + _note(count, total, "most pulled or constrained"), loc="right")
        centre(axes, 2.5)
    return figure_of(axes)


@drawing
def breakdown(
    result: BreakdownResult,
    *,
    names: Mapping[str, str] | None = None,
    ax: Target = None,
    label: Label | None = None,
) -> Figure:
    """Plot the uncertainty of the parameter of interest, in total and split into its sources.

    Args:
        result: The result of `stc_hep.uncertainty_breakdown`.
        names: The text to show for each group of nuisance parameters, with math as in the title of
            an axis. A group without an entry keeps its own name.
        ax: The axes to draw into. By default a new figure is made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If an argument has the wrong type, or the result's numbers cannot be drawn.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [4, 12]).add_background("bkg", [60, 20])
        >>> builder = builder.add_lognormal("bkg_norm", 1.1, processes="bkg")
        >>> model = builder.add_lognormal("lumi", 1.02).add_data([62, 33]).build()
        >>> result = stc.uncertainty_breakdown(model, {"Theory": "bkg_norm", "Luminosity": "lumi"})
        >>> [round(width, 2) for width in result.total]  # Downwards and upwards.
        [0.48, 0.53]
        >>> stc.plot.save(stc.plot.breakdown(result), "breakdown.pdf")
    """
    rows = [("Total", result.total), *result.parts.items()]
    texts = row_texts((name for name, _ in rows), names)
    down, up = np.array([widths for _, widths in rows]).T
    with canvas(ax, label, size=figure_size(texts, 7.5, extra=len(rows) / 2)) as (axes,):
        size = draw_rows(axes, texts)
        reach = 1.15 * max((w for w in (*down, *up) if np.isfinite(w)), default=1.0) or 1.0
        left, right = -np.minimum(down, reach), np.minimum(up, reach)
        colours = [GREY, *[BLUE] * len(result.parts)]
        axes.barh(range(len(rows)), right - left, 0.6, left, color=colours)
        axes.axvline(0, color="black", linewidth=0.8)
        value, *widths = matched(result.value, [*result.total, min(result.total) / 10], *up, *down)
        for row in range(len(rows)):
            text = f"+{widths[row]} / \N{MINUS SIGN}{widths[len(rows) + row]}"
            axes.text(1.02, row, text, va="center", size=size, transform=axes.get_yaxis_transform())
        poi = poi_text(result.poi, names)
        axes.set_xlim(-reach, reach)
        axes.set_xlabel(f"Uncertainty on {poi}\nbest fit: {poi} = {value}", loc="right")
    return figure_of(axes)


@drawing
def correlation(
    result: FitResult,
    *,
    top: int | None = 30,
    names: Mapping[str, str] | None = None,
    ax: Target = None,
    label: Label | None = None,
) -> Figure:
    """Plot the correlation matrix of the fitted parameters.

    Parameters that have no error, for example because they are at a bound, are left out of the
    matrix and noted below it.

    Args:
        result: The result of `stc_hep.fit`.
        top: The largest number of parameters to show, or None for all. If there are more, the
            parameters of interest and the most strongly correlated ones are shown.
        names: The text to show for each parameter, with math as in the title of an axis. A
            parameter without an entry keeps its own name.
        ax: The axes to draw into. By default a new figure is made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If ``top`` is not positive, or the plot would have more than 500 rows.

    Examples:
        More background leaves less signal, so the two are anticorrelated.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [4, 12]).add_background("bkg", [60, 20])
        >>> builder = builder.add_lognormal("bkg_norm", 1.1, processes="bkg")
        >>> model = builder.add_lognormal("lumi", 1.02).add_data([62, 33]).build()
        >>> result = stc.fit(model)
        >>> result.covariance_names[:2], round(float(result.correlation[0, 1]), 1)
        (('mu', 'bkg_norm'), -0.4)
        >>> stc.plot.save(stc.plot.correlation(result), "correlation.pdf")
    """
    total, matrix = len(result.covariance_names), result.correlation
    left_out = _without_error(result, names)
    if total == 0:
        with canvas(ax, label, size=(7, 3)) as (axes,):
            axes.tick_params(which="both", length=0, labelleft=False, labelbottom=False)
            write_across(axes, f"No correlations to show.\n{left_out}", 0.72 * font_size())
        return figure_of(axes)
    count = row_count(top, total)
    chosen = most_correlated(result, count)
    texts = row_texts((result.covariance_names[i] for i in chosen), names)
    matrix = matrix[np.ix_(chosen, chosen)]
    side = figure_size(texts, min(max(5.0, _ROW_HEIGHT * count), 30.0))[0]
    with canvas(ax, label, size=(side + 1.4, side + 0.2)) as (axes,):
        cells = np.arange(count)
        mesh = axes.pcolormesh(
            cells, cells, matrix, cmap="RdBu_r", vmin=-1, vmax=1, rasterized=True
        )
        size = draw_rows(axes, texts)
        axes.set_xticks(cells, texts, rotation=90, fontsize=size)
        axes.set_xlabel(left_out, loc="right", size=0.72 * font_size())
        axes.tick_params(which="both", length=0)
        axes.set_ylim(count - 0.5, -0.5)
        for (row, column), value in np.ndenumerate(matrix if count <= _MOST_NUMBERS else []):
            colour = "white" if abs(value) > 0.6 else "black"
            text, points = f"{round(value, 2) + 0:.2f}", min(size, 7 * font_size() / count)
            axes.text(column, row, text, ha="center", va="center", color=colour, size=points)
        bar = figure_of(axes).colorbar(mesh, ax=axes, pad=0.02)
        style_text(bar.ax)
        bar.set_label("Correlation" + _note(count, total, "most correlated"), loc="top")
    return figure_of(axes)


def row_texts(keys: Iterable[str], names: Mapping[str, str] | None) -> list[str]:
    """Return the text to show for each key."""
    keys = list(keys)
    texts = display_names(keys, names)
    return [texts[key] for key in keys]


def _without_error(result: FitResult, names: Mapping[str, str] | None) -> str:
    """Return a note that names the parameters that are missing from the covariance matrix."""
    keys = [name for name, p in result.parameters.items() if p.error is None]
    listed = ", ".join(display_names(keys[:2], names, 20).values())
    more = f" and {len(keys) - 2} more" * (len(keys) > 2)
    return f"At a bound or undetermined: {listed}{more}" if keys else ""


def write_across(ax: Axes, text: str, size: float) -> None:
    """Write a message in the centre of the axes."""
    box = {"facecolor": "white", "edgecolor": "none"}
    ax.text(0.5, 0.5, text, ha="center", va="center", size=size, bbox=box, transform=ax.transAxes)


def row_count(top: int | None, total: int) -> int:
    """Return the number of rows to draw, or raise an error if there are none or too many."""
    if top is not None and top <= 0:
        raise InputError(f"top must be a positive whole number or None, not {top!r}.")
    if total == 0:
        raise InputError("The result has no nuisance parameters to plot.")
    count = min(top or total, total)
    if count > _MOST_ROWS:
        raise InputError(
            f"{count} parameters do not fit in one plot. Set top={_MOST_ROWS} or less."
        )
    return count


def _note(count: int, total: int, which: str) -> str:
    return f"\nthe {count} {which} of {total}" if count < total else ""


def _surprise(p: ParameterEstimate) -> float:
    """Return how much the fit pulls or constrains a parameter, or inf if it has no pull."""
    return np.inf if p.pull is None else p.pull**2 + (1 - (p.constraint or 1.0)) ** 2


def figure_size(names: Sequence[str], width: float, extra: float = 0) -> tuple[float, float]:
    """Return the figure size in inches, for rows that are ``width`` wide and for their names."""
    longest = max(map(shown_length, names))
    return width + 0.5 + 0.1 * longest, 1.8 + _ROW_HEIGHT * max(len(names) + extra + 1, 5)


def draw_rows(ax: Axes, names: Sequence[str]) -> float:
    """Label the rows from the top down, and return the font size that fits in one row."""
    size = min(0.72 * font_size(), 62 * inches(ax)[1] / len(names))
    ax.set_yticks(range(len(names)), names, fontsize=size)
    ax.yaxis.set_minor_locator(NullLocator())
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(names) - 0.1, -0.9)
    return size


def draw_pull_bands(ax: Axes) -> None:
    """Shade the ranges of one and two pre-fit sigma."""
    for width, colour in ((2, OUTER_BAND), (1, INNER_BAND)):
        ax.axvspan(-width, width, color=colour, linewidth=0, zorder=0)


def _draw_estimate(ax: Axes, row: int, p: ParameterEstimate, size: float) -> None:
    """Draw one row of `pulls`: a pull with or without an error, or else the value as text."""
    why = "at bound" if p.at_bound else "undetermined"
    if p.pull is None:
        text = f"{p.value:.4g} ({why})" if p.error is None else with_error(p.value, p.error)
        ax.text(0, row, text, ha="center", va="center", size=size)
    elif p.constraint is None:
        ax.plot(p.pull, row, "o", color="black", markerfacecolor="white")
        side, gap = ("right", -size) if p.pull > 0 else ("left", size)
        style: dict[str, Any] = {"ha": side, "va": "center", "size": size}
        ax.annotate(why, (p.pull, row), (gap, 0), textcoords="offset points", **style)
    else:
        ax.errorbar(p.pull, row, xerr=abs(p.constraint), fmt="o", color="black", elinewidth=1.5)


def centre(ax: Axes, least: float) -> None:
    """Centre the x axis on zero, with a half-width of at least ``least`` that shows everything."""
    reach = max(least, *(1.1 * np.abs(ax.dataLim.intervalx)))
    ax.set_xlim(-reach, reach)
