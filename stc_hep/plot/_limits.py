"""Limits, intervals and p-values against the signal strength or the mass."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr

from stc_hep.common import Array
from stc_hep.inference.results import IntervalResult, LimitResult, LimitScan, MassScanResult

from . import _text
from ._band import EMPTY_TAIL, expected_curves
from ._canvas import (
    INNER_BAND,
    OUTER_BAND,
    RED,
    Label,
    Target,
    canvas,
    drawing,
    figure_of,
    font_size,
)
from ._legend import Entries, legend


@drawing
def limit_scan(result: LimitResult, *, ax: Target = None, label: Label | None = None) -> Figure:
    """CLs or CLs+b against the signal strength, with the expected bands and the crossing.

    Bands from toys are smoothed within their Monte Carlo errors. ``result.scan`` has the points.
    """
    scan, level, poi = result.scan, 1 - result.cl, _text.symbol(result.poi)
    floor = level / 50
    with canvas(ax, label) as (axes,):
        axes.set_yscale("log")
        mu, rows = expected_curves(scan, result.quantiles)
        entries = _draw_bands(axes, mu, np.maximum(rows, floor / 10), result.quantiles)
        entries[:0] = _draw_observed(axes, scan, _observed(result.data), floor)
        axes.axhline(level, color=RED, linewidth=1.2)
        lines = [f"Upper limit at {_text.percent(result.cl)} CL ({_text.literal(result.method)})"]
        lines += _mark_limits(axes, result, floor)
        _set_x_range(axes, *_scan_range(result))
        axes.set_ylim(floor, 1)
        axes.set_xlabel(poi, loc="right")
        axes.set_ylabel(_text.CRITERIA[result.criterion], loc="top")
        legend(axes, entries, "\n".join(lines), ticks_up_to=1)
    return figure_of(axes)


@drawing
def interval(result: IntervalResult, *, ax: Target = None, label: Label | None = None) -> Figure:
    """The p-value against the signal strength, and the Feldman-Cousins interval that it gives."""
    level, (low, high) = 1 - result.cl, result.interval
    with canvas(ax, label) as (axes,):
        points = axes.errorbar(
            result.mu, result.p_values, result.p_value_errors, fmt="o-", color="black"
        )
        span = axes.fill_between([low, high], 0, 1, color=INNER_BAND, linewidth=0)
        line = axes.axhline(level, color=RED, linewidth=1.2)
        axes.set_ylim(0, 1)
        axes.set_xlabel(_text.symbol(result.poi), loc="right")
        axes.set_ylabel("p-value", loc="top")
        name = f"{_text.percent(result.cl)} CL interval: [{low:.3g}, {high:.3g}]"
        entries = [(points, "Toys"), (span, name), (line, f"p = {level:.3g}")]
        legend(axes, entries, "Feldman-Cousins", ticks_up_to=1)
    return figure_of(axes)


@drawing
def brazil(
    result: MassScanResult,
    *,
    xlabel: str = "Mass",
    log: bool | None = None,
    ax: Target = None,
    label: Label | None = None,
) -> Figure:
    """The observed and expected limits against the mass.

    The y axis is logarithmic if the limits span more than a factor of 30, or if ``log`` says so.
    """
    first = result.limits[0]
    expected = np.array([limit.expected for limit in result.limits], dtype=float).T
    observed = np.array([limit.observed for limit in result.limits], dtype=float)
    values = np.append(expected, observed)
    low, high = values[values > 0].min(initial=math.inf), values[values > 0].max(initial=0)
    with canvas(ax, label) as (axes,):
        entries = _draw_bands(axes, np.array(result.masses), expected, first.quantiles)
        if np.isfinite(observed).any():
            errors = [limit.observed_error or 0.0 for limit in result.limits]
            curve = axes.errorbar(
                result.masses, observed, errors if any(errors) else None, fmt="o-", color="black"
            )
            entries.insert(0, (curve, _observed(first.data)))
        if high > 30 * low if log is None else log:
            axes.set_yscale("log")
            axes.set_ylim(low / 1.5, high)
        else:
            axes.set_ylim(0, high or 1)
        if low < 1 < high:
            axes.axhline(1, color=RED, linewidth=1.2)
        _draw_mass_axis(axes, result, xlabel)
        title = f"{_text.percent(first.cl)} CL upper limit on {_text.symbol(first.poi)}"
        axes.set_ylabel(title, loc="top")
        legend(axes, entries, f"{_text.CRITERIA[first.criterion]}, {_text.literal(first.method)}")
    return figure_of(axes)


@drawing
def p_values(
    result: MassScanResult, *, xlabel: str = "Mass", ax: Target = None, label: Label | None = None
) -> Figure:
    """The local p-value against the mass, with lines at whole numbers of standard deviations."""
    tests = result.significances
    smallest = 1e-250
    values = np.maximum([test.p_value for test in tests], smallest)
    bounds = np.array([test.is_bound for test in tests]) | (values == smallest)
    errors = np.where(bounds, 0.0, [test.p_value_error or 0.0 for test in tests])
    floor = min(values.min() / 10, 5e-4)
    with canvas(ax, label) as (axes,):
        axes.set_yscale("log")
        curve = axes.errorbar(
            result.masses, values, errors if errors.any() else None, fmt="o-", color="black"
        )
        entries: Entries = [
            (curve, f"{_observed(tests[0].data)} ({_text.literal(tests[0].method)})")
        ]
        if bounds.any():
            masses = np.array(result.masses)[bounds]
            (marks,) = axes.plot(masses, values[bounds], "kv", markersize=0.7 * font_size())
            entries.append((marks, "Upper bound"))
        _draw_sigmas(axes, floor)
        axes.set_ylim(floor, 1)
        _draw_mass_axis(axes, result, xlabel)
        axes.set_ylabel("Local p-value", loc="top")
        legend(axes, entries, ticks_up_to=1)
    return figure_of(axes)


def _observed(data: str) -> str:
    return "Observed" if data == "observed" else _text.literal(data, 28)


def _scan_range(result: LimitResult) -> tuple[float, float]:
    """The scan as far as it matters, with margins that keep limits and points off the frame."""
    mu = result.scan.mu
    reached = [limit for limit in (result.observed, *result.expected) if limit is not None]
    end = min(mu[-1], math.inf if None in result.expected else 1.3 * max(reached) or math.inf)
    low, high = min([mu[0], *reached]), max([end, *reached])
    margin = 0.05 * (high - low)
    start = low - margin if 0 in reached else max(low - margin, 0.0)
    return start, high + margin * (high >= mu[-1])


def _draw_observed(ax: Axes, scan: LimitScan, name: str, floor: float) -> Entries:
    """The observed curve. Points whose tail holds no toy are drawn apart, as upper bounds."""
    if scan.observed is None:
        return []
    values, errors = np.maximum(scan.observed, floor / 10), scan.observed_error
    if errors is None:
        return [(ax.errorbar(scan.mu, values, fmt="-", color="black"), name)]
    seen = scan.observed > 0
    curve = ax.errorbar(scan.mu[seen], values[seen], errors[seen], fmt="o-", color="black")
    bounds = np.minimum(EMPTY_TAIL * errors, 1.0)
    empty = ~seen & (bounds > floor)
    if not empty.any():
        return [(curve, name)]
    (marks,) = ax.plot(scan.mu[empty], bounds[empty], "kv", markersize=0.5 * font_size())
    return [(curve, name), (marks, "Upper bound (no toy in the tail)")]


def _draw_bands(ax: Axes, x: Array, rows: Array, quantiles: Sequence[float]) -> Entries:
    """Bands between the quantiles from the outside in, and a line for one that is left over."""
    if len(x) == 1:
        x, rows = x + np.array([-0.05, 0.05]) * (abs(x) or 1), np.repeat(rows, 2, axis=1)
    order = np.argsort(quantiles).tolist()
    pairs = list(zip(order[: len(order) // 2], order[::-1], strict=False))
    entries: Entries = []
    for index, (low, high) in enumerate(pairs):
        colour = INNER_BAND if (len(pairs) - index) % 2 else OUTER_BAND
        band = ax.fill_between(x, rows[low], rows[high], color=colour, linewidth=0)
        share = quantiles[high] - quantiles[low]
        entries.insert(0, (band, f"{100 * share:.{2 if share < 0.99 else 3}g}% expected"))
    if len(order) % 2:
        middle = order[len(pairs)]
        name = "Median" if quantiles[middle] == 0.5 else f"Quantile {quantiles[middle]:g}"
        entries.insert(0, (ax.plot(x, rows[middle], "--", color="black")[0], f"{name} expected"))
    return entries


def _mark_limits(ax: Axes, result: LimitResult, floor: float) -> list[str]:
    """Drop a line from the observed and the median crossing, and return their values as text."""
    marks = [("observed", result.observed, result.observed_error, "-")]
    if 0.5 in result.quantiles:
        median = result.quantiles.index(0.5)
        error = result.expected_error[median] if result.expected_error else None
        marks.append(("expected", result.expected[median], error, "--"))
    lines = []
    for name, limit, error, dashes in marks:
        if limit is not None:
            ax.plot([limit, limit], [floor, 1 - result.cl], dashes, color=RED)
            lines.append(f"{name}: {_text.symbol(result.poi)} < {_text.with_error(limit, error)}")
    return lines


def _set_x_range(ax: Axes, low: float, high: float) -> None:
    ax.set_xlim(
        (low, high) if high > low else (low - 0.1 * (abs(low) or 1), low + 0.1 * (abs(low) or 1))
    )


def _draw_mass_axis(ax: Axes, result: MassScanResult, title: str) -> None:
    low, high = result.masses[0], result.masses[-1]
    if high > 50 * low > 0:
        ax.set_xscale("log")
    _set_x_range(ax, low, high)
    ax.set_xlabel(_text.axis_title(title), loc="right")


def _draw_sigmas(ax: Axes, floor: float) -> None:
    sigmas = np.arange(1, 38)
    sigmas = sigmas[ndtr(-sigmas) > floor]
    for z in sigmas if len(sigmas) <= 8 else sigmas[4::5]:
        ax.axhline(ndtr(-z), color=RED, linewidth=0.8, linestyle="--")
        ax.text(
            1.01,
            ndtr(-z),
            f"{z}{_text.SIGMA}",
            color=RED,
            va="center",
            size=0.75 * font_size(),
            transform=ax.get_yaxis_transform(),
        )
