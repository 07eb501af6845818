"""The coordinates y in which the chains move, where the posterior is nearly a unit Gaussian.

Three changes of variable lead from y to the parameters:

1. A *shear* adds to each nuisance parameter its mean at the given signal strength, a cubic
   polynomial. This straightens the curved ridge along which a nuisance makes up for the signal.
2. A *soft clip* maps the whole real line into each parameter's bounds. Far from them it changes
   nothing.
3. The signal strength is the sinh of its coordinate, which shortens a long tail.

The chains' steps are shaped by the matrix S that solves S cov(gradient) S = cov(y). For a Gaussian
posterior this is its covariance, however few and however badly spread the draws are.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array
from stc_hep.model.engine import column

from ._target import Target

_MOST_DENSE = 400
"""The most nuisance parameters whose correlations shape the steps."""


@dataclass(frozen=True, eq=False)
class SoftClip:
    """The map x = low + w softplus((z - low) / w) - w softplus((z - high) / w), of width w."""

    low: Array | float
    high: Array | float
    width: Array | float

    def __call__(self, z: Array) -> tuple[Array, Array, Array, Array]:
        """Return x, dx/dz, the logarithm of dx/dz up to a constant, and the derivative of that."""
        a, b = (z - self.low) / self.width, (self.high - z) / self.width
        soft_a, soft_b = (np.log1p(np.exp(-np.minimum(np.abs(c), 200.0))) for c in (a, b))
        x = np.minimum(np.maximum(z, self.low), self.high) + self.width * (soft_a - soft_b)
        log_a, log_b = np.minimum(a, 0.0) - soft_a, np.minimum(b, 0.0) - soft_b
        inside_a, inside_b = np.exp(log_a), np.exp(log_b)
        slope = inside_a * inside_b * -np.expm1((self.low - self.high) / self.width)
        return x, slope, log_a + log_b, (inside_b - inside_a) / self.width

    def inverse(self, x: Array) -> Array:
        """Return the z that belongs to ``x``."""
        rooms = (np.maximum(room / self.width, 1e-30) for room in (x - self.low, self.high - x))
        below, above = (np.log(-np.expm1(-room)) for room in rooms)
        return np.asarray(x + self.width * (below - above))


class Axis:
    """The coordinate u of the signal strength: mu = origin + 3 spread sinh(soft clip of u).

    It is logarithmic beside a bound, linear over a few times ``spread``, and logarithmic beyond.
    """

    def __init__(self, low: float, high: float, spread: float) -> None:
        self.low, self.high = low, high
        self.origin, self.scale = min(max(0.0, low), high), 3 * spread
        ends = (math.asinh((end - self.origin) / self.scale) for end in (low, high))
        self.clip = SoftClip(next(ends), next(ends), 0.2)

    def from_clipped(self, v: Array) -> Array:
        """Return mu for the values v of the soft clip."""
        return np.asarray(np.clip(self.origin + self.scale * np.sinh(v), self.low, self.high))

    def mu(self, u: Array) -> Array:
        """Return the signal strength at each ``u``."""
        return self.from_clipped(self.clip(u)[0])

    def u(self, mu: Array) -> Array:
        """Return the coordinate of each signal strength."""
        return self.clip.inverse(np.arcsinh((mu - self.origin) / self.scale))


class Coordinates:
    """The map from y to the free parameters, and the shape of the chains' steps.

    Attributes:
        reach: The largest standard deviation of the posterior, in units of the steps' shape.
        roughness: For each nuisance parameter, how far its posterior is from an independent
            Gaussian. It is 1 for that, and large with strong correlations or several peaks.
    """

    def __init__(self, target: Target, axis: Axis, widths: Array) -> None:
        self._low, self._high, count = target.low[1:], target.high[1:], len(widths) - 1
        self.axis, self.clip = axis, SoftClip(self._low, self._high, 0.6 * column(widths[1:]))
        self._shear, self._span = np.zeros((count, 4)), (0.0, 1.0)
        self._scales = column(np.append(min(widths[0] / axis.scale, 0.3), widths[1:]))
        outer = int((target.free[1:] < target.likelihood.outer).sum())
        self._dense = slice(1, 1 + (count if count <= _MOST_DENSE else min(outer, _MOST_DENSE)))
        self._root = np.eye(self._dense.stop - 1)
        self.reach, self.roughness = 1.0, np.ones(count)

    def _powers(self, v: Array) -> tuple[Array, Array]:
        """Return the shear's four polynomials and their slopes. Beyond its span they are lines."""
        middle, half = self._span
        t = (v - middle) / half
        c, one = np.clip(t, -1.0, 1.0), np.ones(len(v))
        slopes = np.array([0 * one, one, 2 * c, 3 * c * c])
        return np.array([one, c, c * c, c * c * c]) + slopes * (t - c), slopes / half

    def unsheared(self, y: Array) -> Array:
        """Return the nuisance parameters before the soft clip."""
        return np.asarray(y[1:] + self._shear @ self._powers(self.axis.clip(y[0])[0])[0])

    def energy(self, target: Target, y: Array) -> Array:
        """Return the energy of the posterior in these coordinates, without the gradient."""
        v, _, log_u, _ = self.axis.clip(y[0])
        x, _, log_z, _ = self.clip(y[1:] + self._shear @ self._powers(v)[0])
        energy = target.energy(np.vstack([self.axis.from_clipped(v), x]))
        energy -= log_u + np.log(np.cosh(v)) + log_z.sum(axis=0)
        return np.where(np.isfinite(energy), energy, np.inf)

    def evaluate(self, target: Target, y: Array) -> tuple[Array, Array, Array, Array]:
        """Return the energy and its gradient in y, then the parameters and the gradient in them."""
        v, dv, log_u, dlog_u = self.axis.clip(y[0])
        powers, slopes = self._powers(v)
        nuisances, dz, log_z, dlog_z = self.clip(y[1:] + self._shear @ powers)
        x = np.vstack([self.axis.from_clipped(v), nuisances])
        energy, in_x = target(x)
        energy -= log_u + np.log(np.cosh(v)) + log_z.sum(axis=0)
        in_z = in_x[1:] * dz - dlog_z
        in_v = in_x[0] * self.axis.scale * np.cosh(v) - np.tanh(v)
        in_v += (self._shear.T @ in_z * slopes).sum(axis=0)
        gradient = np.vstack([in_v * dv - dlog_u, in_z])
        return np.where(np.isfinite(energy), energy, np.inf), gradient, x, in_x

    def of(self, x: Array) -> Array:
        """Return the coordinates of the parameter vectors ``x``."""
        u = self.axis.u(x[0])
        shift = self._shear @ self._powers(self.axis.clip(u)[0])[0]
        return np.vstack([u, self.clip.inverse(x[1:]) - shift])

    def velocity(self, momentum: Array) -> Array:
        """Return the change of y that a momentum of unit variance makes in unit time."""
        shaped = momentum.copy()
        shaped[self._dense] = self._root @ momentum[self._dense]
        return np.asarray(shaped * self._scales)

    def force(self, gradient: Array) -> Array:
        """Return the loss of momentum in unit time. It is capped, so that no step explodes."""
        force = np.where(np.isfinite(gradient), gradient, 0.0) * self._scales
        force[self._dense] = self._root.T @ force[self._dense]
        return np.asarray(np.clip(force, -100.0, 100.0))

    def learn(self, x: Array, in_x: Array) -> None:
        """Fit all the changes of variable to the draws ``x`` and the energy's gradient there."""
        in_x, axis = np.where(np.isfinite(in_x), in_x, 0.0), self.axis
        least, lower, upper = np.quantile(x[0], [0.002, 0.16, 0.84])
        spread = (upper - lower) / 2 or axis.scale / 3
        self.clip = SoftClip(self._low, self._high, 0.6 * _spread(x[1:]))
        twin = copy.copy(self)
        roughness = self._fit(Axis(axis.low, axis.high, spread), x, in_x)
        # With an uncertain signal efficiency, the ridge is straighter on a logarithmic axis.
        if roughness > 1.5 and least > axis.origin:
            logarithmic = Axis(axis.low, axis.high, min(least - axis.origin, spread) / 30)
            if twin._fit(logarithmic, x, in_x) < roughness:  # noqa: SLF001
                vars(self).update(vars(twin))

    def _fit(self, axis: Axis, x: Array, in_x: Array) -> float:
        """Fit the shear and the steps' shape on this axis, and return the roughness of u."""
        self.axis, self._scales = axis, self._scales.copy()
        u, z = self.axis.u(x[0]), self.clip.inverse(x[1:])
        v, dv, _, dlog_u = self.axis.clip(u)
        _, dz, _, dlog_z = self.clip(z)
        in_z = in_x[1:] * dz - dlog_z
        first, last = np.quantile(v, [0.002, 0.998])
        self._span = (first + last) / 2, max((last - first) / 2, 1e-300)
        powers, slopes = self._powers(v)
        basis, triangle = np.linalg.qr(powers.T)
        rest, pull = (a - a @ basis @ basis.T for a in (z, in_z))
        self._learn_steps(rest, pull)
        # At fixed mu the mean gradient is 0, so subtracting Newton's step leaves the mean of z as
        # it is, and removes most of its noise. What is still lost in the noise is left out.
        newton = self._newton(in_z)
        scatter = newton - newton @ basis @ basis.T
        share = column((rest * scatter).sum(axis=1)) / _spread(scatter) ** 2 / len(u)
        terms, noise = (z - share * newton) @ basis, 8 * _spread(rest - share * scatter) ** 2
        terms[:, 1:] *= np.maximum(1 - noise / (terms[:, 1:] ** 2 + 1e-300), 0.0)
        self._shear = terms @ np.linalg.pinv(triangle).T
        in_v = in_x[0] * self.axis.scale * np.cosh(v) - np.tanh(v)
        in_u = (in_v + (self._shear.T @ in_z * slopes).sum(axis=0)) * dv - dlog_u
        spread, stiffness = _spread(np.array([u, in_u]))[:, 0]
        self._scales[0] = math.sqrt(spread / max(stiffness, 1e-2 / spread))
        self.reach = max(self.reach, float(spread / self._scales[0, 0]))
        return float(spread * stiffness)

    def _newton(self, in_z: Array) -> Array:
        padded = np.vstack([np.zeros(in_z.shape[1]), in_z])
        return self.velocity(self.force(padded))[1:]

    def _learn_steps(self, z: Array, in_z: Array) -> None:
        """Update the shape of the steps from draws and gradients that both have the mean 0."""
        count, size = len(self._root), z.shape[1]
        spread = _spread(z)
        stiffness = np.maximum(_spread(in_z), 1e-2 / spread)
        self.roughness = (spread * stiffness)[:, 0]
        self._scales[1 + count :] = np.sqrt(spread / stiffness)[count:]
        self.reach = math.sqrt(self.roughness[count:].max(initial=1.0))
        if not count:
            return
        scales = self._scales[self._dense]
        draws = np.linalg.solve(self._root, z[:count] / scales)
        pulls = self._root.T @ (in_z[:count] * scales)
        # Directions that the draws have not explored keep their present scale.
        damping = count / size * np.eye(count)
        of_draws, of_pulls = (a @ a.T / size + damping for a in (draws, pulls))
        root, inverse = _power(of_pulls, 0.5), _power(of_pulls, -0.5)
        shape = inverse @ _power(root @ of_draws @ root, 0.5) @ inverse
        self._root = self._root @ _power(shape, 0.5)
        shrink = _power(shape, -0.5)
        widest = np.linalg.eigvalsh(shrink @ of_draws @ shrink)[-1]
        self.reach = max(self.reach, math.sqrt(widest))


def _spread(rows: Array) -> Array:
    """Return the standard deviation of each row as a column, kept above 0."""
    return column(np.maximum(rows.std(axis=1), 1e-100))


def _power(matrix: Array, exponent: float) -> Array:
    """Return a power of a symmetric, positive matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent @ vectors.T)
