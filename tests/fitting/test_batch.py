import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import stc_hep as stc
from stc_hep.fitting import Objective, _batch, minimise
from stc_hep.fitting._curvature import Metric
from stc_hep.fitting._restarts import Restarts
from tests.models import card, counting, everything, lognormal, workspace
from validation.solver_check import compare, minuit_fit


@pytest.mark.parametrize(
    ("model", "mu", "toys"),
    [
        (lambda: workspace("counting"), 1, 100),
        (lambda: workspace("six_bins"), 1.6, 40),
        (lambda: workspace("shapes"), 0.7, 4),
        (lambda: card("hard/few_events"), 1, 60),
        (lambda: card("features/abcd"), 3, 30),
        (lambda: card("features/lnU"), 2, 30),
        (lambda: card("features/huge_yields"), 1.2, 30),
        (lambda: card("features/negative_and_empty_bins"), 1.7, 30),
        (lambda: card("features/autoMCStats_10"), 2, 16),
        (lambda: card("features/mixed_channels"), 1.5, 10),
    ],
)
def test_the_batch_solver_is_never_worse_than_iminuit(model, mu, toys):
    found = compare(model(), mu, toys)
    assert found.equal + found.lower == toys
    assert found.fallbacks == found.failed == 0


def batch(model, truth, size=2000):
    likelihood = model._likelihood
    theta = np.array([truth, *likelihood.start[1:]])
    data = likelihood.draw(theta, size, np.random.default_rng(1), "frequentist")
    typical = likelihood.asimov(theta, refit_observables=True)
    return _batch.BatchFits(_batch.Guide(likelihood, theta, typical), data)


def deviance(n, mean):
    return mean - n + special.xlogy(n, n / np.maximum(mean, 1e-300))


@pytest.mark.parametrize(("s", "b"), [(3, 0.5), (1e-5, 2), (1e6, 1e-3), (1e4, 1e9)])
@pytest.mark.parametrize("low", [0.0, -np.inf])
def test_one_bin_has_its_closed_form_at_any_scale(s, b, low):
    mu = (2 * np.sqrt(b) + 2) / s
    for truth in (0.0, mu):
        fits = batch(counting(s, b).build(), truth)
        n = fits.data.counts[0]
        exact = deviance(n, mu * s + b) - deviance(n, np.clip(n, low * s + b, mu * s + b))
        assert fits.rise(mu, low, mu) == pytest.approx(exact, abs=5e-5)
        assert not fits.failed.any()


def test_a_bin_without_background_does_not_hide_an_excess_elsewhere():
    fits = batch(counting([1, 5], [0, 20]).build(), 0.0)
    n = fits.data.counts[1]
    mu_hat = np.maximum(n / 6 - 4, 0)
    exact = n * np.log1p(mu_hat / 4) - 6 * mu_hat
    assert exact.max() > 1
    assert fits.rise(0.0, 0.0, np.inf) == pytest.approx(exact, abs=1e-5)


def test_toys_that_the_batch_leaves_are_fitted_alone(monkeypatch):
    expected = batch(lognormal(), 1.0, 20).rise(1.0, 0.0, 1.0)
    descend = _batch.descend
    monkeypatch.setattr(_batch, "descend", lambda *args: descend(*args, iterations=1))
    assert batch(lognormal(), 1.0, 20).rise(1.0, 0.0, 1.0) == pytest.approx(expected, abs=1e-5)


def test_iminuit_takes_over_and_is_counted(monkeypatch):
    expected = batch(lognormal(), 0.0, 20).rise(0.0, 0.0, np.inf)
    for module in ("_batch", "_single"):
        monkeypatch.setattr(f"stc_hep.fitting.{module}.descend", _stuck)
    fits = batch(lognormal(), 0.0, 20)
    assert fits.rise(0.0, 0.0, np.inf) == pytest.approx(expected, abs=1e-3)
    assert fits.fallbacks.all()
    assert not fits.failed.any()


def _stuck(objective, start, *args, **options):
    start.converged[:] = False
    return start


def test_the_metric_of_many_blocks_is_the_inverse():
    rng, hessian = np.random.default_rng(1), np.eye(152)
    for first in range(2, 152, 3):
        rows = [0, 1, first, first + 1, first + 2]
        root = rng.normal(size=(5, 5))
        hessian[np.ix_(rows, rows)] += root @ root.T
    metric = Metric(hessian)
    assert metric._blocks is not None
    assert metric(np.eye(152)) == pytest.approx(np.linalg.inv(hessian), abs=1e-10)


def loose_control_region():
    """A large background that a control region with one event leaves almost free."""
    builder = stc.ModelBuilder().add_signal("s", [30, 80]).add_background("b", [9e3, 4e3])
    builder.add_background("c", [2e3, 7e3]).add_control_region("gm", 1, processes="b")
    builder.add_shape("n", process="c", up=[5e3, 8e3], down=[2e3, 7e3])
    return builder.add_data([11_000, 11_050]).build()


def test_no_toy_is_left_on_the_pole_of_a_control_region():
    likelihood = loose_control_region()._likelihood
    theta = np.array([0.0, *likelihood.start[1:]])
    data = likelihood.draw(theta, 2000, np.random.default_rng(1), "hybrid")
    typical = likelihood.asimov(theta, refit_observables=True)
    fits = _batch.BatchFits(_batch.Guide(likelihood, theta, typical, "hybrid"), data)
    for mu in (0.0, 30.0):
        found, at = fits.fixed(mu), likelihood.index["gm"]
        for value in np.geomspace(1e-5, 10, 25):
            outer = found.outer.copy()
            outer[at] = value
            assert (likelihood.nll(outer, data) > found.nll - 1e-4).all()
    assert not fits.failed.any()


def test_a_single_fit_leaves_the_pole_on_which_it_starts():
    likelihood = loose_control_region().freeze("n")._likelihood  # Then it has one minimum.
    objective, start = Objective(likelihood, {0: (1.0, 1.0)}), likelihood.start.copy()
    start[likelihood.index["gm"]] = 0.0
    found = minimise(objective, start, likelihood.data)
    expected = minuit_fit(likelihood, likelihood.data, likelihood.start, 1.0, 1.0)[0]
    assert found.nll == pytest.approx(expected, abs=1e-4)


@given(st.integers(0, 999))
def test_a_variation_that_equals_the_nominal_is_one_sided_whatever_the_rounding(seed):
    values = np.random.default_rng(seed).uniform(500, 2000, 4)
    builder = stc.ModelBuilder().add_signal("s", [1, 2, 3, 4]).add_background("b", values)
    up = values * [1.1, 0.9, 1, 1]
    builder.add_shape("n", process="b", up=up * values.sum() / up.sum(), down=values)
    likelihood = builder.build()._likelihood
    assert Restarts(likelihood, likelihood.start).are_needed


@pytest.mark.parametrize(
    "model", [lambda: everything(mc_stats=20), lambda: card("roofit/gaussian_exponential")]
)
def test_the_shared_start_has_the_nll_and_gradient_of_each_toy(model):
    likelihood = model()._likelihood
    objective, outer = Objective(likelihood, {}), likelihood.start[: likelihood.outer, None]
    data = likelihood.draw(likelihood.start, 9, np.random.default_rng(1), "frequentist")
    found = likelihood.profile_at(outer, *objective.inner_bounds)(data)
    for ours, plain in zip(found, objective(np.repeat(outer, 9, axis=1), data), strict=True):
        assert np.allclose(ours, plain, rtol=1e-9, atol=1e-9)
