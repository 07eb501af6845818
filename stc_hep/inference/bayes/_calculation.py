"""Bayesian upper limits and credible intervals, and the warnings that go with them.

    p(mu | data) ~ prior(mu) * integral of L(data | mu, x) * prior(x) dx

The upper limit is the quantile ``cl`` of this posterior density.
"""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from stc_hep.common import (
    Array,
    CalculationError,
    InputError,
    advice,
    check_level,
    checked,
    listed,
    resolve_seed,
)
from stc_hep.inference.analysis import Analysis
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import CredibleIntervalResult, LimitResult, LimitScan, Posterior
from stc_hep.model import BaseModel

from ._band import Band, expected_band
from ._method import Bayesian
from ._prior import Prior
from ._sampler import DIVERGING, HOPELESS, Sampler
from ._table import Reading, Table
from ._tails import bounding, doubts
from ._target import Target

_CONVERGED, _FEWEST_EFFECTIVE = 1.05, 400
"""The largest R-hat, and the smallest effective sample size, of chains that have converged."""


@checked
@single_threaded
def credible_interval(
    model: BaseModel,
    cl: float = 0.9,
    *,
    method: Bayesian | None = None,
    kind: Literal["shortest", "central"] = "shortest",
    blind: bool = False,
) -> CredibleIntervalResult:
    """Return a Bayesian interval that holds the signal strength with the probability ``cl``.

    Args:
        model: The model. Without data, the Asimov dataset at the start values is used.
        cl: The posterior probability within the interval.
        method: The prior and the other settings. The default is a flat prior from 0 up.
        kind: The ``"shortest"`` interval turns into an upper limit when the posterior peaks at 0.
            The ``"central"`` one leaves equal probabilities on both sides.
        blind: Whether to use the Asimov dataset at the start values in place of the data.

    Returns:
        The interval, the Monte Carlo errors of its ends, and the posterior with its diagnostics.

    Raises:
        InputError: If ``cl`` or the prior is invalid, or the model has a free discrete parameter.
        CalculationError: If the posterior is improper, or the chains are far from converging.

    Examples:
        Nine events are observed over a known background of three.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 1).add_background("bkg", 3)
        >>> low, high = stc.credible_interval(builder.add_data(9).build(), 0.9).interval
        >>> print(f"{low:.1f} to {high:.1f}")
        1.9 to 11.9
    """
    cl, analysis = check_level(cl), Analysis(model, blind=blind)
    run = _Run(analysis, method or Bayesian(), cl)

    def ends(table: Table, cdf: Array) -> Array:
        if kind == "shortest":
            return table.shortest(cl, cdf)
        return table.quantiles([(1 - cl) / 2, (1 + cl) / 2], cdf)

    with np.errstate(all="ignore"):
        (low, high), errors = run.read(ends, lambda values: values[1] - values[0])
    posterior = run.posterior()
    inside = np.interp(np.linspace(low, high, 200), posterior.mu, posterior.density)
    if inside.min() < 0.5 * min(inside[0], inside[-1]):
        analysis.note(
            "The posterior has several peaks, and the interval spans the gap between them."
        )
    return CredibleIntervalResult(
        poi=model.poi,
        cl=cl,
        kind=kind,
        interval=(float(low), float(high)),
        interval_error=(float(errors[0]), float(errors[1])),
        posterior=posterior,
        **run.provenance(),
    )


def bayesian_limit(
    analysis: Analysis, method: Bayesian, cl: float, quantiles: tuple[float, ...]
) -> LimitResult:
    """Return the observed limit, unless the analysis is blind, and the expected ones."""
    if analysis.blind and method.toys == 0:
        raise InputError("A blind limit has only the expected band, so that needs toys.")
    run = _Run(analysis, method, cl)
    with np.errstate(all="ignore"):
        (limit,), (error,) = run.read(
            lambda table, cdf: table.quantiles([cl], cdf),
            lambda values: max(abs(values[0]), values[0] - run.sampler.table.quantiles([0.5])[0]),
        )
        band = run.band(quantiles)
    table, is_seen = run.sampler.table, not analysis.blind
    tables = [] if band is None else band.tables
    first, last = table.quantiles([0.001, 1 - (1 - cl) / 50])
    last = max(last, 1.4 * band.limits.max()) if band else last
    mu = np.linspace(run.prior.low if math.isfinite(run.prior.low) else first, last, 60)
    curves = [1 - toy.below(mu) for toy in tables]
    return LimitResult(
        observed=float(limit) if is_seen else None,
        observed_error=float(error) if is_seen else None,
        expected=tuple(band.limits.tolist()) if band else (),
        expected_error=tuple(band.errors.tolist()) if band else (),
        quantiles=quantiles if band else (),
        cl=cl,
        criterion="posterior",
        scan=LimitScan(
            mu=mu,
            observed=1 - table.below(mu) if is_seen else None,
            expected=np.quantile(curves, quantiles, axis=0) if band else np.empty((0, len(mu))),
        ),
        poi=analysis.model.poi,
        posterior=run.posterior(),
        **run.provenance(**({"toys": len(tables)} if band else {})),
    )


class _Run:
    """One Bayesian calculation on the dataset of an analysis."""

    def __init__(self, analysis: Analysis, method: Bayesian, cl: float) -> None:
        self._analysis, self._method, self._cl = analysis, method, cl
        self._seed, self._is_random = resolve_seed(method.seed), False
        self.prior = Prior(method, analysis.model.poi)
        analysis.note_frozen_poi()
        with np.errstate(all="ignore"):
            target = Target(analysis.likelihood, analysis.data, self.prior)
            self.sampler = Sampler(target, np.random.default_rng([self._seed, 0]))
        self._is_converged = True

    def _check_tails(self, sampler: Sampler, preface: str = "") -> None:
        point = np.median(sampler.typical, axis=1, keepdims=True)
        for text in doubts(sampler.target, sampler.table, point, 1 - self._cl):
            if text not in self._analysis.provenance("")["warnings"]:
                self._analysis.note(preface + text)

    def read(self, reading: Reading, scale: Callable[[Array], float]) -> tuple[Array, Array]:
        """Return numbers of the posterior, and errors that are small beside their ``scale``."""

        def relative_error(table: Table) -> float:
            values, errors = table.read(reading)
            return float(errors.max() / scale(values))

        sampler = self.sampler
        self._check_tails(sampler)
        sampler.run(self._method, relative_error)
        if sampler.chains is not None:
            self._is_random = True
            self._judge(sampler.chains.divergences, relative_error(sampler.table))
        elif 1 - self._cl < 1e-8:
            raise InputError(f"cl = {self._cl} is too close to 1 for a Bayesian result.")
        return sampler.table.read(reading)

    def _judge(self, divergences: int, error: float) -> None:
        """Warn if the chains have not converged, and raise an error if they are far from that."""
        sampler, note, method = self.sampler, self._analysis.note, self._method
        target, worst = sampler.target, int(sampler.r_hat.argmax())
        more = advice("Bayesian(n)", stc="--draws N", combine="-i and --tries")
        if sampler.r_hat[worst] > _CONVERGED or sampler.effective_size < _FEWEST_EFFECTIVE:
            self._is_converged = False
            text = (
                f"The Markov chains have not converged: after {sampler.draws:,} draws, R-hat is "
                f"{sampler.r_hat[worst]:.3g} for {target.names[worst]} and the effective sample "
                f"size is {sampler.effective_size:.0f}, so the result and its error are "
                f"unreliable. Draw more with {more}."
            )
            if loose := [
                target.names[row]
                for row in np.flatnonzero(sampler.r_hat > _CONVERGED)
                if row and target.likelihood.parameters[target.free[row]].constraint is None
                if np.isinf(target.high[row, 0] - target.low[row, 0])
            ]:
                text += f" The posterior may be improper in {listed(loose)}. {bounding()}"
            if sampler.r_hat[worst] > HOPELESS:
                raise CalculationError(text)
            note(text)
        if divergences > DIVERGING * sampler.draws:
            self._is_converged = False
            note(
                f"{divergences / sampler.draws:.0%} of the chains' steps diverged. The posterior "
                "has a narrow region that they may have missed, so the result may be off by more "
                "than its error."
            )
        wanted = method.precision or (math.inf if method.n else 0.005)
        if error > wanted:
            note(f"The Monte Carlo error is {error:.2%}, not {wanted:.2%}. Draw more with {more}.")
        if (1 - self._cl) * sampler.effective_size < 5:
            note(
                f"Too few draws lie beyond the {100 * self._cl:g}% point, so the result and its "
                f"error are unreliable. Draw more with {more}."
            )

    def band(self, quantiles: tuple[float, ...]) -> Band | None:
        """Return the expected limits. Return None, with a warning, if they cannot be had."""
        analysis, sampler, count = self._analysis, self.sampler, self._method.toys
        if count == 0:
            return None
        count = count or (1000 if len(sampler.typical) * analysis.likelihood.width < 2000 else 250)
        rng = np.random.default_rng([self._seed, 1])
        try:
            truth = analysis.tested(0.0)
            if not analysis.blind:
                try:
                    data = truth.typical("frequentist")
                except InputError:  # A custom model need not know its expected dataset.
                    data = truth.toy(rng, "frequentist")
                sampler = Sampler(Target(analysis.likelihood, data, self.prior), rng)
                self._check_tails(sampler, "For the expected limits: ")
            band = expected_band(sampler, truth, count, self._cl, quantiles, rng)
        except (InputError, CalculationError) as error:
            if analysis.blind:
                raise
            analysis.note(f"There are no expected limits. {error}")
            return None
        self._is_random = True
        if band.noise > 0.1:
            analysis.note(
                f"The chains of the toys have not converged: each toy's limit is uncertain by "
                f"{band.noise:.0%}, so the expected band may be too wide."
            )
        if count * min(*quantiles, *(1 - q for q in quantiles)) < 2:
            analysis.note("Fewer than 2 toys lie beyond the outermost expected limit. Use more.")
        if band.limits.max() > 0.6 * self.prior.high > 0:
            analysis.note(
                "The expected limits depend on the upper end of the prior's range, "
                f"{analysis.model.poi} = {self.prior.high:g}."
            )
        return band

    def posterior(self) -> Posterior:
        """Return the posterior density with the diagnostics of its chains."""
        sampler, chains = self.sampler, self.sampler.chains
        mu, density = sampler.table.density()
        return Posterior(
            mu=mu,
            density=density,
            median=float(sampler.table.quantiles([0.5])[0]),
            converged=self._is_converged,
            chains=0 if chains is None else chains.size,
            draws=sampler.draws,
            r_hat=None if chains is None else float(sampler.r_hat.max()),
            effective_size=None if chains is None else sampler.effective_size,
            divergences=0 if chains is None else chains.divergences,
        )

    def provenance(self, **settings: Any) -> dict[str, Any]:
        """Return the fields that all results share."""
        seed, bounds = self._seed if self._is_random else None, self._method.bounds
        return self._analysis.provenance(
            "Bayesian", seed, prior=self.prior.name, prior_range=bounds, **settings
        )
