"""The saturated statistic of toys at an injected signal strength, fitted in batches."""

import functools

import numpy as np

from stc_hep._types import Array
from stc_hep.inference._executors import single_threaded
from stc_hep.inference._goodness import saturated
from stc_hep.inference._methods import MOST_TOYS, whole_number
from stc_hep.inference._statistics import Statistic
from stc_hep.inference._toy_job import Hypothesis, Task, ToyJob, chunk_size, run_task
from stc_hep.inference._truth import Truth
from stc_hep.model._likelihood import ToyKind


@single_threaded
def saturated_toys(truth: Truth, n: int, *, kind: ToyKind, seed: int, mu: float | None) -> Array:
    """The statistic of ``n`` toys drawn at ``truth``. A failed fit gives NaN.

    The fits keep the signal strength at ``mu``, or else within its bounds.
    """
    count = whole_number("The number of toys", n, 1, MOST_TOYS)
    model = truth.model
    likelihood, size = model._likelihood, chunk_size(model._likelihood)
    bounds = (float(likelihood.low[0]), float(likelihood.high[0])) if mu is None else (mu, mu)
    statistic = Statistic(functools.partial(saturated, *bounds), vectorized=True)
    counts = (min(size, count - start) for start in range(0, count, size))
    task = Task(Hypothesis(0.0, 0.0, truth.theta, truth.typical(kind)), tuple(enumerate(counts)))
    chunks = run_task(ToyJob(model, statistic, kind, seed, size), task)
    values = np.concatenate([chunk.values for chunk in chunks])
    return np.where(np.isfinite(values), values, np.nan)
