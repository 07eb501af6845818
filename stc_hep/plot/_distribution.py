"""The distribution of a test statistic, from toys and from the asymptotic formulae."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import chdtrc

from stc_hep.common import FIT_TIE, Array, InputError
from stc_hep.inference.asymptotics import WITH_ASYMPTOTICS, survival
from stc_hep.inference.results import (
    CompatibilityResult,
    GoodnessOfFitResult,
    HypotestResult,
    SignificanceResult,
    ToyDistribution,
)
from stc_hep.plot.frame import (
    BLUE,
    CRITERIA,
    RED,
    Entries,
    Label,
    Target,
    axis_title,
    canvas,
    data_text,
    drawing,
    estimate,
    figure_of,
    legend,
    literal,
    math,
    symbol,
)

Test: TypeAlias = SignificanceResult | HypotestResult | GoodnessOfFitResult | CompatibilityResult

_ROUNDING = 1e-6
"""The fraction of a bin width that is allowed for rounding errors at a bin edge."""


_SYMBOLS = {
    "q0": math("q_0"),
    "q": math(r"q_\mu"),
    "qtilde": math(r"\tilde{q}_\mu"),
    "t": math(r"t_\mu"),
    "ttilde": math(r"\tilde{t}_\mu"),
    "lep": "(LEP likelihood ratio)",
    "tevatron": "(Tevatron likelihood ratio)",
}


@dataclass(frozen=True)
class _Hypothesis:
    """One hypothesis to draw, with its toys, its asymptotic distribution or both.

    ``tail(q)`` is the asymptotic probability that the statistic is at least ``q``.
    """

    name: str
    colour: str
    toys: ToyDistribution | None
    tail: Callable[[Array], Array] | None


@drawing
def distribution(
    result: Test,
    *,
    bins: int = 50,
    range: tuple[float, float] | None = None,
    log: bool = True,
    xlabel: str | None = None,
    ax: Target = None,
    label: Label | None = None,
) -> Figure:
    """Plot the distribution of the test statistic under each hypothesis.

    The observed value is a vertical line, and the tail beyond it is shaded. Toys are drawn as
    histograms, with their weights if they have any. If the statistic has an asymptotic
    distribution, that is drawn as a curve of the probability in each bin.

    Args:
        result: The result of `stc_hep.significance`, `stc_hep.hypotest`,
            `stc_hep.goodness_of_fit` or `stc_hep.channel_compatibility`.
        bins: The approximate number of bins. The first and last include the toys beyond them.
        range: The (low, high) of the x axis, which is widened if it lacks the observed value.
        log: Whether the y axis is logarithmic.
        xlabel: The title of the x axis, with math. By default it names the statistic.
        ax: The axes to draw into. By default a new figure is made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If ``bins`` is not between 2 and 10000, or the result has neither toys nor an
            asymptotic distribution.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [4, 12]).add_background("bkg", [60, 20])
        >>> builder = builder.add_lognormal("bkg_norm", 1.1, processes="bkg")
        >>> model = builder.add_lognormal("lumi", 1.02).add_data([62, 33]).build()
        >>> result = stc.significance(model, method=stc.Toys(2000, seed=1))
        >>> figure = stc.plot.distribution(result)
        >>> stc.plot.save(figure, "q0.pdf")
        >>> [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
        ['μ = 0, asymptotic', 'μ = 0, toys', 'μ = 0, tail', 'Observed: 5.86']
    """
    if not 2 <= bins <= 10_000:
        raise InputError(f"bins must be a whole number from 2 to 10000, not {bins!r}.")
    if range is not None and not -np.inf < range[0] < range[1] < np.inf:
        raise InputError(f"The range must be two finite numbers that rise, not {range!r}.")
    hypotheses = [h for h in _hypotheses(result) if h.toys is not None or h.tail is not None]
    if not hypotheses:
        raise InputError("This result has no distribution to plot. Calculate it with toys.")
    edges, first_in_tail = _edges(result, hypotheses, bins, range)
    with canvas(ax, label) as (axes,):
        entries: Entries = []
        heights = [_draw(axes, h, edges, first_in_tail, entries) for h in hypotheses]
        top = max(float(height.max()) for height in heights)
        floor = _floor(heights, hypotheses, first_in_tail) if log else 0.0
        axes.set_yscale("log" if log else "linear")
        (line,) = axes.plot([edges[first_in_tail]] * 2, [floor, top], color="black")
        name = data_text(result.data, "Observed")
        entries.append((line, f"{name}: {result.statistic:.4g}"))
        axes.set(xlim=(edges[0], edges[-1]), ylim=(floor, top))
        statistic = str(result.settings.get("statistic", "unnamed"))
        sign = _SYMBOLS.get(statistic, f"({literal(statistic, 30)})")
        if isinstance(result, HypotestResult) and result.poi != "mu":  # The legend has no mu then.
            sign = sign.replace(r"_\mu", "_r" if result.poi == "r" else "")
        axes.set_xlabel(axis_title(xlabel) if xlabel else f"Test statistic {sign}", loc="right")
        axes.set_ylabel("Probability per bin", loc="top")
        note = "\nOuter bins include all toys beyond" * (range is not None)
        legend(axes, entries, (_summary(result) + note).strip(), ticks_up_to=1)
    return figure_of(axes)


def _hypotheses(result: Test) -> list[_Hypothesis]:
    """Return the hypotheses of a test, with the tested one first."""
    if isinstance(result, GoodnessOfFitResult | CompatibilityResult):
        freedom = result.settings.get("degrees_of_freedom")
        chi_square = (lambda q: chdtrc(freedom, np.maximum(q, 0))) if freedom else None
        return [_Hypothesis("Fitted model", BLUE, result.toys, chi_square)]
    name = str(result.settings.get("statistic"))
    if isinstance(result, SignificanceResult):
        tail = partial(_survival, name, asimov=None) if name in ("q0", "t", "ttilde") else None
        return [_Hypothesis(f"{symbol(result.poi)} = 0", BLUE, result.toys, tail)]

    def under(hypothesis: Literal["null", "background"]) -> Callable[[Array], Array] | None:
        if name not in WITH_ASYMPTOTICS or not result.asimov_statistic:
            return None
        return partial(_survival, name, asimov=result.asimov_statistic, under=hypothesis)

    return [
        _Hypothesis(f"{symbol(result.poi)} = {result.mu:.4g}", RED, result.toys, under("null")),
        _Hypothesis(f"{symbol(result.poi)} = 0", BLUE, result.background_toys, under("background")),
    ]


def _survival(name: str, value: Array, **options: Any) -> Array:
    """Return the asymptotic probability that the statistic is at least ``value``.

    This includes the probability at exactly zero, which comes from best fits at their bound.
    """
    can_be_negative = name == "tevatron"
    return np.where((value > 0) | can_be_negative, survival(name, value, **options), 1.0)


def _edges(
    result: Test, hypotheses: list[_Hypothesis], bins: int, span: tuple[float, float] | None
) -> tuple[Array, int]:
    """Return the edges of equal bins, one of which is the observed value, and that edge's index."""
    values = np.concatenate([[], *(h.toys.values for h in hypotheses if h.toys is not None)])
    values = values[np.isfinite(values)]
    if values.size:
        low, high = np.quantile(values, [1e-4, 1 - 1e-4])
    else:
        reach = np.geomspace(1, 1e12, 600)
        tails = np.max([h.tail(reach) for h in hypotheses if h.tail is not None], axis=0)
        high = reach[np.argmax(tails < 1e-3)]
        low = -high if result.settings.get("statistic") == "tevatron" else 0.0
    observed = float(np.nan_to_num(result.statistic, posinf=high, neginf=low))
    if result.toys is not None and result.toys.weights is not None and observed > low:
        high = min(high, observed + (observed - low) / 2)  # Toys beyond have tiny weights.
    low, high = span or (low, max(high, observed + 0.2 * (observed - low)))
    low, high = min(low, observed), max(high, observed)
    width = (high - low) / bins or 1 / bins
    if low >= 0 and observed > width / 2:  # Then zero can be an edge too.
        width = observed / round(observed / width)
    below = int(np.ceil((observed - low) / width - _ROUNDING))
    above = int((high - observed) / width) + 1
    return observed + width * np.arange(-below, max(above, 2) + 1), below


def _draw(ax: Axes, hypothesis: _Hypothesis, edges: Array, first: int, entries: Entries) -> Array:
    """Draw the toys and the curve, shade the tail, and return the heights that were shaded."""
    colour, heights = hypothesis.colour, np.zeros(len(edges) - 1)
    if hypothesis.tail is not None:
        heights = -np.diff(hypothesis.tail(edges - _ROUNDING * (edges[1] - edges[0])))
        centres = (edges[1:] + edges[:-1]) / 2
        (curve,) = ax.plot(centres, heights, "--", color=colour, zorder=3)
        entries.append((curve, f"{hypothesis.name}, asymptotic"))
    if hypothesis.toys is not None:
        heights = _fractions(hypothesis.toys, edges)
        outline = ax.stairs(heights, edges, color=colour, linewidth=1.5)
        weighted = "weighted " * (hypothesis.toys.weights is not None)
        entries.append((outline, f"{hypothesis.name}, {weighted}toys"))
    shaded = ax.stairs(heights[first:], edges[first:], fill=True, color=colour, alpha=0.35)
    entries.append((shaded, f"{hypothesis.name}, tail"))
    return heights


def _fractions(toys: ToyDistribution, edges: Array) -> Array:
    """Return the fraction of the toys in each bin. A toy on an edge counts in the bin above."""
    fitted = ~np.isnan(toys.values)
    weights = None if toys.weights is None else toys.weights[fitted]
    tie = min(FIT_TIE, (edges[1] - edges[0]) / 100)
    index = np.searchsorted(edges[1:-1], toys.values[fitted] + tie)
    return np.asarray(np.bincount(index, weights, len(edges) - 1) / max(fitted.sum(), 1))


def _floor(heights: list[Array], hypotheses: list[_Hypothesis], first: int) -> float:
    """Return a foot for the log axis that shows one unweighted toy and the tail's first bin."""
    tested = heights[0][first:]
    counts = [len(h.toys.values) for h in hypotheses if h.toys is not None]
    start = tested[tested > 0][:1].min(initial=1.0)
    return float(max(min(0.3 / max(counts, default=3000), start / 30), 1e-100))


def _summary(result: Test) -> str:
    """Return the title of the legend, which gives CLs, or the p-value and the significance."""
    if isinstance(result, HypotestResult):
        return f"{CRITERIA['cls']} {estimate(result.cls, result.cls_error, 'cls' in result.bounds)}"
    if result.p_value is None:
        return ""
    text = f"p {estimate(result.p_value, result.p_value_error, result.is_bound)}"
    if isinstance(result, GoodnessOfFitResult | CompatibilityResult):
        return text + (
            f", from {len(result.toys.values) - result.toys.failed:,} toys" if result.toys else ""
        )
    z = f"Z {'>' if result.is_bound else '='} {result.z:.2f}"
    return f"{text}, {z}" if result.p_value else z
