"""The posterior along the signal strength alone, by numerical integration.

With no nuisance parameters this is the whole posterior. With some, it places the chains' starts.
"""

import numpy as np

from stc_hep.common import Array, CalculationError

from ._coordinates import Axis
from ._table import Table
from ._target import FAR, Target


def integrate(target: Target, x: Array, axis: Axis, points: int, depth: float) -> list[Table]:
    """Return the posterior of each dataset, with the nuisance parameters held at the point ``x``.

    The grid, of an odd number of ``points``, closes in on the range in which the logarithm of the
    density is within ``depth`` of its maximum.
    """
    size = target.data.size
    ends = axis.u(np.clip(axis.origin + FAR * axis.scale * np.r_[-1, 1], axis.low, axis.high))
    first, last = (np.full(size, end) for end in ends)
    members, coarse = np.arange(size), points // 4
    for _ in range(12):
        u = np.linspace(first, last, coarse)
        log = _log_density(target, x, axis, u)
        if np.isinf(log.max(axis=0)).any():
            raise CalculationError(
                f"The data are impossible at every {target.names[0]} that the prior allows."
            )
        kept = log > log.max(axis=0) - depth
        low = np.maximum(kept.argmax(axis=0) - 1, 0)
        high = np.minimum(coarse - kept[::-1].argmax(axis=0), coarse - 1)
        first, last = u[low, members], u[high, members]
        if (high - low > coarse // 8).all():
            break
    u = np.linspace(first, last, points)
    log = _log_density(target, x, axis, u)
    density, mu = np.exp(log - log.max(axis=0)), axis.mu(u)
    for end, bound in ((0, axis.low), (-1, axis.high)):
        mu[end] = np.where(np.abs(mu[end] - bound) < 1e-3 * axis.scale, bound, mu[end])
    fine, rough = _cumulative(density), _cumulative(density[::2])
    rough = (rough[np.arange(points) // 2] + rough[(np.arange(points) + 1) // 2]) / 2
    return [Table(mu[:, i], np.array([fine[:, i], rough[:, i]])) for i in range(size)]


def along_mu(target: Target, x: Array, width: float, points: int) -> tuple[Table, Axis]:
    """Return the posterior of one dataset at the nuisance values ``x``, and an axis to suit it."""
    axis = Axis(target.prior.low, target.prior.high, width)
    lower, upper = integrate(target, x, axis, 1025, 20.0)[0].quantiles([0.16, 0.84])
    axis = Axis(axis.low, axis.high, (upper - lower) / 2 or width)
    return integrate(target, x, axis, points, 25.0)[0], axis


def _log_density(target: Target, x: Array, axis: Axis, u: Array) -> Array:
    v, _, log_slope, _ = axis.clip(u.ravel())
    points = np.repeat(x, u.size, axis=1)
    points[0] = axis.from_clipped(v)
    return np.asarray((log_slope + np.log(np.cosh(v)) - target.energy(points)).reshape(u.shape))


def _cumulative(density: Array) -> Array:
    """Return the normalised integral up to each point, by the trapezoidal rule."""
    sums = np.pad(np.cumsum(density[1:] + density[:-1], axis=0), ((1, 0), (0, 0)))
    return np.asarray(sums / sums[-1])
