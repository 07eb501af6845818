"""The maximum-likelihood fit, with profile-likelihood intervals.

The interval of a parameter of interest ends where the profiled NLL has risen by

    Delta NLL = Phi^-1((1 + cl) / 2)^2 / 2,

which is 0.5 for 68.27%. Phi is the standard normal distribution function. The errors and
correlations of all parameters come from the inverse Hessian of the NLL. These are the methods of
MINOS and HESSE in Minuit (F. James and M. Roos, Comput. Phys. Commun. 10 (1975) 343).
"""

from collections.abc import Mapping

import numpy as np

from stc_hep.common import check_level, checked
from stc_hep.fitting import Covariance, Profile
from stc_hep.inference.analysis import ONE_SIGMA, Analysis, interval, prior_intervals
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import FitResult, ParameterEstimate
from stc_hep.model import BaseModel, spec_of
from stc_hep.model.spec import Usage

_LARGEST_COVARIANCE = 2000
"""With more parameters than this, the result's covariance leaves out the inner (per-bin) ones."""


@checked
@single_threaded
def fit(model: BaseModel, *, cl: float = ONE_SIGMA, blind: bool = False) -> FitResult:
    """Fit all free parameters of a model by maximum likelihood.

    The parameters stay within their bounds, which keep mu >= 0 unless you change them with
    `Model.bound`. Each parameter of interest gets a profile-likelihood interval, as from MINOS. The
    errors and correlations come from the second derivatives at the minimum, as from HESSE.

    Args:
        model: The model. Without data, the Asimov dataset at the start values is fitted.
        cl: The confidence level of the intervals, by default 68.27%.
        blind: Whether to fit the Asimov dataset at the start values in place of the data.

    Returns:
        The best-fit values with their errors and covariance, and the intervals.

    Raises:
        InputError: If ``cl`` is not between 0 and 1.
        CalculationError: If the fit does not converge, the data do not determine a parameter of
            interest, or a bin has events where the best fit expects none.

    Examples:
        The excess of 30 events is the expected signal, with an error of about sqrt(130) / 30.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> result = stc.fit(builder.add_data(130).build())
        >>> round(result.mu_hat, 2), [round(end, 2) for end in result.mu_interval]
        (1.0, [0.63, 1.39])
    """
    analysis, cl = Analysis(model, blind=blind), check_level(cl)
    likelihood, profile = analysis.likelihood, analysis.bounded_profile()
    lines = {name: profile.along(likelihood.index[name]) for name in model.pois}
    intervals = analysis.settled(
        lambda: {name: interval(analysis, line, cl) for name, line in lines.items()}
    )
    return fit_result(analysis, profile, analysis.covariance(profile), cl, intervals)


def fit_result(
    analysis: Analysis,
    profile: Profile,
    covariance: Covariance,
    cl: float,
    intervals: Mapping[str, tuple[float, float]],
) -> FitResult:
    """Return the result of a finished fit. The ``intervals`` include that of the first POI."""
    model, likelihood, best = analysis.model, analysis.likelihood, profile.best
    analysis.check_explained(best.theta, fatal=True)
    errors, priors = np.sqrt(covariance.variances()), prior_intervals(likelihood, analysis.data)
    free = np.array([likelihood.index[name] for name in analysis.fitted(best.theta)], dtype=np.intp)
    estimates = {
        likelihood.names[at]: ParameterEstimate(
            value=float(best.theta[at]),
            error=None if covariance.undetermined[at] else float(errors[at]),
            at_bound=not likelihood.low[at] < best.theta[at] < likelihood.high[at],
            prefit=priors.get(at),
        )
        for at in free.tolist()
    }
    _note_parameters(analysis, estimates)
    shown = free[~covariance.undetermined[free]]
    shown = shown if len(shown) <= _LARGEST_COVARIANCE else shown[shown < likelihood.outer]
    labels = Usage(spec_of(model)).labels
    chosen = {name: int(best.theta[likelihood.index[name]]) for name in labels}
    return FitResult(
        poi=model.poi,
        mu_hat=profile.estimate,
        mu_interval=intervals[model.poi],
        cl=cl,
        intervals=intervals,
        parameters=estimates,
        covariance=covariance.matrix(shown),
        covariance_names=tuple(likelihood.names[at] for at in shown),
        nll=best.nll,
        edm=best.edm,
        choices={name: (number, labels[name][number]) for name, number in chosen.items()},
        **analysis.provenance("maximum likelihood"),
    )


def _note_parameters(analysis: Analysis, estimates: dict[str, ParameterEstimate]) -> None:
    """Warn of nuisance parameters that end at a bound or have no finite error."""
    nuisances = {name: p for name, p in estimates.items() if name not in analysis.model.pois}
    for problem, names in (
        ("end at a bound", [name for name, p in nuisances.items() if p.at_bound]),
        (
            "have no finite error",
            [n for n, p in nuisances.items() if p.error is None and not p.at_bound],
        ),
    ):
        if names:
            listed = ", ".join(names[:5]) + ", ..." * (len(names) > 5)
            analysis.note(f"Parameters that {problem}: {listed}.")
