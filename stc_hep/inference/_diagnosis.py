"""The fits behind Combine's FitDiagnostics: one with the signal strength free, and one without.

A parameter that ends on a bound has no error from the Hessian. It gets one from its profile: the
fit at the end of its 68% interval, less the best fit, is one more independent shift of the
covariance. So the parameter keeps its correlations with the others.
"""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from stc_hep.common import Array, CalculationError, StcWarning
from stc_hep.fitting import Profile
from stc_hep.formulas import normal_quantile
from stc_hep.inference.analysis import ONE_SIGMA, Analysis, interval
from stc_hep.inference.diagnostics import FitTable, ToyFitter
from stc_hep.inference.diagnostics.predictions import Postfit, unfitted, view_of
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import FitResult, ParameterEstimate
from stc_hep.model import Model, likelihood_of, with_dataset
from stc_hep.model.engine import Dataset, column

from ._fit import fit_result

_MOST_AT_BOUND = 10
"""The most parameters on a bound that get an error from their profile, which takes several fits."""

_LARGEST_COVARIANCE = 6000
"""With more parameters than this, the covariance leaves out the per-bin ones, as that of `fit`."""


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """One fit of a model, with the ``estimate`` from which its yields are predicted.

    ``ends`` has the signal strength's interval at each confidence level that was asked for.
    """

    model: Model
    result: FitResult
    estimate: Postfit
    ends: list[tuple[float, float]]

    def enter(self, table: FitTable, member: int) -> None:
        """Put the fit into one column of a table."""
        own, values, mu = likelihood_of(self.model), self.result.values, self.result.mu_hat
        theta = [values.get(name, start) for name, start in zip(own.names, own.start, strict=True)]
        poi = self.result.parameters.get(self.model.poi)
        sides = [side for low, high in self.ends for side in (mu - low, high - mu)]
        errors = [(poi.error or math.nan) if poi else 0.0, *sides]
        table.put(member, np.array(theta), self.result.nll, np.array(errors))


@single_threaded
def diagnose(model: Model, levels: Sequence[float] = (), more: Iterable[str] = ()) -> Diagnosis:
    """Fit a model, with intervals of the signal strength at the confidence ``levels``.

    The free parameters in ``more`` get an interval too, at the first level or else at one sigma.
    """
    analysis, cl = Analysis(model), levels[0] if levels else ONE_SIGMA
    own, profile = analysis.likelihood, analysis.bounded_profile()
    wanted = set(more) - {model.poi}

    def search() -> tuple[list[tuple[float, float]], dict[str, tuple[float, float]], list[Array]]:
        analysis.require_finite_fit(profile)
        ends = [interval(analysis, profile, level) for level in levels]
        others = {
            name: interval(analysis, profile.along(own.index[name]), cl, may_be_open=True)
            for name in analysis.fitted(profile.best.theta)
            if name in wanted
        }
        return ends, others, list(_shifts_from_bounds(analysis, profile))

    ends, others, extra = analysis.settled(search)
    theta, covariance = profile.best.theta, analysis.covariance(profile)
    values, masked = dict(zip(own.names, theta.tolist(), strict=True)), unfitted(analysis)
    view = view_of(model, like_combine=True)
    estimate = Postfit(view, values, own.names, chain(covariance.shifts(0), extra), masked)
    first = {model.poi: ends[0] if ends else (profile.estimate,) * 2}
    result, errors = fit_result(analysis, profile, covariance, cl, first), estimate.errors()
    estimates = {
        name: replace(p, error=errors[name] or None) if p.error or p.at_bound else p
        for name, p in result.parameters.items()
    }
    estimates |= {
        n: ParameterEstimate(value=values[n], error=errors[n]) for n in masked if errors[n]
    }
    if model.poi in estimates and not ends and estimates[model.poi].error is None:
        raise CalculationError(
            f"The data do not determine {model.poi}. Constrain, bound or freeze the parameters "
            "that it trades off against."
        )
    names = tuple(name for name, p in estimates.items() if p.error)
    if len(names) > _LARGEST_COVARIANCE:
        names = tuple(name for name in names if own.index[name] < own.outer)
        analysis.note(
            "The covariance matrix would be too large with the per-bin parameters, so they are "
            "stored as constants. The errors of the shapes in the same file do include them."
        )
    result = replace(
        result,
        intervals=(first if ends else {}) | others,
        parameters=estimates,
        covariance=estimate.covariance(names),
        covariance_names=names,
    )
    return Diagnosis(model, result, estimate, ends)


def _shifts_from_bounds(analysis: Analysis, profile: Profile) -> Iterator[Array]:
    """Yield a one-sigma shift of all parameters for each outer one that rests on a bound."""
    own, theta = analysis.likelihood, profile.best.theta
    places = sorted(own.index[name] for name in analysis.fitted(theta))
    held = [at for at in places if at < own.outer and not own.low[at] < theta[at] < own.high[at]]
    for at in held[:_MOST_AT_BOUND]:
        line = profile.along(at)
        with suppress(CalculationError):  # The parameter is then left without an error.
            end = line.crossing(0.5, 1.0 if theta[at] <= own.low[at] else -1.0)[0]
            if math.isfinite(end):
                moved = line.at(end).theta
                # A shift cannot lead to another choice of shapes, so it then moves nothing else.
                if any(moved[place] != theta[place] for place in own.choices):
                    moved = np.where(np.arange(len(theta)) == at, end, theta)
                yield column(moved - theta)


@single_threaded
def fit_datasets(
    model: Model, data: Dataset, mu: float | None, levels: Sequence[float] | None
) -> tuple[FitTable, FitTable]:
    """Return the fits of many datasets with the signal strength at ``mu``, and with it free.

    None skips a kind of fit. The datasets are fitted together, and one by one where that fails.
    """
    sigmas = None if levels is None else [normal_quantile((1 + cl) / 2) for cl in levels]
    fixed, free = ToyFitter(model).fit(data, mu, sigmas)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StcWarning)
        for member in np.flatnonzero(np.isnan(free.nll)).tolist() if levels is not None else ():
            with suppress(CalculationError):
                diagnose(with_dataset(model, data.take([member]), "toy"), levels or ()).enter(
                    free, member
                )
    return fixed, free
