"""The asymptotic distributions of the built-in test statistics.

With enough events, the fitted signal strength mu_hat is normally distributed, with a width sigma.
Everything else follows from that. The code uses two quantities in units of sigma:

    reach = mu / sigma = sqrt(q_A)        shift = mu_hat / sigma

Here mu is the tested signal strength, and q_A is the statistic of the background-only Asimov
dataset. For a one-sided statistic with the observed value q, and Phi the normal distribution
function,

    CLs+b = Phi(shift - reach)        CLb = Phi(shift)

    shift = reach - sqrt(q)                  in general
    shift = (q_A - q) / (2 * reach)          for q-tilde, if q > q_A

The two-sided statistics add the tail on the other side. All p-values are computed as logarithms, so
that they do not underflow.

Reference: G. Cowan, K. Cranmer, E. Gross and O. Vitells, "Asymptotic formulae for likelihood-based
tests of new physics", arXiv:1007.1727 (2010).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from stc_hep.common import BAND_QUANTILES, Array, InputError, checked
from stc_hep.formulas import log_normal_cdf, normal_cdf, normal_quantile, normal_quantile_of_log
from stc_hep.inference.analysis import Analysis, Statistic
from stc_hep.model import BaseModel, likelihood_of, spec_of
from stc_hep.model.engine import column

WITH_ASYMPTOTICS = ("q0", "q", "qtilde", "t", "ttilde", "tevatron")
TWO_SIDED = ("t", "ttilde")

_FEW_EVENTS = 5.0
"""A result that rests on fewer background events than this gets a note to check it with toys."""


@checked
@dataclass(frozen=True, kw_only=True)
class Asymptotic:
    """The choice to compute p-values from the asymptotic (large-sample) formulas.

    This is the default ``method=`` of `significance`, `hypotest` and `upper_limit`. The formulas
    are those of Cowan, Cranmer, Gross and Vitells (arXiv:1007.1727). They need no toys, but become
    unreliable with few events: use `Toys` then.

    Args:
        prefit: Whether to build the background-only Asimov dataset with the nuisance parameters at
            their start values, as Combine's ``--noFitAsimov`` does. By default they are fitted to
            the data.

    Examples:
        An excess pulls the fitted background up, and the expected limit with it.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> model = builder.add_data(130).add_lognormal("norm", 1.1, processes="bkg").build()
        >>> for method in (stc.Asymptotic(), stc.Asymptotic(prefit=True)):
        ...     print(f"{stc.upper_limit(model, method=method).expected[2]:.2f}")
        0.99
        0.90
    """

    prefit: bool = False


def check_asymptotic(statistic: Statistic) -> str:
    """Return the name of a statistic, or raise an error if it has no asymptotic distribution."""
    if statistic.name not in WITH_ASYMPTOTICS:
        raise InputError(
            f"The statistic {statistic.name!r} has no asymptotic distribution. Use toys for it."
        )
    return str(statistic.name)


def resolve_quantiles(model: BaseModel, quantiles: Sequence[float] | None) -> tuple[float, ...]:
    """Return the quantiles of the expected band: the given ones, checked, or else the default.

    The default follows the model's convention. Combine uses rounded quantiles (2.5%, 16%, ...), and
    pyhf those of whole standard deviations.
    """
    if quantiles is None:
        exact = spec_of(model).convention == "histfactory"
        quantiles = [normal_cdf(z) for z in range(-2, 3)] if exact else BAND_QUANTILES
    values = tuple(map(float, quantiles))
    if not values or not all(0 < value < 1 for value in values):
        raise InputError(f"quantiles must lie between 0 and 1, not {values}.")
    return values


def log_tails(name: str, value: ArrayLike, asimov: float) -> tuple[Array, Array]:
    """Return ln P(statistic >= value) under the tested hypothesis and under the alternative.

    ``name`` is that of the statistic, and ``asimov`` is its value q_A on the Asimov dataset.
    """
    q, reach = np.asarray(value, dtype=float), math.sqrt(max(asimov, 0.0))
    root = np.sqrt(np.maximum(q, 0.0))
    shift = reach - root
    if reach and name in ("qtilde", "ttilde", "tevatron"):
        # Where mu_hat would be negative it stops at 0, and the statistic is linear in the shift.
        # The Tevatron statistic is linear in it everywhere.
        shift = np.where((q > asimov) | (name == "tevatron"), (asimov - q) / (2 * reach), shift)
    null, other = log_normal_cdf(shift - reach), log_normal_cdf(shift)
    if name == "t" or (name == "ttilde" and reach):
        null, other = (
            np.logaddexp(null, log_normal_cdf(-root)),
            np.logaddexp(other, log_normal_cdf(-reach - root)),
        )
    return np.minimum(null, 0.0), np.minimum(other, 0.0)


def survival(
    name: str, value: ArrayLike, asimov: float | None, under: Literal["null", "background"] = "null"
) -> Array:
    """Return P(statistic >= value) under the tested hypothesis or the background-only one.

    ``asimov`` may be None for a discovery test with a profile likelihood ratio.
    """
    return np.asarray(np.exp(log_tails(name, value, asimov or 0.0)[under == "background"]))


def expected_log_tails(name: str, quantile: float, reach: float) -> tuple[float, float]:
    """Return ln CLs+b and ln CLb for data at a quantile of the background-only hypothesis."""
    shift = normal_quantile(quantile)
    if name not in TWO_SIDED:
        return float(log_normal_cdf(shift - reach)), math.log(quantile)
    bounded = name == "ttilde" and shift < 0
    value = reach * (reach - 2 * shift) if bounded else (reach - shift) ** 2
    null, other = log_tails(name, value, reach**2)
    return float(null), float(other)


def log_criterion(criterion: str, tails: tuple[ArrayLike, ArrayLike]) -> float:
    """Return ln CLs or ln CLs+b, as ``criterion`` says, from the pair (ln CLs+b, ln CLb)."""
    clsb, clb = (float(np.asarray(tail)) for tail in tails)
    return min(clsb - clb, 0.0) if criterion == "cls" else clsb


def straighten(log_p: float) -> float:
    """Return ``Phi^-1(1 - p/2)``, a transformation that makes CLs nearly linear in mu."""
    return -normal_quantile_of_log(log_p - math.log(2))


class AsymptoticTest:
    """Computes the asymptotic exclusion p-values of one analysis at any signal strength.

    Attributes:
        asimov: The fits of the background-only Asimov dataset.
    """

    def __init__(self, analysis: Analysis, statistic: Statistic, *, prefit: bool) -> None:
        self.analysis, self.statistic, self.name = analysis, statistic, check_asymptotic(statistic)
        self.prefit = prefit
        analysis.note_frozen_poi()
        if analysis.blind:
            self._background, self.asimov = analysis.start, analysis.fits
        elif prefit:
            self._background = analysis.prefit(0.0)
            self.asimov = analysis.asimov_fits(analysis.prefit_asimov(0.0), self._background)
        else:
            truth = analysis.tested(0.0)
            self._background, data = truth.theta, truth.asimov()
            analysis.check_explained(self._background, fatal=False)
            self.asimov = analysis.asimov_fits(data, self._background)

    def asimov_statistic(self, mu: float) -> float:
        """Return q_A, the statistic q-tilde at ``mu`` of the background-only Asimov dataset."""
        return 2 * float(self.asimov.rise(mu, 0.0, mu)[0])

    def observed(self, mu: float) -> tuple[float, tuple[Array, Array]]:
        """Return the observed statistic at ``mu``, and the pair (ln CLs+b, ln CLb)."""
        value, _ = self.analysis.fits.quick_statistic(self.statistic, mu)
        return value, log_tails(self.name, value, self.asimov_statistic(mu))

    @property
    def has_several_minima(self) -> bool:
        """Whether more than one minimum has been found, for the data or the Asimov dataset."""
        both = (self.analysis.fits, self.asimov)
        return any(profile.fit.valleys for fits in both for profile in fits.profiles.values())

    def recheck_asimov(self, mu: float) -> bool:
        """Search the Asimov fit at ``mu`` for a lower minimum, and return whether one was found."""
        return self.asimov.profile().recheck(mu)

    def recheck(self, mu: float) -> bool:
        """Search the data and Asimov fits at ``mu``, and return whether a lower minimum exists."""
        self.observed(mu)
        return self.analysis.fits.recheck() | self.recheck_asimov(mu)

    def note_few_events(self, mu: float) -> None:
        """Add a note if too few events decide the test of ``mu`` for the formulas to hold."""
        note_few_events(self.analysis, self._background, mu)


def note_few_events(analysis: Analysis, background: Array, mu: float) -> None:
    """Add a note if the bins that distinguish ``mu`` from 0 hold too few background events.

    ``background`` is the parameter vector without signal. Each bin is weighted by its signal
    purity, ``w = s / (s + b)``, and the effective number of events is ``sum(w b)^2 / sum(w^2 b)``.
    """
    view, order = analysis.in_bins()
    likelihood, background = likelihood_of(view), background[order]
    try:
        without = likelihood.expected(column(background))[:, 0]
    except InputError:
        return
    signal = likelihood.expected(column([mu, *background[1:]]))[:, 0] - without
    weights = np.abs(signal) / np.maximum(without + np.abs(signal), 1e-100)
    events = (weights @ without) ** 2 / max(weights**2 @ without, 1e-300)
    if events < _FEW_EVENTS and weights.any():
        analysis.note(
            f"About {events:.2g} background events decide this result, too few for asymptotic "
            "formulas to be reliable. Check it with toys.",
            quiet=True,
        )
