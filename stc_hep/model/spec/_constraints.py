"""Constraint terms: the likelihoods of auxiliary measurements of nuisance parameters.

With x the parameter and g its global observable (the measured value), each adds to the NLL:

    Gaussian        (x - g)^2 / (2 sigma^2)
    SplitGaussian   (x - g)^2 / (2 below^2) for x < g, and (x - g)^2 / (2 above^2) otherwise
    Poisson         scale x - g ln(scale x)
    Gamma           x / width^2 - (g - 1) ln(x)
    DoubleFermi     ln(1 + exp(k (x - g - 1))) + ln(1 + exp(-k (x - g + 1))),  k = steepness

A constant is subtracted so that the minimum in x is 0. The forms follow Combine's source.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from stc_hep.common import ArgumentError, Array, InputError

from ._sampling import draw_poisson

_BELOW_ONE = 1.0 - 2.0**-53
"""The largest float below 1. It keeps the logarithm finite for a count of 0."""


def poisson_deviance(mean: Array, count: Array) -> tuple[Array, Array]:
    """Return ``mean - count + count*ln(count/mean)`` and its derivative in the (positive) mean.

    This is the Poisson NLL above its minimum. It is written with ``log1p``, so that yields of 1e9
    keep their precision.
    """
    value = mean - count
    slope = value / mean
    log = np.minimum(slope, _BELOW_ONE)
    np.negative(log, out=log)
    np.log1p(log, out=log)
    log *= count
    value += log
    return value, slope


class Constraint(ABC):
    """The likelihood of one auxiliary measurement. Subclass it for a constraint of your own.

    All methods take arrays and must broadcast. Only `nll` is required. Frequentist toys also need
    `draw_observable`, and hybrid toys `draw_value`.

    Attributes:
        observed: The measured value, which is called the global observable.

    Examples:
        This Student's t constraint on the background has longer tails than a Gaussian of 10%. It
        lowers the significance, which would be 2.87 for a known background.

        >>> import numpy as np
        >>> import stc_hep as stc
        >>> class StudentT(stc.Constraint):
        ...     observed = 1.0
        ...     def nll(self, value, observable):
        ...         return 2 * np.log1p(((value - observable) / 0.1) ** 2 / 3)
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> builder = builder.add_factor("norm", constraint=StudentT(), processes="bkg")
        >>> round(stc.significance(builder.add_data(130).build()).z, 2)
        2.02
    """

    observed: float = 0.0

    @abstractmethod
    def nll(self, value: Array, observable: Array) -> Array:
        """Return the negative log-likelihood of the measurement.

        Args:
            value: The values of the nuisance parameter.
            observable: The values of the global observable.

        Returns:
            ``-ln p(observable | value)`` for each entry. Terms that do not depend on ``value`` may
            be left out.
        """

    def derivative(self, value: Array, observable: Array) -> Array:
        """Return the derivative of `nll` with respect to the nuisance parameter.

        The base class takes a central difference. Override this if you know the exact derivative.

        Args:
            value: The values of the nuisance parameter.
            observable: The values of the global observable.

        Returns:
            The derivative for each entry.
        """
        step = 1e-6 * np.maximum(np.abs(value), 1e-2)
        rise = self.nll(value + step, observable) - self.nll(value - step, observable)
        return np.asarray(rise / (2 * step))

    def asimov(self, value: Array) -> Array:
        """Return the global observable for which ``value`` is the best fit, for Asimov datasets.

        Args:
            value: The values of the nuisance parameter.

        Returns:
            The global observable for each entry. The base class returns ``value`` itself.
        """
        return value

    def draw_observable(self, value: Array, rng: np.random.Generator) -> Array:
        """Draw new outcomes of the measurement, for frequentist toys.

        Args:
            value: The true values of the nuisance parameter.
            rng: The generator to take all random numbers from.

        Returns:
            One global observable for each entry of ``value``.

        Raises:
            InputError: If a subclass does not define this method.
        """
        raise InputError(f"Frequentist toys need {type(self).__name__}.draw_observable: define it.")

    def draw_value(self, observable: Array, rng: np.random.Generator) -> Array:
        """Draw values of the nuisance parameter from its prior, for hybrid toys.

        Args:
            observable: The values of the global observable.
            rng: The generator to take all random numbers from.

        Returns:
            One parameter value for each entry of ``observable``.

        Raises:
            InputError: If a subclass does not define this method.
        """
        raise InputError(f"Hybrid toys need {type(self).__name__}.draw_value: define it.")


def _require_positive(owner: Constraint, **values: Any) -> None:
    """Raise an error unless ``owner.observed`` is possible, and all ``values`` are positive."""
    for name, value in {"observed": owner.observed, **values}.items():
        if np.asarray(value).dtype.kind not in "biuf":
            raise ArgumentError(f"{type(owner).__name__}: {name} must be a number, not {value!r}.")
        if name in values and not np.all((value > 0) & (value < math.inf)):
            raise InputError(f"{type(owner).__name__}: {name} must be positive, not {value}.")
    least = 0.0 if isinstance(owner, Poisson) else -math.inf
    low, high = getattr(owner, "window", (0, 0))
    if not (np.all(np.isfinite(owner.observed) & (owner.observed >= least)) and low <= high):
        raise InputError(
            f"{owner}: observed must be finite, a count cannot be negative, and a window must rise."
        )


@dataclass(frozen=True)
class Gaussian(Constraint):
    """A Gaussian constraint: the nuisance parameter was measured as ``observed +- sigma``.

    Args:
        observed: The measured value, which is the global observable.
        sigma: The standard deviation of the measurement.
        window: The range within which frequentist toys keep the global observable.

    Raises:
        InputError: If ``observed`` is not a number, or ``sigma`` is not positive and finite.

    Examples:
        A 10% uncertainty on the background lowers the significance from 2.87.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> builder = builder.add_factor("norm", constraint=stc.Gaussian(1, 0.1), processes="bkg")
        >>> round(stc.significance(builder.add_data(130).build()).z, 2)
        2.03
    """

    observed: float = 0.0
    sigma: float = 1.0
    window: tuple[float, float] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        _require_positive(self, sigma=self.sigma)

    def nll(self, value: Array, observable: Array) -> Array:
        return np.asarray(np.square(value - observable) * (0.5 / self.sigma**2))

    def derivative(self, value: Array, observable: Array) -> Array:
        return np.asarray((value - observable) * (1 / self.sigma**2))

    def draw_observable(self, value: Array, rng: np.random.Generator) -> Array:
        return np.asarray(value + self.sigma * rng.standard_normal(value.shape))

    def draw_value(self, observable: Array, rng: np.random.Generator) -> Array:
        return self.draw_observable(observable, rng)


@dataclass(frozen=True)
class Poisson(Constraint):
    """A Poisson constraint: a count of events whose mean is ``scale`` times the parameter.

    Args:
        observed: The number of events that were counted, which is the global observable.
        scale: The expected count when the parameter is 1.

    Raises:
        InputError: If ``observed`` is not a number, or ``scale`` is not positive and finite.

    Examples:
        A control region with 25 events measures the background's normalisation to 20%.

        >>> import stc_hep as stc
        >>> control = stc.Poisson(25, scale=25)
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> builder = builder.add_factor("norm", constraint=control, processes="bkg")
        >>> round(stc.significance(builder.add_data(130).build()).z, 3)
        1.237
    """

    observed: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        _require_positive(self, scale=self.scale)

    def nll(self, value: Array, observable: Array) -> Array:
        return poisson_deviance(np.maximum(value * self.scale, 1e-100), observable)[0]

    def derivative(self, value: Array, observable: Array) -> Array:
        return np.asarray(self.scale - observable / np.maximum(value, 1e-100))

    def asimov(self, value: Array) -> Array:
        return value * self.scale

    def draw_observable(self, value: Array, rng: np.random.Generator) -> Array:
        return draw_poisson(value * self.scale, rng)

    def draw_value(self, observable: Array, rng: np.random.Generator) -> Array:
        return np.asarray(rng.gamma(observable + 1.0) / self.scale)


@dataclass(frozen=True)
class Gamma(Constraint):
    """Combine's ``gmM``: a gamma-distributed factor of mean 1 and relative ``width``."""

    width: float

    def __post_init__(self) -> None:
        _require_positive(self, width=self.width)
        object.__setattr__(self, "observed", self.width**-2)

    def nll(self, value: Array, observable: Array) -> Array:
        mean, count = np.maximum(value, 1e-100) / self.width**2, observable - 1
        return np.asarray(mean - count - count * np.log(mean / np.maximum(np.abs(count), 1e-100)))

    def derivative(self, value: Array, observable: Array) -> Array:
        return np.asarray(self.width**-2 - (observable - 1) / np.maximum(value, 1e-100))

    def asimov(self, value: Array) -> Array:
        return value / self.width**2 + 1

    def draw_observable(self, value: Array, rng: np.random.Generator) -> Array:
        """Draw from the gamma density taken as a function of the observable, in Combine's range."""
        from scipy.special import gammaln

        drawn = np.empty(value.shape)
        for mean in np.unique(value):
            count = mean / self.width**2
            reach = 10 * math.sqrt(count) + 10
            top = 2 / self.width**2 + 4
            grid = np.linspace(max(1.0, min(count, top) - reach), min(top, count + reach), 4001)
            chosen = value == mean
            log_density = (grid - 1) * math.log(count) - gammaln(grid)
            drawn[chosen] = _draw_on_grid(grid, log_density, rng.random(int(chosen.sum())))
        return drawn

    def draw_value(self, observable: Array, rng: np.random.Generator) -> Array:
        return np.asarray(rng.gamma(observable) * self.width**2)


@dataclass(frozen=True)
class SplitGaussian(Constraint):
    """A Gaussian constraint with one width below the global observable and another above it."""

    observed: float = 0.0
    below: float = 1.0
    above: float = 1.0
    window: tuple[float, float] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        _require_positive(self, below=self.below, above=self.above)

    def nll(self, value: Array, observable: Array) -> Array:
        return np.asarray(0.5 * (value - observable) * self.derivative(value, observable))

    def derivative(self, value: Array, observable: Array) -> Array:
        shift = value - observable
        return np.asarray(shift / np.where(shift < 0, self.below, self.above) ** 2)

    def _shifts(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        low = rng.random(shape) < self.below / (self.below + self.above)
        return np.asarray(np.abs(rng.normal(size=shape)) * np.where(low, -self.below, self.above))

    def draw_observable(self, value: Array, rng: np.random.Generator) -> Array:
        return np.asarray(value - self._shifts(value.shape, rng))

    def draw_value(self, observable: Array, rng: np.random.Generator) -> Array:
        return np.asarray(observable + self._shifts(observable.shape, rng))


@dataclass(frozen=True)
class DoubleFermi(Constraint):
    """Combine's ``dFD``: flat within 1 of the global observable, with Fermi-function edges.

    ``steepness`` sets how sharp the edges are. With ``shifts=False`` this is ``dFD2``, which stays
    centred on 0 whatever the global observable.
    """

    steepness: float
    shifts: bool = True
    window: tuple[float, float] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        _require_positive(self, steepness=self.steepness)

    def nll(self, value: Array, observable: Array) -> Array:
        k, z = self.steepness, value - observable * self.shifts
        edges = np.logaddexp(0, k * (z - 1)) + np.logaddexp(0, -k * (z + 1))
        return np.asarray(edges - 2 * np.logaddexp(0, -k))

    def derivative(self, value: Array, observable: Array) -> Array:
        k, z = self.steepness, value - observable * self.shifts
        return np.asarray(k / 2 * (np.tanh(k * (z - 1) / 2) + np.tanh(k * (z + 1) / 2)))

    def _shifts(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        # The density is a box convolved with a logistic.
        return rng.uniform(-1, 1, shape) + rng.logistic(0, 1 / self.steepness, shape)

    def draw_observable(self, value: Array, rng: np.random.Generator) -> Array:
        return np.asarray(value - self._shifts(value.shape, rng))

    def draw_value(self, observable: Array, rng: np.random.Generator) -> Array:
        return np.asarray(observable * self.shifts + self._shifts(observable.shape, rng))


def _draw_on_grid(grid: Array, log_density: Array, uniform: Array) -> Array:
    """Turn uniform random numbers into draws from a tabulated density, by inverting its CDF."""
    density = np.exp(log_density - log_density.max())
    cumulative = np.concatenate([[0.0], np.cumsum(density[1:] + density[:-1])])
    return np.asarray(np.interp(uniform * cumulative[-1], cumulative, grid))
