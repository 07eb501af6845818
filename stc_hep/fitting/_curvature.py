"""Second derivatives, from differences of the analytic gradient, and their inverse."""

from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array
from stc_hep.model.engine import Dataset, Matrix

from ._objective import Objective

_STEP = 1e-3
"""The step of the differences, in units of a parameter's error with all others fixed."""

_SMALLEST_EIGENVALUE = 1e-9
_BLOCKS_ABOVE = 96


@dataclass(frozen=True)
class Curvature:
    """The Hessian of the free outer parameters, with the inner ones profiled.

    Attributes:
        unresolved: Parameters in which the NLL is flat or straight. Their diagonal entries are
            made up, to give steps that change the NLL by about 1.
        inner_response: The derivative of the best inner values in each parameter.
    """

    hessian: Array
    unresolved: Array
    inner_response: Array

    @property
    def errors(self) -> Array:
        """Each parameter's error with all others fixed."""
        return np.asarray(np.abs(np.diag(self.hessian)) ** -0.5)


def curvature_at(objective: Objective, outer: Array, data: Dataset) -> Curvature:
    """The curvature at one column of parameters, with steps adapted to each one's own scale."""
    free, count = objective.free, len(objective.free)
    slope = np.nan_to_num(objective(outer, data).gradient[free, 0])
    scale = np.maximum(np.abs(outer[free, 0]), 1.0)
    steps = 1e-4 * scale
    hessian, response = np.zeros((count, count)), np.zeros((len(objective.inner_bounds[0]), count))
    unresolved, todo = np.zeros(count, dtype=bool), np.arange(count)
    with np.errstate(all="ignore"):
        for _ in range(6):
            if not len(todo):
                break
            hessian[:, todo], response[:, todo] = _differences(objective, outer, data, todo, steps)
            bend = np.abs(hessian[todo, todo])
            unresolved[todo] = ~(bend * steps[todo] > 1e-11 * np.abs(slope[todo]))
            wanted = _STEP / np.where(unresolved[todo], np.abs(slope[todo]), np.sqrt(bend))
            change = np.clip(wanted / steps[todo], 1e-4, 1e3)
            change[~np.isfinite(bend)] = 1e-3
            steps[todo] *= change
            todo = todo[(change > 300) | (change < 0.03)]
    hessian = np.nan_to_num((hessian + hessian.T) / 2, posinf=0.0, neginf=0.0)
    unresolved |= np.diag(hessian) == 0  # It was infinite, as for a square root at 0.
    hessian[unresolved], hessian[:, unresolved] = 0.0, 0.0
    made_up = np.where(np.abs(slope) > 1e-100, np.clip(np.abs(slope), 0, 1e100) ** 2, scale**-2)
    hessian[unresolved, unresolved] = made_up[unresolved]
    return Curvature(hessian, unresolved, response)


def is_smooth(objective: Objective, outer: Array, data: Dataset, curvature: Curvature) -> bool:
    """Whether much longer steps see the same curvature. At the kink of a floor they do not."""
    every = np.flatnonzero(~curvature.unresolved)
    if not len(every):
        return True
    with np.errstate(all="ignore"):
        coarse = _differences(objective, outer, data, every, 0.2 * curvature.errors)[0]
        ratio = coarse[every, np.arange(len(every))] / np.diag(curvature.hessian)[every]
    return bool((ratio > 0.5).all())


def expected_curvature(objective: Objective, outer: Array, asimov: Dataset) -> Curvature:
    """The curvature that is typical of toys, from their Asimov dataset.

    A count of 1e-9 gives a huge curvature that almost no toy has, so such counts are left out.
    So does a kink, so the curvature is then taken a little beside it.
    """
    if asimov.counts.dtype != object:
        parts = (asimov.counts, asimov.observables)
        asimov = Dataset(*(np.where((part > 0) & (part < 0.01), 0.0, part) for part in parts))
    curvature = curvature_at(objective, outer, asimov)
    if is_smooth(objective, outer, asimov, curvature):
        return curvature
    beside = outer.copy()
    beside[objective.rows, 0] += (
        curvature.errors
        * np.random.default_rng(0).normal(0, 0.3, len(objective.free))
        * ~curvature.unresolved
    )
    beside = objective.clip(beside)
    return (
        curvature_at(objective, beside, asimov)
        if np.isfinite(objective(beside, asimov).nll[0])
        else curvature
    )


def _differences(
    objective: Objective, outer: Array, data: Dataset, which: Array, steps: Array
) -> tuple[Array, Array]:
    """Central differences of the gradient and of the inner values, one-sided at bounds."""
    rows, count = objective.free[which], len(which)
    points = np.repeat(outer, 2 * count, axis=1)
    down, up = np.arange(count), np.arange(count, 2 * count)
    points[rows, down] = np.maximum(outer[rows, 0] - steps[which], objective.low[rows, 0])
    points[rows, up] = np.minimum(outer[rows, 0] + steps[which], objective.high[rows, 0])
    width = points[rows, up] - points[rows, down]
    _, gradient, inner = objective.at_points(points, data)
    gradient = gradient[objective.rows]
    return (gradient[:, up] - gradient[:, down]) / width, (inner[:, up] - inner[:, down]) / width


class Metric:
    """A positive inverse of a Hessian, applied to a batch of gradients.

    Nuisances that belong to separate channels form blocks, joined by a few *hubs* such as the
    signal strength. The inverse is then the blocks' inverses plus a term of low rank, and costs
    in proportion to the number of channels.
    """

    def __init__(self, hessian: Array) -> None:
        errors = np.abs(np.diag(hessian)) ** -0.5
        unit = hessian * np.outer(errors, errors)
        hubs, blocks = _partition(unit)
        bridge = np.zeros((len(unit), len(hubs)))
        bridge[hubs, np.arange(len(hubs))] = 1.0
        entries = []
        for block in blocks:
            inverse = _positive_inverse(unit[np.ix_(block, block)])
            bridge[block] = -inverse @ unit[np.ix_(block, hubs)]
            scaled = inverse * np.outer(errors[block], errors[block])
            entries.append(
                (np.repeat(block, len(block)), np.tile(block, len(block)), scaled.ravel())
            )
        core = _positive_inverse(unit[hubs] @ bridge)
        bridge *= errors[:, None]
        self._blocks = None
        if blocks:
            parts = (np.concatenate(part) for part in zip(*entries, strict=True))
            self._blocks = Matrix.of((len(unit), len(unit)), *parts)
            self._hubs, self._bridge = Matrix(bridge @ core), Matrix(bridge)
        else:
            self._hubs = Matrix(bridge @ core @ bridge.T)

    def __call__(self, gradient: Array) -> Array:
        if self._blocks is None:
            return self._hubs(gradient)
        result = self._blocks(gradient)
        result += self._hubs(self._bridge.back(gradient))
        return result


def _positive_inverse(unit: Array) -> Array:
    """The inverse with negative curvature mirrored, which turns a step uphill into one downhill."""
    values, vectors = np.linalg.eigh((unit + unit.T) / 2)
    return np.asarray(vectors / np.maximum(np.abs(values), _SMALLEST_EIGENVALUE) @ vectors.T)


def _partition(unit: Array) -> tuple[Array, list[Array]]:
    """The hubs, and the blocks that are independent without them, or else only hubs."""
    size = len(unit)
    if size > _BLOCKS_ABOVE:
        linked = np.abs(unit) > 1e-7
        is_hub = linked.sum(axis=1) > size / 4
        if is_hub.sum() < size / 8:
            from scipy.sparse import csr_array
            from scipy.sparse.csgraph import connected_components

            rest = np.flatnonzero(~is_hub)
            count, labels = connected_components(csr_array(linked[np.ix_(rest, rest)]))
            if np.bincount(labels).max() < size / 8:
                return np.flatnonzero(is_hub), [rest[labels == i] for i in range(count)]
    return np.arange(size), []
