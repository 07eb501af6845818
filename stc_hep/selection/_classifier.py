"""The expected significance or limit from a classifier's scores, and the best cut or binning.

The bins of the score are independent counting experiments, so with the closed forms of
`stc_hep.formulas`

    Z^2 = sum_bins Z^2(s_bin, b_bin).

The best significance comes from maximising this sum. A limit is not a sum over bins, but one choice
of bins has a lower limit than another exactly if it excludes the other's limit more strongly. The
best limit is therefore found by maximising the exclusion Z^2 at the current limit, and repeating
that until the limit stops falling. This iteration is our own.
"""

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
    """The best cut or binning of a classifier's score, from `best_cut` or `best_binning`.

    Attributes:
        edges: The bin edges in the score, rising. A bin includes its lower edge. A cut gives one
            bin.
        signal: The signal yield in each bin.
        background: The background yield in each bin.
        effective: The effective number of background events in each bin, ``sum(w)^2 / sum(w^2)``.
        z: The median expected discovery significance.
        limit: The median expected CLs limit on mu.
        is_exact: Whether the optimum is exact. It is False if there were too many distinct scores
            to try every binning.

    Examples:
        >>> import stc_hep as stc
        >>> scores = [0.2] * 400 + [0.9] * 100 + [0.2] * 5 + [0.9] * 30
        >>> result = stc.best_cut(scores, labels=[0] * 500 + [1] * 35)
        >>> result.cut, result.signal.tolist(), result.background.tolist()
        (0.9, [30.0], [100.0])
        >>> round(result.z, 3), round(result.limit, 3)
        (2.866, 0.697)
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
        """Return the lowest score that is kept, so that the selection is ``scores >= cut``."""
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
    """Return the boundaries of the best ``most`` or fewer bins, or of the best cut for None."""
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
    """Return the bins of the user's cut and edges, leaving out those without a positive signal."""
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
    """Return the bins that ``cut`` and ``bins`` ask for: the user's own, or optimised ones."""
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
    """Return the expected discovery significance of a classifier, by default at its best cut.

    Args:
        scores: The classifier's output for each event, higher for signal. It may be a NumPy or
            awkward array, or anything with ``__array__``.
        labels: The class of each event: 1 for signal, and 0 or -1 for background.
        weights: The number of expected events that each entry stands for, by default 1. Weights may
            be negative.
        cut: Keep the events with ``scores >= cut``, in place of finding the best cut.
        bins: The largest number of bins that `best_binning` may use, or the bin edges. The first
            and last bins are open-ended. Edges are rounded to the precision of float32 or float16
            scores.
        delta: The relative uncertainty of the background, independent in each bin, as in
            `formulas.z_discovery`.
        mc_stats: Whether to add each bin's MC statistical uncertainty on the background to
            ``delta``, in quadrature.
        min_effective: The smallest effective number of background events, ``sum(w)^2 / sum(w^2)``,
            that an optimised bin may have. A bin of your own with fewer gets a warning.
        signal_yield: A total to scale the signal's weights to. Give it if the events are only part
            of the sample, as a validation sample is.
        background_yield: A total to scale the background's weights to.

    Returns:
        The median expected significance Z, which is 0 if the selection keeps no signal.

    Raises:
        InputError: If the events or an option are invalid, no selection keeps ``min_effective``
            background events, or a bin of your own has signal but no positive background.

    Examples:
        The best cut keeps 30 signal and 100 background events.

        >>> import stc_hep as stc
        >>> scores = [0.2] * 400 + [0.9] * 100 + [0.2] * 5 + [0.9] * 30
        >>> labels = [0] * 500 + [1] * 35
        >>> round(stc.classifier_significance(scores, labels), 3)
        2.866
        >>> round(stc.classifier_significance(scores, labels, cut=0.5, delta=0.2), 3)
        1.237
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
    """Return the expected CLs limit on mu from a classifier, by default at the best cut for it.

    Args:
        scores: The classifier's output for each event, higher for signal. It may be a NumPy or
            awkward array, or anything with ``__array__``.
        labels: The class of each event: 1 for signal, and 0 or -1 for background.
        weights: The number of expected events that each entry stands for, by default 1. Weights may
            be negative.
        cut: Keep the events with ``scores >= cut``, in place of finding the best cut.
        bins: The largest number of bins to optimise, or the bin edges. The first and last bins are
            open-ended.
        cl: The confidence level.
        **options: ``delta``, ``mc_stats``, ``min_effective``, ``signal_yield`` and
            ``background_yield``, as for `classifier_significance`.

    Returns:
        The median expected upper limit on the signal strength.

    Raises:
        InputError: If the events or an option are invalid, the selection keeps no signal, no
            selection keeps ``min_effective`` background events, or a bin of your own has signal but
            no positive background.

    Examples:
        The best cut keeps 30 signal and 100 background events.

        >>> import stc_hep as stc
        >>> scores = [0.2] * 400 + [0.9] * 100 + [0.2] * 5 + [0.9] * 30
        >>> labels = [0] * 500 + [1] * 35
        >>> round(stc.classifier_limit(scores, labels), 3)
        0.697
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
    """Return the cut on the score with the highest expected significance or the lowest limit.

    Every possible cut is tried. The optimum gains from fluctuations of the sample, so judge the cut
    on other events.

    Args:
        scores: The classifier's output for each event, higher for signal. It may be a NumPy or
            awkward array, or anything with ``__array__``.
        labels: The class of each event: 1 for signal, and 0 or -1 for background.
        weights: The number of expected events that each entry stands for, by default 1. Weights may
            be negative.
        objective: ``"significance"`` to maximise the significance, or ``"limit"`` to minimise the
            limit.
        **options: ``delta``, ``mc_stats``, ``min_effective``, ``signal_yield`` and
            ``background_yield``, as for `classifier_significance`, and ``cl`` for the limit.

    Returns:
        The cut, the yields that pass it, and their expected significance and limit.

    Raises:
        InputError: If the events or an option are invalid, or no cut keeps ``min_effective``
            background events.

    Examples:
        >>> import stc_hep as stc
        >>> background = [0.1] * 800 + [0.5] * 180 + [0.9] * 20
        >>> signal = [0.1] * 5 + [0.5] * 10 + [0.9] * 15
        >>> scores, labels = background + signal, [0] * len(background) + [1] * len(signal)
        >>> result = stc.best_cut(scores, labels)
        >>> result.cut, round(result.z, 2)
        (0.9, 3.03)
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
    """Return the binning of the score with the highest expected significance or the lowest limit.

    Every bin has at least ``min_effective`` effective background events, and a signal that is not
    negative. The search is exhaustive for up to 1,000 distinct scores, and refines a grid beyond
    that. The optimum gains from fluctuations of the sample, so judge the bins on other events.

    Args:
        scores: The classifier's output for each event, higher for signal. It may be a NumPy or
            awkward array, or anything with ``__array__``.
        labels: The class of each event: 1 for signal, and 0 or -1 for background.
        weights: The number of expected events that each entry stands for, by default 1. Weights may
            be negative.
        bins: The largest number of bins, from 1 to 100.
        objective: ``"significance"`` to maximise the significance, or ``"limit"`` to minimise the
            limit.
        **options: ``delta``, ``mc_stats``, ``min_effective``, ``signal_yield`` and
            ``background_yield``, as for `classifier_significance`, and ``cl`` for the limit.

    Returns:
        The bin edges, the yields in the bins, and their expected significance and limit.

    Raises:
        InputError: If the events or an option are invalid, or no binning has ``min_effective``
            background events in each bin.

    Examples:
        >>> import stc_hep as stc
        >>> background = [0.1] * 800 + [0.5] * 180 + [0.9] * 20
        >>> signal = [0.1] * 5 + [0.5] * 10 + [0.9] * 15
        >>> scores, labels = background + signal, [0] * len(background) + [1] * len(signal)
        >>> result = stc.best_binning(scores, labels, bins=2)
        >>> result.edges[:-1].tolist(), result.signal.tolist(), round(result.z, 2)
        ([0.1, 0.9], [15.0, 15.0], 3.07)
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
    """Return a scikit-learn scorer of the expected significance, or of minus the expected limit.

    A fold of a cross-validation holds only part of the events, so each is scaled to the given
    yields. The scorer asks for ``sample_weight``, which cross-validation passes on only if
    scikit-learn's metadata routing is enabled.

    Args:
        signal_yield: The total number of signal events that is expected.
        background_yield: The total number of background events that is expected.
        objective: ``"significance"``, or ``"limit"`` to score minus the limit, so that higher is
            better.
        **options: ``cut``, ``bins``, ``delta``, ``mc_stats`` and ``min_effective``, as for
            `classifier_significance`, and ``cl`` for the limit.

    Returns:
        A scorer to pass as ``scoring=``, or to call as ``scorer(estimator, features, labels)``.

    Raises:
        InputError: If ``objective``, ``delta``, ``mc_stats`` or ``min_effective`` is invalid.
        ImportError: If scikit-learn is not installed.

    Examples:
        The classifier's best cut keeps 6/7 of the signal and 1/5 of the background, which are 30
        and 100 events.

        >>> import stc_hep as stc
        >>> from sklearn.linear_model import LogisticRegression
        >>> features = [[0]] * 400 + [[1]] * 100 + [[0]] * 5 + [[1]] * 30
        >>> labels = [0] * 500 + [1] * 35
        >>> scorer = stc.classifier_scorer(signal_yield=35, background_yield=500)
        >>> round(scorer(LogisticRegression().fit(features, labels), features, labels), 3)
        2.866
    """
    import sklearn
    from sklearn.metrics import make_scorer

    options |= {"signal_yield": signal_yield, "background_yield": background_yield}
    # Check the options here, because scikit-learn turns a scorer's errors into NaN.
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
    """Return the significance or the limit, with the arguments in scikit-learn's order."""
    if options.pop("objective") == "limit":
        return classifier_limit(scores, labels, sample_weight, **options)
    return classifier_significance(scores, labels, sample_weight, **options)
