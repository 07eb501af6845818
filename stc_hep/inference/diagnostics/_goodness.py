"""The goodness of fit, measured against the saturated model.

The saturated model predicts exactly the observed count n in every bin. With nu the best-fit
expected counts, the statistic is

    -2 ln(L / L_saturated) = 2 sum_bins (nu - n + n ln(n / nu)) + 2 sum_constraints Delta NLL,

where Delta NLL is a constraint term's excess over the lowest value that it can take. The p-value is
the fraction of toys, drawn at the best fit, whose statistic is at least as large.

This follows Combine's ``GoodnessOfFit --algo saturated``. For the Poisson term, see S. Baker and R.
D. Cousins, Nucl. Instrum. Meth. 221 (1984) 437.
"""

import functools

import numpy as np

from stc_hep.common import Array, InputError, check_strength, checked, whole_number
from stc_hep.inference.analysis import Analysis, Statistic, Truth, check_model, saturated
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import GoodnessOfFitResult
from stc_hep.inference.toys import (
    MOST_TOYS,
    Hypothesis,
    Task,
    ToyJob,
    ToyRunner,
    Toys,
    chunk_size,
    plain_toys,
    run_task,
    single_tail,
)
from stc_hep.model import BaseModel, Model, binned, likelihood_of, spec_of
from stc_hep.model.engine import ToyKind


def _with_bins(model: BaseModel) -> BaseModel:
    """Return the model with the events of its unbinned channels filled into their bins."""
    spec = spec_of(model)
    is_unbinned = any(channel.is_unbinned for channel in spec.channels)
    return Model(binned(spec, keeps_centres=True)) if is_unbinned else model


@checked
@single_threaded
def goodness_of_fit(
    model: Model, *, method: Toys | None = None, mu: float | None = None
) -> GoodnessOfFitResult:
    """Test how well the fitted model describes the data, with the saturated statistic.

    The statistic is ``-2 ln(L / L_saturated)``, where the saturated model matches the data exactly
    in every bin. With many events it behaves like a chi-square. Both models have the same
    constraints, so the constraint of a frozen parameter adds nothing.

    Args:
        model: A model from `ModelBuilder` or a file, with data. Unbinned events are filled into
            their channel's bins.
        method: The `Toys` for a p-value, which are drawn at the best fit. Without them, only the
            statistic is computed.
        mu: A value at which to fix the signal strength, such as 0 to test the background-only
            model. By default the signal strength is fitted.

    Returns:
        The statistic and, with toys, its p-value. The result's ``settings`` hold the number of
        degrees of freedom.

    Raises:
        InputError: If the model has no data or is not a `Model`, or if ``method`` uses importance
            sampling.
        CalculationError: If the fit fails, or a bin has events where the fit expects none.

    Examples:
        Three bins and one fitted parameter leave two degrees of freedom, for which a chi-square
        gives p = exp(-statistic / 2).

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [5, 30, 5])
        >>> model = builder.add_background("bkg", [100, 80, 60]).add_data([117, 112, 56]).build()
        >>> result = stc.goodness_of_fit(model, method=stc.Toys(5000, seed=1))
        >>> round(result.statistic, 2), round(result.p_value, 1)
        (2.65, 0.3)
    """
    if not (isinstance(check_model(model), Model) and model.has_data):
        raise InputError(
            "The goodness of fit needs a model from ModelBuilder or a file, with data."
        )
    analysis, mu = Analysis(_with_bins(model)), mu and check_strength(mu)
    likelihood = analysis.likelihood
    low, high = (float(likelihood.low[0]), float(likelihood.high[0])) if mu is None else (mu, mu)
    name = "saturated" if mu is None else f"saturated at mu = {mu:g}"
    statistic = Statistic(functools.partial(saturated, low, high), vectorized=True, name=name)
    best = analysis.bounded_profile({0: (low, high)}).best
    analysis.check_explained(best.theta, fatal=True)
    fitted = set(analysis.fitted(best.theta))
    unconstrained = sum(
        p.constraint is None and p.name in fitted for p in likelihood.parameters[1:]
    )
    unconstrained += low < high and likelihood.parameters[0].constraint is None
    degrees = len(analysis.data.counts) - unconstrained
    if method is None:
        about = analysis.provenance(
            "maximum likelihood", statistic=name, degrees_of_freedom=degrees
        )
        least = float(likelihood.saturated_nll(analysis.data, low, high)[0])
        return GoodnessOfFitResult(statistic=2 * (best.nll - least), **about)
    toys = plain_toys(method, "The goodness of fit")

    def calculate() -> GoodnessOfFitResult:
        with ToyRunner(analysis, statistic, toys, varies_poi=False) as runner:
            value, tail, drawn = single_tail(runner, 0.0, float(best.theta[0]), "the p-value")
            return GoodnessOfFitResult(
                statistic=value,
                p_value=tail.reported,
                p_value_error=tail.error,
                is_bound=tail.is_bound,
                toys=drawn,
                **runner.provenance(degrees_of_freedom=degrees),
            )

    return analysis.settled(calculate)


@single_threaded
def saturated_toys(truth: Truth, n: int, *, kind: ToyKind, seed: int, mu: float | None) -> Array:
    """Return the saturated statistic of ``n`` toys drawn at ``truth``, with NaN for a failed fit.

    The fits fix the signal strength at ``mu``, or leave it free within its bounds if that is None.
    """
    count = whole_number("The number of toys", n, 1, MOST_TOYS)
    model = _with_bins(truth.model)
    order = [likelihood_of(truth.model).index[name] for name in likelihood_of(model).names]
    truth = Truth(model, truth.theta[order], truth.is_fitted)
    likelihood, size = likelihood_of(model), chunk_size(likelihood_of(model))
    bounds = (float(likelihood.low[0]), float(likelihood.high[0])) if mu is None else (mu, mu)
    statistic = Statistic(functools.partial(saturated, *bounds), vectorized=True)
    counts = (min(size, count - start) for start in range(0, count, size))
    task = Task(Hypothesis(0.0, 0.0, truth.theta, truth.typical(kind)), tuple(enumerate(counts)))
    chunks = run_task(ToyJob(model, statistic, kind, seed, size), task)
    values = np.concatenate([chunk.values for chunk in chunks])
    return np.where(np.isfinite(values), values, np.nan)
