"""The trees of ``fitDiagnostics.root``, which have one entry for each dataset."""

from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array
from stc_hep.fitting import WORK_SIZE
from stc_hep.inference.diagnostics import FitTable
from stc_hep.model import Model, likelihood_of, spec_of

from ._shapes import Shapes

_MISSING = -999.0
"""Combine's mark for a value that does not exist."""


@dataclass(frozen=True, eq=False)
class Fits:
    """Both fits of each dataset, in the order of the likelihood of ``model``.

    Attributes:
        mu: The signal strength before the fit, and that of the background-only fit.
        fixed: The background-only fits.
        free: The fits with the signal strength free.
        observables: The global observables, with a column for each dataset.
        origin: For each dataset, the NLL at the start of the background-only fit.
        knows_truth: Whether the nuisance parameters had their start values when the datasets were
            made.
    """

    model: Model
    mu: tuple[float, float]
    fixed: FitTable
    free: FitTable
    observables: Array
    origin: Array
    knows_truth: bool = True

    def sides(self, level: int = 0, members: int | slice = slice(None)) -> Array:
        """Return the distances to the ends of the free fits' intervals, or else their errors."""
        errors, own, mu = (
            self.free.errors[:, members],
            likelihood_of(self.model),
            self.free.theta[0, members],
        )
        if len(errors) > 1:
            return errors[1 + 2 * level : 3 + 2 * level]
        return np.asarray(np.minimum(errors, [mu - own.low[0], own.high[0] - mu]))


def trees(fits: Fits, view: Model, shapes: Shapes | None) -> dict[str, dict[str, Array]]:
    """Return the branches of each tree. With ``shapes``, they include the yields."""
    own, poi, size = likelihood_of(fits.model), fits.model.poi, len(fits.origin)
    observed = {f"{own.names[at]}_In": fits.observables[row] for at, row, _ in own.constrained()}

    def common(theta: Array) -> dict[str, Array]:
        branches = observed | {
            name: theta[own.index[name]] for name in spec_of(fits.model).nuisances
        }
        if shapes:
            branches |= _yields(shapes, theta[[own.index[n] for n in likelihood_of(view).names]])
        return {name: np.nan_to_num(each, nan=_MISSING) for name, each in branches.items()}

    def fitted(table: FitTable, errors: Array, start: float) -> dict[str, Array]:
        status = -np.isnan(table.nll).astype(np.int32)
        ends = zip(("Err", "LoErr", "HiErr"), np.nan_to_num(errors), strict=True)
        return {
            "fit_status": status,
            poi: np.nan_to_num(table.theta[0], nan=start),
            **{poi + end: values for end, values in ends},
            "numbadnll": status,
            "nll_min": np.nan_to_num(table.nll - fits.origin, nan=_MISSING),
        }

    before = np.repeat(np.append(fits.mu[0], own.start[1:])[:, None], size, axis=1)
    signal = fitted(fits.free, np.vstack([fits.free.errors[:1], fits.sides()]), _MISSING)
    signal["nll_nll0"] = np.nan_to_num(fits.free.nll - fits.fixed.nll, nan=_MISSING)
    background = fitted(fits.fixed, np.zeros((3, size)), fits.mu[1])
    return {
        "tree_fit_sb": signal | common(fits.free.theta) | signal,
        "tree_fit_b": background | common(fits.fixed.theta) | background,
        "tree_prefit": common(before if fits.knows_truth else before * np.nan),
    }


def _yields(shapes: Shapes, theta: Array) -> dict[str, Array]:
    """Return the yield of each process, and then its density in each bin, counted from 1."""
    sums, good = shapes.sums, np.flatnonzero(np.isfinite(theta).all(axis=0))
    rows, step = np.full((sums.size, theta.shape[1]), np.nan), max(16, WORK_SIZE // sums.size)
    for first in range(0, len(good), step):
        rows[:, good[first : first + step]] = sums(theta[:, good[first : first + step]])
    found = {
        key: rows[sums.integrals[name][line]] for key, (name, line) in shapes.processes.items()
    }
    for key, (name, line) in shapes.processes.items():
        if name in shapes.axes:
            densities = shapes.axes[name].density(rows[sums.bins[name][line]].T).T
            found |= {f"{key}_{at}": values for at, values in enumerate(densities, 1)}
    return found
