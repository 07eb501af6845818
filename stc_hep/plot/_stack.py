"""The plot of the data over the stacked yields of the processes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import cycle
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator
from scipy.special import gammaincinv, ndtr

from stc_hep.common import Array, InputError, Names, nearest, select
from stc_hep.inference.results import ChannelYields, YieldsResult
from stc_hep.plot.frame import (
    RED,
    Entries,
    Label,
    Target,
    axis_title,
    canvas,
    check_colours,
    data_text,
    display_names,
    drawing,
    events_title,
    figure_of,
    font_size,
    grid,
    legend,
    name_ticks,
    split_unit,
    symbol,
)

_MOST_PANELS = 9
"""The largest number of channels that get a plot each. More are put side by side in one plot."""

_MOST_NAMES = 40
"""The largest number of channel names along the x axis."""

_RATIO_CEILING = 3.0
"""The highest ratio of data to prediction that is shown. Bins above it get a triangle."""

_NEARLY_EMPTY = 0.01
"""A bin that expects fewer events than this does not set the range of an axis."""

_NO_EVENTS = 1.84
"""The upper end of the error bar on a count of zero."""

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
    note: str = ""
    overlaid: Mapping[str, Array] = field(default_factory=dict)

    @property
    def centres(self) -> Array:
        return np.asarray((self.edges[1:] + self.edges[:-1]) / 2)

    @property
    def is_filled(self) -> Array:
        """Whether each bin expects enough events to have a say in the range of an axis.

        One that expects less than an event, and 100 times less than any other bin, has none.
        """
        sizes = np.abs(self.total)
        filled = sizes >= _NEARLY_EMPTY * min(sizes.max(), 1.0)
        ranked = np.sort(sizes[filled])
        is_apart = len(ranked) > 2 and ranked[0] < min(1.0, ranked[1] / 100)
        return np.asarray(filled & (sizes > ranked[0] * is_apart))


@drawing
def stack(
    result: YieldsResult,
    channel: str | None = None,
    *,
    log: bool | None = None,
    density: bool | None = None,
    names: Mapping[str, str] | None = None,
    groups: Mapping[str, Names] | None = None,
    colors: Mapping[str, str] | None = None,
    signal_scale: float | None = None,
    signal_from: YieldsResult | None = None,
    xlabel: str | None = None,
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
        names: The text to show for each process, group or channel, in which ``$...$`` is math.
        groups: Processes to draw as one, as ``{"Top": ["ttbar", "single_top_*"]}``.
        colors: The matplotlib colour of some processes or groups.
        signal_scale: A factor by which to multiply the signals, and draw them as lines too.
        signal_from: The yields to take those lines from, such as the pre-fit ones over a
            background-only fit. By default they are from ``result``.
        xlabel: The title of the x axis, with math. By default it is that of the histograms.
        ax: The axes to split into the two panels, or a pair of axes. By default a new figure is
            made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If there is no channel or process of a given name, if a group mixes signal and
            background, or if the yields cannot be drawn.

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
    if signal_scale is not None and not 0 < signal_scale < np.inf:
        raise InputError(f"signal_scale must be a positive number, not {signal_scale!r}.")
    result, titles = _grouped(result, groups or {}), channel_titles(result, names)
    source = _grouped(signal_from, groups or {}) if signal_from else result
    scale = signal_scale or (1.0 if signal_from else 0.0)
    panels = [
        replace(_panel(titles[key], own, xlabel), overlaid=_signals(source, key, own, scale))
        for key, own in result.channels.items()
        if channel in (None, key)
    ]
    counting = all(len(panel.total) == 1 for panel in panels)
    if counting or len(panels) > (_MOST_PANELS if ax is None else 1):
        panels = [replace(_side_by_side(panels), xlabel=xlabel or "Channel")]
    colours = _colours(result, source)
    colours |= {name: own for name, own in check_colours(colors).items() if name in colours}
    texts = display_names(colours, names, 28)
    factor = f" \N{MULTIPLICATION SIGN} {scale:g}" * (scale != 1)
    factor += f" ({symbol(source.poi)} = {source.mu:.3g})" * (source is not result)
    for panel, target in zip(panels, grid(len(panels)) if panels[1:] else [ax], strict=True):
        with canvas(target, label, size=(8, 8), split="below") as (main, ratio):
            unit = _unit(main, panel, density)
            entries = _draw_yields(
                main, panel, unit, colours, texts, data_text(result.data, "Data")
            )
            for name, values in panel.overlaid.items():
                style: dict[str, Any] = {"color": colours[name], "linewidth": font_size() / 7}
                style |= {"baseline": None, "linestyle": "--", "zorder": 1.5}
                line = main.stairs(values / unit, panel.edges, **style)
                entries.append((line, texts[name] + factor))
            _scale(main, panel, unit, log)
            _draw_ratio(ratio, panel)
            _draw_x_axis(main, ratio, panel)
            named = panel.title and len(result.channels) > 1
            legend(main, entries, f"{panel.title}: " * bool(named) + heading(result))
    return figure_of(main)


def heading(result: YieldsResult) -> str:
    """Return the words that say which fit the yields are from."""
    stage = "Post-fit" if result.stage == "postfit" else "Pre-fit"
    return f"{stage}, {symbol(result.poi)} = {result.mu:.3g}"


def _grouped(result: YieldsResult, groups: Mapping[str, Names]) -> YieldsResult:
    """Return the yields with the processes of each group added up. Their errors are not kept."""
    known = {name: name in c.signals for c in result.channels.values() for name in c.processes}
    owners: dict[str, str] = {}
    for group, patterns in groups.items():
        members = select(patterns, known, f"process for the group {group!r}")
        if len({known[name] for name in (*members, group) if name in known}) > 1:
            raise InputError(f"The group {group!r} mixes signal and background. Split it.")
        if twice := [name for name in members if owners.setdefault(name, group) != group]:
            raise InputError(f"{twice[0]!r} is in the groups {owners[twice[0]]!r} and {group!r}.")
    channels = {}
    for key, own in result.channels.items():
        sums: dict[str, Array] = {}
        for name, values in own.processes.items():
            sums[owners.get(name, name)] = sums.get(owners.get(name, name), 0.0) + values
        signals = tuple(dict.fromkeys(owners.get(name, name) for name in own.signals))
        channels[key] = replace(own, processes=sums, signals=signals)
    return replace(result, channels=channels)


def _signals(source: YieldsResult, key: str, like: ChannelYields, scale: float) -> dict[str, Array]:
    """Return the scaled signals of a channel that are to be drawn as lines."""
    own = source.channels.get(key)
    if own is None or not np.array_equal(own.edges, like.edges):
        raise InputError(f"signal_from must have the channel {key!r}, with the same bins.")
    scaled = {name: scale * own.processes[name] for name in own.signals}
    return {name: values for name, values in scaled.items() if values.any()}


def channel_titles(result: YieldsResult, names: Mapping[str, str] | None) -> dict[str, str]:
    """Return the text that names each channel, and says whether it is masked."""
    titles = display_names(result.channels, names, 30)
    return {key: titles[key] + " (masked)" * own.is_masked for key, own in result.channels.items()}


def _are_numbers(edges: Array) -> bool:
    """Return whether the edges are just the bin numbers 0, 1, 2, ..."""
    return np.array_equal(edges, np.arange(len(edges)))


def _panel(name: str, given: ChannelYields, xlabel: str | None) -> _Panel:
    title = xlabel or given.label or ("Bin" if _are_numbers(given.edges) else "Observable")
    panel = _Panel(
        name, title, given.edges, given.processes, given.total, given.total_error, given.data
    )
    widths = np.diff(given.edges)
    if widths.max() < 20 * widths.min() or widths.sum() < 100 * widths.min():
        return panel
    # Some bins would be too narrow to see, so all are drawn equally wide.
    ticks = {float(i): f"{edge:.4g}" for i, edge in enumerate(given.edges)}
    shown = dict(list(ticks.items())[:: len(ticks) // 11 + 1])
    return replace(
        panel, edges=np.arange(len(ticks), dtype=float), ticks=shown, note=" (unequal bins)"
    )


def _side_by_side(panels: list[_Panel]) -> _Panel:
    """Join the bins of several channels into one panel."""
    ends = np.cumsum([0.0, *(len(panel.total) for panel in panels)])

    def joined(parts: list[Mapping[str, Array]]) -> dict[str, Array]:
        pairs = list(zip(parts, panels, strict=True))
        names = dict.fromkeys(name for part in parts for name in part)
        return {n: np.concatenate([own.get(n, 0 * p.total) for own, p in pairs]) for n in names}

    has_data = any(panel.data is not None for panel in panels)
    data = [np.nan * panel.total if panel.data is None else panel.data for panel in panels]
    middles = zip((ends[1:] + ends[:-1]) / 2, panels, strict=True)
    ticks = [(middle, panel.title) for middle, panel in middles]
    return _Panel(
        title="",
        xlabel="Channel",
        edges=np.arange(ends[-1] + 1),
        processes=joined([panel.processes for panel in panels]),
        overlaid=joined([panel.overlaid for panel in panels]),
        total=np.concatenate([panel.total for panel in panels]),
        error=np.concatenate([panel.error for panel in panels]),
        data=np.concatenate(data) if has_data else None,
        ticks=dict(ticks[:: (len(ticks) - 1) // _MOST_NAMES + 1]),
        borders=tuple(ends[1:-1]) if len(panels) <= _MOST_NAMES else (),
    )


def _colours(result: YieldsResult, source: YieldsResult) -> dict[str, str]:
    """Return a colour for each process, from the bottom of the stack up. Signals come last."""
    sizes: dict[str, float] = {}
    for channel in result.channels.values():
        for name, values in channel.processes.items():
            sizes[name] = sizes.get(name, 0.0) + float(np.abs(values).sum())
    signals = dict.fromkeys(
        name for own in (result, source) for c in own.channels.values() for name in c.signals
    )
    # Colours follow the order of the model and not the yields, so that a fit does not change them.
    pairs = zip((name for name in sizes if name not in signals), cycle(_BACKGROUND_COLOURS))
    rising = sorted(pairs, key=lambda pair: sizes[pair[0]])
    return dict([*rising, *zip(signals, cycle(_SIGNAL_COLOURS))])


def _unit(ax: Axes, panel: _Panel, density: bool | None) -> Array:
    """Give the y axis its title, and return what each bin's events are to be divided by."""
    widths = np.diff(panel.edges)
    is_even = np.allclose(widths, widths[0], rtol=1e-3, atol=0)
    title, unit = "Events", np.ones_like(widths)
    if panel.ticks is None and (not is_even if density is None else density):
        title, unit = events_title(panel.xlabel, None), widths
    elif panel.ticks is None and is_even and split_unit(panel.xlabel)[1]:
        title = events_title(panel.xlabel, widths[0])
    ax.set_ylabel(title, loc="top")
    return unit


def _draw_yields(
    ax: Axes,
    panel: _Panel,
    unit: Array,
    colours: Mapping[str, str],
    texts: Mapping[str, str],
    data_name: str,
) -> Entries:
    """Draw the stack, its uncertainty and the data. Negative yields are stacked below zero."""
    entries: Entries = []
    above, below = np.zeros((2, len(unit)))
    for name in filter(panel.processes.__contains__, colours):
        values = panel.processes[name] / unit
        if not values.any():  # As for a signal that is fitted to zero.
            continue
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
        entries.insert(0, (draw_counts(ax, panel.centres, panel.data, unit), data_name))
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


def _scale(ax: Axes, panel: _Panel, unit: Array, log: bool | None) -> None:
    """Choose the scale and the range of the y axis from the filled bins and the data."""
    lowest, highest = ax.dataLim.intervaly
    tops = sum(np.maximum(values, 0) for values in panel.processes.values()) / unit
    filled = tops[panel.is_filled & (tops > 0)]
    if log is None:
        log = filled.size > 0 and highest > 1e3 * filled.min() and lowest > -1e-3 * highest
    if log and filled.size:
        counts = filled if panel.data is None else (panel.data / unit)[panel.data >= 1]
        ax.set_yscale("log")
        ax.set_ylim(min(filled.min() / 20, counts.min(initial=np.inf) / 3), highest)
    else:
        ax.set_ylim(min(0.0, 1.1 * lowest), highest if highest > 0 else 1.0)


def _draw_ratio(ax: Axes, panel: _Panel) -> None:
    """Draw the data over the prediction. Bins whose error bar would say nothing are left blank."""
    total = np.where(panel.is_filled & (panel.total > 0), panel.total, np.inf)
    spread = panel.error / total
    ax.stairs(1 + spread, panel.edges, baseline=1 - spread, **_BAND)
    ax.axhline(1, color="black", linewidth=0.8)
    title = "Uncertainty" if panel.data is None else "Data / pred."
    ax.set_ylabel(title, loc="center", fontsize=0.85 * font_size())
    reach = spread.max()
    if panel.data is not None:
        # An Asimov dataset has fractions of an event, whose error bars are as long as that of none.
        shown = np.isfinite(total) & ((panel.data >= 0.5) | (total > _NO_EVENTS))
        draw_counts(ax, panel.centres, panel.data, np.where(shown, total, 0.0))
        gaps = (abs(panel.data - panel.total) + panel.data**0.5) / total
        reach = max(reach, np.nanmax(gaps[shown], initial=0.0))
        beyond = (panel.data >= 0.5) & (panel.data > _RATIO_CEILING * panel.total)
        heights = np.full(beyond.sum(), 0.94)
        ax.plot(panel.centres[beyond], heights, "^", color=RED, transform=ax.get_xaxis_transform())
    reach = 1.25 * reach or 0.5
    ax.set_ylim(max(0.0, 1 - reach), min(_RATIO_CEILING, 1 + reach))


def _draw_x_axis(main: Axes, ratio: Axes, panel: _Panel) -> None:
    ratio.set_xlim(panel.edges[0], panel.edges[-1])
    ratio.set_xlabel(axis_title(panel.xlabel) + panel.note, loc="right")
    if panel.ticks is not None:
        name_ticks(ratio, list(panel.ticks), list(panel.ticks.values()))
    elif _are_numbers(panel.edges):
        ratio.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        ratio.xaxis.set_minor_locator(NullLocator())
    for border in panel.borders:
        main.plot([border] * 2, [main.get_ylim()[0], main.dataLim.y1], "k:", linewidth=0.8)
        ratio.axvline(border, color="black", linestyle=":", linewidth=0.8)
