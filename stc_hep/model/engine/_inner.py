"""The exact best fit of the inner parameters, bin by bin.

In one bin with n observed events, the expected yield is ``nu = base + sum(a * t)``. The t are the
bin's inner parameters, and the a are their slopes. The NLL is convex in the t. Setting its
derivatives to zero shows that every t follows from the single ratio ``u = n / nu``:

    Gaussian constraint:  t = g - sigma^2 * a * (1 - u)
    Poisson constraint:   t = g / (scale + a * (1 - u))

Here g is the parameter's global observable. For one parameter, u solves a quadratic equation. For
several, u is the root of the rising function ``nu(u) - n / u``, and is found by iteration.

The reduction to one equation for each bin is that of R. Barlow and C. Beeston, "Fitting using
finite Monte Carlo samples", Comput. Phys. Commun. 77 (1993) 219. For the quadratic, see J. S.
Conway, arXiv:1103.0354 (2011). The treatment of bounds, floors and mixed constraints is our own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from stc_hep.common import Array
from stc_hep.model.engine.matrices import as_index, column
from stc_hep.model.spec import Constraint, Gaussian, Poisson

Slopes: TypeAlias = list[tuple[Array, Array, Array]]
"""Derivatives of the NLL with respect to nu, as a list of (bins, batch members, derivatives).

The derivative is ``1 - u``. It is passed on where u gives it better than nu does: at the kink where
a bin without events sits on its floor, and where a huge nu has lost its last digits.
"""

BELOW_ZERO = 20.0
"""The rise of the NLL for each event by which an expected yield falls below zero.

It applies to bins with no observed events and no floor, and is steep enough to act as a wall.
"""

_TINY = 1e-100


@dataclass(frozen=True)
class _Bins:
    """A set of independent one-bin problems, which run along the last axis of each array.

    ``base``, ``count`` and ``floor`` have one entry for each problem. The other arrays have a row
    for each of its parameters. ``scale`` is 0 for a Gaussian constraint, and ``variance`` is 0 for
    a Poisson one.
    """

    base: Array
    count: Array
    floor: Array
    slope: Array
    observable: Array
    variance: Array
    scale: Array
    low: Array
    high: Array

    def take(self, chosen: Array) -> "_Bins":
        return _Bins(*(array.take(chosen, axis=-1) for array in vars(self).values()))

    def response(self, u: Array) -> tuple[Array, Array]:
        """Return the parameters at the ratio u, within their bounds, and their derivatives in u."""
        pull = self.slope * (1 - u)
        rate = np.maximum(self.scale + pull, _TINY)
        poisson = self.observable / rate
        is_poisson = self.scale > 0
        free = np.where(is_poisson, poisson, self.observable - self.variance * pull)
        values = np.minimum(np.maximum(free, self.low), self.high)
        stiffness = np.where(is_poisson, poisson / rate, self.variance) * (values == free)
        return values, stiffness * self.slope


def _balance(bins: _Bins) -> tuple[Array, Array]:
    """Return the best parameters and the ratio u, for any number of parameters in a bin."""
    # A Poisson parameter whose global observable is 0 ("silent") is a special case. It stays at its
    # lower bound until u reaches the pole of its equation, 1 + scale / a. There it supplies
    # whatever yield is still missing.
    silent = (bins.scale > 0) & (bins.observable < 1e-7) & (bins.slope > 0) & (bins.low < bins.high)
    poles = np.where(silent, 1 + bins.scale / bins.slope, np.inf)
    pole = poles.min(axis=0)
    cap = np.minimum(pole, np.where(bins.count > 0, np.inf, 1 + BELOW_ZERO * (bins.floor == 0)))
    quiet = replace(bins, observable=np.where(silent, 0.0, bins.observable))
    u = _find_ratio(quiet, cap)
    values = _settled(quiet, u, (u > 0) & (u < cap))
    capped = np.flatnonzero(u >= pole)
    if len(capped):
        part = bins.take(capped)
        taker = poles[:, capped].argmin(axis=0), np.arange(len(capped))
        missing = part.count / u[capped] - part.base - (part.slope * values[:, capped]).sum(axis=0)
        wanted = part.low[taker] + np.maximum(missing, 0.0) / part.slope[taker]
        values[taker[0], capped] = wanted
        over = np.flatnonzero(wanted > part.high[taker])
        if len(over):
            part.low[taker] = part.high[taker]
            values[:, capped[over]], u[capped[over]] = _balance(part.take(over))
    return values, u


def _settled(bins: _Bins, u: Array, balanced: Array) -> Array:
    """Return the parameters at u, refined by one more Newton step where ``balanced`` is true.

    ``balanced`` marks the bins whose nu should equal ``max(n/u, floor)``. The step is applied to
    the parameters and not to u, because a slope of 1e8 turns the last digit of u into a whole
    event.
    """
    values, moves = bins.response(u)
    wanted = np.maximum(bins.count / u, bins.floor)
    missing = wanted - bins.base - np.einsum("ij,ij->j", bins.slope, values)
    step = missing / (np.einsum("ij,ij->j", bins.slope, moves) + bins.count / u**2)
    values += moves * np.where(balanced & (np.abs(step) < 1e-6), step, 0.0)
    return np.asarray(np.minimum(np.maximum(values, bins.low), bins.high))


def _find_ratio(bins: _Bins, cap: Array) -> Array:
    """Solve ``nu(u) = max(n/u, floor)`` for u in [0, cap].

    Each step takes nu as linear in u and solves the resulting equation exactly. If that leaves the
    interval known to hold the root, the interval is bisected instead.
    """
    found = np.ones(len(cap))
    members: Array = np.arange(len(cap))
    u: Array
    above: Array
    u, below, above = found.copy(), np.where(bins.count > 0, 0.0, -1.0), np.full(len(cap), np.inf)
    for _ in range(200):
        values, moves = bins.response(u)
        rise = np.einsum("ij,ij->j", bins.slope, moves)
        nu = bins.base + np.einsum("ij,ij->j", bins.slope, values)
        seen = bins.count > 0
        target = np.where(seen, bins.count / u, bins.floor)
        excess = nu - target
        low = excess < 0
        below, above = np.where(low, u, below), np.where(low, above, u)
        found[members] = u
        going = np.abs(excess) > 1e-9 * target + 1e-11 * ~seen
        going &= np.where(low, u < np.minimum(cap, 1e15), u > 0) & (above - below > 1e-15 * u)
        if not going.any():
            break
        start = nu - rise * u
        root = np.abs(start) + np.sqrt(start * start + 4 * rise * bins.count)
        step = np.where(start > 0, 2 * bins.count / root, root / (2 * rise))
        step = np.where(seen, step, (bins.floor - start) / rise)
        step = np.fmax(np.fmin(step, np.minimum(cap, 1e3 * u)), 0.0)
        going &= np.abs(step - u) > 4e-16 * u
        inside = (step > below) & (step < above)
        u = np.where(going, np.where(inside, step, (np.maximum(below, 0) + above) / 2), u)
        if going.sum() < 0.7 * len(going):
            keep = np.flatnonzero(going)
            bins = bins.take(keep)
            members, u, below, above, cap = (a[keep] for a in (members, u, below, above, cap))
    return found


class InnerSolver:
    """Profiles the inner parameters of a model, which must be in the order that `Layout` gives.

    A parameter that is alone in its bin has a closed form. Those that share a bin, and the cases in
    which the closed form does not hold, are solved by iteration.
    """

    def __init__(self, bins: Array, constraints: Sequence[Constraint | None], floor: Array) -> None:
        self._bins, self._floor = bins, floor
        self._variance = column([c.sigma**2 if isinstance(c, Gaussian) else 0 for c in constraints])
        self._scale = column([c.scale if isinstance(c, Poisson) else 0 for c in constraints])
        alone = np.bincount(bins)[bins] == 1
        poisson = self._scale[:, 0] > 0
        self._alone = [
            (solve, rows, as_index(rows), as_index(bins[rows]))
            for solve, chosen in ((self._gaussian, ~poisson), (self._poisson, poisson))
            if len(rows := np.flatnonzero(alone & chosen))
        ]
        crowds: dict[int, list[int]] = {}
        for row in np.flatnonzero(~alone).tolist():
            crowds.setdefault(int(bins[row]), []).append(row)
        depth = max(map(len, crowds.values()), default=0)
        # One column for each shared bin, padded with -1.
        padded = [rows + [-1] * (depth - len(rows)) for rows in crowds.values()]
        self._shared = np.array(padded, dtype=np.intp).T

    def __call__(
        self, base: Array, slope: Array, count: Array, observable: Array, low: Array, high: Array
    ) -> tuple[Array, Slopes]:
        """Return the best inner parameters within their bounds, and the `Slopes` of solved bins.

        ``low`` and ``high`` are single columns, which apply to the whole batch.
        """
        values = np.empty(slope.shape)
        observable = np.broadcast_to(observable, slope.shape)
        hard = []
        for solve, rows, at, bins in self._alone:
            free, odd = solve(at, base[bins], slope[at], count[bins], observable[at])
            values[at] = np.minimum(np.maximum(free, low[at], out=free), high[at], out=free)
            if odd is not None:
                which, members = np.nonzero(odd)
                hard.append((rows[which][None], members))
        if self._shared.size:
            batch = base.shape[1]
            members = np.tile(np.arange(batch), self._shared.shape[1])
            hard.append((np.repeat(self._shared, batch, axis=1), members))
        exact: Slopes = []
        for slots, members in hard:
            homes, real = self._bins[slots[0]], slots >= 0
            flat = slots * base.shape[1] + members
            problems = _Bins(
                base[homes, members],
                count[homes, members],
                self._floor[homes, 0],
                slope.take(flat) * real,
                observable.take(flat),
                *(a.take(slots) for a in (self._variance, self._scale, low, high)),
            )
            solved, u = _balance(problems)
            values.put(flat[real], solved[real])
            solvable = u < 1e9
            exact.append((homes[solvable], members[solvable], 1 - u[solvable]))
        return values, exact

    def stiffness(self, values: Array, observable: Array) -> Array:
        """Return the second derivative of each constraint term, for one parameter vector."""
        poisson = observable / np.maximum(values, _TINY) ** 2
        variance = self._variance[:, 0]
        return np.asarray(np.divide(1.0, variance, out=poisson, where=variance > 0))

    def _gaussian(
        self, at: Array | slice, base: Array, slope: Array, count: Array, observable: Array
    ) -> tuple[Array, Array | None]:
        """Solve for the Gaussian-constrained parameters that are alone in their bins.

        The best nu is the larger root of ``nu^2 - (base + a g - sigma^2 a^2) nu - sigma^2 a^2 n``.
        Return the parameters, and a mask of those whose nu is next to zero and which need the
        general solver, or None if there are none.
        """
        reach = self._variance[at] * slope
        rise = reach * slope
        half = slope * observable
        half += base
        half -= rise
        half *= 0.5
        product = rise * count
        root = np.sqrt(product + half * half)
        # If the parameter's effect is much larger than the count, the usual forms lose their
        # precision to cancellation, so equivalent ones are used.
        cancels = half.min() < 0
        nu = np.where(half < 0, product / (root - half), root + half) if cancels else root + half
        values = count / nu
        values -= 1.0
        values *= reach
        values += observable
        if cancels:
            values = np.where(rise > 1 + np.abs(base), (nu - base) / slope, values)
        return values, None if nu.min() > 1e-8 else ~(nu > 1e-8)

    def _poisson(
        self, at: Array | slice, base: Array, slope: Array, count: Array, observable: Array
    ) -> tuple[Array, Array | None]:
        """Solve for the Poisson-constrained parameters that are alone in their bins.

        Return the parameters, and a mask of those with a negative base or slope, which need the
        general solver, or None if there are none.
        """
        # Of the n + g events, the base accounts for y = u * base, so t = (n + g - y) / (scale + a).
        # With w = a / (scale + a), y is the smaller root of w y^2 - (base + w (n + g)) y + n base.
        rate = slope + self._scale[at]
        share = slope / rate
        events = count + observable
        half = share * events
        half += base
        half *= 0.5
        product = count * base
        share *= product
        root = half * half
        root -= share
        np.sqrt(np.abs(root, out=root), out=root)
        root += half
        root += _TINY
        product /= root
        events -= product
        events /= rate
        regular = base.min() >= 0 and slope.min() >= 0
        return events, None if regular else (base < 0) | (slope < 0)
