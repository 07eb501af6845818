"""The plot of a classifier's scores, for its training and its test events."""

import numpy as np
from matplotlib.figure import Figure

from stc_hep.plot.frame import (
    BLUE,
    RED,
    Entries,
    Label,
    Target,
    axis_title,
    canvas,
    drawing,
    figure_of,
    legend,
)
from stc_hep.selection import OvertrainingResult


@drawing
def overtraining(
    result: OvertrainingResult,
    *,
    xlabel: str = "Classifier score",
    log: bool = False,
    ax: Target = None,
    label: Label | None = None,
) -> Figure:
    """Plot the test scores as filled histograms, and the training scores as points over them.

    Args:
        result: The result of `stc_hep.overtraining`.
        xlabel: The title of the x axis, in which ``$...$`` or ROOT's TLatex is math.
        log: Whether the y axis is logarithmic.
        ax: The axes to draw into. By default a new figure is made.
        label: The experiment, luminosity and energy to write above the plot.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If an argument has the wrong type, or the result's numbers cannot be drawn.

    Examples:
        >>> import numpy as np
        >>> import stc_hep as stc
        >>> rng, labels = np.random.default_rng(1), np.arange(2000) % 2
        >>> result = stc.overtraining(rng.normal(labels), labels, rng.normal(labels), labels)
        >>> figure = stc.plot.overtraining(result)
        >>> [text.get_text() for text in figure.axes[0].get_legend().get_texts()][:2]
        ['Signal, test', 'Signal, training']
    """
    edges = result.edges
    centres, tests = (edges[1:] + edges[:-1]) / 2, []
    with canvas(ax, label) as (axes,):
        entries: Entries = []
        for (name, own), colour in zip(result.classes.items(), (RED, BLUE), strict=False):
            (train, test), (train_error, test_error) = own.fractions, own.errors
            filled = axes.stairs(test, edges, fill=True, color=colour, alpha=0.25)
            axes.stairs(test, edges, color=colour, linewidth=1.2)
            low, high = test - test_error, test + test_error
            axes.stairs(high, edges, baseline=low, fill=True, color=colour, alpha=0.25)
            points = axes.errorbar(centres, train, train_error, fmt="o", color=colour)
            entries += [(filled, f"{name.title()}, test"), (points, f"{name.title()}, training")]
            tests.append(f"{name} p {'<' if own.is_bound else '='} {own.p_value:.2g}")
        values = np.concatenate([own.fractions.ravel() for own in result.classes.values()])
        axes.set_yscale("log" if log else "linear")
        floor = values[values > 0].min() / 3 if log else min(0.0, 1.2 * values.min())
        axes.set(xlim=(edges[0], edges[-1]), ylim=(floor, axes.dataLim.y1))
        axes.set_xlabel(axis_title(xlabel), loc="right")
        axes.set_ylabel("Fraction of events", loc="top")
        areas = "ROC area: training {:.3f}, test {:.3f}".format(*result.auc)
        legend(axes, entries, f"KS test: {', '.join(tests)}\n{areas}")
    return figure_of(axes)
