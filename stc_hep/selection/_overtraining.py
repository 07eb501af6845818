"""The overtraining check: whether a classifier scores its training and test events alike.

For each class, F is the weighted fraction of the events up to a score, and the Kolmogorov-Smirnov
distance is D = max |F_train - F_test|. Its usual p-value is wrong if the weights depend on the
score, even with an effective number of events. So the p-value comes from the large-sample
distribution of the difference, in which a narrow range of scores c fluctuates independently,

    g_c ~ Normal(0, v_c),   v_c = sum over both samples of (sum_c w^2) / (sum w)^2,

and F_train - F_test = (sum of the g_c up to the score) - F * (sum of all g_c). This is drawn many
times, from a fixed seed. It holds for negative weights and for equal scores too.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stc_hep.common import Array, InputError, Table, checked, warn, whole_number
from stc_hep.inference.results import Result, number, record
from stc_hep.model.spec import digest_of

from ._scored_events import checked_events

_DRAWS, _CELLS = 4000, 400
"""How often the difference is drawn, and the most ranges of the score that it is drawn in."""

_FEW_EVENTS = 30
"""Below this many effective events, the large-sample distribution cannot be trusted."""

_Sample = tuple[Array, Array]
"""The scores of some events, and their weights scaled to add up to 1."""


@record
class ScoreComparison:
    """The training and test scores of one class, as found in `OvertrainingResult.classes`.

    Attributes:
        distance: The Kolmogorov-Smirnov distance between the two weighted distributions.
        p_value: The probability of so large a distance, if both come from one distribution.
        is_bound: Whether ``p_value`` is only a 95% upper bound, since it is below about 0.001.
        effective: The effective numbers of training and test events, ``sum(w)^2 / sum(w^2)``.
        fractions: The weighted fraction of the events in each bin, in two rows: training and test.
        errors: The statistical errors of ``fractions``.

    Examples:
        >>> import stc_hep as stc
        >>> scores, labels = [0.1, 0.4, 0.6, 0.9] * 50, [0, 0, 1, 1] * 50
        >>> signal = stc.overtraining(scores, labels, scores, labels, bins=2).classes["signal"]
        >>> signal.distance, signal.p_value, signal.fractions.round(2).tolist()
        (0.0, 1.0, [[0.0, 1.0], [0.0, 1.0]])
    """

    distance: float
    p_value: float
    is_bound: bool
    effective: tuple[float, float]
    fractions: Array
    errors: Array


@record
class OvertrainingResult(Result):
    """The result of `overtraining`: training against test scores, for signal and background.

    Attributes:
        edges: The edges of the bins in the score, which serve only for plots.
        classes: The `ScoreComparison` of the ``"signal"`` and of the ``"background"``.
        auc: The weighted area under the ROC curve, for the training and for the test events.

    Examples:
        >>> import stc_hep as stc
        >>> labels = [0, 0, 1, 1] * 50
        >>> train, test = [0.1, 0.2, 0.8, 0.9] * 50, [0.1, 0.8, 0.2, 0.9] * 50
        >>> result = stc.overtraining(train, labels, test, labels)
        >>> [round(area, 2) for area in result.auc], result.p_value < 0.01
        ([1.0, 0.75], True)
    """

    edges: Array
    classes: Mapping[str, ScoreComparison]
    auc: tuple[float, float]

    @property
    def p_value(self) -> float:
        """The probability that chance gives either class so small a p-value as the smaller one."""
        return 1 - (1 - min(own.p_value for own in self.classes.values())) ** len(self.classes)

    def _describe(self) -> list[Table]:
        rows = [
            (
                name,
                *map(number, (*own.effective, own.distance)),
                number(float(f"{own.p_value:.2g}"), bound="<" * own.is_bound),
            )
            for name, own in self.classes.items()
        ]
        header = ("", "effective training events", "test events", "KS distance", "p-value")
        areas = [("training", number(self.auc[0])), ("test", number(self.auc[1]))]
        return [
            Table("Training against test scores", rows, header),
            Table("Area under the ROC curve", areas),
        ]


@checked
def overtraining(
    train_scores: Any,
    train_labels: Any,
    test_scores: Any,
    test_labels: Any,
    *,
    train_weights: Any = None,
    test_weights: Any = None,
    bins: int = 25,
) -> OvertrainingResult:
    """Test whether a classifier gives its training events other scores than its test events.

    Signal and background are each compared by a weighted Kolmogorov-Smirnov test, without bins. A
    small p-value says that the classifier has learnt the fluctuations of its training events, so
    that those must not be used to predict yields.

    Args:
        train_scores: The classifier's output for each training event, higher for signal. It may be
            a NumPy or awkward array, or anything with ``__array__``.
        train_labels: The class of each training event: 1 for signal, and 0 or -1 for background.
        test_scores: The output for each event that took no part in the training.
        test_labels: The class of each of those.
        train_weights: The weight of each training event, by default 1. Weights may be negative, and
            their sums do not matter.
        test_weights: The weight of each test event. Use the same kind of weight for both samples.
        bins: The number of bins in which `plot.overtraining` shows the scores.

    Returns:
        The distance and the p-value for each class, and the area under the ROC curve for each
        sample. It warns if the p-value of both classes together is below 0.01.

    Raises:
        InputError: If the events are invalid, a sample lacks a class, or only one has weights.

    Examples:
        These scores come from one distribution, so the p-value is not small.

        >>> import numpy as np
        >>> import stc_hep as stc
        >>> rng, labels = np.random.default_rng(1), np.arange(2000) % 2
        >>> train, test = rng.normal(labels), rng.normal(labels)
        >>> stc.overtraining(train, labels, test, labels).p_value > 0.05
        True
    """
    count = whole_number("bins", bins, 1, 10_000)
    if (train_weights is None) != (test_weights is None):
        raise InputError("Give train_weights and test_weights both, or neither.")
    train = _classes("Training", train_scores, train_labels, train_weights)
    test = _classes("Test", test_scores, test_labels, test_weights)
    every = np.concatenate([scores for sample in (train, test) for scores, _ in sample.values()])
    low, high = float(every.min()), float(every.max())
    margin = 0.0 if high > low else max(0.5, abs(low) / 100)
    edges = np.linspace(low - margin, high + margin, count + 1)
    classes = {name: _compare(train[name], test[name], edges) for name in train}
    notes = [
        f"The {name} has only {min(own.effective):.3g} effective events in one sample, so its "
        "p-value is rough. Use more events."
        for name, own in classes.items()
        if min(own.effective) < _FEW_EVENTS
    ]
    if differing := [name for name, own in classes.items() if own.p_value < 0.005]:
        notes.append(
            f"Training and test scores differ for the {' and the '.join(differing)}. Use "
            "only test events in templates, and consider a simpler classifier or more events."
        )
    for note in notes:
        warn(note)
    return OvertrainingResult(
        method="weighted Kolmogorov-Smirnov test",
        data="simulated events",
        model_hash=digest_of(train, test),
        warnings=tuple(notes),
        edges=edges,
        classes=classes,
        auc=(_area(**train), _area(**test)),
    )


def _classes(what: str, scores: Any, labels: Any, weights: Any) -> dict[str, _Sample]:
    """Return the signal and the background of a sample, each in the order of rising score."""
    try:
        values, is_signal, own = checked_events(scores, labels, weights, (1.0, 1.0))
    except InputError as error:
        raise InputError(f"{what} events: {error}") from None
    order = np.argsort(values)
    parts = {"signal": order[is_signal[order]], "background": order[~is_signal[order]]}
    return {name: (values[part], own[part]) for name, part in parts.items()}


def _up_to(sample: _Sample, points: Array, power: int = 1) -> Array:
    """Return the sum of a power of the weights, over the events up to and at each point."""
    scores, weights = sample
    return np.append(0.0, np.cumsum(weights**power))[np.searchsorted(scores, points, "right")]


def _compare(train: _Sample, test: _Sample, edges: Array) -> ScoreComparison:
    both = train, test
    points = np.unique(np.concatenate([train[0], test[0]]))
    gaps = np.abs(_up_to(train, points) - _up_to(test, points))
    squares = [float(weights @ weights) for _, weights in both]
    pooled = (_up_to(train, points) * squares[1] + _up_to(test, points) * squares[0]) / sum(squares)
    variance = sum(_up_to(sample, points, 2) for sample in both)
    # Each cell holds the same share of the variance, so that few cells follow the whole curve.
    shares = np.linspace(0, sum(squares), _CELLS + 1)[1:]
    ends = np.unique(np.searchsorted(variance, shares).clip(max=len(points) - 1))
    widths = np.sqrt(np.diff(np.asarray(variance)[ends], prepend=0.0).clip(min=0.0))
    walks = np.cumsum(widths * np.random.default_rng(0).standard_normal((_DRAWS, len(ends))), 1)
    drawn = np.abs(walks - pooled[ends] * walks[:, -1:]).max(axis=1)
    beyond = int(np.count_nonzero(drawn >= gaps[ends].max() - 1e-9))
    return ScoreComparison(
        distance=round(float(gaps.max()), 12),
        p_value=(beyond or 3) / _DRAWS,
        is_bound=not beyond,
        effective=(1 / squares[0], 1 / squares[1]),
        fractions=np.array([np.histogram(x, edges, weights=w)[0] for x, w in both]),
        errors=np.sqrt(np.abs([np.histogram(x, edges, weights=w**2)[0] for x, w in both])),
    )


def _area(signal: _Sample, background: _Sample) -> float:
    """Return the probability that a signal event outscores a background event. Ties count half."""
    scores, weights = signal
    below = _up_to(background, np.nextafter(scores, -np.inf))
    return float(weights @ (below + _up_to(background, scores)) / 2)
