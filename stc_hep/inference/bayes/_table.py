"""A posterior as a table of its cumulative distribution, and the numbers that are read from it.

The table has one row for each Markov chain. The chains are independent, so the Monte Carlo error of
any number is its spread when the rows are resampled (the bootstrap).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from stc_hep.common import Array

_RESAMPLES = 200

Reading: TypeAlias = Callable[["Table", Array], Array]
"""A function that reads some numbers from one cumulative distribution on a table's points."""


@dataclass(frozen=True, eq=False)
class Table:
    """The probability that the signal strength lies below each of the points ``mu``.

    Attributes:
        mu: The points, in rising order. They are evenly spaced in the coordinate u of `Axis`.
        rows: One estimate of the cumulative distribution from each chain. For a numerical integral
            there are two rows, the result and that from every second point.
        stride: The number of steps of ``mu`` over which the density is averaged. It is 0 for a
            numerical integral, which needs no averaging.
    """

    mu: Array
    rows: Array
    stride: int = 0

    @cached_property
    def cdf(self) -> Array:
        """The best estimate of the cumulative distribution."""
        return np.asarray(self.rows.mean(axis=0) if self.stride else self.rows[0])

    def quantiles(self, levels: Array | list[float], cdf: Array | None = None) -> Array:
        """Return the values of mu below which the posterior has the probabilities ``levels``."""
        return np.asarray(np.interp(levels, self.cdf if cdf is None else cdf, self.mu))

    def below(self, mu: Array | float, cdf: Array | None = None) -> Array:
        """Return the probability below each ``mu``."""
        return np.asarray(np.interp(mu, self.mu, self.cdf if cdf is None else cdf))

    def read(self, reading: Reading) -> tuple[Array, Array]:
        """Return the numbers that ``reading`` gives, and their errors."""
        values = reading(self, self.cdf)
        if not self.stride:
            return values, np.abs(values - reading(self, self.rows[1]))
        size = len(self.rows)
        weights = np.random.default_rng(0).multinomial(size, np.full(size, 1 / size), _RESAMPLES)
        others = [reading(self, cdf) for cdf in weights @ self.rows / size]
        return values, np.std(others, axis=0, ddof=1)

    def steps(self, cdf: Array) -> Array:
        """Return the probability between neighbouring points, with the noise of chains smoothed.

        The mean over ``stride`` steps has none of the noise that comes from the lattice of
        `Chains.sweep`. The mean over twice as many cancels its bias (Richardson extrapolation).
        """
        steps = np.diff(cdf)
        if not self.stride:
            return steps
        narrow, wide = (np.convolve(np.ones(k), [0.5 / k] * 2) for k in self.stride * np.r_[1, 2])
        kernel = (4 * np.pad(narrow, self.stride // 2) - wide) / 3
        return np.asarray(np.maximum(np.convolve(steps, kernel, mode="same"), 0.0))

    def density(self, points: int = 300) -> tuple[Array, Array]:
        """Return evenly spaced values of mu that span the posterior, and its density at them."""
        first, low, high, last = self.quantiles([0.002, 0.1, 0.95, 0.998])
        margin = 0.4 * (high - low)
        grid = np.linspace(max(first - margin, self.mu[0]), min(last + margin, self.mu[-1]), points)
        lengths, middles = np.diff(self.mu), (self.mu[1:] + self.mu[:-1]) / 2
        # Beside a bound the steps become tiny, and hold too few draws to give a density.
        usable = lengths > 0
        if self.stride:
            usable &= (lengths * self.stride > 0.01 * (high - low)) | (
                (middles > first) & (middles < last)
            )
        usable[[0, -1]] = False  # These were stretched to reach the bounds.
        values = self.steps(self.cdf)[usable] / lengths[usable]
        return grid, np.asarray(np.interp(grid, middles[usable], values))

    def shortest(self, cl: float, cdf: Array) -> Array:
        """Return the ends of the shortest interval that has the probability ``cl``.

        The smoothed density decides how the rest is shared between the two tails.
        """
        smooth = np.append(0.0, np.cumsum(self.steps(cdf)))
        smooth /= smooth[-1]
        tails = np.linspace(0, 1 - cl, 2001)
        lengths = self.quantiles(tails + cl, smooth) - self.quantiles(tails, smooth)
        tail = tails[np.argmin(lengths)]
        ends = self.quantiles([tail, tail + cl], cdf)
        # An end that leaves next to nothing between itself and the bound is the bound.
        near = 1e-2 * (ends[1] - ends[0]) * bool(self.stride)
        if tail == 0 or ends[0] - self.mu[0] < near:
            return np.array([self.mu[0], self.quantiles([cl], cdf)[0]])
        if tail == tails[-1] or self.mu[-1] - ends[1] < near:
            return np.array([self.quantiles([1 - cl], cdf)[0], self.mu[-1]])
        return ends
