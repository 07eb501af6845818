"""The posterior of one dataset: where the chains start, their warm-up, and when they stop.

During the warm-up the coordinates and the step length are fitted to the draws, which are then
thrown away. After it they stay fixed, so the chains are independent of each other.

Convergence is judged by the split R-hat of every parameter: the spread of all draws over the spread
within half a chain. See A. Gelman et al., "Bayesian Data Analysis", 3rd edition, section 11.4.
"""

import math
from collections.abc import Callable

import numpy as np

from stc_hep.common import Array, CalculationError
from stc_hep.model.engine import column

from ._chains import Chains, Tally
from ._coordinates import Coordinates
from ._exact import along_mu
from ._method import Bayesian
from ._table import Table
from ._tails import check_bounds, hold_idle_parameters
from ._target import Target

_WINDOWS = (6, 6, 9, 9, 12, 18, 30)
"""The number of steps before each new fit of the coordinates."""

_BLOCK = 6
"""The number of steps whose draws are summed together for the diagnostics."""

_FIRST_STEPS, _MOST_STEPS = 240, 4000
"""The steps of each chain before the first test of convergence, and the most by default."""

_AIM = 1.025
"""The chains run on while R-hat is above this."""

HOPELESS = 1.5
"""Chains with a larger R-hat give no result."""

DIVERGING = 0.01
"""The largest fraction of the steps that may diverge."""


class Sampler:
    """The posterior of a target's one dataset.

    Attributes:
        table: The posterior of the signal strength. Until `run` it comes from the warm-up.
        chains: The Markov chains, or None if there are no nuisance parameters.
        typical: Parameter vectors that are spread like the posterior, as columns.
        draws: The number of draws after the warm-up, in all chains together.
        r_hat: The split R-hat of each parameter.
        effective_size: The number of independent draws that would fix the mean of mu as well.
    """

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self.target, self._rng = target, rng
        self.chains: Chains | None = None
        self.draws, self.r_hat, self.effective_size = 0, np.ones(1), math.inf
        starts = target.best_fits()
        best = starts[:, :1].copy()
        self.table, self.axis = along_mu(target, best, target.widths(best)[0], 1025)
        check_bounds(target, best, self.axis.scale)
        best[0] = self.table.quantiles([0.5])
        kept = hold_idle_parameters(target, best)
        self.typical = best = best[kept]
        if len(best) == 1:
            self.table, self.axis = along_mu(target, best, self.axis.scale, 16385)
            return
        widths = target.widths(best)
        widths[0] = min(widths[0], self.axis.scale / 3)
        coordinates = Coordinates(target, self.axis, widths)
        x = self._scattered(starts[kept], best, widths)
        self.chains = Chains(target, coordinates, x, rng)
        self._warm_up(self.chains)

    def _scattered(self, minima: Array, best: Array, widths: Array) -> Array:
        """Return a start for each chain. They surround all the known ``minima``."""
        target, rng = self.target, self._rng
        size = 64 if len(best) > 10 or target.likelihood.width > 20 else 256
        centres = np.repeat(best, size, axis=1)
        centres[0] = self.table.quantiles(rng.uniform(0.01, 0.99, size))
        if others := minima.shape[1] - 1:
            centres[:, : size // 2] = minima[:, 1 + np.arange(size // 2) % others]
        shifts = column(widths) * rng.standard_normal(centres.shape)
        shifts[0] *= 0.1
        x, is_good = centres, np.zeros(size, dtype=bool)
        for attempt in range(20):
            moved = centres + shifts * 0.5**attempt
            moved = np.where(moved < target.low, 2 * target.low - moved, moved)
            moved = np.where(moved > target.high, 2 * target.high - moved, moved)
            x = np.where(is_good, x, np.clip(moved, target.low, target.high))
            if (is_good := np.isfinite(target.energy(x))).all():
                break
        if not is_good.any():
            raise CalculationError(
                "The likelihood is 0 all around the best fit, so no chain starts."
            )
        return np.where(is_good, x, x[:, [is_good.argmax()]])

    def _warm_up(self, chains: Chains) -> None:
        """Fit the coordinates and the step length, and tabulate a first posterior."""
        coordinates, tally = chains.coordinates, None
        for index, length in enumerate(_WINDOWS):
            states = []
            for number in range(length):
                chains.advance(number, tally, adapt=True)
                states.append(chains.state)
            # A chain that is stuck, or far behind the others, restarts from one of those.
            energy, here = chains.state.energy, chains.state.x
            is_good = energy < np.median(energy) + 15 + 4 * math.sqrt(len(here))
            has_moved = is_good & (here != states[0].x).any(axis=0)
            good = np.flatnonzero(has_moved if has_moved.sum() > chains.size / 2 else is_good)
            if not len(good):
                raise CalculationError("The Markov chains found no region of finite likelihood.")
            self.typical = np.hstack([state.x[:, good] for state in states[2:]])
            coordinates.learn(self.typical, np.hstack([s.in_x[:, good] for s in states[2:]]))
            members = np.arange(chains.size)
            spare = self._rng.choice(good, chains.size)
            chains.move_to(here[:, np.where(np.isin(members, good), members, spare)])
            if index >= 2:
                tally = Tally(coordinates.axis.u(self.typical[0]), chains.size, 16)
        assert tally is not None
        steps = []
        for number in range(18):
            chains.advance(number, tally, adapt=True)
            steps.append(chains.step)
        chains.step, chains.divergences = float(np.exp(np.log(steps[6:]).mean())), 0
        self.table, self.axis = tally.table(coordinates), coordinates.axis

    def run(self, method: Bayesian, relative_error: Callable[[Table], float]) -> None:
        """Draw as ``method`` asks, or until the chains agree and the error is small enough.

        If many steps diverge, the draws are thrown away and made again with shorter leaps.
        """
        for attempt in range(3) if self.chains else ():
            assert self.chains is not None
            if self._draw(self.chains, method, relative_error, is_last=attempt == 2):
                return
            self.chains.step, self.chains.divergences = self.chains.step / 2, 0

    def _draw(
        self,
        chains: Chains,
        method: Bayesian,
        relative_error: Callable[[Table], float],
        *,
        is_last: bool,
    ) -> bool:
        """Run the chains, and return whether their draws were kept."""
        most = _MOST_STEPS if method.n is None else math.ceil(method.n / chains.size)
        most *= 10 if method.n is None and method.precision else 1
        is_fixed = method.n is not None and method.precision is None
        wanted = most if is_fixed else min(_FIRST_STEPS, most)
        tally = Tally(self.axis.u(self.typical[0]), chains.size, 16)
        centre, block = chains.state.x.mean(axis=1, keepdims=True), _BLOCK * math.ceil(wanted / 480)
        centre[0] = 0.0
        sums: list[Array] = []
        while True:
            while len(sums) * block < wanted or len(sums) % 2:
                total = np.zeros((2, *chains.state.x.shape))
                for number in range(block):
                    chains.advance(number, tally)
                    x = chains.state.x - centre
                    x[0] = self.table.below(x[0])  # Its rank, which has no long tail.
                    total += (x, x * x)
                sums.append(total / block)
                if chains.divergences > 20 + DIVERGING * len(sums) * block * chains.size:
                    if not is_last:
                        return False
                    most = min(most, wanted)
            steps = len(sums) * block
            self.draws, table = steps * chains.size, tally.table(chains.coordinates)
            self._diagnose(np.array(sums), steps)
            error = relative_error(table) / (method.precision or 0.005)
            shortfall = max(error**2, (self.r_hat.max() - 1) / (_AIM - 1))
            is_hopeless = steps >= 4 * _FIRST_STEPS and self.r_hat.max() > HOPELESS
            if steps >= most or is_hopeless or not shortfall > 1:
                self.table = table
                return True
            wanted = min(most, math.ceil(steps * min(max(1.2 * shortfall, 1.5), 4)))
            while wanted > 80 * block and len(sums) % 2 == 0:
                sums = [(a + b) / 2 for a, b in zip(sums[::2], sums[1::2], strict=True)]
                block *= 2

    def _diagnose(self, sums: Array, steps: int) -> None:
        """Compute R-hat and the effective size from each block's means of x and of its square."""
        halves = np.concatenate([half.mean(axis=0) for half in np.split(sums, 2)], axis=-1)
        means, squares = halves
        within, between = (squares - means**2).mean(axis=1), means.var(axis=1, ddof=1)
        ratio = (within + between) / np.maximum(within * steps / (steps - 2), 1e-300)
        self.r_hat = np.sqrt(np.nan_to_num(ratio, nan=np.inf))
        of_chains = means[0].reshape(2, -1).mean(axis=0)
        size = len(of_chains) * (within[0] + between[0]) / of_chains.var(ddof=1)
        self.effective_size = float(np.nan_to_num(size))
