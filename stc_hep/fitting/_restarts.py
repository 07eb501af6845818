"""Fits from further start points, which look for other minima of the NLL.

A systematic is *one-sided* if its up and down variations move the yields the same way. The data can
then favour a value on either side of its centre, which gives the likelihood several minima. Such a
nuisance parameter is recognised from the expected counts nu at 0 and at +-1 sigma:

    even = |(nu_up + nu_down - 2 nu_0) / (2 sqrt(nu_0))|
    odd  = |(nu_up - nu_down) / (2 sqrt(nu_0))|

Here |...| is the sum in quadrature over the bins, and nu_0 counts as at least 1 under the root. The
nuisance parameter is one-sided if even > 0.9 odd. The two are equal if one variation changes
nothing.

`Restarts` gives each toy a few further starts. `look_elsewhere` gives a single dataset many.
Both are heuristics of our own.
"""

from collections.abc import Callable, Sequence

import numpy as np

from stc_hep.common import Array
from stc_hep.model.engine import Dataset, Likelihood
from stc_hep.model.spec import Gaussian

from ._choices import minimise
from ._curvature import Fisher, Metric, is_large
from ._descent import TOLERANCE, descend, descend_from_afar
from ._objective import Minima, Objective
from ._single import Minimum, metric_at

DISTINCT = 1e-3
"""Two minima count as different if their NLL differs by more than this."""

_NEARLY = 0.9
"""The least ratio of even to odd for a one-sided nuisance parameter."""

_FEW_SIDES = 3
"""A small fit with up to this many one-sided nuisances also mirrors them one at a time."""

_PAIRS = 6
"""The number of opposite pairs of random start points that every search uses."""

_WIDE_PAIRS = 24
"""The largest number of further pairs, scattered twice as widely, that a small model gets."""

_MOST_LINES = 20
_MOST_DIPS = 6
"""The largest number of parameters in formulas along which the NLL is scanned for other minima."""

_STRIDE = 8
"""A line is first tried at one in this many points, with their slopes."""

_ROUNDING = 1e-2
"""The width over which kinks are rounded off during a search, in standard deviations."""


def _gaussians(likelihood: Likelihood) -> list[tuple[int, int, Gaussian]]:
    """Return the free outer nuisance parameters that have a Gaussian constraint.

    Each comes as its position, the row of its global observable, and its constraint.
    """
    return [
        (at, row, constraint)
        for at, row, constraint in likelihood.constrained()
        if isinstance(constraint, Gaussian)
        and 0 < at < likelihood.outer
        and likelihood.low[at] < likelihood.high[at]
    ]


class Restarts:
    """Further start points for the fits of toys that were drawn at the parameters ``truth``.

    One start has the Gaussian nuisance parameters at the toy's own global observables. The others
    mirror the fitted one-sided nuisance parameters about their centres.

    Attributes:
        may_help: Whether any nuisance parameter has a noticeably asymmetric effect on the yields.
        are_needed: Whether one is so strongly one-sided that some toys do have two minima.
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
            self.are_needed |= bool(even > max(0.7, _NEARLY * odd))
            self._one_sided += [at] * bool(even > max(0.1, _NEARLY * odd))
        self._centres = likelihood.start[:, None]
        self._mirrors = [self._one_sided] * bool(self._one_sided)
        if 1 < len(self._one_sided) <= _FEW_SIDES:
            self._mirrors += [[at] for at in self._one_sided]

    def improve(
        self,
        objective: Objective,
        fits: Minima,
        data: Dataset,
        metric: Metric,
        fisher: Fisher | None,
    ) -> None:
        """Replace, in place, the fits for which another start leads to a lower minimum."""
        tolerance = DISTINCT / 10 if is_large(objective) else TOLERANCE
        for mirror in ([], *self._mirrors[: 1 if is_large(objective) else None]):
            outer = fits.outer.copy()
            if mirror:
                outer[mirror] = 2 * self._centres[mirror] - outer[mirror]
            else:
                outer[self._rows] = data.observables[self._observed]
            if fisher is None:
                start = Minima.at(objective, objective.clip(outer), data)
                other = descend(objective, start, data, metric, tolerance=tolerance)
            else:
                outer = objective.clip(outer)
                other = descend_from_afar(objective, outer, data, fisher, tolerance, 200)
            # Most starts lead back to the same minimum, so only those that may not are finished.
            members = np.flatnonzero(other.nll < fits.nll)
            other = other.take(members)
            if len(members):
                other = descend(objective, other, data.take(members), metric)
                is_lower = other.converged & (other.nll < fits.nll[members] - DISTINCT / 10)
                fits.put(members[is_lower], other.take(np.flatnonzero(is_lower)))


def look_elsewhere(
    objective: Objective,
    found: Minimum,
    data: Dataset,
    known: Sequence[Array],
    seed: int | None,
    fisher_for: Callable[[Objective, Minimum], Fisher | None],
) -> tuple[Minimum, Minima | None]:
    """Repeat the fit ``found`` from many start points, including the ``known`` parameter vectors.

    Return the lowest minimum, which is ``found`` unless another is lower, and the end points of all
    the fits, or None if none was made. The first of those fits started at ``found``. Without a
    ``seed`` there are no random starts.
    """
    if found.metric is None or not found.converged:
        return found, None
    starts = _along_lines(objective, found, data)
    # An NLL of 0 is the saturated model's, which nothing can beat.
    if seed is not None and abs(found.nll) > 1e-8:
        starts += _scattered(objective, found.outer, seed)
    if not (starts or (seed is None and known)):
        return found, None
    outer = np.column_stack([found.outer, *starts, *(x[: len(found.outer)] for x in known)])
    # Descents stall at kinks, so the minima are compared with the kinks rounded off.
    smooth = objective.rounded(_ROUNDING * bool(found.rounding))
    outer, copies = objective.clip(outer), data.repeat(outer.shape[1])
    if fisher := fisher_for(objective, found):
        fits = descend_from_afar(smooth, outer, copies, fisher, DISTINCT / 10, 100)
    else:
        metric = metric_at(smooth, found.outer, data) if found.rounding else found.metric
        start = Minima.at(smooth, outer, copies)
        fits = descend(smooth, start, copies, metric, tolerance=DISTINCT / 5, iterations=100)
    fits.nll = np.nan_to_num(fits.nll, nan=np.inf, posinf=np.inf)
    if fits.nll.min() < fits.nll[0] - DISTINCT / 10:
        lower = minimise(objective, fits.outer[:, fits.nll.argmin()], data, fisher=fisher)
        found = lower if lower.converged and lower.is_below(found) else found
    return found, fits


def _scattered(objective: Objective, outer: Array, seed: int) -> list[Array]:
    """Return starts with the Gaussian nuisances at their centres, and at random values around them.

    A small model also gets starts that lie farther out, because a larger batch costs it little.
    """
    likelihood, rng = objective.likelihood, np.random.default_rng(seed)
    # Sorting by name makes the starts independent of the order of the model's parts.
    gaussians = sorted(_gaussians(likelihood), key=lambda item: likelihood.names[item[0]])
    rows, widths = [at for at, _, _ in gaussians], [c.sigma for _, _, c in gaussians]
    near = rng.normal(0, 0.8, (len(rows), _PAIRS))
    far = rng.normal(0, 1.6, (len(rows), min(_WIDE_PAIRS, 512 // likelihood.width)))
    # Opposite pairs put each nuisance on both sides equally often.
    shifts = np.column_stack([np.zeros(len(rows)), near, -near, far, -far])
    starts = np.repeat(outer, shifts.shape[1], axis=1)
    starts[rows] = likelihood.start[rows, None] + np.array(widths)[:, None] * shifts
    return list(starts.T) if rows else []


def _along_lines(objective: Objective, found: Minimum, data: Dataset) -> list[Array]:
    """Return the other local minima of the NLL along each parameter that enters a formula.

    A formula, such as a quadratic in a coupling, can give the same yields at distant values.
    """
    starts: list[Array] = []
    is_used = ~objective.likelihood.unused(found.outer)[:, 0]
    candidates = set(objective.free[is_used[objective.free]].tolist())
    free = [at for at in objective.likelihood.in_formulas if at in candidates]
    for at in free[: min(_MOST_LINES, 1 + 2000 // objective.likelihood.width)]:
        (low, high), value = objective.range_of(at), float(found.theta[at])
        steps = max(abs(value), 1.0) * np.geomspace(0.02, 200, 60)
        even = np.linspace(low, high, 241) if np.isfinite(high - low) else steps[:0]
        line = np.unique(np.clip([value, *(value - steps), *(value + steps), *even], low, high))
        points = np.repeat(found.outer, len(line), axis=1)
        points[at] = line
        if at not in objective.likelihood.in_peaks:
            points, nll, gradient = _where_it_may_dip(objective, points, at, value, data)
        else:
            nll, gradient, _ = objective.at_points(points, data)
        if np.ptp(nll) < DISTINCT and 0 in objective.free:
            # Without signal its shape has no effect, but the slope shows where a signal would help.
            nll = np.minimum(gradient[0], 0.0) / np.abs(gradient[0]).max(initial=1e-300)
        padded = np.pad(nll, 1, constant_values=np.inf)
        is_dip = nll < np.fmin(padded[:-2], padded[2:]) - 1e-9
        dips = np.flatnonzero(is_dip & (np.abs(points[at] - value) > 1e-9 * steps[0]))
        starts += list(points.T[dips[np.argsort(nll[dips])[:_MOST_DIPS]]])
    return starts


def _where_it_may_dip(
    objective: Objective, points: Array, at: int, value: float, data: Dataset
) -> tuple[Array, Array, Array]:
    """Return some of the points along a line, with the NLL and its gradient there.

    A few points come first. Those between two of them are left out if the NLL rises or falls by
    about what both slopes predict, which a dip would upset.
    """
    line = points[at]
    picks = np.union1d(np.arange(0, len(line), _STRIDE), [len(line) - 1, line.searchsorted(value)])
    nll, gradient, _ = objective.at_points(points[:, picks], data)
    with np.errstate(all="ignore"):
        ratios = (
            np.array([gradient[at, :-1], gradient[at, 1:]]) * np.diff(line[picks]) / np.diff(nll)
        )
    least, most = ratios.min(axis=0), ratios.max(axis=0)
    is_steady = (least > 0.25) & (least < 1.02) & (most > 0.98) & (most < 2)
    if len(rest := np.setdiff1d(np.flatnonzero(np.repeat(~is_steady, np.diff(picks))), picks)):
        more = objective.at_points(points[:, rest], data)
        picks, nll = np.append(picks, rest), np.append(nll, more.nll)
        gradient = np.hstack([gradient, more.gradient])
    order = np.argsort(picks)
    return points[:, picks[order]], nll[order], gradient[:, order]
