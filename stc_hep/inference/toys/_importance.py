"""Importance sampling, for p-values that are too small to reach with plain toys.

Toys are drawn from a mixture of hypotheses that lie between the tested one and the best fit to the
data, so that many of them land near the observed statistic. A toy x is weighted by its probability
density under the tested hypothesis, f_0, over its density under the mixture:

    w(x) = f_0(x) / sum over k of share_k * f_k(x)
    p = (sum of w over the toys with q >= q_observed) / (number of toys)

The tested hypothesis is itself one of the components, so no weight exceeds 1 / share_0. The
estimate is therefore unbiased, and its error is reliable wherever the data lie.

This is a defensive mixture: T. Hesterberg, "Weighted Average Importance Sampling and Defensive
Mixture Distributions", Technometrics 37 (1995) 185. The choice of the components is our own.
"""

import math
from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.fitting import Objective, minimise
from stc_hep.formulas import normal_cdf
from stc_hep.inference.analysis import Analysis
from stc_hep.model.engine import NOTHING, BinnedLikelihood, Dataset, Likelihood, column
from stc_hep.model.spec import Constraint, Gaussian, Poisson, poisson_deviance

_DISTANCES = (0.5, 0.75, 1.0, 1.2)
"""The positions of the shifted components, with the tested hypothesis at 0 and the data at 1."""

_SIGNAL_ONLY = (1.0, 1.35, 1.8)
"""The positions of further components, which shift only the signal strength.

They cover the toys in the tail whose auxiliary measurements differ from those of the data.
"""

TESTED_SHARE = 0.1
"""The share of the tested hypothesis in the mixture. No weight exceeds its inverse."""

_SHARES = np.array([TESTED_SHARE, 0.07, 0.12, 0.27, 0.12, 0.12, 0.12, 0.08])
"""The probability of each component: the tested hypothesis, `_DISTANCES`, then `_SIGNAL_ONLY`."""


@dataclass(frozen=True)
class Mixture:
    """The hypotheses from which weighted toys are drawn.

    Attributes:
        components: The parameter vector of each hypothesis, starting with the tested one.
        hybrid: Whether the toys are hybrid. Each component then shifts the priors of the nuisance
            parameters to its own vector.
    """

    components: tuple[Array, ...]
    hybrid: bool

    def draw(
        self, likelihood: Likelihood, size: int, rng: np.random.Generator
    ) -> tuple[Dataset, Array]:
        """Draw ``size`` toys from the mixture, and return them in random order with weights."""
        sizes = rng.multinomial(size, _SHARES).tolist()
        if self.hybrid and isinstance(likelihood, BinnedLikelihood):
            data, log_densities = self._hybrid(likelihood, sizes, rng)
        else:
            data, log_densities = self._frequentist(likelihood, sizes, rng)
        log_mixture = np.logaddexp.reduce(log_densities + np.log(_SHARES)[:, None])
        order = rng.permutation(size)
        return data.take(order), np.exp(log_densities[0] - log_mixture)[order]

    def _frequentist(
        self, likelihood: Likelihood, sizes: list[int], rng: np.random.Generator
    ) -> tuple[Dataset, Array]:
        """Return ``sizes[k]`` toys of each component k, and their log-density under each one."""
        pairs = zip(self.components, sizes, strict=True)
        data = Dataset.join([likelihood.draw(at, n, rng, "frequentist") for at, n in pairs if n])
        return data, np.array([log_density(likelihood, theta, data) for theta in self.components])

    def _hybrid(
        self, likelihood: BinnedLikelihood, sizes: list[int], rng: np.random.Generator
    ) -> tuple[Dataset, Array]:
        """Return ``sizes[k]`` hybrid toys of each component k, and their log-density under each.

        The density is the joint one of the counts and of the nuisance parameters that were drawn.
        """
        asimov, observed = likelihood.constraints.asimov, likelihood.observables[:, 0]
        shifts = [(asimov(theta) - asimov(self.components[0]))[:, 0] for theta in self.components]
        # The parameters of interest are not drawn, so their constraints are no part of the density.
        drawn = ~np.isin(likelihood.constraints.parameters, likelihood.pois)
        counted = [type(c) is Poisson for c in likelihood.constraints.constraints]
        centres = [
            np.maximum(observed + shift * drawn, np.where(counted, 0.0, -np.inf))
            for shift in shifts
        ]
        parts = zip(self.components, sizes, centres, strict=True)
        truth = np.hstack([likelihood.draw_priors(t, n, rng, g) for t, n, g in parts if n])
        size, outer = truth.shape[1], likelihood.outer
        counts = likelihood.draw_counts(likelihood.expected(truth), size, rng)
        densities = []
        for theta, centre in zip(self.components, centres, strict=True):
            truth[0] = theta[0]
            means = np.maximum(likelihood.expected(truth), NOTHING)
            nll = poisson_deviance(means, counts)[0].sum(axis=0)
            truth[0] = self.components[0][0]
            unused = np.zeros((outer, size))
            likelihood.constraints.add_to(nll, unused, truth[:outer], truth[outer:], column(centre))
            inside = (
                _log_prior_norm(c, centre[row], (likelihood.low[i], likelihood.high[i]))
                for i, row, c in likelihood.constrained()
            )
            densities.append(-nll - sum(inside))
        return Dataset(counts, np.repeat(likelihood.observables, size, axis=1)), np.array(densities)


def log_density(likelihood: Likelihood, theta: Array, data: Dataset) -> Array:
    """Return the log-density of frequentist toys at the parameters ``theta``, up to a constant."""
    nll = likelihood.sampling_nll(np.repeat(column(theta), data.size, axis=1), data)
    return -nll - sum(_log_inside(c, theta[at]) for at, _, c in likelihood.constrained())


def knows_ratio(likelihood: Likelihood, first: Array, second: Array) -> bool:
    """Return whether `log_density` gives the true ratio of the densities at two points."""
    moved = (likelihood.parameters[at] for at in np.flatnonzero(first != second))
    return (
        isinstance(likelihood, BinnedLikelihood)
        and likelihood.parameters[0].constraint is None
        and all(type(p.constraint) in (Gaussian, Poisson, type(None)) for p in moved)
    )


def _log_inside(
    constraint: Constraint, centre: float, bounds: tuple[float, float] | None = None
) -> float:
    """Return the log-probability that a Gaussian draw around ``centre`` falls within ``bounds``.

    The bounds default to the constraint's window. Other kinds of constraint give 0.
    """
    if type(constraint) is not Gaussian:
        return 0.0
    low, high = (
        normal_cdf((end - centre) / constraint.sigma) for end in bounds or constraint.window
    )
    return math.log(high - low) if high > low else 0.0


def _log_prior_norm(constraint: Constraint, centre: float, bounds: tuple[float, float]) -> float:
    """Return ln of the integral of a constraint's ``exp(-nll)`` over bounds, up to a constant."""
    if type(constraint) is not Poisson or bounds[0] == bounds[1]:
        return _log_inside(constraint, centre, bounds)
    from scipy.special import gammainc, gammaln, xlogy

    low, high = gammainc(centre + 1, np.maximum(bounds, 0.0) * constraint.scale)
    return float(math.log(high - low) + gammaln(centre + 1) - xlogy(centre, centre) + centre)


def mixture_towards_data(analysis: Analysis, truth: Array, *, hybrid: bool) -> Mixture:
    """Return the mixture that leads from the parameter vector ``truth`` towards the data.

    A parameter is shifted only if its density is known in full. That is so for those with a
    Gaussian or Poisson constraint and, in frequentist toys, for the unconstrained ones.
    """
    likelihood, profile, mu = analysis.likelihood, analysis.fits.profile(), float(truth[0])
    if hybrid and type(likelihood) is not BinnedLikelihood:
        raise InputError("Importance sampling on this kind of model needs frequentist toys.")
    kinds = (Gaussian, Poisson) if hybrid else (Gaussian, Poisson, type(None))
    shifts = np.array([type(p.constraint) in kinds for p in likelihood.parameters])
    shifts[[likelihood.index[name] for name in analysis.model.pois]] &= not hybrid
    shifts[0] = True
    if hybrid:
        # Aim at the likeliest way for a hybrid toy to resemble the data: the nuisance parameters
        # are pulled as in the fit at mu, and a fitted signal strength stands in for the remaining
        # fluctuation of the counts.
        target = np.where(shifts, profile.at(mu).theta, truth)
        held = {at: (value, value) for at, value in enumerate(target.tolist())}
        only_mu = Objective(likelihood, held | {0: (0.0, math.inf)})
        target[0] = minimise(only_mu, profile.best.theta, analysis.data).theta[0]
        shifted = [truth + distance * (target - truth) for distance in _DISTANCES]
    else:
        strengths = [max(mu + distance * (profile.estimate - mu), 0.0) for distance in _DISTANCES]
        shifted = [np.where(shifts, profile.at(value).theta, truth) for value in strengths]
    shifted += [np.append(mu + far * (profile.estimate - mu), truth[1:]) for far in _SIGNAL_ONLY]
    low, high = np.append(0.0, likelihood.low[1:]), np.append(math.inf, likelihood.high[1:])
    return Mixture((truth, *(np.clip(theta, low, high) for theta in shifted)), hybrid)
