import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

import stc_hep as stc
from stc_hep.selection import _overtraining


def test_without_weights_it_is_the_usual_test(tmp_path):
    rng, labels = np.random.default_rng(3), np.arange(4000) % 2
    train, test = rng.normal(1.06 * labels), rng.normal(labels)
    result = stc.overtraining(train, labels, test, labels)
    for name, label in (("signal", 1), ("background", 0)):
        usual = stats.ks_2samp(train[labels == label], test[labels == label])
        assert result.classes[name].distance == pytest.approx(usual.statistic)
        assert result.classes[name].p_value == pytest.approx(usual.pvalue, abs=0.04)
    stc.save_result(result, tmp_path / "check.json")
    assert str(stc.load_result(tmp_path / "check.json")) == str(result)


def test_weights_and_ties_enter_the_area_and_overtraining_is_named():
    rng, labels = np.random.default_rng(4), np.arange(4000) % 2
    train, test = rng.normal(1.5 * labels).round(1), rng.normal(labels).round(1)
    weights = rng.uniform(0.1, 2, 4000)
    with pytest.warns(stc.StcWarning, match="scores differ for the signal"):
        result = stc.overtraining(
            train, labels, test, labels, train_weights=weights, test_weights=5 * weights
        )
    areas = [roc_auc_score(labels, x, sample_weight=weights) for x in (train, test)]
    assert result.auc == pytest.approx(areas)
    assert result.classes["signal"].is_bound


def test_false_alarms_have_their_rate_if_weights_depend_on_the_score(monkeypatch):
    monkeypatch.setattr(_overtraining, "_DRAWS", 2000)
    monkeypatch.setattr(_overtraining, "_CELLS", 40)
    rng, labels, found = np.random.default_rng(5), np.arange(6000) % 2, []
    for _ in range(200):
        scores = rng.random((2, 6000))
        weights = np.where(scores > 0.9, 10, 1) * rng.choice([1, -1], (2, 6000), p=[0.9, 0.1])
        options = {"train_weights": weights[0], "test_weights": weights[1]}
        result = stc.overtraining(scores[0], labels, scores[1], labels, **options)
        found += [own.p_value for own in result.classes.values()]
    # The usual formula with an effective number of events gives 0.27, and the error here is 0.02.
    assert np.mean(np.array(found) < 0.2) == pytest.approx(0.2, abs=0.045)
