"""Fits from many starts. One-sided systematics give a likelihood several minima."""

from collections.abc import Sequence

import numpy as np

from stc_hep.common import Array
from stc_hep.model.engine import Dataset, Likelihood
from stc_hep.model.spec import Gaussian

from ._curvature import Metric
from ._descent import descend
from ._objective import Minima, Objective
from ._single import Minimum, metric_at, minimise

DISTINCT = 1e-3
"""Minima that differ by more in NLL are not the same."""

_SCATTERED = 13
_ROUNDING = 1e-2


def _gaussians(likelihood: Likelihood) -> list[tuple[int, int, Gaussian]]:
    return [
        (at, row, constraint)
        for at, row, constraint in likelihood.constrained()
        if isinstance(constraint, Gaussian)
        and 0 < at < likelihood.outer
        and likelihood.low[at] < likelihood.high[at]
    ]


class Restarts:
    """Further starts for toys: at their own global observables, and across the one-sided nuisances.

    Attributes:
        may_help: Whether any nuisance's effect, at the vector ``truth``, is lopsided and visible.
        are_needed: Whether one is one-sided and strong, so that some toys do have two minima.
    """

    def __init__(self, likelihood: Likelihood, truth: Array) -> None:
        gaussians = _gaussians(likelihood)
        self._rows, self._observed = (
            [at for at, _, _ in gaussians],
            [row for _, row, _ in gaussians],
        )
        self._one_sided: list[int] = []
        self.may_help = self.are_needed = False
        for at, _, constraint in gaussians:
            theta = np.repeat(truth[:, None], 3, axis=1)
            theta[at] = likelihood.start[at] + constraint.sigma * np.array([0.0, -1.0, 1.0])
            middle, down, up = likelihood.expected(theta).T
            shifts = np.array([up + down - 2 * middle, up - down]) / np.sqrt(
                np.maximum(middle, 1.0)
            )
            even, odd = np.linalg.norm(shifts / 2, axis=1)
            self.may_help |= bool(even > max(0.1, 0.25 * odd))
            self.are_needed |= bool(even > max(0.7, odd))
            self._one_sided += [at] * bool(even > max(0.1, odd))
        self._centres = likelihood.start[self._one_sided, None]

    def improve(self, objective: Objective, fits: Minima, data: Dataset, metric: Metric) -> None:
        """Replace the fits for which another start ends lower."""
        for mirror in (False, True) if self._one_sided else (False,):
            outer = fits.outer.copy()
            if mirror:
                outer[self._one_sided] = 2 * self._centres - outer[self._one_sided]
            else:
                outer[self._rows] = data.observables[self._observed]
            other = descend(
                objective, Minima.at(objective, objective.clip(outer), data), data, metric
            )
            lower = np.flatnonzero(other.converged & (other.nll < fits.nll - DISTINCT / 10))
            fits.put(lower, other.take(lower))


def look_elsewhere(
    objective: Objective, found: Minimum, data: Dataset, known: Sequence[Array], seed: int
) -> tuple[Minimum, bool]:
    """The lowest minimum from scattered starts and ``known`` vectors, and whether they differ.

    The minimum is ``found`` itself unless another is lower.
    """
    # An NLL of 0 is the saturated model's, which nothing can beat.
    if found.metric is None or not found.converged or abs(found.nll) < 1e-8:
        return found, False
    scattered = _scattered(objective.likelihood, found.outer, seed)
    if not scattered.size:
        return found, False
    outer = np.column_stack([found.outer, scattered, *(x[: len(scattered)] for x in known)])
    # Descents stall at kinks, so valleys are compared with the kinks rounded off.
    smooth = objective.rounded(_ROUNDING * bool(found.rounding))
    metric = metric_at(smooth, found.outer, data) if found.rounding else found.metric
    copies = data.repeat(outer.shape[1])
    start = Minima.at(smooth, objective.clip(outer), copies)
    fits = descend(smooth, start, copies, metric, tolerance=DISTINCT / 5, iterations=100)
    nll = np.nan_to_num(fits.nll, nan=np.inf, posinf=np.inf)
    if nll.min() < nll[0] - DISTINCT / 10:
        lower = minimise(objective, fits.outer[:, nll.argmin()], data)
        return (lower if lower.converged and lower.is_below(found) else found), True
    return found, bool((nll[fits.converged] > nll[0] + 10 * DISTINCT).any())


def _scattered(likelihood: Likelihood, outer: Array, seed: int) -> Array:
    """Starts with the Gaussian nuisances at their centres, and at random values around them."""
    # Sorting by name makes the starts independent of the order of the model's parts.
    gaussians = sorted(_gaussians(likelihood), key=lambda item: likelihood.names[item[0]])
    rows, widths = [at for at, _, _ in gaussians], [c.sigma for _, _, c in gaussians]
    starts = np.repeat(outer, _SCATTERED * bool(rows), axis=1)
    if rows:
        # Opposite pairs put each nuisance on both sides equally often.
        shifts = np.random.default_rng(seed).normal(0, 0.8, (len(rows), _SCATTERED // 2))
        shifts = np.column_stack([np.zeros(len(rows)), shifts, -shifts])
        starts[rows] = likelihood.start[rows, None] + np.array(widths)[:, None] * shifts
    return starts
