"""Fits that also choose among shapes: discrete profiling.

The NLL is minimised over the discrete parameters as over any other (Dauncey, Kenzie, Wardle and
Davies, arXiv:1408.6865). Trying every combination would take 5^10 fits for ten channels with five
shapes each. But given the shared parameters, the channels are independent. So each discrete
parameter is changed on its own, with all these *moves* as the members of one batch, and then all
the moves that helped are made together. That is repeated until none helps.

A batch needs one inverse Hessian for all its members, whatever they have chosen. Let B be the
parameters of a single shape, and S all others. For any choice the inverse is

    sum over B of inverse(H_BB)  +  R inverse(C) R^T,    R_S = 1,  R_B = -inverse(H_BB) H_BS

where C is the curvature in S with the chosen shapes' parameters profiled. C depends little on the
choice, and a shape that is not chosen has no gradient. So one matrix with the blocks of all shapes
serves all choices. This method is our own.
"""

from dataclasses import replace

import numpy as np

from stc_hep.common import Array
from stc_hep.model.engine import Dataset, column

from ._curvature import Fisher, Metric, curvature_at
from ._descent import descend
from ._objective import WORK_SIZE, Minima, Objective
from ._single import Minimum, minimise_continuous

_GAIN = 1e-5
"""A change of shape must lower the NLL by this much."""

_MOST_SWEEPS = 12

_HOPELESS = 10.0
"""A move that stopped this far above the best NLL is not worth a slow fit of its own."""


def minimise(
    objective: Objective,
    start: Array,
    data: Dataset,
    *,
    near: Minimum | None = None,
    fisher: Fisher | None = None,
) -> Minimum:
    """Fit one dataset from the vector ``start``, in all its parameters, the discrete ones included.

    ``near`` is a nearby minimum with the same free parameters, whose curvature is used first.
    """
    if not objective.choices:
        return minimise_continuous(objective, start, data, near=near, fisher=fisher)
    if near is None or near.shared_metric is None:
        found, metric = survey(objective, start, data)
    else:
        is_same = all(near.theta[at] == start[at] for at in objective.choices)
        found, metric = (
            _with_unused_kept(objective, start, data, near if is_same else None),
            near.shared_metric,
        )
    fits = Minima(
        found.outer.copy(),
        np.array([found.nll]),
        column(found.gradient).copy(),
        np.array([found.converged]),
    )
    choose(objective, fits, data, metric)
    if fits.nll[0] < found.nll - _GAIN or fits.converged[0] > found.converged:
        found = _with_unused_kept(objective, fits.outer[:, 0], data, None)
    else:
        found = replace(found, theta=np.append(fits.outer, found.theta[len(fits.outer) :]))
    return replace(found, shared_metric=metric)


def _with_unused_kept(
    objective: Objective, start: Array, data: Dataset, near: Minimum | None
) -> Minimum:
    """Fit the continuous parameters, and leave those of the other shapes where they were."""
    found = minimise_continuous(objective, start, data, near=near)
    unused, theta = np.flatnonzero(objective.likelihood.unused(found.outer)), found.theta.copy()
    theta[unused] = start[unused]
    return replace(found, theta=theta)


def survey(objective: Objective, start: Array, data: Dataset) -> tuple[Minimum, Metric]:
    """Fit every shape once. Return the best of those fits, and the inverse Hessian for all choices.

    In the fit that is returned, the parameters of the other shapes are at their own best values.
    """
    tables, free = objective.choices, objective.free
    users = sum(table.sum(axis=0) for table in tables.values())
    shared = np.flatnonzero(np.asarray(users)[free] != 1)
    inverse, response = np.zeros((len(free), len(free))), np.eye(len(free))[:, shared]
    fits, curvatures, memory = [], [], np.array(start[: objective.likelihood.outer])
    for number in range(max(map(len, tables.values()))):
        theta = memory.copy()
        for at, table in tables.items():
            theta[at] = min(number, len(table) - 1)
        fits.append(found := _with_unused_kept(objective, theta, data, None))
        hessian = curvature_at(objective, found.outer, data).hessian
        curvature = hessian[np.ix_(shared, shared)]
        for at, table in tables.items():
            own = np.flatnonzero((table[int(theta[at])] & (users == 1))[free])
            if len(own):
                block = Metric(hessian[np.ix_(own, own)])(np.eye(len(own)))
                inverse[np.ix_(own, own)], response[own] = (
                    block,
                    -block @ hessian[np.ix_(own, shared)],
                )
                curvature += hessian[np.ix_(shared, own)] @ response[own]
                memory[free[own]] = found.theta[free[own]]
        curvatures.append(curvature)
    best = min(fits, key=lambda end: (not end.converged, end.nll))
    if len(shared):
        mean = np.mean(
            [c for c, end in zip(curvatures, fits, strict=True) if end.converged or end is best],
            axis=0,
        )
        mean[np.diag_indices_from(mean)] += np.diag(mean) == 0
        inverse += response @ Metric(mean)(response.T)
    unused, theta = np.flatnonzero(objective.likelihood.unused(best.outer)), best.theta.copy()
    theta[unused] = memory[unused]
    return replace(best, theta=theta), Metric.from_inverse(inverse)


def choose(objective: Objective, fits: Minima, data: Dataset, metric: Metric) -> None:
    """Replace each fit of a batch by that with the best choice of shapes."""
    pending = np.arange(data.size)
    for _ in range(_MOST_SWEEPS):
        before = fits.take(pending)
        after = _sweep(objective, before, data.take(pending), metric)
        fits.put(pending, after)
        pending = pending[after.nll < before.nll - _GAIN]
        if len(objective.choices) == 1 or not len(pending):
            return
    fits.converged[pending] = False


def _sweep(objective: Objective, current: Minima, data: Dataset, metric: Metric) -> Minima:
    """Try every change of one discrete parameter, and then all the good ones at once."""
    tables, size, members = objective.choices, data.size, np.arange(data.size)
    moves = [(at, shift) for at, table in tables.items() for shift in range(1, len(table))]
    best, together = current.take(members), current.outer.copy()
    best.nll[~best.converged] = np.inf
    lowest = {at: best.nll.copy() for at in tables}
    step = max(WORK_SIZE // (size * objective.likelihood.width), 1)
    for group in (moves[first : first + step] for first in range(0, len(moves), step)):
        outer = np.tile(current.outer, len(group))
        for i, (at, shift) in enumerate(group):
            outer[at, i * size : (i + 1) * size] = (current.outer[at] + shift) % len(tables[at])
        copies = data.take(np.tile(members, len(group)))
        ends = _fit(objective, outer, copies, metric, np.tile(best.nll, len(group)))
        for i, (at, _) in enumerate(group):
            end = ends.take(members + i * size)
            own = (
                tables[at][end.outer[at].astype(int)].T
                & ~tables[at][current.outer[at].astype(int)].T
            )
            together = np.where(own & np.isfinite(end.nll), end.outer, together)
            is_better = end.converged & (end.nll < lowest[at] - _GAIN)
            together[at, is_better], lowest[at][is_better] = (
                end.outer[at, is_better],
                end.nll[is_better],
            )
            _keep_lower(best, members, end)
    several = np.flatnonzero(sum(together[at] != current.outer[at] for at in tables) > 1)
    if len(several):
        ends = _fit(objective, together[:, several], data.take(several), metric, best.nll[several])
        _keep_lower(best, several, ends)
    best.outer = np.where(objective.likelihood.unused(best.outer), together, best.outer)
    best.nll = np.where(best.converged, best.nll, current.nll)
    return best


def _fit(objective: Objective, outer: Array, data: Dataset, metric: Metric, rival: Array) -> Minima:
    """Fit a batch. A member that fails is fitted alone, if it might get below the NLL ``rival``."""
    fits = descend(
        objective, Minima.at(objective, outer.copy(), data), data, metric, iterations=100
    )
    is_hopeless = np.isfinite(fits.nll) & (fits.nll > rival + _HOPELESS)
    for at in np.flatnonzero(~fits.converged & ~is_hopeless).tolist():
        start = fits.outer[:, at] if np.isfinite(fits.nll[at]) else outer[:, at]
        found = minimise_continuous(objective.held_at(start), start, data.take([at]))
        fits.outer[:, at], fits.gradient[:, at] = found.outer[:, 0], found.gradient
        fits.nll[at], fits.converged[at] = found.nll, found.converged
    return fits


def _keep_lower(best: Minima, members: Array, other: Minima) -> None:
    lower = np.flatnonzero(other.converged & (other.nll < best.nll[members] - _GAIN))
    best.put(members[lower], other.take(lower))
