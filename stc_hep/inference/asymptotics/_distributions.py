"""The large-sample distributions of the built-in statistics (arXiv:1007.1727).

Everything follows from the fitted signal strength being normal. ``reach`` is the tested mu in
units of that normal's width: the root of the statistic on the background-only Asimov dataset.
``shift`` is the fitted strength in the same units.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from stc_hep.common import BAND_QUANTILES, Array, InputError, checked
from stc_hep.inference.analysis import Analysis, Statistic
from stc_hep.model import BaseModel, spec_of
from stc_hep.model.engine import column

WITH_ASYMPTOTICS = ("q0", "q", "qtilde", "t", "ttilde", "tevatron")
TWO_SIDED = ("t", "ttilde")

_FEW_EVENTS = 5.0


@checked
@dataclass(frozen=True, kw_only=True)
class Asymptotic:
    """The large-sample formulas of Cowan, Cranmer, Gross and Vitells (arXiv:1007.1727).

    Args:
        prefit: Build the background-only Asimov dataset from the start values, not from the fit
            to the data (Combine's ``--noFitAsimov``).
    """

    prefit: bool = False


def check_asymptotic(statistic: Statistic) -> str:
    """The name of a statistic whose distribution is known."""
    if statistic.name not in WITH_ASYMPTOTICS:
        raise InputError(
            f"The statistic {statistic.name!r} has no asymptotic distribution. Use toys for it."
        )
    return str(statistic.name)


def resolve_quantiles(model: BaseModel, quantiles: Sequence[float] | None) -> tuple[float, ...]:
    """The quantiles of the band. Combine rounds them; pyhf takes whole standard deviations."""
    if quantiles is None:
        exact = spec_of(model).convention == "histfactory"
        quantiles = ndtr(np.arange(-2, 3)) if exact else BAND_QUANTILES
    values = tuple(map(float, quantiles))
    if not values or not all(0 < value < 1 for value in values):
        raise InputError(f"quantiles must lie between 0 and 1, not {values}.")
    return values


def log_tails(name: str, value: ArrayLike, asimov: float) -> tuple[Array, Array]:
    """ln P(statistic >= value) under the tested hypothesis and under the alternative."""
    q, reach = np.asarray(value, dtype=float), math.sqrt(max(asimov, 0.0))
    root = np.sqrt(np.maximum(q, 0.0))
    shift = reach - root
    if reach and name in ("qtilde", "ttilde", "tevatron"):
        # Below zero the best fit stops at its bound, and the statistic grows linearly.
        shift = np.where((q > asimov) | (name == "tevatron"), (asimov - q) / (2 * reach), shift)
    null, other = log_ndtr(shift - reach), log_ndtr(shift)
    if name == "t" or (name == "ttilde" and reach):
        null, other = (
            np.logaddexp(null, log_ndtr(-root)),
            np.logaddexp(other, log_ndtr(-reach - root)),
        )
    return np.minimum(null, 0.0), np.minimum(other, 0.0)


def survival(
    name: str, value: ArrayLike, asimov: float | None, under: Literal["null", "background"] = "null"
) -> Array:
    """P(statistic >= value). ``asimov`` is not needed for the profile statistics of discovery."""
    return np.asarray(np.exp(log_tails(name, value, asimov or 0.0)[under == "background"]))


def expected_log_tails(name: str, quantile: float, reach: float) -> tuple[float, float]:
    """ln CLs+b and ln CLb for data at a quantile of the background-only hypothesis."""
    shift = float(ndtri(quantile))
    if name not in TWO_SIDED:
        return float(log_ndtr(shift - reach)), math.log(quantile)
    bounded = name == "ttilde" and shift < 0
    value = reach * (reach - 2 * shift) if bounded else (reach - shift) ** 2
    null, other = log_tails(name, value, reach**2)
    return float(null), float(other)


def log_criterion(criterion: str, tails: tuple[ArrayLike, ArrayLike]) -> float:
    """ln CLs or ln CLs+b."""
    clsb, clb = (float(np.asarray(tail)) for tail in tails)
    return min(clsb - clb, 0.0) if criterion == "cls" else clsb


def straighten(log_p: float) -> float:
    """``Phi^-1(1 - p/2)``, in which CLs is nearly linear in mu."""
    return -float(ndtri_exp(log_p - math.log(2)))


class AsymptoticTest:
    """Exclusion p-values of one analysis at any mu."""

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
        """The profile statistic of the background-only Asimov dataset."""
        return 2 * float(self.asimov.rise(mu, 0.0, mu)[0])

    def observed(self, mu: float) -> tuple[float, tuple[Array, Array]]:
        """The statistic, and ln CLs+b and ln CLb."""
        value, _ = self.analysis.fits.quick_statistic(self.statistic, mu)
        return value, log_tails(self.name, value, self.asimov_statistic(mu))

    @property
    def has_several_minima(self) -> bool:
        """Whether a search has found a lower minimum, in the data or the Asimov dataset."""
        both = (self.analysis.fits, self.asimov)
        return any(profile.fit.valleys for fits in both for profile in fits.profiles.values())

    def recheck_asimov(self, mu: float) -> bool:
        """Search the Asimov fit at ``mu`` for a lower minimum, and say if there is one."""
        return self.asimov.profile().recheck(mu)

    def recheck(self, mu: float) -> bool:
        """The same for all fits that `observed` uses."""
        self.observed(mu)
        return self.analysis.fits.recheck() | self.recheck_asimov(mu)

    def note_few_events(self, mu: float) -> None:
        """Say so if too few events decide the test for the formulas to hold."""
        note_few_events(self.analysis, self._background, mu)


def note_few_events(analysis: Analysis, background: Array, mu: float) -> None:
    """Count the background events in the bins that separate ``mu`` from 0, by their weights."""
    try:
        without = analysis.likelihood.expected(column(background))[:, 0]
    except InputError:
        return
    signal = analysis.likelihood.expected(column([mu, *background[1:]]))[:, 0] - without
    weights = np.abs(signal) / np.maximum(without + np.abs(signal), 1e-100)
    events = (weights @ without) ** 2 / max(weights**2 @ without, 1e-300)
    if events < _FEW_EVENTS and weights.any():
        analysis.note(
            f"About {events:.2g} background events decide this result, too few for asymptotic "
            "formulas to be reliable. Check it with toys.",
            quiet=True,
        )
