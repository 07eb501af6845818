"""The fit of a single dataset, by Newton's method with iminuit as a check and a fallback.

Each round computes the gradient g and the Hessian H of the NLL, and runs `descend` from there. The
fit has converged when a fresh Hessian confirms that the expected distance to the minimum,

    EDM = g^T H^-1 g / 2,

is below 1e-6, and no direction of negative curvature leads lower.

Where a morphed template meets its floor (the smallest content that a bin may have), the NLL has a
kink, on which minimisers stall. A fit that ends on a kink is repeated with the kinks rounded off
over ever smaller widths, and reports the true NLL at its end. This treatment is our own.

iminuit's MIGRAD checks best fits, and takes over any fit that did not converge. See F. James and M.
Roos, "Minuit: a system for function minimization and analysis of the parameter errors and
correlations", Comput. Phys. Commun. 10 (1975) 343.
"""

from dataclasses import dataclass, replace

import numpy as np

from stc_hep.common import Array, CalculationError
from stc_hep.model.engine import Dataset, column

from ._curvature import Curvature, Fisher, Metric, curvature_at, decoupled, is_large
from ._descent import descend
from ._objective import Minima, Objective

_TOLERANCE = 1e-11
"""The expected distance to the minimum, in NLL, that a fit aims for."""

_NEAR_TOLERANCE = 1e-9
"""The same for a fit that begins with the inverse Hessian of a nearby minimum."""

_ACCEPTABLE = 1e-6
"""The expected distance to the minimum, in NLL, below which a fit counts as converged."""

_AGREEMENT = 1e-4
"""Two minimisers that end within this in NLL have found the same minimum."""

_ALWAYS_VERIFIED = 12
"""Up to this many parameters, even a fit from a nearby minimum gets a Hessian of its own."""

_MINUIT_MOST = 600
"""iminuit checks a converged fit only if it has at most this many free outer parameters."""

_WIDTHS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
"""The widths over which kinks are rounded off, in standard deviations of the nuisances."""

_ON_KINK = 1e-4
"""A point is on a kink if rounding the kinks off over this width changes the NLL there."""


class ImpossibleError(CalculationError):
    """The likelihood is zero or undefined where a fit should start."""


@dataclass(frozen=True)
class Minimum:
    """The result of one fit.

    Attributes:
        theta: All parameters, with the outer ones first.
        gradient: The gradient of the NLL in the outer parameters.
        edm: The expected distance to the minimum, in NLL.
        metric: The inverse Hessian at the minimum, which speeds up fits nearby.
        used_minuit: Whether iminuit had to take over the fit.
        curvature: The Hessian at this very point, if a large fit has computed it.
        shared_metric: With discrete parameters, the inverse Hessian that serves all their values.
        rounding: For a minimum on a kink, the width over which the kinks were rounded off to find
            it, and otherwise 0. ``nll`` is always that of the true likelihood.
    """

    theta: Array
    nll: float
    gradient: Array
    converged: bool
    edm: float
    metric: Metric | None
    used_minuit: bool = False
    rounding: float = 0.0
    shared_metric: Metric | None = None
    curvature: Curvature | None = None

    @property
    def outer(self) -> Array:
        """Return the outer parameters as a column."""
        return column(self.theta[: len(self.gradient)])

    def is_below(self, other: "Minimum", margin: float = _ACCEPTABLE) -> bool:
        """Return whether this NLL is lower by more than ``margin`` plus both fits' inaccuracy."""
        return self.nll < other.nll - margin - self.edm - other.edm


def minimise_continuous(
    objective: Objective,
    start: Array,
    data: Dataset,
    *,
    near: Minimum | None = None,
    fisher: Fisher | None = None,
) -> Minimum:
    """Return the local minimum of one dataset's NLL that a fit from the vector ``start`` reaches.

    ``near`` is a nearby minimum with the same free parameters, whose inverse Hessian is tried
    first. Without it, a large fit begins with ``fisher``, or with its own. A failed fit raises no
    error: check ``converged``, or pass the result to `require`.
    """
    first = _feasible(objective, objective.clip(column(start[: objective.likelihood.outer])), data)
    if near is not None and near.rounding:
        found = _fit_rounded(objective, near.rounding, first.outer, data, near.metric)
        if not (found.rounding and _is_accurate(objective, found)):
            found = _over_kinks(objective, found, data, _WIDTHS[1:])
    elif near is None and (fisher := fisher or Fisher.at(objective, first.outer, data)):
        found = _from_afar(objective, first, data, fisher)
    else:
        found = _newton(objective, first, data, near.metric if near else None)
        if _is_on_kink(objective, found.outer, found.nll, data) and not (
            near and _is_unhindered(objective, found, data)
        ):
            found = _over_kinks(objective, found, data, _WIDTHS)
    return found if found.converged else confirm(objective, found, data)


def _from_afar(objective: Objective, fit: Minima, data: Dataset, fisher: Fisher) -> Minimum:
    """Make a large fit, whose first Hessian is put off until it is near its minimum."""
    is_exact = abs(fit.nll[0]) < 1e-9  # The data are the Asimov dataset of the start.
    metric = fisher.metric(objective, 0.0 if is_exact else fisher.damping)
    fit = descend(objective, fit, data, metric, tolerance=1e-3 * _ACCEPTABLE, iterations=120)
    found = _ended(objective, fit, data, converged=False)
    if is_exact and abs(found.nll) < 1e-9:
        return replace(found, converged=True, metric=metric)
    if not _is_on_kink(objective, found.outer, found.nll, data):
        found = _newton(objective, fit, data, None)
        if not _is_on_kink(objective, found.outer, found.nll, data):
            return found
    return _over_kinks(objective, found, data, _WIDTHS)


def _is_on_kink(objective: Objective, outer: Array, nll: float, data: Dataset) -> bool:
    """Return whether rounding the kinks off changes the NLL at this point.

    A point with an NLL of 0 is not tested, because nothing can be lower.
    """
    rounded = objective.rounded(_ON_KINK)
    if rounded is objective or not len(objective.free) or not 1e-9 < nll < np.inf:
        return False
    return bool(abs(rounded(outer, data).nll[0] - nll) > _ACCEPTABLE / 10)


def _is_unhindered(objective: Objective, found: Minimum, data: Dataset) -> bool:
    """Return whether a large fit has converged beside a weak kink, and goes no lower without it."""
    if not (found.converged and found.metric and is_large(objective)):
        return False
    return bool(
        _are_unhindered(objective, found.outer, np.array([found.nll]), data, found.metric)[0]
    )


def _are_unhindered(
    objective: Objective, outer: Array, nll: Array, data: Dataset, metric: Metric
) -> Array:
    """Return for each of some minima whether it is on no kink that is strong enough to matter."""
    if (rounded := objective.rounded(_ON_KINK)) is objective:
        return np.ones(len(nll), dtype=bool)
    fits = Minima.at(rounded, outer.copy(), data)
    gaps = np.abs(fits.nll - nll)
    is_clear = gaps <= _ACCEPTABLE / 10
    if len(weak := np.flatnonzero(~is_clear & (gaps <= _AGREEMENT / 2))):
        data, tolerance = data.take(weak), 1e-3 * _ON_KINK
        fits = descend(rounded, fits.take(weak), data, metric, tolerance=tolerance, iterations=30)
        is_clear[weak] = fits.converged & (
            objective(fits.outer, data).nll > nll[weak] - _ACCEPTABLE
        )
    return np.asarray(is_clear)


def minimise_together(
    objective: Objective, outer: Array, data: Dataset, metric: Metric
) -> list[Minimum | None]:
    """Make large fits from many starts in one batch, each as from a ``near`` with this metric.

    Each keeps its start's values of the fixed parameters. A fit that needs more care gives None.
    """
    data = data.repeat(outer.shape[1])
    fits = Minima.at(objective, outer, data)
    fits = descend(objective, fits, data, metric, tolerance=_NEAR_TOLERANCE, iterations=100)
    is_good = fits.converged & _are_unhindered(objective, fits.outer, fits.nll, data, metric)
    thetas = _with_inner(objective, fits.outer, data).T.copy()
    return [
        Minimum(theta, float(nll), gradient, True, 0.0, metric) if good else None
        for theta, nll, gradient, good in zip(
            thetas, fits.nll, fits.gradient.T, is_good, strict=True
        )
    ]


def _fit_rounded(
    objective: Objective, width: float, outer: Array, data: Dataset, metric: Metric | None
) -> Minimum:
    """Minimise the NLL with its kinks rounded off over ``width``, and return the true NLL there.

    The two NLLs differ by about the distance to the true minimum, so their difference is the EDM.
    """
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
    """Continue a fit that stalled on a kink, with the kinks rounded off over each width in turn."""
    found, outer = stalled, stalled.outer
    for width in widths:
        before, found = found, _fit_rounded(objective, width, outer, data, None)
        if width <= _ON_KINK and _is_accurate(objective, found):
            break
        # The minimum moves in proportion to the width, so extrapolate to the next width.
        outer = objective.clip(
            found.outer + (found.outer - before.outer) / 10 * (width < widths[0])
        )
    if not found.rounding:  # It ended clear of all kinks.
        found = _newton(objective, Minima.at(objective, found.outer, data), data, found.metric)
    if stalled.is_below(found) and len(widths) > 2:  # Wide rounding led to a higher minimum.
        return _over_kinks(objective, stalled, data, widths[2:])
    return (
        found if found.converged or found.nll < stalled.nll else replace(stalled, converged=False)
    )


def confirm(objective: Objective, found: Minimum, data: Dataset) -> Minimum:
    """Run iminuit from the end of a fit, to check it if it converged and to rescue it if not."""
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
        found = _newton(objective, Minima.at(objective, outer, data), data, None)
        if converged := found.converged:
            break
    return replace(found, converged=converged, used_minuit=True)


def require(found: Minimum, what: str) -> Minimum:
    """Return the fit, or raise an error that calls it ``what`` if it did not converge."""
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


def _feasible(objective: Objective, outer: Array, data: Dataset) -> Minima:
    """Return a fit that starts at ``outer``, or at a replacement if the NLL is not finite there.

    The replacement is the best of a few points on the line towards the model's start values.
    """
    if np.isfinite((fit := Minima.at(objective, outer, data)).nll[0]):
        return _off_cusp(objective, fit, data)
    likelihood = objective.likelihood
    home = objective.clip(column(likelihood.start[: likelihood.outer]))
    home[list(likelihood.choices)] = outer[list(likelihood.choices)]
    points = outer + (home - outer) * np.array([0.01, 0.1, 0.5, 1.0])
    return Minima.at(objective, points[:, [objective.lowest(points, data)[0]]], data)


def _off_cusp(objective: Objective, fit: Minima, data: Dataset) -> Minima:
    """Move a start aside in the parameters that have no finite slope, as sqrt(abs(x)) at 0."""
    stuck = objective.free[~np.isfinite(fit.gradient[objective.rows, 0])]
    if not len(stuck):
        return fit
    points = np.repeat(fit.outer, 4, axis=1)
    points[stuck] += np.maximum(np.abs(fit.outer[stuck]), 1.0) * [1e-2, -1e-2, 1e-6, -1e-6]
    points = objective.clip(points)
    which, nll = objective.lowest(points, data)
    return Minima.at(objective, points[:, [which]], data) if nll < fit.nll[0] else fit


def _newton(objective: Objective, fit: Minima, data: Dataset, metric: Metric | None) -> Minimum:
    """Repeat `descend`, each time with a fresh Hessian, until the Hessian confirms the minimum."""
    size = len(objective.free)
    converged, edm, kept = bool(np.isfinite(fit.nll[0])), 0.0, None
    rounds = 25 if size and converged else 0
    if rounds and metric is not None:
        fit = descend(objective, fit, data, metric, tolerance=_NEAR_TOLERANCE)
        if fit.converged[0] and size > _ALWAYS_VERIFIED:
            rounds = 0
    for _ in range(rounds):
        before = float(fit.nll[0])
        curvature = curvature_at(objective, fit.outer, data)
        hessian, gradient = _movable(objective, fit, curvature)
        metric = Metric(hessian)
        edm = float((gradient * metric(gradient)).sum()) / 2
        if edm > _TOLERANCE:
            fit = descend(objective, fit, data, metric, tolerance=_TOLERANCE, iterations=100)
        converged = bool(edm < _ACCEPTABLE and before - fit.nll[0] < 10 * _ACCEPTABLE)
        if converged:
            lower = _off_saddle(objective, fit, data, hessian)
            if lower is None:
                kept = curvature if edm < _ACCEPTABLE / 100 and is_large(objective) else None
                break
            fit, converged = lower, False
        elif not before - fit.nll[0] > 1e-9 or _is_on_kink(objective, fit.outer, fit.nll[0], data):
            break
    found = _ended(objective, fit, data, converged=converged)
    return replace(found, edm=edm, metric=metric, curvature=kept)


def _ended(objective: Objective, fit: Minima, data: Dataset, *, converged: bool) -> Minimum:
    """Return the end of a descent as a `Minimum`, with the inner parameters."""
    theta = _with_inner(objective, fit.outer, data)[:, 0]
    return Minimum(theta, float(fit.nll[0]), fit.gradient[:, 0], converged, 0.0, None)


def _with_inner(objective: Objective, outer: Array, data: Dataset) -> Array:
    """Return whole parameter vectors, with the inner parameters profiled if there are any."""
    inner = objective(outer, data).inner if len(objective.inner_bounds[0]) else outer[:0]
    return np.concatenate([outer, inner])


def metric_at(objective: Objective, outer: Array, data: Dataset) -> Metric:
    """Return the inverse Hessian at one point, with the parameters that rest on a bound held."""
    fit = Minima.at(objective, outer, data)
    return Metric(_movable(objective, fit, curvature_at(objective, outer, data))[0])


def _movable(objective: Objective, fit: Minima, curvature: Curvature) -> tuple[Array, Array]:
    """Return the Hessian and the gradient, with the parameters that rest on a bound decoupled."""
    pinned = objective.pinned(fit.outer, fit.gradient)
    gradient = np.nan_to_num(fit.gradient[objective.rows]) * ~pinned[:, None]
    return decoupled(curvature.hessian, pinned), gradient


def as_near(best: Minimum, objective: Objective, fixed: Objective) -> Minimum | None:
    """Return a best fit as the ``near`` of a fit that fixes one more parameter, if that pays."""
    rows = np.flatnonzero(~np.isin(objective.free, fixed.free))
    if not (is_large(fixed) and len(rows) == 1 == len(objective.free) - len(fixed.free)):
        return None
    if best.metric is None or best.metric.errors is None:
        return None
    if len(best.metric.errors) != len(objective.free):
        return None
    return replace(best, metric=best.metric.without(int(rows[0])), curvature=None)


def _off_saddle(objective: Objective, fit: Minima, data: Dataset, hessian: Array) -> Minima | None:
    """Return a lower point along a direction of negative curvature, or None if there is none."""
    errors = np.abs(np.diag(hessian)) ** -0.5
    unit = hessian * np.outer(errors, errors)
    try:
        np.linalg.cholesky(unit + 1e-3 * np.eye(len(unit)))
    except np.linalg.LinAlgError:
        # The error of a parameter without effect is only noise, so such a parameter stays put.
        acts = errors < 1e3 * np.maximum(np.abs(fit.outer[objective.rows, 0]), 1.0)
        direction = np.linalg.eigh(unit * np.outer(acts, acts))[1][:, 0]
        return _lower_along(objective, fit, data, column(direction * errors * acts))
    return None


def _lower_along(objective: Objective, fit: Minima, data: Dataset, moves: Array) -> Minima | None:
    """Return the lowest trial point along the columns of ``moves``, or None if none is lower."""
    lengths = np.outer([-1, 1], [1e-3, 1e-2, 0.1, 1.0]).ravel()
    points = np.repeat(fit.outer, moves.shape[1] * len(lengths), axis=1)
    points[objective.rows] += np.kron(moves, lengths)
    points = objective.clip(points)
    which, nll = objective.lowest(points, data)
    if nll < fit.nll[0] - 0.1 * _AGREEMENT:
        return Minima.at(objective, points[:, [which]], data)
    return None


def _is_lowest_nearby(objective: Objective, found: Minimum, data: Dataset) -> bool:
    """Return whether no step in a single parameter, of up to its error, lowers the NLL."""
    errors = curvature_at(objective, found.outer, data).errors
    fit = Minima.at(objective, found.outer, data)
    return _lower_along(objective, fit, data, np.diag(errors)) is None


def _migrad(objective: Objective, found: Minimum, data: Dataset) -> tuple[Array, float, bool]:
    """Run MIGRAD from a fit, and return the outer parameters, the NLL and Minuit's ``valid``."""
    from iminuit import Minuit

    rows, origin = objective.rows, found.outer
    # Minuit works in units of each parameter's error, so that its first steps suit a signal
    # strength of 1e-6 as well as one of 1e7.
    units = found.metric.errors if found.converged and found.metric else None
    if units is None or not is_large(objective):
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
