"""One fit on its own: Newton's method with fresh curvature, confirmed or rescued by iminuit."""

from dataclasses import dataclass, replace

import numpy as np

from stc_hep.common import Array, CalculationError
from stc_hep.model.engine import Dataset, column

from ._curvature import Metric, curvature_at
from ._descent import descend
from ._objective import Minima, Objective

_TOLERANCE = 1e-11
_ACCEPTABLE = 1e-6
_AGREEMENT = 1e-4
"""Two minimisers that end within this in NLL have found the same minimum."""

_ALWAYS_VERIFIED = 12
"""Up to this many parameters, even a fit from a nearby minimum gets a Hessian of its own."""

_MINUIT_MOST = 600

_WIDTHS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
"""The widths over which kinks are rounded off, in standard deviations of the nuisances."""

_ON_KINK = 1e-4


class ImpossibleError(CalculationError):
    """The likelihood is zero or undefined where a fit should start."""


@dataclass(frozen=True)
class Minimum:
    """The end of one fit.

    Attributes:
        edm: The expected distance to the minimum, in NLL.
        metric: The inverse curvature there, which speeds up fits nearby.
        rounding: For a minimum on a kink, the width over which kinks were rounded off to find it.
            ``nll`` is that of the true likelihood all the same.
    """

    theta: Array
    nll: float
    gradient: Array
    converged: bool
    edm: float
    metric: Metric | None
    used_minuit: bool = False
    rounding: float = 0.0

    @property
    def outer(self) -> Array:
        """The outer parameters as a column."""
        return column(self.theta[: len(self.gradient)])

    def is_below(self, other: "Minimum", margin: float = _ACCEPTABLE) -> bool:
        """Whether the NLL is lower by more than the margin and the accuracy of the two fits."""
        return self.nll < other.nll - margin - self.edm - other.edm


def minimise(
    objective: Objective, start: Array, data: Dataset, *, near: Minimum | None = None
) -> Minimum:
    """Fit one dataset from the vector ``start``.

    ``near`` is a nearby minimum with the same free parameters, whose curvature is used first.
    """
    outer = _feasible(objective, objective.clip(column(start[: objective.likelihood.outer])), data)
    if near is not None and near.rounding:
        found = _fit_rounded(objective, near.rounding, outer, data, near.metric)
        if not (found.rounding and _is_accurate(objective, found)):
            found = _over_kinks(objective, found, data, _WIDTHS[1:])
    else:
        found = _newton(objective, outer, data, near.metric if near else None)
        if _is_on_kink(objective, found.outer, found.nll, data):
            found = _over_kinks(objective, found, data, _WIDTHS)
    return found if found.converged else confirm(objective, found, data)


def _is_on_kink(objective: Objective, outer: Array, nll: float, data: Dataset) -> bool:
    """Whether rounding the kinks off changes the NLL here. Nothing is lower than an NLL of 0."""
    rounded = objective.rounded(_ON_KINK)
    if rounded is objective or not len(objective.free) or not 1e-9 < nll < np.inf:
        return False
    return bool(abs(rounded(outer, data).nll[0] - nll) > _ACCEPTABLE / 10)


def _fit_rounded(
    objective: Objective, width: float, outer: Array, data: Dataset, metric: Metric | None
) -> Minimum:
    """Minimise the rounded NLL. The true one differs there by about its distance to the minimum."""
    rounded = objective.rounded(width)
    fit = Minima.at(rounded, outer.copy(), data)
    for attempt in range(4):
        if attempt or not metric:
            metric = metric_at(rounded, fit.outer, data)
        fit = descend(rounded, fit, data, metric, tolerance=1e-3 * width, iterations=100)
        if fit.converged[0]:
            break
    nll, _, inner = objective(fit.outer, data)
    theta, gap = np.concatenate([fit.outer, inner])[:, 0], float(abs(fit.nll - nll)[0])
    converged, rounding = bool(fit.converged[0]), width * (gap > _TOLERANCE)
    return Minimum(
        theta, float(nll[0]), fit.gradient[:, 0], converged, gap, metric, False, rounding
    )


def _is_accurate(objective: Objective, found: Minimum) -> bool:
    return found.converged and found.edm < 20 * _ACCEPTABLE * len(objective.free)


def _over_kinks(
    objective: Objective, stalled: Minimum, data: Dataset, widths: tuple[float, ...]
) -> Minimum:
    """Go on from a fit that ended on a kink, with the kinks rounded off less and less."""
    found, outer = stalled, stalled.outer
    for width in widths:
        before, found = found, _fit_rounded(objective, width, outer, data, None)
        if width <= _ON_KINK and _is_accurate(objective, found):
            break
        # The minimum moves in proportion to the width.
        outer = objective.clip(
            found.outer + (found.outer - before.outer) / 10 * (width < widths[0])
        )
    if not found.rounding:  # It ended clear of all kinks.
        found = _newton(objective, found.outer, data, found.metric)
    if stalled.is_below(found) and len(widths) > 2:  # Wide rounding led into another valley.
        return _over_kinks(objective, stalled, data, widths[2:])
    return (
        found if found.converged or found.nll < stalled.nll else replace(stalled, converged=False)
    )


def confirm(objective: Objective, found: Minimum, data: Dataset) -> Minimum:
    """Let iminuit go on from a fit: it checks one that converged, and rescues one that did not."""
    size = len(objective.free)
    needless = found.converged and (size > _MINUIT_MOST or found.rounding)
    if not size or not np.isfinite(found.nll) or needless:
        return found
    converged = False
    for _ in range(6):
        outer, nll, valid = _migrad(objective, found, data)
        if nll >= found.nll - _AGREEMENT:
            if found.converged:
                return found
            # At a kink no gradient vanishes, but neither minimiser can go lower.
            converged = valid or _is_lowest_nearby(objective, found, data)
            break
        found = _newton(objective, outer, data, None)
        if converged := found.converged:
            break
    return replace(found, converged=converged, used_minuit=True)


def require(found: Minimum, what: str) -> Minimum:
    """The fit, if it converged."""
    if not np.isfinite(found.nll):
        raise ImpossibleError(
            f"The {what} cannot start: the likelihood is zero or undefined there. Look for "
            "negative expected yields, and check the start values and bounds."
        )
    if not found.converged:
        raise CalculationError(
            f"The {what} did not converge (expected distance to the minimum {found.edm:.2g}). "
            "Look for parameters that the data cannot determine, and bound or freeze them."
        )
    return found


def _feasible(objective: Objective, outer: Array, data: Dataset) -> Array:
    """The start or, if the NLL is not finite there, the best point towards the model's."""
    if np.isfinite(objective(outer, data).nll[0]):
        return outer
    likelihood = objective.likelihood
    home = objective.clip(column(likelihood.start[: likelihood.outer]))
    points = outer + (home - outer) * np.array([0.01, 0.1, 0.5, 1.0])
    return np.asarray(points[:, [objective.lowest(points, data)[0]]])


def _newton(objective: Objective, outer: Array, data: Dataset, metric: Metric | None) -> Minimum:
    """Quasi-Newton descents, each from a fresh Hessian, until one confirms the minimum."""
    fit, size = Minima.at(objective, outer, data), len(objective.free)
    converged, edm = bool(np.isfinite(fit.nll[0])), 0.0
    rounds = 25 if size and converged else 0
    if rounds and metric is not None:
        fit = descend(objective, fit, data, metric, tolerance=_TOLERANCE * 100)
        if fit.converged[0] and size > _ALWAYS_VERIFIED:
            rounds = 0
    for _ in range(rounds):
        before = float(fit.nll[0])
        hessian, gradient = _movable(objective, fit, data)
        metric = Metric(hessian)
        edm = float((gradient * metric(gradient)).sum()) / 2
        if edm > _TOLERANCE:
            fit = descend(objective, fit, data, metric, tolerance=_TOLERANCE, iterations=100)
        converged = bool(edm < _ACCEPTABLE and before - fit.nll[0] < 10 * _ACCEPTABLE)
        if converged:
            lower = _off_saddle(objective, fit, data, hessian)
            if lower is None:
                break
            fit, converged = lower, False
        elif not before - fit.nll[0] > 1e-9 or _is_on_kink(objective, fit.outer, fit.nll[0], data):
            break
    theta = np.concatenate([fit.outer, objective(fit.outer, data).inner])[:, 0]
    return Minimum(theta, float(fit.nll[0]), fit.gradient[:, 0], converged, edm, metric)


def metric_at(objective: Objective, outer: Array, data: Dataset) -> Metric:
    """The inverse curvature at one column of parameters."""
    return Metric(_movable(objective, Minima.at(objective, outer, data), data)[0])


def _movable(objective: Objective, fit: Minima, data: Dataset) -> tuple[Array, Array]:
    """The Hessian and gradient, with the parameters that rest on a bound taken out."""
    rows = objective.rows
    x, gradient = fit.outer[rows], np.nan_to_num(fit.gradient[rows])
    low, high = objective.low[rows], objective.high[rows]
    pinned = (((x <= low) & (gradient >= 0)) | ((x >= high) & (gradient <= 0)))[:, 0]
    hessian = curvature_at(objective, fit.outer, data).hessian
    diagonal = np.abs(np.diag(hessian))
    hessian[pinned], hessian[:, pinned] = 0.0, 0.0
    hessian[pinned, pinned] = diagonal[pinned]
    return hessian, gradient * ~pinned[:, None]


def _off_saddle(objective: Objective, fit: Minima, data: Dataset, hessian: Array) -> Minima | None:
    """A lower point along a direction of negative curvature, if there is one."""
    errors = np.abs(np.diag(hessian)) ** -0.5
    unit = hessian * np.outer(errors, errors)
    try:
        np.linalg.cholesky(unit + 1e-3 * np.eye(len(unit)))
    except np.linalg.LinAlgError:
        return _lower_along(objective, fit, data, column(np.linalg.eigh(unit)[1][:, 0] * errors))
    return None


def _lower_along(objective: Objective, fit: Minima, data: Dataset, moves: Array) -> Minima | None:
    """The lowest point along the columns of ``moves``, if it is lower than the fit."""
    lengths = np.outer([-1, 1], [1e-3, 1e-2, 0.1, 1.0]).ravel()
    points = np.repeat(fit.outer, moves.shape[1] * len(lengths), axis=1)
    points[objective.rows] += np.kron(moves, lengths)
    points = objective.clip(points)
    which, nll = objective.lowest(points, data)
    if nll < fit.nll[0] - 0.1 * _AGREEMENT:
        return Minima.at(objective, points[:, [which]], data)
    return None


def _is_lowest_nearby(objective: Objective, found: Minimum, data: Dataset) -> bool:
    errors = curvature_at(objective, found.outer, data).errors
    fit = Minima.at(objective, found.outer, data)
    return _lower_along(objective, fit, data, np.diag(errors)) is None


def _migrad(objective: Objective, found: Minimum, data: Dataset) -> tuple[Array, float, bool]:
    """MIGRAD from the end of a fit: its outer parameters, NLL and whether Minuit calls it valid."""
    from iminuit import Minuit

    rows, origin = objective.rows, found.outer
    # In units of the errors, Minuit's first steps suit a limit of 1e-6 as well as one of 1e7.
    units = curvature_at(objective, origin, data).errors
    low, high = ((end - origin)[rows, 0] / units for end in (objective.low, objective.high))
    latest: dict[bytes, tuple[float, Array]] = {}

    def place(x: Array) -> Array:
        outer = origin.copy()
        outer[rows, 0] += x * units
        return objective.clip(outer)

    def evaluate(x: Array) -> tuple[float, Array]:
        if (key := x.tobytes()) not in latest:
            nll, gradient, _ = objective(place(x), data)
            latest.clear()
            if np.isfinite(nll[0]) and np.isfinite(gradient[rows]).all():
                latest[key] = float(nll[0]) - found.nll, gradient[rows, 0] * units
            else:
                latest[key] = 1e10, np.zeros(len(x))
        return latest[key]

    # On a bound, Minuit's own variables have no gradient, and it would not move off it.
    margin = np.minimum(0.1, (high - low) / 4) * (not found.converged)
    first = np.clip(0.0, low + margin, high - margin)
    # Checking a minimum, Minuit would spend four evaluations a parameter on second derivatives
    # that are 1 in these units.
    known = {"g2": np.ones_like} if found.converged and len(units) > _ALWAYS_VERIFIED else {}
    minuit = Minuit(lambda x: evaluate(x)[0], first, grad=lambda x: evaluate(x)[1], **known)
    minuit.errordef, minuit.strategy, minuit.tol = Minuit.LIKELIHOOD, 0, 0.01
    minuit.errors = np.ones(len(units))
    minuit.limits = list(
        zip(np.where(low > -1e4, low, -np.inf), np.where(high < 1e4, high, np.inf), strict=True)
    )
    minuit.migrad(ncall=2000 + 10 * len(units), iterate=1 if found.converged else 3)
    return place(np.array(minuit.values)), minuit.fval + found.nll, bool(minuit.valid)
