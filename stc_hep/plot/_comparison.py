"""A plot that compares one quantity between several methods or tools."""

from collections.abc import Collection, Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from stc_hep.common import Array, InputError, nearest
from stc_hep.plot.frame import (
    BLUE,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    Entries,
    Label,
    Target,
    axis_title,
    canvas,
    drawing,
    figure_of,
    font_size,
    legend,
    literal,
    name_ticks,
)

_COLOURS = (BLUE, RED, ORANGE, PURPLE, GREY)
_MARKERS = "os^Dvp"


@drawing
def comparison(
    x: Collection[Any],
    values: Mapping[Any, ArrayLike],
    *,
    errors: Mapping[Any, ArrayLike] | None = None,
    reference: str | float | None = None,
    xlabel: str = "",
    ylabel: str = "",
    title: str = "",
    log: bool = False,
    ax: Target = None,
    label: Label | None = None,
) -> Figure:
    """Plot the results of several methods or tools, above their ratios to one of them.

    Args:
        x: The numbers, or the names of the cases, at which the methods are compared.
        values: For each method, one value for each ``x``. None or NaN leaves a gap.
        errors: The uncertainties, for those methods that have any. Those of the reference are drawn
            as a band in the ratio panel.
        reference: The method to divide by. The default is the first.
        xlabel: The title of the x axis.
        ylabel: The title of the y axis.
        title: The heading of the legend.
        log: Whether the y axis is logarithmic.
        ax: The axes to split into the two panels, or a pair of axes. By default a new figure is
            made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If ``x`` or ``values`` is empty, a method does not have one number for each
            ``x``, or ``reference`` or ``errors`` names a method that is not in ``values``.

    Examples:
        The simple estimate s / sqrt(b) overstates the significance of a large signal.

        >>> import stc_hep as stc
        >>> signals = [10, 30, 50]
        >>> values = {"Asimov": stc.formulas.z_discovery(signals, 100), "Simple": [1, 3, 5]}
        >>> values["Asimov"].round(2).tolist()
        [0.98, 2.87, 4.65]
        >>> figure = stc.plot.comparison(signals, values, xlabel="Signal events", ylabel="Z")
        >>> stc.plot.save(figure, "comparison.pdf")
    """
    x = list(x)
    if not values or not x:
        raise InputError("Give at least one x, and a mapping from each method to its values.")
    reference = next(iter(values)) if reference is None else reference
    for name in (reference, *(errors or {})):
        if name not in values:
            raise InputError(
                f"There are no values for {name!r}. {nearest(str(name), map(str, values))}"
            )
    series = {name: _column(name, given, len(x)) for name, given in values.items()}
    widths = {name: np.abs(_column(name, given, len(x))) for name, given in (errors or {}).items()}
    names = [literal(str(name), 24) for name in x] if isinstance(x[0], str) else None
    places = np.arange(len(x), dtype=float) if names else _column("x", x, len(x))
    with canvas(ax, label, size=(8, 8), split="below") as (main, ratio):
        main.set_yscale("log" if log else "linear")
        entries = _draw(main, ratio, places, series, widths, reference, joined=not names)
        main.set_ylabel(axis_title(ylabel), loc="top")
        ratio.set_xlabel(axis_title(xlabel), loc="right")
        ratio.set_ylabel("Ratio", loc="center")
        if names:
            name_ticks(ratio, list(places), names)
            ratio.set_xlim(-0.5, len(names) - 0.5)
        legend(main, entries, literal(title))
    return figure_of(main)


def _column(name: str, given: Any, size: int) -> Array:
    """Return ``size`` numbers as an array, with NaN for those that are missing or infinite."""
    try:
        column = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name!r} must hold numbers, not {given!r:.60}.") from None
    if column.shape != (size,):
        raise InputError(f"{name!r} has the shape {column.shape}, but x has {size} entries.")
    return np.where(np.isfinite(column), column, np.nan)


def _draw(
    main: Axes,
    ratio: Axes,
    x: Array,
    series: Mapping[str, Array],
    widths: Mapping[str, Array],
    reference: Any,
    joined: bool,
) -> Entries:
    base = np.where(series[reference] != 0, series[reference], np.nan)
    order = np.argsort(x)
    style = "-" if joined and len(x) > 1 else "_"
    curve = main.errorbar(
        x[order],
        series[reference][order],
        widths[reference][order] if reference in widths else None,
        fmt=style,
        color="black",
        markersize=font_size(),
    )
    entries: Entries = [(curve, f"{literal(reference, 36)} (reference)")]
    ratio.axhline(1, color="black", linewidth=1)
    if reference in widths:
        spread = np.abs(widths[reference] / base)[order]
        ratio.fill_between(x[order], 1 - spread, 1 + spread, color=GREY, alpha=0.4, linewidth=0)
    others = [name for name in series if name != reference]
    for name, colour, marker in zip(others, cycle(_COLOURS), cycle(_MARKERS)):
        look: dict[str, Any] = {"fmt": marker, "color": colour, "markerfacecolor": "none"}
        look |= {"markersize": font_size() / 2, "markeredgewidth": font_size() / 11}
        error = widths.get(name)
        entries.append((main.errorbar(x, series[name], error, **look), literal(name, 36)))
        ratio.errorbar(x, series[name] / base, None if error is None else error / abs(base), **look)
    reach = max(1e-3, *np.abs(ratio.dataLim.intervaly - 1))
    ratio.set_ylim(max(1 - 1.3 * reach, min(0.0, ratio.dataLim.y0)), 1 + 1.3 * reach)
    return entries
