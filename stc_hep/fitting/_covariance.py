"""The covariance of all parameters at a minimum."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.model.engine import Dataset, column

from ._curvature import Curvature, curvature_at, expected_curvature, is_smooth
from ._objective import WORK_SIZE, Objective


class Covariance:
    """The inverse Hessian as a sum over independent one-sigma shifts of the parameter vector.

    Outer parameters drag the inner ones along. What is left of an inner parameter's variance is
    shared only within its bin, so the full matrix is never needed.

    Attributes:
        undetermined: Free parameters without a finite error: the NLL is flat or straight in them,
            or they rest on a bound, where they are held.
        is_expected: The minimum is a kink, which has no curvature, so the expected one stands in.
    """

    def __init__(self, objective: Objective, theta: Array, data: Dataset) -> None:
        self._size, self._outer = len(theta), objective.likelihood.outer
        outer = column(theta[: self._outer])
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
        """The diagonal."""
        variances = np.square(self._outer_shifts).sum(axis=1)
        for positions, root in self._inner_shifts:
            variances[positions] += np.square(root).sum(axis=1)
        return np.asarray(variances)

    def matrix(self, positions: Array) -> Array:
        """The covariance of the chosen parameters."""
        matrix = np.zeros((len(positions), len(positions)))
        for shifts in self.shifts(self._size):
            matrix += shifts[positions] @ shifts[positions].T
        return matrix

    def shifts(self, width: int) -> Iterator[Array]:
        """The shifts as columns, in batches that are small enough for arrays of ``width`` rows."""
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
