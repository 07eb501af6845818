"""From a classifier's scores to the expected significance or limit, and to the best selection."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from stc_hep.common import Array, InputError, Table, checked, warn
from stc_hep.inference.results import Result, number, record
from stc_hep.model.spec import digest_of

from ._goal import Goal, Objective
from ._partition import EXACT_SCORES, Merit, best_partition, best_threshold
from ._scored_events import Bins, ScoredEvents, numbers

_MOST_BINS = 100


@record
class SelectionResult(Result):
    """The best cut or binning of a score, with the expected ``z`` and ``limit`` that it gives.

    A bin includes its lower edge. ``effective`` holds the effective background events.
    ``is_exact`` is false if there were too many distinct scores to try every binning.
    """

    edges: Array
    signal: Array
    background: Array
    effective: Array
    z: float
    limit: float
    is_exact: bool

    @property
    def cut(self) -> float:
        """The lowest score that is kept: select ``scores >= cut``."""
        return float(self.edges[0])

    def _describe(self) -> list[Table]:
        columns = (self.signal, self.background, self.effective)
        # A rounded edge would select other events, so edges are printed in full.
        rows = [
            (repr(float(edge)), *map(number, row))
            for edge, *row in zip(self.edges[:-1], *columns, strict=True)
        ]
        title = f"Expected Z = {number(self.z)}, expected limit on mu = {number(self.limit)}"
        return [Table(title, rows, ("from score", "signal", "background", "effective events"))]


def _optimise(events: ScoredEvents, goal: Goal, most: int | None) -> Array:
    """The boundaries of the best bins, or of the best cut for ``most=None``."""
    search: Callable[[Merit], Array | None] = partial(best_threshold, events)
    if most is not None:
        if not (
            isinstance(most, int | np.integer) and most is not True and 1 <= most <= _MOST_BINS
        ):
            raise InputError(f"bins must be a whole number from 1 to {_MOST_BINS}, not {most!r}.")
        search = partial(best_partition, events, most=int(most))
    best = search(goal.merit)
    if best is None:
        raise InputError(
            f"No selection keeps {goal.min_effective:g} effective background events; the whole "
            f"sample has {events.above.effective[0]:.3g}. Use more events or lower min_effective."
        )
    limit = goal.limit(events.bins(best)) if goal.objective == "limit" else math.inf
    # Bins give a lower limit exactly if they exclude the present limit more strongly.
    while limit < math.inf and (other := search(partial(goal.merit, mu=limit))) is not None:
        lower = goal.limit(events.bins(other))
        if not lower < limit:
            break
        best, limit = other, lower
    return best


def _given_bins(events: ScoredEvents, goal: Goal, cut: float | None, edges: Any) -> Bins:
    """The bins that the user chose, without those that can say nothing."""
    inner = np.zeros(0)
    if edges is not None:
        inner = numbers(np.nan_to_num(edges, nan=np.nan), "bin edges")
        if inner.ndim != 1 or len(inner) < 2 or (inner[1:] <= inner[:-1]).any():
            raise InputError(f"bins must be a whole number or rising edges, not {edges!r:.60}.")
    lowest = -math.inf if cut is None else float(numbers(cut, "cut"))
    if not isinstance(cut, np.float32 | np.float64):  # NumPy compares these as they are.
        lowest = float(events.rounded(lowest))
    inner = np.unique(events.rounded(inner[1:-1]))
    lows = np.append(lowest, inner[inner > lowest])
    bins = events.bins(np.append(np.searchsorted(events.scores, lows), events.end))
    useful = bins.signal > 0
    for problem, is_fatal, what in (
        (useful & (bins.effective == 0), True, "signal, but no positive background"),
        (
            useful & ~goal.is_populated(bins),
            False,
            f"under {goal.min_effective:g} effective events",
        ),
        (bins.signal < 0, False, "a negative signal yield, and is left out"),
    ):
        if problem.any():
            message = f"The bin from score {lows[problem][0]:g} has {what}. Use wider bins."
            if is_fatal:
                raise InputError(message)
            warn(message)
    return bins[useful]


def _chosen_bins(events: ScoredEvents, goal: Goal, cut: float | None, bins: Any) -> Bins:
    if np.ndim(bins) or (cut is not None and bins is None):
        return _given_bins(events, goal, cut, bins)
    if cut is not None:
        raise InputError("With a cut, give the bins as edges.")
    return events.bins(_optimise(events, goal, bins))


def _result(events: ScoredEvents, goal: Goal, most: int | None) -> SelectionResult:
    boundaries = _optimise(events, goal, most)
    bins = events.bins(boundaries)
    return SelectionResult(
        method="closed form",
        data="expected",
        model_hash=digest_of((bins.signal, bins.background, bins.variance)),
        settings=dict(vars(goal)),
        edges=events.edges(boundaries),
        signal=bins.signal,
        background=bins.background,
        effective=bins.effective,
        z=goal.z(bins),
        limit=goal.limit(bins),
        is_exact=most is None or events.end <= EXACT_SCORES,
    )


@checked
def classifier_significance(
    scores: Any,
    labels: Any,
    weights: Any = None,
    *,
    cut: float | None = None,
    bins: Any = None,
    delta: float = 0.0,
    mc_stats: bool = False,
    min_effective: float = 10.0,
    signal_yield: float | None = None,
    background_yield: float | None = None,
) -> float:
    """The expected discovery significance of a classifier, by default at its best cut.

    Args:
        scores: Higher for signal: a NumPy or awkward array, or anything with ``__array__``.
        labels: 1 for signal, and 0 or -1 for background.
        weights: The events that each entry stands for. They may be negative.
        cut: Keep ``scores >= cut`` instead of finding the best cut.
        bins: The most bins that `best_binning` may use, or edges. The outer bins are open.
            Edges are rounded to the precision of float32 or float16 scores.
        delta: The relative uncertainty of the background, independent in each bin, as in
            `formulas.z_discovery`.
        mc_stats: Add each bin's MC uncertainty on the background to ``delta``, in quadrature.
        min_effective: The least effective background events, ``sum(w)^2 / sum(w^2)``, in a bin.
        signal_yield: Scale the signal to this total, as a validation sample needs.
        background_yield: Likewise for the background.

    >>> round(classifier_significance([0.2] * 50 + [0.9] * 130, [0] * 150 + [1] * 30), 3)
    2.866
    """
    goal = Goal(
        delta=delta,
        mc_stats=mc_stats,
        min_effective=min_effective,
        signal_yield=signal_yield,
        background_yield=background_yield,
    )
    chosen = _chosen_bins(goal.events(scores, labels, weights), goal, cut, bins)
    return goal.z(chosen) if len(chosen.signal) else 0.0


@checked(options=[Goal])
def classifier_limit(
    scores: Any,
    labels: Any,
    weights: Any = None,
    *,
    cut: float | None = None,
    bins: Any = None,
    cl: float = 0.95,
    **options: Any,
) -> float:
    """The median expected CLs limit on mu of a classifier, by default at the cut best for it.

    The other arguments are those of `classifier_significance`.
    """
    goal = Goal(objective="limit", cl=cl, **options)
    chosen = _chosen_bins(goal.events(scores, labels, weights), goal, cut, bins)
    if not chosen.signal.any():
        raise InputError("The selection keeps no signal, so it sets no limit. Lower the cut.")
    return goal.limit(chosen)


@checked(options=[Goal])
def best_cut(
    scores: Any,
    labels: Any,
    weights: Any = None,
    *,
    objective: Objective = "significance",
    **options: Any,
) -> SelectionResult:
    """The cut with the highest expected significance or lowest limit, out of all possible cuts.

    The other arguments are those of `classifier_significance`, and ``cl``.
    """
    goal = Goal(objective=objective, **options)
    return _result(goal.events(scores, labels, weights), goal, None)


@checked(options=[Goal])
def best_binning(
    scores: Any,
    labels: Any,
    weights: Any = None,
    *,
    bins: int = 5,
    objective: Objective = "significance",
    **options: Any,
) -> SelectionResult:
    """The best division of the scores into at most ``bins`` bins.

    Every bin has ``min_effective`` background events and a signal that is not negative. The
    search is exhaustive up to 1,000 distinct scores, and refines a grid beyond that. The other
    arguments are those of `best_cut`.
    """
    goal = Goal(objective=objective, **options)
    return _result(goal.events(scores, labels, weights), goal, bins)


@checked(options=[classifier_significance, Goal])
def classifier_scorer(
    *,
    signal_yield: float,
    background_yield: float,
    objective: Objective = "significance",
    **options: Any,
) -> Any:
    """A scikit-learn scorer of the expected significance, or of minus the expected limit.

    A fold holds only part of the events, so each is scaled to the given yields. The scorer asks
    for ``sample_weight``, which cross-validation hands on if metadata routing is enabled. The
    other arguments are those of `classifier_significance`.
    """
    import sklearn
    from sklearn.metrics import make_scorer

    options |= {"signal_yield": signal_yield, "background_yield": background_yield}
    # Check the options now: scikit-learn turns a scorer's errors into NaN.
    Goal(
        objective=objective,
        **{key: value for key, value in options.items() if key not in ("cut", "bins")},
    )
    scorer = make_scorer(
        _score,
        response_method=("predict_proba", "decision_function"),
        greater_is_better=objective == "significance",
        objective=objective,
        **options,
    )
    with sklearn.config_context(enable_metadata_routing=True):
        return scorer.set_score_request(sample_weight=True)


def _score(labels: Any, scores: Any, sample_weight: Any = None, **options: Any) -> float:
    if options.pop("objective") == "limit":
        return classifier_limit(scores, labels, sample_weight, **options)
    return classifier_significance(scores, labels, sample_weight, **options)
