"""Many Markov chains that advance together, as the members of one batch.

They make three kinds of move, each of which leaves the posterior unchanged:

- `Chains.glide` is a step of Hamiltonian Monte Carlo, which follows the gradient.
- `Chains.jump` moves one nuisance parameter far, to reach a second peak of the posterior.
- `Chains.sweep` evaluates the posterior on a lattice in the signal strength through each chain's
  point, and draws from that. All points of the lattice enter the result with their weights, not
  only the one that is drawn. This (Rao-Blackwellisation) makes the Monte Carlo error much smaller.

Reference: R. M. Neal, "MCMC using Hamiltonian dynamics", arXiv:1206.1901 (2012).
"""

import math
from typing import NamedTuple

import numpy as np

from stc_hep.common import Array
from stc_hep.model.spec import Gaussian

from ._coordinates import Coordinates
from ._table import Table
from ._target import Target

SWEEP_EVERY = 3
"""The number of steps from one sweep to the next."""

_CELLS = 32
"""The number of points of the lattice."""

_MOST_LEAPS = 100
"""The most evaluations of the gradient in one step."""

_DIVERGENT = 1000.0
"""A step is divergent if it fails to conserve the energy by more than this."""


class State(NamedTuple):
    """The point y of each chain, followed by what `Coordinates.evaluate` gives there."""

    y: Array
    energy: Array
    gradient: Array
    x: Array
    in_x: Array


class Tally:
    """The histogram of each chain's weighted draws of the coordinate u.

    The lattice spans the draws ``u`` with a margin. The histogram is three times as wide, and has
    ``stride`` bins for each cell of the lattice.
    """

    def __init__(self, u: Array, chains: int, stride: int) -> None:
        first, last = np.quantile(u, [0.0005, 0.9995])
        length = max(last - first, 1e-12)
        self.first, self.cell = first - 0.1 * length, 1.3 * length / _CELLS
        self._stride, self._counts = stride, np.zeros((chains, 3 * _CELLS * stride))

    def add(self, u: Array, weights: Array) -> None:
        """Count points that have one column for each chain."""
        chains, bins = self._counts.shape
        at = np.clip(((u - self.first) / self.cell + _CELLS) * self._stride, 0, bins - 1)
        np.add.at(self._counts, (np.arange(chains), at.astype(int)), weights)

    def table(self, coordinates: Coordinates) -> Table:
        """Return the cumulative distribution of each chain."""
        axis, bins = coordinates.axis, self._counts.shape[1]
        mu = axis.mu(self.first + self.cell * (np.arange(bins + 1) / self._stride - _CELLS))
        for end, bound in ((0, axis.low), (-1, axis.high)):
            mu[end] = bound if abs(mu[end] - bound) < 1e-3 * axis.scale else mu[end]
        sums = np.pad(np.cumsum(self._counts, axis=1), ((0, 0), (1, 0)))
        return Table(mu, sums / sums[:, -1:], self._stride)


class Chains:
    """Markov chains that start at the columns of ``x``.

    Attributes:
        step: The length in time of one leap of the Hamiltonian dynamics.
        divergences: The number of divergent steps so far.
    """

    def __init__(
        self, target: Target, coordinates: Coordinates, x: Array, rng: np.random.Generator
    ) -> None:
        self.target, self.coordinates, self._rng = target, coordinates, rng
        self.size, self.step, self.divergences = x.shape[1], 0.5, 0
        self.move_to(x)
        constraints = [target.likelihood.parameters[at].constraint for at in target.free[1:]]
        self._is_mirrored = np.array([isinstance(c, Gaussian) for c in constraints])
        self._centres = np.array([c.observed if c else 0.0 for c in constraints])
        is_flat = np.array([c is None for c in constraints])
        self._can_jump = self._is_mirrored | is_flat & np.isfinite(target.high - target.low)[1:, 0]

    def move_to(self, x: Array) -> None:
        """Put the chains at these parameter vectors."""
        self.state = self._at(self.coordinates.of(x))

    def _at(self, y: Array) -> State:
        return State(y, *self.coordinates.evaluate(self.target, y))

    def _accept(self, new: State, loss: Array) -> None:
        """Move each chain to its ``new`` point with the probability exp(-loss)."""
        taken = self._rng.exponential(size=self.size) > loss
        self.state = State(*(np.where(taken, a, b) for a, b in zip(new, self.state, strict=True)))

    def advance(self, number: int, tally: Tally | None, *, adapt: bool = False) -> None:
        """Make the step with this number.

        With ``adapt``, the leaps are tuned so that 80% of the steps are accepted, or more if that
        is needed to keep divergences rare.
        """
        before, accepted = self.divergences, self.glide()
        if adapt:
            caution = min(40 * (self.divergences - before) / self.size, 0.4)
            self.step = min(self.step * math.exp(1.2 * (accepted - 0.8) - caution), 1.2)
        if number % SWEEP_EVERY == 1:
            self.jump()
        if number % SWEEP_EVERY == SWEEP_EVERY - 1 and tally is not None:
            self.sweep(tally)

    def glide(self) -> float:
        """Make one step of Hamiltonian Monte Carlo, and return the mean acceptance."""
        rng, coordinates, new = self._rng, self.coordinates, self.state
        duration = rng.uniform(0.6, 1.4) * math.pi / 2 * coordinates.reach
        # Some leaps are much shorter than the rest, which lets a chain out of a narrow place.
        step = self.step * (1.15 - 1.1 * rng.random(self.size) ** 3)
        momentum = rng.standard_normal(new.y.shape)
        before = new.energy + 0.5 * np.square(momentum).sum(axis=0)
        force = coordinates.force(new.gradient)
        for _ in range(min(math.ceil(duration / self.step), _MOST_LEAPS)):
            momentum -= 0.5 * step * force
            new = self._at(new.y + step * coordinates.velocity(momentum))
            force = coordinates.force(new.gradient)
            momentum -= 0.5 * step * force
        loss = new.energy + 0.5 * np.square(momentum).sum(axis=0) - before
        loss[np.isnan(loss)] = np.inf
        # A step into a region where the likelihood is 0 is refused like any other.
        self.divergences += int(((loss > _DIVERGENT) & np.isfinite(loss)).sum())
        self._accept(new, loss)
        return float(np.exp(-np.maximum(loss, 0.0)).mean())

    def jump(self) -> None:
        """Mirror one parameter about its constraint's centre, or draw it between its bounds."""
        weights = self._can_jump * (np.clip(self.coordinates.roughness, 1.0, 100.0) - 0.95)
        if not weights.any():
            return
        rng, members, y = self._rng, np.arange(self.size), self.state.y.copy()
        rows = rng.choice(len(weights), self.size, p=weights / weights.sum())
        here = self.coordinates.unsheared(y)[rows, members]
        low, high = self.target.low[1 + rows, 0], self.target.high[1 + rows, 0]
        drawn = np.where(
            (low < here) & (here < high), low + (high - low) * rng.random(self.size), here
        )
        there = np.where(self._is_mirrored[rows], 2 * self._centres[rows] - here, drawn)
        y[1 + rows, members] += there - here
        new = self._at(y)
        self._accept(new, new.energy - self.state.energy)

    def sweep(self, tally: Tally) -> None:
        """Draw u from a lattice through each chain's point, and count the whole lattice.

        A chain that is outside the lattice's range stays where it is, and counts only that point.
        """
        y, members = self.state.y.copy(), np.arange(self.size)
        own = np.floor((y[0] - tally.first) / tally.cell)
        is_inside = (own >= 0) & (own < _CELLS)
        u = y[0] + tally.cell * (np.arange(_CELLS)[:, None] - own) * is_inside
        energies = []
        for part in np.array_split(u, min(_CELLS, 1 + y.size * _CELLS // 2**15)):
            points = np.tile(y, len(part))
            points[0] = part.ravel()
            energies.append(self.coordinates.energy(self.target, points).reshape(part.shape))
        energy = np.concatenate(energies)
        is_stuck = np.isinf(energy).all(axis=0)
        energy[:, is_stuck], u[:, is_stuck] = 0.0, y[0, is_stuck]
        weights = np.exp(energy.min(axis=0) - energy)
        weights /= weights.sum(axis=0)
        tally.add(u, weights)
        chosen = (weights.cumsum(axis=0) < self._rng.random(self.size)).sum(axis=0)
        y[0] = u[np.minimum(chosen, _CELLS - 1), members]
        self.state = self._at(y)
