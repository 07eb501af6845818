"""The plot of the data with smooth fitted curves."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stc_hep.common import Array, InputError, nearest
from stc_hep.inference.results import ChannelYields, Projection, YieldsResult
from stc_hep.plot.frame import (
    BLUE,
    GREY,
    INNER_BAND,
    ORANGE,
    PURPLE,
    RED,
    Entries,
    Label,
    Target,
    axis_title,
    canvas,
    data_text,
    display_names,
    drawing,
    events_title,
    figure_of,
    font_size,
    grid,
    legend,
    literal,
)

from ._stack import channel_titles, draw_counts, heading

_MOST_PANELS = 16
"""The largest number of plots in one figure."""

_SIGNAL_COLOURS = (RED, "#f781bf", "#7f0000")
_PART_COLOURS = (ORANGE, PURPLE, GREY, "#2ca02c", "#a96b59")


@drawing
def curves(
    result: YieldsResult,
    channel: str | None = None,
    *,
    observable: str | None = None,
    log: bool | None = None,
    names: Mapping[str, str] | None = None,
    xlabel: str | None = None,
    ax: Target = None,
    label: Label | None = None,
) -> Figure:
    """Plot the data with the curves of the total, the background and the signal.

    The band is the uncertainty of the total. The lower panel shows the same with the background
    subtracted. Templates are drawn as steps. With two observables, there is a projection on each.

    Args:
        result: The result of `stc_hep.yields`, before or after the fit.
        channel: The channel to show. By default each channel gets a plot of its own.
        observable: The name of the observable to show. By default each gets a plot of its own.
        log: Whether the y axis is logarithmic. By default it is if the total spans more than three
            powers of ten.
        names: The text to show for each process or channel, in which ``$...$`` is math.
        xlabel: The title of the x axis, with math. By default it is that of the observable.
        ax: The axes to split into the two panels, or a pair of axes. By default a new figure is
            made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If there is no channel or observable of that name, or if there are more than 16
            plots to draw, or more than one for ``ax``.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_data(([152, 128, 143, 88, 71], range(6)))
        >>> builder = builder.add_signal("Peak", stc.shapes.gaussian(2.5, 0.4), rate=30)
        >>> falling = stc.shapes.exponential(stc.Parameter("slope", -0.1, -1, 1))
        >>> model = builder.add_background("Continuum", falling).build()
        >>> figure = stc.plot.curves(stc.yields(model, postfit=True))
        >>> [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
        ['Data', 'Total', 'Continuum', 'Peak', 'Uncertainty']
    """
    if channel is not None and channel not in result.channels:
        raise InputError(f"There is no channel {channel!r}. {nearest(channel, result.channels)}")
    every = [
        (name, replace(projection, label=xlabel or projection.label))
        for name, own in result.channels.items()
        if channel in (None, name)
        for projection in own.projections or [_as_steps(own)]
    ]
    panels = [pair for pair in every if observable in (None, pair[1].name)]
    if not panels:
        known = nearest(observable or "", {projection.name for _, projection in every})
        raise InputError(f"There is no observable {observable!r}. {known}")
    if len(panels) > (_MOST_PANELS if ax is None else 1):
        raise InputError(
            f"There are {len(panels)} plots to draw. Choose one with channel= and observable=."
        )
    titles = channel_titles(result, names)
    for (name, own), target in zip(panels, grid(len(panels)) if panels[1:] else [ax], strict=True):
        with canvas(target, label, size=(8, 8), split="below") as (main, below):
            texts = display_names(own.curves, names, 28)
            entries = _draw(main, below, own, result.channels[name].signals, texts, log)
            if own.data is not None:
                entries[0] = entries[0][0], data_text(result.data, "Data")
            several = len(result.channels) > 1
            legend(main, entries, f"{titles[name]}: " * several + heading(result))
    return figure_of(main)


def _as_steps(own: ChannelYields) -> Projection:
    """Return the yields of a channel of templates as curves that are constant within each bin."""
    edges = own.edges if np.isfinite(own.edges).all() else np.arange(len(own.edges), dtype=float)
    widths = np.diff(edges)
    return Projection(
        name="x",
        label=own.label if own.label and edges is own.edges else "Bin",
        edges=edges,
        data=own.data,
        total=own.total,
        total_error=own.total_error,
        fine_edges=edges,
        curve=own.total / widths,
        curve_error=own.total_error / widths,
        curves={name: values / widths for name, values in own.processes.items()},
    )


def _draw(
    main: Axes,
    below: Axes,
    own: Projection,
    signals: tuple[str, ...],
    texts: Mapping[str, str],
    log: bool | None,
) -> Entries:
    """Draw both panels, and return the legend's entries, of which the data are the first."""
    widths, fine = np.diff(own.edges), own.fine_edges
    is_even = np.allclose(widths, widths[0], rtol=1e-3, atol=0)
    scale = widths[0] if is_even else 1.0
    # So few intervals are the bins of templates, which are drawn as steps.
    is_steps = len(fine) == len(own.edges) < 80
    x = np.repeat(fine, 2)[1:-1] if is_steps else (fine[1:] + fine[:-1]) / 2

    def along(values: Array) -> Array:
        return np.asarray(scale * np.repeat(values, 1 + is_steps))

    def line(ax: Axes, values: Array, colour: str, dashes: str = "-") -> Any:
        return ax.plot(x, along(values), color=colour, linestyle=dashes)[0]

    def band(ax: Axes, values: Array) -> Any:
        low, high = along(values - own.curve_error), along(values + own.curve_error)
        return ax.fill_between(x, low, high, color=INNER_BAND, linewidth=0)

    shown = [name for name in own.curves if name in signals and own.curves[name].any()]
    parts = [name for name in own.curves if name not in signals]
    signal = sum((own.curves[name] for name in shown), np.zeros_like(own.curve))
    entries: Entries = []
    if parts:
        text = texts[parts[0]] if len(parts) == 1 else "Background"
        entries.append((line(main, own.curve - signal, BLUE, "--" if shown else "-"), text))
    for name, colour in zip(parts if 1 < len(parts) <= 5 else (), _PART_COLOURS, strict=False):
        entries.append((line(main, own.curves[name], colour, ":"), texts[name]))
    peaks = {texts[n]: own.curves[n] for n in shown} if len(shown) <= 3 else {"Signal": signal}
    for (text, values), colour in zip(peaks.items(), _SIGNAL_COLOURS, strict=False):
        entries.append((line(main, values, colour), text))
    if shown:
        entries.insert(0, (line(main, own.curve, "#1f3f8f"), "Total"))
        line(below, signal, "#1f3f8f")
    below.axhline(0, color=BLUE, linestyle="--" if shown else "-")
    if own.curve_error.any():
        entries.append((band(main, own.curve), "Uncertainty"))
        band(below, signal)
    if own.data is not None:
        centres, unit = (own.edges[1:] + own.edges[:-1]) / 2, widths / scale
        in_bins = (signal * np.diff(fine)).reshape(len(widths), -1).sum(axis=1)
        entries.insert(0, (draw_counts(main, centres, own.data, unit), "Data"))
        draw_counts(below, centres, own.data, unit, less=own.total - in_bins)
    highest, lowest = main.dataLim.y1, along(own.curve).min()
    if (0 < lowest < highest / 1e3) if log is None else log:
        main.set_yscale("log")
        main.set_ylim(max(lowest / 5, min(0.02 * scale / widths.max(), 1e-3 * highest)), highest)
    else:
        main.set_ylim(min(0.0, 1.1 * main.dataLim.y0), highest if highest > 0 else 1.0)
    main.set_ylabel(events_title(own.label, scale if is_even else None), loc="top")
    title = "Signal" if own.data is None else "Data \N{MINUS SIGN} bkg."
    below.set_ylabel(title, loc="center", fontsize=0.85 * font_size())
    below.set_xlim(own.edges[0], own.edges[-1])
    below.set_xlabel(axis_title(own.label) or literal(own.name), loc="right")
    return entries
