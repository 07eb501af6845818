"""What large fits do to save time, against dense linear algebra and plain fits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stc_hep as stc
from stc_hep.fitting import Fisher, Metric, Minima, Objective, descend, minimise
from stc_hep.fitting._descent import descend_from_afar
from stc_hep.fitting._memory import Recursion, Triangle
from stc_hep.model import likelihood_of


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
