"""The posterior density of a Bayesian limit or interval."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stc_hep.common import InputError
from stc_hep.inference.results import CredibleIntervalResult, LimitResult, Posterior
from stc_hep.plot.frame import (
    BLUE,
    RED,
    Entries,
    Label,
    Target,
    canvas,
    data_text,
    drawing,
    figure_of,
    legend,
    literal,
    matched_interval,
    percent,
    symbol,
    with_error,
)


@drawing
def posterior(
    result: LimitResult | CredibleIntervalResult, *, ax: Target = None, label: Label | None = None
) -> Figure:
    """Plot the posterior density of the signal strength, shaded up to the limit or in the interval.

    A limit's median expected value is a dashed line. `limit_scan` shows its whole expected band.

    Args:
        result: The result of `stc_hep.credible_interval`, or of a Bayesian `stc_hep.upper_limit`.
        ax: The axes to draw into. By default a new figure is made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If the result is not a Bayesian one.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 1).add_background("bkg", 3)
        >>> result = stc.upper_limit(builder.add_data(3).build(), 0.9, method=stc.Bayesian(seed=1))
        >>> figure = stc.plot.posterior(result)
        >>> stc.plot.save(figure, "posterior.pdf")
        >>> print(figure.axes[0].get_legend().get_texts()[1].get_text())
        90% credible: μ < 4.36
    """
    if (found := result.posterior) is None:
        raise InputError("Only a limit made with method=stc_hep.Bayesian() has a posterior.")
    poi, level = symbol(result.poi), percent(result.cl)
    with canvas(ax, label) as (axes,):
        shown = np.where(found.density <= _top(found), found.density, np.nan)
        (curve,) = axes.plot(found.mu, shown, color="black")
        name = data_text(result.data, "Posterior")
        entries: Entries = [(curve, name)]
        if isinstance(result, CredibleIntervalResult):
            low, high = result.interval
            marks, text = (
                [low, high],
                f"{level} {result.kind} interval: {matched_interval(low, high)}",
            )
            entries.append((_shade(axes, found, low, high), text))
        else:
            marks = _mark_limits(axes, result, found, entries)
        axes.set_xlim(min([found.mu[0], *marks]), max([found.mu[-1], *marks]))
        axes.set_ylim(0, _top(found))
        axes.set_xlabel(poi, loc="right")
        axes.set_ylabel("Posterior density", loc="top")
        title = f"Prior: {literal(str(result.settings.get('prior', 'unknown')), 30)}"
        legend(axes, entries, title + "\nThe chains have not converged" * (not found.converged))
    return figure_of(axes)


def _top(found: Posterior) -> float:
    """Return the highest density to show. The pole of a prior such as 1/sqrt(mu) is cut off."""
    beyond = found.density[len(found.mu) // 60 :].max()
    return float(found.density.max() if found.density.max() < 2 * beyond else 1.5 * beyond)


def _mark_limits(ax: Axes, result: LimitResult, found: Posterior, entries: Entries) -> list[float]:
    """Draw the observed and the median expected limit, and return the values of mu to show."""
    poi, marks = symbol(result.poi), []
    if result.observed is not None:
        limit = with_error(result.observed, result.observed_error if found.chains else None)
        shade = _shade(ax, found, found.mu[0], result.observed)
        entries.append((shade, f"{percent(result.cl)} credible: {poi} < {limit}"))
        marks.append(result.observed)
    median = dict(zip(result.quantiles, result.expected, strict=True)).get(0.5)
    if median is not None:
        (line,) = ax.plot([median, median], [0, _top(found) / 2], "--", color=RED)
        entries.append((line, f"Median expected: {poi} < {median:.3g}"))
        marks += [0.9 * median, 1.1 * median]
    return marks


def _shade(ax: Axes, found: Posterior, low: float, high: float) -> object:
    """Fill the area under the density between two values of mu."""
    mu = np.unique(np.clip(found.mu, low, high))
    density = np.minimum(np.interp(mu, found.mu, found.density), _top(found))
    return ax.fill_between(mu, density, color=BLUE, alpha=0.5, linewidth=0)
