"""Runs to a precision, against exact Poisson sums and plain toys."""

import numpy as np
import pytest
from scipy import optimize, stats

import stc_hep as stc
from tests.models import counting, lognormal

MODEL = counting(1, 6.5, 8).build()


def exact_cls(signal, count=8):
    return stats.poisson.cdf(count, 6.5 + signal) / stats.poisson.cdf(count, 6.5)


def exact_limit(count):
    return optimize.brentq(lambda signal: exact_cls(signal, count) - 0.05, 0, 100)


def test_the_error_of_cls_covers():
    methods = (stc.Toys(seed=seed, precision=0.02) for seed in range(40))
    results = [stc.hypotest(MODEL, 10, method=method) for method in methods]
    values, errors = np.array([(result.cls, result.cls_error) for result in results]).T
    pulls = (values - exact_cls(10)) / errors
    assert (errors <= 0.02 * values).all()
    assert abs(pulls.mean()) < 3 / np.sqrt(40)
    assert pulls.std() == pytest.approx(1, abs=3 / np.sqrt(80))


def test_the_limit_and_its_band_reach_the_precision():
    result = stc.upper_limit(MODEL, method=stc.Toys(seed=1, precision=0.01))
    counts = [8, *stats.poisson.ppf(result.quantiles, 6.5)]
    found = zip(
        [result.observed, *result.expected],
        [result.observed_error, *result.expected_error],
        [0.01, 0.03, 0.03, 0.01, 0.03, 0.03],
        counts,
        strict=True,
    )
    for value, error, goal, count in found:
        assert error <= goal * value
        assert value == pytest.approx(exact_limit(count), abs=3.5 * error)


def test_shared_toys_agree_with_counted_ones_and_need_fewer():
    shared = stc.hypotest(lognormal(), 2.5, method=stc.Toys(seed=1, precision=0.02))
    plain = stc.hypotest(lognormal(), 2.5, method=stc.Toys(200_000, seed=2))
    assert shared.cls == pytest.approx(
        plain.cls, abs=3 * np.hypot(shared.cls_error, plain.cls_error)
    )
    assert shared.cls_error**2 * shared.settings["toys"] < plain.cls_error**2 * 200_000 / 2


def test_a_grid_gets_more_toys_around_the_limit():
    method = stc.Toys(seed=1, precision=0.005)
    result = stc.upper_limit(MODEL, method=method, grid=np.arange(5, 10, 0.25), quantiles=[0.5])
    assert result.observed_error <= 0.005 * result.observed
    assert result.observed == pytest.approx(exact_limit(8), abs=3.5 * result.observed_error)


def test_a_missed_precision_is_named():
    with pytest.warns(stc.StcWarning, match="not reached for the observed limit"):
        stc.upper_limit(MODEL, method=stc.Toys(3000, seed=1, precision=1e-4), quantiles=[0.5])
