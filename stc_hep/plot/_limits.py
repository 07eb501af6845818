"""Limits, intervals and p-values against the signal strength or the mass."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr

from stc_hep.common import Array, InputError
from stc_hep.inference.results import (
    IntervalResult,
    LimitResult,
    LimitScan,
    MassScanResult,
    scale_factors,
)
from stc_hep.plot.frame import (
    CRITERIA,
    INNER_BAND,
    OUTER_BAND,
    RED,
    SIGMA,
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
    matched_interval,
    percent,
    split_unit,
    symbol,
    with_error,
)

from ._band import EMPTY_TAIL, expected_curves


@drawing
def limit_scan(result: LimitResult, *, ax: Target = None, label: Label | None = None) -> Figure:
    """Plot CLs or CLs+b against the signal strength, with the expected bands and the limit.

    The limit is where the curve crosses 1 - CL. Bands from toys are smoothed within their Monte
    Carlo errors; the points themselves are in ``result.scan``. For a Bayesian limit, the curve is
    the posterior probability above each signal strength.

    Args:
        result: The result of `stc_hep.upper_limit` or `stc_hep.formula_limit`.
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
        >>> figure = stc.plot.limit_scan(stc.upper_limit(model))
        >>> stc.plot.save(figure, "limit.pdf")
        >>> print(figure.axes[0].get_legend().get_title().get_text())
        Upper limit at 95% CL (asymptotic)
        observed: μ < 1.98
        expected: μ < 0.9...
    """
    scan, level, poi = result.scan, 1 - result.cl, symbol(result.poi)
    floor = level / 50
    with canvas(ax, label) as (axes,):
        axes.set_yscale("log")
        mu, rows = expected_curves(scan, result.quantiles)
        entries = _draw_bands(axes, mu, np.maximum(rows, floor / 10), result.quantiles)
        entries[:0] = _draw_observed(axes, scan, data_text(result.data, "Observed"), floor)
        axes.axhline(level, color=RED, linewidth=1.2)
        word = "CL" if result.posterior is None else "credibility"
        lines = [f"Upper limit at {percent(result.cl)} {word} ({literal(result.method)})"]
        lines += _mark_limits(axes, result, floor)
        _set_x_range(axes, *_scan_range(result))
        axes.set_ylim(floor, 1)
        axes.set_xlabel(poi, loc="right")
        title = CRITERIA.get(result.criterion, f"Posterior probability above {poi}")
        axes.set_ylabel(title, loc="top")
        legend(axes, entries, "\n".join(lines), ticks_up_to=1)
    return figure_of(axes)


@drawing
def interval(result: IntervalResult, *, ax: Target = None, label: Label | None = None) -> Figure:
    """Plot the p-value against the signal strength, with the Feldman-Cousins interval.

    The interval holds the signal strengths whose p-value is above 1 - CL.

    Args:
        result: The result of `stc_hep.feldman_cousins`.
        ax: The axes to draw into. By default a new figure is made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If an argument has the wrong type, or the result's numbers cannot be drawn.

    Examples:
        Nine events are observed over a background of three.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [1]).add_background("bkg", [3])
        >>> model = builder.add_data([9]).build()
        >>> result = stc.feldman_cousins(model, cl=0.9, method=stc.Toys(10_000, seed=1))
        >>> [round(end) for end in result.interval]
        [2, 12]
        >>> stc.plot.save(stc.plot.interval(result), "interval.pdf")
    """
    level, (low, high) = 1 - result.cl, result.interval
    with canvas(ax, label) as (axes,):
        points = axes.errorbar(
            result.mu, result.p_values, result.p_value_errors, fmt="o-", color="black"
        )
        span = axes.fill_between([low, high], 0, 1, color=INNER_BAND, linewidth=0)
        line = axes.axhline(level, color=RED, linewidth=1.2)
        axes.set_ylim(0, 1)
        axes.set_xlabel(symbol(result.poi), loc="right")
        axes.set_ylabel("p-value", loc="top")
        name = f"{percent(result.cl)} CL interval: {matched_interval(low, high)}"
        entries = [(points, "Toys"), (span, name), (line, f"p = {level:.3g}")]
        legend(axes, entries, "Feldman-Cousins", ticks_up_to=1)
    return figure_of(axes)


@drawing
def brazil(
    result: MassScanResult | Mapping[str, MassScanResult],
    *,
    xlabel: str = "Mass [GeV]",
    ylabel: str | None = None,
    log: bool | None = None,
    log_mass: bool | None = None,
    scale: float | Mapping[float, float] = 1.0,
    theory: Mapping[float, float] | None = None,
    unit: str = "pb",
    ratio_to: Mapping[float, float] | None = None,
    colors: Mapping[str, str] | None = None,
    ax: Target = None,
    label: Label | None = None,
) -> Figure:
    """Plot the observed and expected upper limits against the mass, with the expected bands.

    Args:
        result: The result of `stc_hep.mass_scan`, or several by their names in the legend. The
            first has bands, and the others their observed and median expected limits.
        xlabel: The title of the x axis, in which ``$...$`` or ROOT's TLatex is math.
        ylabel: The title of the y axis. By default it names the signal strength.
        log: Whether the y axis is logarithmic. By default it is with a theory, or if the limits
            span more than a factor of 30.
        log_mass: Whether the x axis is. By default it is if the masses span a factor of 50.
        scale: A factor on the limits, or one for each mass. Give the cross section of the signal
            at a strength of 1, to show limits on the cross section.
        theory: The predicted value at some masses, in the units of the y axis, for a red curve.
            The masses at which the first result excludes it are hatched, and named in the legend.
        unit: The unit of the cross sections, for the title of the y axis.
        ratio_to: Values at some masses, in the same units. A second panel shows the limits divided
            by them, with straight lines between the given masses.
        colors: The matplotlib colour of each of several results, by its name.
        ax: The axes to draw into. By default a new figure is made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If ``scale`` or ``ratio_to`` lacks a positive value at a mass, or the result's
            numbers cannot be drawn.

    Examples:
        >>> import stc_hep as stc
        >>> def counting(signal, observed):
        ...     builder = stc.ModelBuilder().add_signal("sig", [signal])
        ...     return builder.add_background("bkg", [100]).add_data([observed]).build()
        >>> models = {200: counting(40, 95), 300: counting(20, 130), 400: counting(10, 104)}
        >>> scan = stc.mass_scan(models)
        >>> [round(limit.observed, 1) for limit in scan.limits]
        [0.4, 2.5, 2.4]
        >>> stc.plot.save(stc.plot.brazil(scan, xlabel="$m_X$ [GeV]"), "limits.pdf")
        >>> pb = {200: 4.0, 300: 1.5, 400: 0.6}
        >>> figure = stc.plot.brazil(scan, scale=pb, theory=pb, ylabel="#sigma (pb)")
    """
    scans = {"": result} if isinstance(result, MassScanResult) else result
    if len({scan.limits[0].cl for scan in scans.values()}) != 1:
        raise InputError("Give one result of mass_scan, or several at the same confidence level.")
    colours, main = curve_colours(scans, colors), next(iter(scans.values()))
    masses, first = sorted({m for scan in scans.values() for m in scan.masses}), main.limits[0]
    factors = scale_factors(masses, scale)
    ratios = None if ratio_to is None else _divided(factors, ratio_to)
    with canvas(
        ax, label, size=(8, 8 if ratios else 7), split="below" if ratios else None
    ) as panels:
        axes = panels[0]
        entries, values = _draw_limits(axes, scans, factors, colours)
        if theory:
            x, y = np.array(sorted(theory.items()), dtype=float).T
            entries.append((axes.plot(x, y, color=RED)[0], "Theory"))
            entries += _draw_excluded(axes, main, factors, theory, xlabel) if y.min() > 0 else []
            values = np.append(values, y[(x >= masses[0]) & (x <= masses[-1])])
        low, high = values[values > 0].min(initial=math.inf), values[values > 0].max(initial=0)
        if (high > 30 * low or bool(theory)) if log is None else log:
            axes.set_yscale("log")
            axes.set_ylim(low / 1.5, high)
        else:
            axes.set_ylim(0, high or 1)
        if low < 1 < high and scale == 1 and ylabel is None and not theory:
            axes.axhline(1, color=RED, linewidth=1.2)
        if ratios:
            _draw_limits(panels[1], scans, ratios, colours)
            panels[1].set_ylabel("Ratio")
        _draw_mass_axis(panels[-1], masses, xlabel, log_mass)
        title = f"{percent(first.cl)} CL upper limit"
        if isinstance(scale, Mapping):
            title += f" on {SIGMA}" + f" [{axis_title(unit)}]" * bool(unit)
        elif scale == 1:
            title += f" on {symbol(first.poi)}"
        axes.set_ylabel(title if ylabel is None else axis_title(ylabel), loc="top")
        is_alike = len({(s.limits[0].criterion, s.limits[0].method) for s in scans.values()}) == 1
        method = f"{CRITERIA.get(first.criterion, first.criterion)}, {literal(first.method)}"
        legend(axes, entries, method if first.method and is_alike else "")
    return figure_of(axes)


def _draw_excluded(
    ax: Axes,
    scan: MassScanResult,
    factors: Mapping[float, float],
    theory: Mapping[float, float],
    xlabel: str,
) -> Entries:
    """Hatch the excluded masses along the x axis, or those that are expected to be if blind."""
    is_blind = all(limit.observed is None for limit in scan.limits)
    if any((own.expected[2] if is_blind else own.observed) is None for own in scan.limits):
        return []
    ranges = scan.excluded(expected=is_blind, scale=factors, theory=theory)
    if not ranges:
        return []
    style = {"facecolor": "none", "edgecolor": RED, "hatch": "////", "linewidth": 0.8}
    boxes = [ax.axvspan(low, high, 0, 0.04, **style) for low, high in ranges]
    step = (scan.masses[-1] - scan.masses[0]) / 200 or abs(scan.masses[0]) / 1000 or 1.0
    digits = max(0, -math.floor(math.log10(step)))
    spans = [f"{low:.{digits}f}\N{EN DASH}{high:.{digits}f}" for low, high in ranges]
    text = f"{', '.join(spans[:3])}{', ...' * (len(spans) > 3)} {axis_title(split_unit(xlabel)[1])}"
    return [(boxes[0], f"{'Expected exclusion' if is_blind else 'Excluded'}: {text.rstrip()}")]


def _divided(factors: Mapping[float, float], by: Mapping[float, float]) -> dict[float, float]:
    """Return the factors over a curve, which has straight lines between its points."""
    x, y = np.array(sorted(by.items()), dtype=float).reshape(-1, 2).T
    if not (len(x) and x[0] <= min(factors) and max(factors) <= x[-1] and (y > 0).all()):
        raise InputError("The reference of the ratio must be positive, and span all the masses.")
    return {mass: factor / float(np.interp(mass, x, y)) for mass, factor in factors.items()}


def _draw_limits(
    ax: Axes,
    scans: Mapping[str, MassScanResult],
    factors: Mapping[float, float],
    colours: Mapping[str, str],
) -> tuple[Entries, Array]:
    """Draw the limits times the factors, and return the legend's entries and all drawn values."""
    entries: Entries = []
    drawn = []
    for index, (name, scan) in enumerate(scans.items()):
        x, first = np.array(scan.masses), scan.limits[0]
        rows = [(own.observed, own.observed_error or 0.0, *own.expected) for own in scan.limits]
        values = np.array(rows, dtype=float).T * [factors[mass] for mass in scan.masses]
        observed, errors, expected, quantiles = values[0], values[1], values[2:], first.quantiles
        if index and len(quantiles) > 1:
            is_median = np.array(quantiles) == 0.5
            expected, quantiles = expected[is_median], (0.5,) * int(is_median.any())
        own = _draw_bands(ax, x, expected, quantiles)
        if len(quantiles) % 2:
            own[0][0].set_color(colours[name])
        if np.isfinite(observed).any():
            bars = errors if errors.any() else None
            curve = ax.errorbar(x, observed, bars, fmt="o-", color=colours[name])
            own.insert(0, (curve, data_text(first.data, "Observed")))
        for artist, text in own:
            named = f"{axis_title(name)}" + f": {text[0].lower()}{text[1:]}" * (len(own) > 1)
            entries.append((artist, named if name else text))
        drawn += [observed, expected.ravel()]
    return entries, np.concatenate(drawn)


@drawing
def p_values(
    result: MassScanResult,
    *,
    xlabel: str = "Mass [GeV]",
    ax: Target = None,
    label: Label | None = None,
) -> Figure:
    """Plot the local p-value against the mass, with lines at whole numbers of sigma.

    A p-value that is only an upper bound, as when no toy is in the tail, is marked by a triangle.

    Args:
        result: The result of `stc_hep.mass_scan`.
        xlabel: The title of the x axis, in which ``$...$`` is math.
        ax: The axes to draw into. By default a new figure is made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If an argument has the wrong type, or the result's numbers cannot be drawn.

    Examples:
        >>> import stc_hep as stc
        >>> def counting(signal, observed):
        ...     builder = stc.ModelBuilder().add_signal("sig", [signal])
        ...     return builder.add_background("bkg", [100]).add_data([observed]).build()
        >>> models = {200: counting(40, 95), 300: counting(20, 130), 400: counting(10, 104)}
        >>> scan = stc.mass_scan(models)
        >>> [round(test.z, 1) for test in scan.significances]
        [0.0, 2.9, 0.4]
        >>> stc.plot.save(stc.plot.p_values(scan, xlabel="$m_X$ [GeV]"), "p_values.pdf")
    """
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
            (curve, f"{data_text(tests[0].data, 'Observed')} ({literal(tests[0].method)})")
        ]
        if bounds.any():
            masses = np.array(result.masses)[bounds]
            (marks,) = axes.plot(masses, values[bounds], "kv", markersize=0.7 * font_size())
            entries.append((marks, "Upper bound"))
        _draw_sigmas(axes, floor)
        axes.set_ylim(floor, 1)
        _draw_mass_axis(axes, result.masses, xlabel)
        axes.set_ylabel("Local p-value", loc="top")
        legend(axes, entries, _global_text(result), ticks_up_to=1)
    return figure_of(axes)


def _global_text(result: MassScanResult) -> str:
    """Return the local and the global significance of the largest excess, if the scan has them."""
    if (found := result.global_significance) is None:
        return ""
    z = max(found.z, found.gross_vitells_z) if found.is_bound else found.z
    return (
        f"Largest excess, at {found.mass:g}: local {found.local_z:.1f}{SIGMA}, "
        f"global {'> ' * found.is_bound}{z:.1f}{SIGMA}"
    )


def _scan_range(result: LimitResult) -> tuple[float, float]:
    """Return the range of mu to show, with margins that keep limits and points off the frame.

    If all expected limits were found, the range ends at most 30% beyond the largest limit.
    """
    mu = result.scan.mu
    reached = [limit for limit in (result.observed, *result.expected) if limit is not None]
    end = min(mu[-1], math.inf if None in result.expected else 1.3 * max(reached) or math.inf)
    low, high = min([mu[0], *reached]), max([end, *reached])
    margin = 0.05 * (high - low)
    start = low - margin if 0 in reached or low < 0 else max(low - margin, 0.0)
    return start, high + margin * (high >= mu[-1])


def _draw_observed(ax: Axes, scan: LimitScan, name: str, floor: float) -> Entries:
    """Draw the observed curve. Points with no toy in the tail are drawn as upper bounds."""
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
    """Draw a band between each pair of quantiles, outermost first, and a line for a middle one."""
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
    """Draw vertical lines at the observed and median expected limits, and return their captions."""
    is_exact = result.posterior is not None and not result.posterior.chains
    marks = [("observed", result.observed, None if is_exact else result.observed_error, "-")]
    if 0.5 in result.quantiles:
        median = result.quantiles.index(0.5)
        error = result.expected_error[median] if result.expected_error else None
        marks.append(("expected", result.expected[median], error, "--"))
    lines = []
    for name, limit, error, dashes in marks:
        if limit is not None:
            ax.plot([limit, limit], [floor, 1 - result.cl], dashes, color=RED)
            lines.append(f"{name}: {symbol(result.poi)} < {with_error(limit, error)}")
    return lines


def _set_x_range(ax: Axes, low: float, high: float) -> None:
    """Set the range of the x axis, and widen it if it is a single point."""
    ax.set_xlim(
        (low, high) if high > low else (low - 0.1 * (abs(low) or 1), low + 0.1 * (abs(low) or 1))
    )


def _draw_mass_axis(ax: Axes, masses: Sequence[float], title: str, log: bool | None = None) -> None:
    low, high = masses[0], masses[-1]
    if log and low <= 0:
        raise InputError(f"A logarithmic axis cannot show the mass {low:g}.")
    if high > 50 * low > 0 if log is None else log:
        ax.set_xscale("log")
    _set_x_range(ax, low, high)
    ax.set_xlabel(axis_title(title), loc="right")


def _draw_sigmas(ax: Axes, floor: float) -> None:
    """Draw lines at the p-values of 1, 2, ... sigma, or at every fifth if there are over eight."""
    sigmas = np.arange(1, 38)
    sigmas = sigmas[ndtr(-sigmas) > floor]
    for z in sigmas if len(sigmas) <= 8 else sigmas[4::5]:
        ax.axhline(ndtr(-z), color=RED, linewidth=0.8, linestyle="--")
        ax.text(
            1.01,
            ndtr(-z),
            f"{z}{SIGMA}",
            color=RED,
            va="center",
            size=0.75 * font_size(),
            transform=ax.get_yaxis_transform(),
        )
