"""The covariance of all parameters at a minimum of the NLL.

As in Minuit's HESSE, the covariance V is the inverse of the Hessian H of the NLL. It is stored as a
set of independent one-sigma shifts d_k of the parameter vector, from the eigenvectors of H:

    V = H^-1 = sum_k d_k d_k^T

A shift of the outer parameters also moves the profiled inner ones. The remaining variance of an
inner parameter is correlated only within its bin, which gives further, short shifts. Variances and
errors on yields therefore never need the full matrix.

Reference for HESSE: F. James and M. Roos, Comput. Phys. Commun. 10 (1975) 343.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.model.engine import Dataset, column

from ._curvature import Curvature, curvature_at, expected_curvature, is_smooth
from ._objective import WORK_SIZE, Objective
from ._single import Minimum


class Covariance:
    """The covariance at a minimum, as a sum over independent one-sigma shifts.

    Attributes:
        undetermined: For each parameter, whether it is free but has no finite error. Either the NLL
            is flat or linear in it, or it rests on a bound, where it is held.
        is_expected: Whether the expected Hessian, that of the Asimov dataset, was used. It stands
            in when the minimum lies on a kink, where the NLL has no second derivative.
    """

    def __init__(self, objective: Objective, minimum: Minimum, data: Dataset) -> None:
        theta, curvature = minimum.theta, minimum.curvature
        self._size, self._outer = len(theta), objective.likelihood.outer
        outer = column(theta[: self._outer])
        if curvature is None or len(curvature.hessian) != len(objective.free):
            curvature = curvature_at(objective, outer, data)
        self._outer_shifts = self._outer_part(objective, theta, curvature)
        self.is_expected = False
        if self._is_concave or not is_smooth(objective, outer, data, curvature):
            with suppress(InputError):  # A custom model need not know its expected dataset.
                asimov = objective.likelihood.asimov(theta, refit_observables=True)
                curvature = expected_curvature(objective, outer, asimov)
                self._outer_shifts = self._outer_part(objective, theta, curvature)
                self.is_expected = True
        self._inner_shifts = list(self._inner_part(objective, theta, data))

    def _outer_part(self, objective: Objective, theta: Array, curvature: Curvature) -> Array:
        """Return the shifts that come from the outer parameters, and mark the undetermined ones."""
        x, errors = theta[objective.free], curvature.errors
        on_bound = (x <= objective.low[objective.free, 0]) | (
            x >= objective.high[objective.free, 0]
        )
        usable = ~curvature.unresolved & ~on_bound
        kept = np.flatnonzero(usable)
        unit = (curvature.hessian * np.outer(errors, errors))[np.ix_(kept, kept)]
        values, vectors = np.linalg.eigh(unit)
        flat = values < 1e-8
        usable[kept[np.abs(vectors[:, flat]).max(axis=1, initial=0.0) > 1e-2]] = False
        self.undetermined = np.isin(np.arange(len(theta)), objective.free[~usable])
        self._is_concave = bool((values < -1e-4).any())
        root = errors[kept, None] * vectors[:, ~flat] / np.sqrt(values[~flat])
        shifts = np.zeros((self._size, root.shape[1]))
        shifts[objective.free[kept]] = root
        shifts[self._outer :] = np.nan_to_num(curvature.inner_response[:, kept]) @ root
        return shifts

    def _inner_part(
        self, objective: Objective, theta: Array, data: Dataset
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the positions and the shifts of each independent block of inner parameters."""
        low, high = objective.inner_bounds
        for positions, hessian in objective.likelihood.inner_curvature(theta, data):
            free = (low < high)[positions - self._outer, 0]
            usable = free & (np.diag(hessian) > 0)
            block = hessian[np.ix_(usable, usable)]
            errors = np.diag(block) ** -0.5
            values, vectors = np.linalg.eigh(block * np.outer(errors, errors))
            curved = values > 1e-10
            self.undetermined[positions[free & ~usable]] = True
            yield positions[usable], errors[:, None] * vectors[:, curved] / np.sqrt(values[curved])

    def variances(self) -> Array:
        """Return the variance of every parameter."""
        variances = np.square(self._outer_shifts).sum(axis=1)
        for positions, root in self._inner_shifts:
            variances[positions] += np.square(root).sum(axis=1)
        return np.asarray(variances)

    def matrix(self, positions: Array) -> Array:
        """Return the covariance matrix of the parameters at ``positions``."""
        matrix = np.zeros((len(positions), len(positions)))
        for shifts in self.shifts(self._size):
            matrix += shifts[positions] @ shifts[positions].T
        return matrix

    def with_outer(self, positions: Array) -> Array:
        """Return the covariance of each outer parameter (rows) with those at ``positions``."""
        return np.asarray(self._outer_shifts[: self._outer] @ self._outer_shifts[positions].T)

    def shifts(self, width: int) -> Iterator[Array]:
        """Yield the shifts as columns, in batches small enough for arrays of ``width`` rows."""
        step = max(32, WORK_SIZE // max(width, self._size))
        for first in range(0, self._outer_shifts.shape[1], step):
            yield self._outer_shifts[:, first : first + step]
        columns = [(at, shift) for at, root in self._inner_shifts for shift in root.T]
        for first in range(0, len(columns), step):
            part = columns[first : first + step]
            batch = np.zeros((self._size, len(part)))
            for i, (at, shift) in enumerate(part):
                batch[at, i] = shift
            yield batch
