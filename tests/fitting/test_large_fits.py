"""What large fits do to save time, against dense linear algebra and plain fits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stc_hep as stc
from stc_hep.fitting import Fisher, Metric, Minima, Objective, descend, fit_ahead, minimise
from stc_hep.fitting._descent import descend_from_afar
from stc_hep.fitting._memory import Recursion, Triangle, Whole
from stc_hep.model import likelihood_of
from validation.solver_check import minuit_fit


def positive(size, rng):
    root = rng.normal(size=(size, 2 * size))
    return root @ root.T


@given(st.integers(2, 9), st.integers(0, 8), st.integers(0, 99))
def test_a_metric_without_a_row_inverts_the_rest(size, row, seed):
    hessian, row = positive(size, np.random.default_rng(seed)), row % size
    rest = np.delete(np.delete(hessian, row, 0), row, 1)
    assert Metric(hessian).without(row)(rest) == pytest.approx(np.eye(size - 1), abs=1e-8)


@given(st.integers(1, 9), st.integers(0, 99))
def test_both_memories_are_the_bfgs_update_of_the_latest_steps(count, seed):
    rng = np.random.default_rng(seed)
    steps = rng.normal(size=(count, 6, 1))
    changes, expected = positive(6, rng) @ steps, np.eye(6)
    for step, change in list(zip(steps, changes, strict=True))[-4:]:
        left = np.eye(6) - step @ change.T / (step.T @ change)
        expected = left @ expected @ left.T + step @ step.T / (step.T @ change)
    for memory in (Recursion(4), Triangle(4, 6, 1)):
        for step, change in zip(steps, changes, strict=True):
            memory.add(step, change, 1 / (step.T @ change)[0])
        assert memory.times(np.copy, np.ones((6, 1)))[:, 0] == pytest.approx(expected.sum(axis=1))


@pytest.mark.parametrize("fits", [3, 1024])
def test_all_memories_agree_on_a_batch_and_on_a_part_of_it(fits):
    rng = np.random.default_rng(1)
    first, hessian, vectors = positive(6, rng), positive(6, rng), rng.normal(size=(6, fits))
    steps = rng.normal(size=(3, 6, fits))
    expected = np.repeat(first[None], fits, axis=0)
    memories = Recursion(4, lambda: first), Triangle(4, 6, fits), Whole(expected.copy())
    for step, change in zip(steps, hessian @ steps, strict=True):
        weight = 1 / (step * change).sum(axis=0)
        left = np.eye(6) - np.einsum("ib,jb,b->bij", step, change, weight)
        expected = left @ expected @ left.mT + np.einsum("ib,jb,b->bij", step, step, weight)
        for memory in memories:
            memory.add(step, change, weight)
    products, keep = np.einsum("bij,jb->ib", expected, vectors), np.array([0, 2])
    for memory in memories:
        digits = 1e-4 if fits > 3 and isinstance(memory, Triangle) else 1e-10  # Single precision.
        assert np.allclose(memory.times(first.dot, vectors), products, atol=digits)
        part = memory.take(keep).times(first.dot, vectors[:, keep])
        assert np.allclose(part, products[:, keep], atol=digits)


@pytest.fixture(scope="module")
def stiff():
    """Thousands of events in each bin pin down some combinations of 60 lopsided shapes."""
    rng, builder = np.random.default_rng(1), stc.ModelBuilder()
    backgrounds = rng.uniform(50, 400, (40, 30))
    for number, values in enumerate(backgrounds):
        builder.add_background(f"b{number}", values)
        for shape in range(60):
            change = 0.06 * rng.normal(size=30)
            sides = {"up": values * (1 + change), "down": values * (1 - 0.9 * change)}
            builder.add_shape(f"n{shape}", process=f"b{number}", **sides)
    builder.add_signal("s", np.linspace(0, 90, 30)).add_data(rng.poisson(backgrounds.sum(axis=0)))
    return Objective(likelihood_of(builder.build()), {})


def test_distant_starts_in_single_precision_reach_the_minimum(stiff):
    data, start = stiff.likelihood.data, stiff.likelihood.start
    best = minimise(stiff, start, data)
    assert stiff.quick() is not stiff
    outer = stiff.clip(start[:, None] + np.random.default_rng(2).normal(size=(len(start), 4)))
    fisher = Fisher.at(stiff, best.outer, data)
    ends = descend_from_afar(stiff, outer, data.repeat(4), fisher, 1e-4, 100)
    assert ends.nll == pytest.approx([best.nll] * 4, abs=2e-3)
    assert ends.nll == pytest.approx(stiff(ends.outer, data.repeat(4)).nll, abs=1e-10)


def test_each_member_can_hold_a_parameter_of_its_own(stiff):
    data = stiff.likelihood.data
    best, held = minimise(stiff, stiff.likelihood.start, data), np.array([3, 17])
    outer = np.repeat(best.outer, 2, axis=1)
    outer[held, [0, 1]] = 1.5
    start = Minima.at(stiff, outer, data.repeat(2))
    ends = descend(stiff, start, data.repeat(2), best.metric, held=held)
    alone = [minimise(stiff.within({at: (1.5, 1.5)}), best.theta, data).nll for at in held]
    assert ends.nll == pytest.approx(alone, abs=1e-5)


@pytest.fixture(scope="module")
def smooth():
    """Thirty nuisances, of which one takes a sparse bin to its floor when there is much signal."""
    rng, builder, values = np.random.default_rng(3), stc.ModelBuilder(), np.linspace(50, 20, 8)
    builder.add_signal("s", np.linspace(1, 9, 8)).add_background("b", values)
    builder.add_background("rare", [3] * 7 + [0.3])
    builder.add_shape("floor", process="rare", up=[3] * 7 + [1.5], down=[3] * 7 + [0.01])
    for number in range(29):
        change = 0.02 * rng.normal(size=8)
        builder.add_shape(
            f"n{number}", process="b", up=values * (1 + change), down=values * (1 - change)
        )
    return builder.add_data(np.round(values + 3)).build()


def test_points_that_are_fitted_ahead_are_those_of_separate_fits(smooth, monkeypatch):
    grid, batches = np.linspace(0, 3, 13), []
    path = "stc_hep.inference.diagnostics.scans._points.fit_ahead"
    monkeypatch.setattr(path, lambda *a: batches.append(fit_ahead(*a)) or batches[-1])
    scan = stc.likelihood_scan(smooth, {"mu": grid})
    likelihood = likelihood_of(smooth)
    alone = [minuit_fit(likelihood, likelihood.data, likelihood.start, mu, mu)[0] for mu in grid]
    assert sum(map(bool, batches[0])) >= 4
    assert scan.delta_nll - scan.delta_nll[0] == pytest.approx(
        np.subtract(alone, alone[0]), abs=2e-4
    )


def test_a_fit_ahead_is_refused_if_its_neighbour_ends_elsewhere(smooth):
    likelihood = likelihood_of(smooth)
    fixed, data = Objective(likelihood, {0: (0.1, 0.1)}), likelihood.data
    near, values = minimise(fixed, likelihood.start, data), np.array([0.2, 0.3, 0.4, 0.5])
    first, second, *_ = fit_ahead(fixed, data, near, {0: values}, [(near.theta, near.nll), 0, 1, 2])
    assert second.follows(first.found.nll)
    assert not second.follows(first.found.nll - 0.01)
