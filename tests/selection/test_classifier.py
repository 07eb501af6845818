import itertools
import math

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.stats import norm

import stc_hep as stc
from stc_hep.selection import _partition


def sample(seed, size=300, levels=9):
    """Scores with ties, and weights of which some are negative."""
    rng = np.random.default_rng(seed)
    labels = np.arange(size) % 3 == 0
    scores = np.where(labels, rng.beta(3, 1.5, size), rng.beta(1.2, 2.5, size))
    weights = rng.normal(1, 0.8, size) * np.where(labels, 0.2, 2.0)
    return np.floor(scores * levels) / levels, labels, weights


def z_squared(s, b, delta):
    """Cowan's median significance, with a control region for the background."""
    if not delta:
        return 2 * ((s + b) * math.log(1 + s / b) - s)
    v = (delta * b) ** 2
    first = (s + b) * math.log((s + b) * (b + v) / (b * b + (s + b) * v))
    return 2 * (first - b * b / v * math.log(1 + v * s / (b * (b + v))))


def limit_of(bins):
    def excess(mu):
        return (
            sum(2 * (mu * s - b * math.log1p(mu * s / b)) for s, b in bins) - norm.isf(0.025) ** 2
        )

    return brentq(excess, 0, 1e9, rtol=1e-12) if any(s for s, _ in bins) else math.inf


def allowed_bins(scores, labels, weights, lows, floor):
    bins = []
    for low, high in itertools.pairwise([*lows, math.inf]):
        inside = (scores >= low) & (scores < high)
        s, w = weights[inside & labels].sum(), weights[inside & ~labels]
        if s < 0 or w.sum() <= 0 or w.sum() ** 2 < floor * (w @ w):
            return None
        bins.append((s, w.sum()))
    return bins


def brute_force(events, choices, floor, objective, delta):
    """The lower edges that are best, and their Z or limit."""
    found = [(lows, allowed_bins(*events, lows, floor)) for lows in choices]
    found = [(lows, bins) for lows, bins in found if bins]
    if objective == "limit":
        return min((limit_of(bins), list(lows)) for lows, bins in found)
    return max((sum(z_squared(*b, delta) for b in bins) ** 0.5, list(lows)) for lows, bins in found)


GOALS = st.sampled_from([("significance", 0.0), ("significance", 0.2), ("limit", 0.0)])


@given(st.integers(0, 10**6), GOALS, st.sampled_from([9, 10**9]), st.sampled_from([1.5, 10]))
def test_best_cut_equals_brute_force(seed, goal, levels, floor):
    events, (objective, delta) = sample(seed, levels=levels), goal
    value, lows = brute_force(events, [[x] for x in np.unique(events[0])], floor, *goal)
    best = stc.best_cut(*events, objective=objective, delta=delta, min_effective=floor)
    assert best.cut == lows[0]
    assert (best.limit if objective == "limit" else best.z) == pytest.approx(value, rel=1e-8)


@given(st.integers(0, 10**6), GOALS, st.integers(1, 5), st.sampled_from([1.5, 10]))
def test_best_binning_equals_brute_force(seed, goal, most, floor):
    events, (objective, delta) = sample(seed), goal
    first, *others = np.unique(events[0])
    choices = [[first, *c] for n in range(most) for c in itertools.combinations(others, n)]
    value, _ = brute_force(events, choices, floor, *goal)
    best = stc.best_binning(
        *events, bins=most, objective=objective, delta=delta, min_effective=floor
    )
    assert best.is_exact
    assert (best.limit if objective == "limit" else best.z) == pytest.approx(value, rel=1e-8)
    bins = allowed_bins(*events, best.edges[:-1], floor)
    np.testing.assert_allclose(bins, np.column_stack([best.signal, best.background]), atol=1e-9)


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_the_refined_search_comes_close_to_the_exhaustive_one(monkeypatch, seed):
    events = sample(seed, size=1300, levels=10**9)
    refined = stc.best_binning(*events, bins=4)
    with monkeypatch.context() as patch:
        patch.setattr(_partition, "EXACT_SCORES", 2000)
        exact = stc.best_binning(*events, bins=4)
    assert not refined.is_exact
    assert refined.effective.min() >= 10
    assert refined.z == pytest.approx(exact.z, rel=0.01)


def test_given_bins_agree_with_the_full_likelihood():
    scores, labels, weights = sample(1, size=3000)
    edges = [0, 0.3, 0.6, 1]
    s, b = (np.histogram(scores[x], edges, weights=weights[x])[0] for x in (labels, ~labels))
    builder = stc.ModelBuilder().add_signal("s", s).add_background("b", b)
    model = builder.add_control_region("n", 100, processes="b", per_bin=True).build()
    options = {"bins": [-np.inf, 0.3, 0.6, 0.7], "delta": 0.1}
    z = stc.classifier_significance(scores, labels, weights, **options)
    assert z == pytest.approx(stc.significance(model).z, rel=1e-3)
    limit = stc.classifier_limit(scores, labels, weights, **options)
    assert limit == pytest.approx(stc.upper_limit(model).expected[2], rel=2e-3)


def test_yields_and_mc_statistics():
    options = {"signal_yield": 30, "background_yield": 400, "cut": 0.5, "mc_stats": True}
    z = stc.classifier_significance([0] * 75 + [1] * 30, [0] * 100 + [1] * 5, **options)
    assert z == pytest.approx(z_squared(30, 100, 0.2) ** 0.5)


def test_all_kinds_of_array():
    class Tensor:
        def __array__(self, dtype=None, copy=None):
            return scores.astype("f4")[:, None]

    scores, labels, weights = sample(2)
    expected = stc.best_cut(scores, labels, weights).z
    for given_scores, given_labels in (
        (ak.Array(scores), ak.Array(labels)),
        (Tensor(), 2 * labels - 1),
        (np.column_stack([1 - scores, scores]), labels.tolist()),
    ):
        z = stc.classifier_significance(given_scores, given_labels, ak.Array(weights))
        assert z == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([0, 1], [0.2, 0.8]), {}, "The order is"),
        (([0, 1], [1, 1]), {}, "some of each"),
        (([], []), {}, "some of each"),
        (([0, np.nan], [0, 1]), {}, "entry 1 is nan"),
        ((ak.Array([0.1, None]), [0, 1]), {}, "missing values"),
        (([0, 1], [0, 1], [1]), {}, "each of 2 events"),
        (([0, 1], [0, 1], [-1, 1]), {}, "background add up to -1"),
        (([0, 1], [0, 1]), {}, "No selection keeps 10"),
        (([0, 1], [0, 1]), {"cut": 0.5}, "no positive background"),
        (([0, 1], [0, 1]), {"bins": 0}, "whole number"),
        (([0, 1], [0, 1]), {"bins": [1, 0]}, "rising edges"),
        (([0, 1], [0, 1]), {"delta": -1}, "not negative"),
    ],
)
def test_mistakes_are_named(arguments, options, message):
    with pytest.raises(stc.InputError, match=message):
        stc.classifier_significance(*arguments, **options)


@pytest.mark.parametrize("objective", ["significance", "limit"])
def test_the_scorer_gets_each_folds_weights(objective):
    import sklearn
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import KFold, cross_val_score

    scores, labels, weights = sample(3, size=900)
    yields = {"signal_yield": 20, "background_yield": 500}
    scorer = stc.classifier_scorer(objective=objective, **yields)
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_val_score(
            LogisticRegression().set_fit_request(sample_weight=False),
            scores[:, None],
            labels,
            scoring=scorer,
            cv=KFold(3),
            params={"sample_weight": weights},
        )
    folds = [(scores[i], labels[i], weights[i]) for _, i in KFold(3).split(scores)]
    best = [stc.best_cut(*fold, objective=objective, **yields) for fold in folds]
    assert found == pytest.approx([-b.limit if objective == "limit" else b.z for b in best])


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize(
    "selection", [{"cut": 0.9}, {"cut": 0.9, "bins": [0, 0.9, 1]}, {"bins": [0, 0.9, 1]}]
)
def test_a_score_that_equals_the_cut_passes_in_any_precision(dtype, selection):
    scores = np.repeat([0.1, 0.9, 0.9], 100).astype(dtype)
    labels, weights = np.repeat([0, 0, 1], 100), np.repeat([5.0, 0.1, 0.1], 100)
    z = stc.classifier_significance(scores, labels, weights, **selection)
    assert z == pytest.approx(np.sqrt(2 * (20 * np.log(2) - 10)))


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_the_reported_and_the_printed_cut_select_the_reported_events(dtype):
    labels = np.arange(600) % 2
    scores = (np.random.default_rng(3).normal(labels, 1) / 1000 + 0.9).astype(dtype)
    best = stc.best_cut(scores, labels)
    for cut in (best.cut, float(str(best).split("effective events")[1].lstrip("\n -").split()[0])):
        assert labels[scores >= cut].sum() == best.signal[0]
        assert stc.classifier_significance(scores, labels, cut=cut) == best.z
    assert (scores < float(best.edges[-1])).all()


@pytest.mark.parametrize("value", [0, 10, "no"])
def test_mc_stats_of_a_classifier_has_no_threshold(value):
    for function in (stc.classifier_significance, stc.classifier_limit, stc.best_cut):
        with pytest.raises(stc.InputError, match="True or False"):
            function([0.1, 0.9], [0, 1], mc_stats=value)
