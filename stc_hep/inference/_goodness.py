"""The saturated goodness of fit."""

import functools
from typing import Any

from stc_hep._arguments import checked
from stc_hep._errors import InputError
from stc_hep.inference._analysis import Analysis, check_model
from stc_hep.inference._executors import single_threaded
from stc_hep.inference._methods import Toys, plain_toys
from stc_hep.inference._results import GoodnessOfFitResult
from stc_hep.inference._statistics import Datasets, Statistic
from stc_hep.inference._tails import single_tail
from stc_hep.inference._toy_runner import ToyRunner
from stc_hep.model._model import Model


def saturated(low: float, high: float, data: Datasets, _: float) -> Any:
    """The statistic with mu in [low, high], for a batch of datasets."""
    nll = data.profile(low) if low == high else data.best_fit(low, high)[1]
    return 2 * (nll - data._fits.likelihood.saturated_nll(data._fits.data, low, high))


@checked
@single_threaded
def goodness_of_fit(
    model: Model, *, method: Toys | None = None, mu: float | None = None
) -> GoodnessOfFitResult:
    """``-2 ln`` of the best fit's likelihood over that of a model that matches the data exactly.

    Both models have the same constraints, so that of a frozen parameter adds nothing.

    Args:
        model: A model built from histograms, with data.
        method: The toys for a p-value, which are drawn at the best fit. Without them there is
            only the statistic.
        mu: Fix the signal strength, as at 0 to test the background model.
    """
    if not (isinstance(check_model(model), Model) and model.has_data):
        raise InputError("The goodness of fit needs a model built from histograms, with data.")
    analysis = Analysis(model)
    likelihood = analysis.likelihood
    low, high = (float(likelihood.low[0]), float(likelihood.high[0])) if mu is None else (mu, mu)
    name = "saturated" if mu is None else f"saturated at mu = {mu:g}"
    statistic = Statistic(functools.partial(saturated, low, high), vectorized=True, name=name)
    best = analysis.bounded_profile({0: (low, high)}).best
    analysis.check_explained(best.theta, fatal=True)
    unconstrained = sum(p.constraint is None and not p.fixed for p in likelihood.parameters[1:])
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
