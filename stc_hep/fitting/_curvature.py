"""The Hessian of the NLL, and its inverse.

The Hessian comes from central differences of the analytic gradient g, all taken in one batch:

    H_ij = (g_i(x + h_j e_j) - g_i(x - h_j e_j)) / (2 h_j)

Here e_j is the unit vector of parameter j. The step h_j is adapted to that parameter's error with
all others fixed, 1 / sqrt(H_jj). The adaptation is our own. `Metric` inverts H, block by block
where it can, with the standard Schur-complement formula.

Far from a minimum, H is a poor guide: it need not be positive, and then sends a fit astray.
`Fisher` is the Hessian on the Asimov dataset, which is positive everywhere.
"""

import copy
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.model.engine import Dataset, Matrix
from stc_hep.model.spec import Gaussian

from ._objective import Objective

_STEP = 1e-3
"""The step of the differences, in units of a parameter's error with all others fixed."""

_SMALLEST_EIGENVALUE = 1e-9
"""Eigenvalues of the Hessian, scaled to a unit diagonal, are raised to this before inversion."""

_BLOCKS_ABOVE = 96
"""A Hessian is searched for independent blocks only if it has more rows than this."""

_FEW, _MANY = 24, 2000
"""Up to the first number of parameters a Hessian is cheap. Beyond the second it is not kept."""


def is_large(objective: Objective) -> bool:
    """Return whether a fit has so many parameters that it should keep and reuse its Hessians."""
    return _FEW < len(objective.free) <= _MANY and not objective.likelihood.choices


@dataclass(frozen=True)
class Curvature:
    """The Hessian of the NLL in the free outer parameters, with the inner ones profiled.

    Attributes:
        unresolved: For each parameter, whether the NLL is flat or linear in it. The diagonal entry
            of such a parameter is artificial, and gives steps that change the NLL by about 1.
        inner_response: The derivatives of the profiled inner parameters in each free outer one.
    """

    hessian: Array
    unresolved: Array
    inner_response: Array

    @property
    def errors(self) -> Array:
        """Return each parameter's error with all other outer parameters fixed."""
        return np.asarray(np.abs(np.diag(self.hessian)) ** -0.5)


def curvature_at(
    objective: Objective, outer: Array, data: Dataset, *, roughly: bool = False
) -> Curvature:
    """Return the Hessian at one point, with steps that are adapted to each parameter's scale.

    With ``roughly`` the differences are one-sided, which takes half the time.
    """
    free, count = objective.free, len(objective.free)
    slope = np.nan_to_num(objective(outer, data).gradient[free, 0])
    differences = _one_sided_differences if roughly else _differences
    scale = np.maximum(np.abs(outer[free, 0]), 1.0)
    steps = 1e-4 * scale
    hessian, response = np.zeros((count, count)), np.zeros((len(objective.inner_bounds[0]), count))
    unresolved = objective.likelihood.unused(outer)[free, 0]
    todo = np.flatnonzero(~unresolved)
    with np.errstate(all="ignore"):
        for _ in range(6):
            if not len(todo):
                break
            hessian[:, todo], response[:, todo] = differences(objective, outer, data, todo, steps)
            bend = np.abs(hessian[todo, todo])
            unresolved[todo] = ~(bend * steps[todo] > 1e-11 * np.abs(slope[todo]))
            wanted = _STEP / np.where(unresolved[todo], np.abs(slope[todo]), np.sqrt(bend))
            change = np.clip(wanted / steps[todo], 1e-4, 1e3)
            change[~np.isfinite(bend)] = 1e-3
            steps[todo] *= change
            todo = todo[(change > 300) | (change < 0.03)]
    hessian = np.nan_to_num((hessian + hessian.T) / 2, posinf=0.0, neginf=0.0)
    # A zero here replaced an infinite second derivative, as that of a square root at 0.
    unresolved |= np.diag(hessian) == 0
    hessian[unresolved], hessian[:, unresolved] = 0.0, 0.0
    made_up = np.where(np.abs(slope) > 1e-100, np.clip(np.abs(slope), 0, 1e100) ** 2, scale**-2)
    hessian[unresolved, unresolved] = made_up[unresolved]
    return Curvature(hessian, unresolved, response)


def is_smooth(objective: Objective, outer: Array, data: Dataset, curvature: Curvature) -> bool:
    """Return whether differences over much longer steps confirm the second derivatives.

    They do not on a kink, such as where a morphed template meets its floor.
    """
    every = np.flatnonzero(~curvature.unresolved)
    with np.errstate(all="ignore"):
        if not len(every) or (is_large(objective) and _predicts(objective, outer, data, curvature)):
            return True
        coarse = _differences(objective, outer, data, every, 0.2 * curvature.errors)[0]
        ratio = coarse[every, np.arange(len(every))] / np.diag(curvature.hessian)[every]
    return bool((ratio > 0.5).all())


def _predicts(objective: Objective, outer: Array, data: Dataset, curvature: Curvature) -> bool:
    """Return whether the Hessian gives the gradient after a few steps in all parameters at once."""
    errors = curvature.errors[:, None] * ~curvature.unresolved[:, None]
    steps = 0.2 * errors * np.random.default_rng(0).choice([-1, 1], (len(errors), 3))
    points = np.repeat(outer, 6, axis=1)
    points[objective.rows] += np.hstack([steps, -steps])
    points = objective.clip(points)
    gradient = objective.at_points(points, data).gradient[objective.rows]
    moves = (points[:, :3] - points[:, 3:])[objective.rows]
    miss = (gradient[:, :3] - gradient[:, 3:] - curvature.hessian @ moves) * errors
    return bool((np.abs(miss) < 0.1).all())


def _without_specks(asimov: Dataset) -> Dataset:
    if asimov.counts.dtype == object:
        return asimov
    parts = (asimov.counts, asimov.observables)
    counts, observables = (np.where((x > 0) & (x < 0.01), 0.0, x) for x in parts)
    return Dataset(counts, observables, asimov.events)


def expected_curvature(objective: Objective, outer: Array, asimov: Dataset) -> Curvature:
    """Return the Hessian that is typical of toys, computed on their Asimov dataset.

    An expected count as small as 1e-9 gives a huge second derivative that almost no toy has, so
    counts below 0.01 are set to 0. A kink has the same effect, so on a kink the Hessian is taken at
    a point slightly beside it.
    """
    asimov = _without_specks(asimov)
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
    """Return central differences of the gradient and the inner parameters, one-sided at bounds."""
    rows, count = objective.free[which], len(which)
    points = np.repeat(outer, 2 * count, axis=1)
    down, up = np.arange(count), np.arange(count, 2 * count)
    points[rows, down] = np.maximum(outer[rows, 0] - steps[which], objective.low[rows, 0])
    points[rows, up] = np.minimum(outer[rows, 0] + steps[which], objective.high[rows, 0])
    width = points[rows, up] - points[rows, down]
    _, gradient, inner = objective.at_points(points, data)
    gradient = gradient[objective.rows]
    return (gradient[:, up] - gradient[:, down]) / width, (inner[:, up] - inner[:, down]) / width


def _one_sided_differences(
    objective: Objective, outer: Array, data: Dataset, which: Array, steps: Array
) -> tuple[Array, Array]:
    """Return the same from one step in each parameter, towards the farther of its bounds."""
    rows, each = objective.free[which], np.arange(len(which))
    below, above = (outer - objective.low)[rows, 0], (objective.high - outer)[rows, 0]
    width = np.clip(np.where(above >= below, 1, -1) * steps[which], -below, above)
    points = np.repeat(outer, len(which), axis=1)
    points[rows, each] += width
    centre, (_, gradient, inner) = objective(outer, data), objective.at_points(points, data)
    return (gradient - centre.gradient)[objective.rows] / width, (inner - centre.inner) / width


def decoupled(hessian: Array, pinned: Array) -> Array:
    """Return a copy of a Hessian in which the ``pinned`` parameters are independent of the rest."""
    result = hessian.copy()
    result[pinned], result[:, pinned] = 0.0, 0.0
    result[pinned, pinned] = np.abs(np.diag(hessian))[pinned]
    return result


class Metric:
    """A positive-definite inverse of a Hessian. Calling it multiplies a batch of gradients by it.

    The nuisance parameters of separate channels form independent blocks A of the Hessian. They are
    joined only by a few *hubs*: parameters, such as the signal strength, that act on many channels.
    With C the hubs' own part of the Hessian and B the part between blocks and hubs,

        H^-1 = diag(A^-1, 0) + W (C - B^T A^-1 B)^-1 W^T,    W = (-A^-1 B, 1)^T.

    The second term has low rank, so the cost grows only in proportion to the number of channels.
    The code calls W the ``bridge``.

    Attributes:
        errors: Each parameter's error with all others fixed, if that is known.
    """

    errors: Array | None = None
    _matrix: Array | None = None
    _held: tuple[Array, Array, int] | None = None

    def __init__(self, hessian: Array) -> None:
        self.errors = errors = np.abs(np.diag(hessian)) ** -0.5
        unit = hessian * np.outer(errors, errors)
        hubs, blocks = _partition(unit)
        self._blocks = None
        if not blocks:
            self._hubs = Matrix(_positive_inverse(unit) * np.outer(errors, errors))
            return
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
        parts = (np.concatenate(part) for part in zip(*entries, strict=True))
        self._blocks = Matrix.of((len(unit), len(unit)), *parts)
        self._hubs, self._bridge = Matrix(bridge @ core), Matrix(bridge)

    @classmethod
    def from_inverse(cls, inverse: Array) -> "Metric":
        """Return the metric that multiplies by a matrix which is an inverse Hessian already."""
        metric = cls.__new__(cls)
        vars(metric).update(_blocks=None, _hubs=Matrix(inverse))
        return metric

    def matrix(self, size: int) -> Array:
        """Return the metric as a symmetric matrix, given the number of its parameters."""
        if self._matrix is None:
            matrix = self(np.eye(size))
            self._matrix = (matrix + matrix.T) / 2
        return self._matrix

    def without(self, row: int) -> "Metric":
        """Return the metric of the other parameters, when the one in this row is fixed."""
        assert self._held is None
        assert self.errors is not None
        unit = np.zeros((len(self.errors), 1))
        unit[row] = 1.0
        part, response, others = copy.copy(self), self(unit), np.flatnonzero(unit == 0)
        held = others, response[others] / response[row], row
        vars(part).update(errors=None, _matrix=None, _held=held)
        return part

    def __call__(self, gradient: Array) -> Array:
        if self._held is None:
            return self._times(gradient)
        others, response, row = self._held
        whole = np.zeros((len(others) + 1, gradient.shape[1]))
        whole[others] = gradient
        whole = self._times(whole)
        return np.asarray(whole[others] - response * whole[row])

    def _times(self, gradient: Array) -> Array:
        if self._blocks is None:
            return self._hubs(gradient)
        result = self._blocks(gradient)
        result += self._hubs(self._bridge.back(gradient))
        return result


class Fisher:
    """The Hessian F on the Asimov dataset, and metrics from it for fits that start far away.

    If large yields pin down some combinations of the nuisance parameters, a distant start has huge
    residuals. A full Newton step removes them by throwing weak parameters across their whole range.
    As in the method of Levenberg and Marquardt, such a fit begins with the metric (F + d P)^-1,
    where P is the curvature of the Gaussian constraints, and lowers the damping d in stages.

    Attributes:
        damping: The damping that suits the last stage. It is 0 for most models.
    """

    def __init__(self, objective: Objective, hessian: Array) -> None:
        self._free, self._hessian = objective.free, hessian
        constraints = (objective.likelihood.parameters[at].constraint for at in self._free)
        self._prior = np.array([c.sigma**-2 if isinstance(c, Gaussian) else 0 for c in constraints])
        has_prior = self._prior > 0
        # How much more the data say than the constraints. The thresholds are from real analyses.
        gain = (np.diag(hessian)[has_prior] / self._prior[has_prior]).sum() / len(hessian)
        self.damping = 0.0 if gain < 5 else 1.0 if gain < 50 else 3.0
        self._metrics: dict[tuple[bytes, float], Metric] = {}

    @classmethod
    def at(cls, objective: Objective, outer: Array, data: Dataset) -> "Fisher | None":
        """Return that at a point, or None if the fit is not large or has no Asimov dataset."""
        if not is_large(objective):
            return None
        nll, gradient, inner = objective(outer, data)
        try:
            theta = np.concatenate([outer, inner])[:, 0]
            asimov = _without_specks(objective.likelihood.asimov(theta, refit_observables=True))
        except InputError:
            return None
        smooth = objective.rounded(0.1)
        if not np.isfinite(nll[0] + smooth(outer, asimov).nll[0]):
            return None
        hessian = curvature_at(smooth, outer, asimov, roughly=True).hessian
        return cls(objective, decoupled(hessian, objective.pinned(outer, gradient)))

    def serves(self, objective: Objective) -> bool:
        """Return whether it covers all the parameters that are free in another fit."""
        return bool(len(objective.free) and np.isin(objective.free, self._free).all())

    def metric(self, objective: Objective, damping: float) -> Metric:
        """Return the damped inverse for the free parameters of a fit."""
        if (key := (objective.free.tobytes(), damping)) not in self._metrics:
            own = self._free.searchsorted(objective.free)
            damped = self._hessian[np.ix_(own, own)] + np.diag(damping * self._prior[own])
            self._metrics = dict(list(self._metrics.items())[-7:]) | {key: Metric(damped)}
        return self._metrics[key]


def _positive_inverse(unit: Array) -> Array:
    """Return the inverse with all eigenvalues made positive, so that Newton steps go downhill."""
    unit = (unit + unit.T) / 2
    if len(unit) > 16:  # Most are positive already, and then this is several times as fast.
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(unit - _SMALLEST_EIGENVALUE * np.eye(len(unit)))
            inverse = np.linalg.inv(unit)
            return np.asarray((inverse + inverse.T) / 2)
    values, vectors = np.linalg.eigh(unit)
    return np.asarray(vectors / np.maximum(np.abs(values), _SMALLEST_EIGENVALUE) @ vectors.T)


def _partition(unit: Array) -> tuple[Array, list[Array]]:
    """Return the hubs (see `Metric`), and the blocks of parameters that only the hubs connect.

    If the Hessian is small or has no such structure, every parameter counts as a hub.
    """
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
