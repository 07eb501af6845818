"""The plots of the F-test, the bias study and the compatibility of channels."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import chdtr, chdtri

from stc_hep.common import InputError, whole_number
from stc_hep.inference.results import BiasResult, CompatibilityResult, FTestResult, OrderStep
from stc_hep.plot.frame import (
    BLUE,
    INNER_BAND,
    RED,
    Entries,
    Label,
    Target,
    canvas,
    data_text,
    drawing,
    estimate,
    figure_of,
    font_size,
    grid,
    legend,
    literal,
    math,
    plus_minus,
    poi_text,
    symbol,
    with_error,
)

from ._nuisances import draw_rows, figure_size, row_count, row_texts

_WIDEST_PULL = 8.0


@drawing
def bias(result: BiasResult, *, ax: Target = None, label: Label | None = None) -> Figure:
    """Plot the pulls of a bias study, beside the unit Gaussian that an unbiased fit would give.

    Pulls beyond 8 are counted in the outermost bins.

    Args:
        result: The result of `stc_hep.bias_study`.
        ax: The axes to draw into. By default a new figure is made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If no toy has a pull.

    Examples:
        >>> import stc_hep as stc
        >>> model = stc.ModelBuilder().add_signal("s", 30).add_background("b", 1000).build()
        >>> figure = stc.plot.bias(stc.bias_study(model, model, toys=500, seed=1))
        >>> figure.axes[0].get_legend().get_texts()[0].get_text()
        '500 toys'
    """
    pulls = result.pulls[np.isfinite(result.pulls)]
    if not len(pulls):
        raise InputError("The bias study has no pulls to draw.")
    reach = float(np.clip(np.ceil(np.abs(pulls).max()), 4, _WIDEST_PULL))
    width = 0.25 if len(pulls) >= 1000 else 0.5
    edges, x = np.arange(-reach, reach + width / 2, width), np.linspace(-reach, reach, 300)
    counts = np.histogram(np.clip(pulls, -reach, reach), edges)[0]
    unit = len(pulls) * width * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    top, name = 1.05 * max(counts.max(), unit.max()), symbol(result.poi)
    with canvas(ax, label) as (axes,):
        toys = f"{len(pulls):,} toys" + f", {result.failed:,} more failed" * bool(result.failed)
        entries: Entries = [
            (axes.stairs(counts, edges, fill=True, color=BLUE, alpha=0.7), toys),
            (axes.plot(x, unit, color="black")[0], "Unit Gaussian"),
            (
                axes.plot([result.mean_pull] * 2, [0, top], "--", color=RED)[0],
                f"Mean {with_error(result.mean_pull, result.mean_pull_error)}",
            ),
        ]
        axes.set(xlim=(-reach, reach), ylim=(0, top))
        axes.set_xlabel(f"Pull: (fitted {name} \N{MINUS SIGN} true {name}) / error", loc="right")
        axes.set_ylabel("Toys", loc="top")
        title = (
            f"True {name} = {result.mu:g}\n"
            f"Width {with_error(result.pull_width, result.pull_width_error)}\n"
            f"Coverage {with_error(result.coverage, result.coverage_error)}"
        )
        legend(axes, entries, title)
    return figure_of(axes)


@drawing
def compatibility(
    result: CompatibilityResult,
    *,
    names: Mapping[str, str] | None = None,
    ax: Target = None,
    label: Label | None = None,
) -> Figure:
    """Plot the signal strength of each channel, over a band for that of all channels together.

    An interval that is open, or far wider than the others, runs to the edge of the plot.

    Args:
        result: The result of `stc_hep.channel_compatibility`.
        names: The text to show for each channel or group, and for the signal strength, with math
            as in the title of an axis.
        ax: The axes to draw into. By default a new figure is made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If the plot would have more than 500 rows.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder()
        >>> for name, count in (("ee", 130), ("mumu", 160)):
        ...     builder = builder.add_signal("sig", 30, channel=name).add_data(count, channel=name)
        ...     builder = builder.add_background("bkg", 100, channel=name)
        >>> result = stc.channel_compatibility(builder.build())
        >>> figure = stc.plot.compatibility(result, names={"mumu": "#mu#mu"})
        >>> figure.axes[0].get_yticklabels()[0].get_text()
        'ee'
    """
    count, poi = row_count(None, len(result.strengths)), poi_text(result.poi, names)
    texts, (first, common, last) = row_texts(result.strengths, names), result.common
    low, best, high = np.array(list(result.strengths.values())).T
    sides = np.abs(np.append(low - best, high - best))
    reach = 4 * np.median(sides[np.isfinite(sides) & (sides > 0)].tolist() or 1.0)
    start = min(first, max(low.min(), best.min() - reach))
    end = max(last, min(high.max(), best.max() + reach))
    margin = 0.08 * (end - start) or 1.0
    ends = np.clip([low, high], start - 2 * margin, end + 2 * margin)
    with canvas(ax, label, size=figure_size(texts, 8.0, extra=4 + min(count, 8))) as (axes,):
        size = draw_rows(axes, texts)
        errors = np.abs(ends - best)
        axes.errorbar(best, np.arange(count), xerr=errors, fmt="o", color="black", elinewidth=1.5)
        for row in range(count):
            text = plus_minus(best[row], best[row] - low[row], high[row] - best[row])
            axes.text(1.02, row, text, va="center", size=size, transform=axes.get_yaxis_transform())
        axes.axvspan(first, last, color=INNER_BAND, linewidth=0, zorder=0)
        axes.axvline(common, color=RED, linewidth=1.5, zorder=1)
        axes.set_xlim(start - margin, end + margin)
        together = f"All channels (band): {plus_minus(common, common - first, last - common)}"
        p_value = estimate(result.p_value, result.p_value_error, result.is_bound)
        lines = [
            f"Best-fit {poi}" + f" ({data_text(result.data, '')})" * (result.data != "observed"),
            together if first < last else f"Tested value (line): {common:g}",
            f"Compatibility: p {p_value} ({literal(result.method)})",
        ]
        axes.set_xlabel("\n".join(lines), loc="right", size=0.85 * font_size())
    return figure_of(axes)


@drawing
def f_test(
    result: FTestResult, step: int | None = None, *, ax: Target = None, label: Label | None = None
) -> Figure:
    """Plot the likelihood ratio of each step of an F-test, with its chi-square curve and its toys.

    Args:
        result: The result of `stc_hep.f_test`.
        step: The step to show, counted from 0. By default each gets a plot of its own or, with
            ``ax``, the step at which the test stopped is shown.
        ax: The axes to draw into. By default a new figure is made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If there is no such step.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("s", [1, 1]).add_background("b", [100, 100])
        >>> fixed = builder.add_data([105, 98]).build()
        >>> free = builder.add_factor("norm", processes="b").build()
        >>> figure = stc.plot.f_test(stc.f_test({"fixed": fixed, "free": free}))
        >>> figure.axes[0].get_legend().get_title().get_text()
        'From fixed to free'
    """
    last = len(result.steps) - 1
    if step is None and ax is not None:
        step = min(result.names.index(result.chosen), last)
    shown = range(last + 1) if step is None else [whole_number("step", step, 0, last)]
    for at, target in zip(shown, grid(len(shown)) if len(shown) > 1 else [ax], strict=True):
        with canvas(target, label) as (axes,):
            lower, higher = (literal(name, 24) for name in result.names[at : at + 2])
            legend(
                axes, _draw_step(axes, result.steps[at]), f"From {lower} to {higher}", ticks_up_to=1
            )
    return figure_of(axes)


def _draw_step(ax: Axes, step: OrderStep) -> Entries:
    """Draw the distribution of one step's statistic, and the value in the data."""
    usual = chdtri(step.added, 1e-3)
    end = float(np.clip(1.15 * step.statistic, usual, 3 * usual))
    edges = np.linspace(0, end, 31)
    entries: Entries = []
    if step.toys is not None and step.toy_p_value is not None:
        values = np.clip(step.toys[np.isfinite(step.toys)], 0, end)
        shares = np.histogram(values, edges)[0] / len(values)
        p = estimate(step.toy_p_value, step.toy_p_value_error, step.is_bound)
        entries.append((ax.stairs(shares, edges, fill=True, color=BLUE, alpha=0.7), f"Toys: p {p}"))
    curve = ax.stairs(np.diff(chdtr(step.added, edges)), edges, color="black", linewidth=1.5)
    name = math(rf"\chi^2_{{{step.added}}}")
    entries.append((curve, f"{name}: p = {step.p_value:.3g}"))
    place, is_beyond = max(step.statistic, 0.0), step.statistic > end
    (mark,) = (
        ax.plot([0.98 * end], [0.02], ">", color=RED, markersize=12)
        if is_beyond
        else ax.plot([place] * 2, [1e-4, 1], color=RED)
    )
    entries.append((mark, f"Data: {step.statistic:.3g}"))
    ax.set(yscale="log", xlim=(0, end), ylim=(1e-4, 1))
    ax.set_xlabel("2 \N{GREEK CAPITAL LETTER DELTA} NLL", loc="right")
    ax.set_ylabel("Probability per bin", loc="top")
    return entries
