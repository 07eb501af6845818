"""The plot of the data over the stacked yields of the processes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import StepPatch
from matplotlib.ticker import MaxNLocator, NullLocator
from scipy.special import gammaincinv, ndtr

from stc_hep.common import Array, InputError, nearest
from stc_hep.inference.results import ChannelYields, YieldsResult
from stc_hep.plot.frame import (
    MU,
    RED,
    Entries,
    Label,
    Target,
    axis_title,
    canvas,
    display_names,
    drawing,
    figure_of,
    font_size,
    grid,
    legend,
    literal,
    name_ticks,
)

_MOST_PANELS = 9
"""The largest number of channels that get a plot each. More are put side by side in one plot."""

_MOST_NAMES = 40
"""The largest number of channel names along the x axis."""

_RATIO_CEILING = 3.0
"""The highest ratio of data to prediction that is shown. Bins above it get a triangle."""

_SIGNAL_COLOURS = (RED, "#f781bf", "#7f0000", "#ff8a65")
_BACKGROUND_COLOURS = (
    *("#3f90da", "#ffa90e", "#94a4a2", "#832db6", "#a96b59", "#92dadd", "#b9ac70", "#717581"),
    *("#2ca02c", "#1f3f8f", "#ffe680", "#c5b0d5", "#98df8a", "#5b3a29", "#00797d", "#dddddd"),
    *("#222222", "#c6dbef", "#5c6b00", "#e6c9a8", "#3f007d", "#00d5a0", "#b36b00", "#6a6aff"),
)
_BAND: dict[str, Any] = {"fill": False, "hatch": "/////", "edgecolor": "#333333", "linewidth": 0}


@dataclass(frozen=True)
class _Panel:
    """The bins of one plot.

    If ``edges`` are only bin numbers, ``ticks`` may give labels for positions on the x axis.
    ``borders`` are the positions of the lines between channels that are drawn side by side.
    """

    title: str
    xlabel: str
    edges: Array
    processes: Mapping[str, Array]
    total: Array
    error: Array
    data: Array | None
    ticks: Mapping[float, str] | None = None
    borders: tuple[float, ...] = ()

    @property
    def centres(self) -> Array:
        return np.asarray((self.edges[1:] + self.edges[:-1]) / 2)


@drawing
def stack(
    result: YieldsResult,
    channel: str | None = None,
    *,
    log: bool | None = None,
    density: bool | None = None,
    names: Mapping[str, str] | None = None,
    ax: Target = None,
    label: Label | None = None,
) -> Figure:
    """Plot the data over the stacked processes, with the uncertainty band and a ratio panel.

    The error bars on the data are 68% Garwood intervals.

    Args:
        result: The result of `stc_hep.yields`, before or after the fit.
        channel: The channel to show. By default each channel gets a plot of its own. The channels
            are put side by side in one plot if each has a single bin, if there are more than nine,
            or if ``ax`` is given.
        log: Whether the y axis is logarithmic. By default it is if the yields span more than three
            powers of ten.
        density: Whether to divide the yields by the bin widths. By default this is done if the
            widths differ.
        names: The text to show for each process or channel, in which ``$...$`` is math.
        ax: The axes to split into the two panels, or a pair of axes. By default a new figure is
            made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If there is no channel of that name, or the yields cannot be drawn.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [4, 12]).add_background("bkg", [60, 20])
        >>> builder = builder.add_lognormal("bkg_norm", 1.1, processes="bkg")
        >>> model = builder.add_lognormal("lumi", 1.02).add_data([62, 33]).build()
        >>> names = {"sig": "Signal", "bkg": "Top quarks"}
        >>> figure = stc.plot.stack(stc.yields(model, postfit=True), names=names)
        >>> stc.plot.save(figure, "postfit.pdf")
        >>> [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
        ['Data', 'Signal', 'Top quarks', 'Uncertainty']
    """
    if channel is not None and channel not in result.channels:
        raise InputError(f"There is no channel {channel!r}. {nearest(channel, result.channels)}")
    titles = channel_titles(result, names)
    panels = [
        _panel(titles[key], y) for key, y in result.channels.items() if channel in (None, key)
    ]
    counting = all(len(panel.total) == 1 for panel in panels)
    if counting or len(panels) > (_MOST_PANELS if ax is None else 1):
        panels = [_side_by_side(panels)]
    colours = _colours(result)
    texts = display_names(colours, names, 28)
    for panel, target in zip(panels, grid(len(panels)) if panels[1:] else [ax], strict=True):
        with canvas(target, label, size=(8, 8), split="below") as (main, ratio):
            entries = _draw_yields(main, panel, result, colours, texts, density)
            _scale(main, log)
            _draw_ratio(ratio, panel)
            _draw_x_axis(main, ratio, panel)
            stage = "Post-fit" if result.stage == "postfit" else "Pre-fit"
            heading = f"{stage}, {MU} = {result.mu:.3g}"
            named = panel.title and len(result.channels) > 1
            legend(main, entries, f"{panel.title}: {heading}" if named else heading)
    return figure_of(main)


def channel_titles(result: YieldsResult, names: Mapping[str, str] | None) -> dict[str, str]:
    """Return the text that names each channel, and says whether it is masked."""
    titles = display_names(result.channels, names, 30)
    return {key: titles[key] + " (masked)" * own.is_masked for key, own in result.channels.items()}


def _are_numbers(edges: Array) -> bool:
    """Return whether the edges are just the bin numbers 0, 1, 2, ..."""
    return np.array_equal(edges, np.arange(len(edges)))


def _panel(name: str, given: ChannelYields) -> _Panel:
    title = axis_title(given.label) or ("Bin" if _are_numbers(given.edges) else "Observable")
    panel = _Panel(
        name, title, given.edges, given.processes, given.total, given.total_error, given.data
    )
    widths = np.diff(given.edges)
    if widths.max() < 20 * widths.min() or widths.sum() < 100 * widths.min():
        return panel
    # Some bins would be too narrow to see, so all are drawn equally wide.
    ticks = {float(i): f"{edge:.4g}" for i, edge in enumerate(given.edges)}
    shown = dict(list(ticks.items())[:: len(ticks) // 11 + 1])
    title += " (unequal bins)"
    return replace(panel, xlabel=title, edges=np.arange(len(ticks), dtype=float), ticks=shown)


def _side_by_side(panels: list[_Panel]) -> _Panel:
    """Join the bins of several channels into one panel."""
    ends = np.cumsum([0.0, *(len(panel.total) for panel in panels)])
    names = dict.fromkeys(name for panel in panels for name in panel.processes)
    has_data = any(panel.data is not None for panel in panels)
    data = [np.nan * panel.total if panel.data is None else panel.data for panel in panels]
    middles = zip((ends[1:] + ends[:-1]) / 2, panels, strict=True)
    ticks = [(middle, panel.title) for middle, panel in middles]
    return _Panel(
        title="",
        xlabel="Channel",
        edges=np.arange(ends[-1] + 1),
        processes={
            name: np.concatenate([p.processes.get(name, 0 * p.total) for p in panels])
            for name in names
        },
        total=np.concatenate([panel.total for panel in panels]),
        error=np.concatenate([panel.error for panel in panels]),
        data=np.concatenate(data) if has_data else None,
        ticks=dict(ticks[:: (len(ticks) - 1) // _MOST_NAMES + 1]),
        borders=tuple(ends[1:-1]) if len(panels) <= _MOST_NAMES else (),
    )


def _colours(result: YieldsResult) -> dict[str, str]:
    """Return a colour for each process, from the bottom of the stack up. Signals come last."""
    sizes: dict[str, float] = {}
    for channel in result.channels.values():
        for name, values in channel.processes.items():
            sizes[name] = sizes.get(name, 0.0) + float(np.abs(values).sum())
    signals = dict.fromkeys(name for c in result.channels.values() for name in c.signals)
    backgrounds = sorted(sizes.keys() - signals, key=lambda name: (-sizes[name], name))
    pairs = list(zip(backgrounds, cycle(_BACKGROUND_COLOURS)))
    return dict([*pairs[::-1], *zip(signals, cycle(_SIGNAL_COLOURS))])


def _draw_yields(
    ax: Axes,
    panel: _Panel,
    result: YieldsResult,
    colours: Mapping[str, str],
    texts: Mapping[str, str],
    density: bool | None,
) -> Entries:
    """Draw the stack, its uncertainty and the data. Negative yields are stacked below zero."""
    widths = np.diff(panel.edges)
    if density is None:
        density = not np.allclose(widths, widths[0], rtol=1e-3, atol=0)
    density = density and panel.ticks is None
    unit = widths if density else np.ones_like(widths)
    ax.set_ylabel("Events / bin width" if density else "Events", loc="top")
    entries: Entries = []
    above, below = np.zeros((2, len(widths)))
    for name in filter(panel.processes.__contains__, colours):
        values = panel.processes[name] / unit
        base = np.where(values < 0, below, above)
        patch = ax.stairs(base + values, panel.edges, baseline=base, fill=True, color=colours[name])
        entries.insert(0, (patch, texts[name]))
        above, below = above + np.maximum(values, 0), below + np.minimum(values, 0)
    total, error = panel.total / unit, panel.error / unit
    if below.any():
        line = ax.stairs(total, panel.edges, baseline=None, color="black", linewidth=1.2)
        entries.append((line, "Total"))
    if error.any():
        band = ax.stairs(total + error, panel.edges, baseline=total - error, **_BAND)
        entries.append((band, "Uncertainty"))
    if panel.data is not None:
        name = "Data" if result.data == "observed" else literal(result.data, 28)
        entries.insert(0, (draw_counts(ax, panel.centres, panel.data, unit), name))
    return entries


def draw_counts(ax: Axes, centres: Array, data: Array, unit: Array, less: Any = 0.0) -> Any:
    """Draw ``(data - less) / unit`` with Garwood intervals, where ``unit`` is positive."""
    low = np.nan_to_num(gammaincinv(data, ndtr(-1)))
    errors = np.abs([data - low, gammaincinv(data + 1, ndtr(1)) - data])
    shown = (unit > 0) & np.isfinite(data)
    thin = min(1.0, max(0.35, (30 / len(data)) ** 0.5))
    return ax.errorbar(
        centres[shown],
        (data - less)[shown] / unit[shown],
        errors[:, shown] / unit[shown],
        fmt="o",
        color="black",
        markersize=thin * mpl.rcParams["lines.markersize"],
        elinewidth=thin * font_size() / 12,
    )


def _scale(ax: Axes, log: bool | None) -> None:
    """Choose the scale and the range of the y axis from what is drawn."""
    steps = [patch.get_data()[0] for patch in ax.patches if isinstance(patch, StepPatch)]
    tops = np.max(steps, axis=0, initial=0)
    lowest, highest = ax.dataLim.intervaly
    filled = tops[tops > 1e-7 * highest]
    if log is None:
        log = filled.size > 0 and highest > 1e3 * filled.min() and lowest > -1e-3 * highest
    if log and filled.size:
        ax.set_yscale("log")
        ax.set_ylim(filled.min() / 20, highest)
    else:
        ax.set_ylim(min(0.0, 1.1 * lowest), highest if highest > 0 else 1.0)


def _draw_ratio(ax: Axes, panel: _Panel) -> None:
    total = np.where(panel.total > 0, panel.total, np.inf)
    spread = panel.error / total
    ax.stairs(1 + spread, panel.edges, baseline=1 - spread, **_BAND)
    ax.axhline(1, color="black", linewidth=0.8)
    title = "Uncertainty" if panel.data is None else "Data / pred."
    ax.set_ylabel(title, loc="center", fontsize=0.85 * font_size())
    reach = spread.max()
    if panel.data is not None:
        draw_counts(ax, panel.centres, panel.data, panel.total)
        reach = max(reach, np.nanmax((abs(panel.data - panel.total) + panel.data**0.5) / total))
        beyond = (panel.data > 0) & (panel.data > _RATIO_CEILING * panel.total)
        heights = np.full(beyond.sum(), 0.94)
        ax.plot(panel.centres[beyond], heights, "^", color=RED, transform=ax.get_xaxis_transform())
    reach = 1.25 * reach or 0.5
    ax.set_ylim(max(0.0, 1 - reach), min(_RATIO_CEILING, 1 + reach))


def _draw_x_axis(main: Axes, ratio: Axes, panel: _Panel) -> None:
    ratio.set_xlim(panel.edges[0], panel.edges[-1])
    ratio.set_xlabel(panel.xlabel, loc="right")
    if panel.ticks is not None:
        name_ticks(ratio, list(panel.ticks), list(panel.ticks.values()))
    elif _are_numbers(panel.edges):
        ratio.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        ratio.xaxis.set_minor_locator(NullLocator())
    for border in panel.borders:
        main.plot([border] * 2, [main.get_ylim()[0], main.dataLim.y1], "k:", linewidth=0.8)
        ratio.axvline(border, color="black", linestyle=":", linewidth=0.8)
