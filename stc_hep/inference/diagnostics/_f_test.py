"""The F-test, which chooses the order of a background function.

Let a model with k1 free parameters be a special case of one with k2. If the simpler one is true,

    q = 2 (NLL_1 - NLL_2)

follows a chi-square distribution with k2 - k1 degrees of freedom (Wilks' theorem). Searches for
H -> gamma gamma call this the F-test. Dijet searches use Fisher's own statistic, from the saturated
deviances D of n bins, which follows the F distribution with (k2 - k1, n - k2) degrees of freedom:

    F = ((D_1 - D_2) / (k2 - k1)) / (D_2 / (n - k2))
"""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc

from stc_hep.common import (
    FIT_TIE,
    Array,
    CalculationError,
    InputError,
    StcWarning,
    check_strength,
    check_workers,
    checked,
    resolve_seed,
    warn,
    whole_number,
)
from stc_hep.inference.analysis import Analysis, Truth
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import FTestResult, OrderStep
from stc_hep.model import Model, likelihood_of, spec_of
from stc_hep.model.engine import Dataset
from stc_hep.model.spec import digest_of

from ._goodness import goodness_of_fit
from ._refits import Refit, Study, check_same_bins

_WORSE = 0.02
"""A higher order fits worse if twice its NLL is above that of the lower one by this much."""


@dataclass(frozen=True)
class _Order:
    """One model with its fit to the data."""

    name: str
    model: Model
    bounds: tuple[float, float]
    theta: Array
    nll: float
    count: int
    deviance: float
    bins: int
    notes: tuple[str, ...]


@checked
@single_threaded
def f_test(
    models: Mapping[Any, Model] | Sequence[Model],
    *,
    alpha: float = 0.05,
    mu: float | None = 0.0,
    toys: int | None = None,
    seed: int | None = None,
    workers: int = 1,
    client: Any = None,
) -> FTestResult:
    """Find how many parameters the data need, by comparing each model with the next higher one.

    The order rises for as long as the likelihood ratio of a step has a p-value below ``alpha``.
    That p-value is from toys if there are any, and otherwise from the chi-square distribution.
    Fisher's F is given too. For unbinned data, it comes from fits to the binned events.

    Args:
        models: Two or more models of the same data, from the lowest order to the highest. Each must
            be a special case of the next. Give a dict by name, or a list, whose models are then
            called ``"model 0"``, ``"model 1"`` and so on.
        alpha: The p-value below which the higher order is taken.
        mu: The value at which the signal strength is fixed, or None to fit it.
        toys: The number of toys for each step. They are drawn from the lower order's best fit, and
            fitted by both orders. Use them if there are few events, or parameters at their bounds.
        seed: The seed of the toys. If it is None, one is drawn and reported in the result.
        workers: The number of local processes for the toys.
        client: A Dask client to run the toys on, in place of local processes.

    Returns:
        The statistics and p-values of each step, and the name of the chosen model.

    Raises:
        InputError: If the models lack data or differ in them, if their numbers of free parameters
            do not rise, or if one leaves a `shapes.choice` free.
        CalculationError: If a fit to the data fails.

    Examples:
        These counts fall along a straight line.

        >>> import stc_hep as stc
        >>> def polynomial(order):
        ...     terms = [stc.Parameter(f"c{i}", 0, -1, 1) for i in range(order)]
        ...     builder = stc.ModelBuilder().add_data(([152, 128, 113, 88, 71], range(6)))
        ...     builder.add_signal("sig", stc.shapes.gaussian(2.5, 0.5), rate=10)
        ...     return builder.add_background("bkg", stc.shapes.chebychev(terms)).build()
        >>> stc.f_test({order: polynomial(order) for order in range(3)}).chosen
        '1'
    """
    named = _named(models)
    if not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
    count = 0 if toys is None else whole_number("toys", toys, 1, 10**7)
    mu, workers, seed = mu and check_strength(mu), check_workers(workers), resolve_seed(seed)
    orders = [_fitted(name, model, mu) for name, model in named.items()]
    for lower, higher in itertools.pairwise(orders):
        if higher.count <= lower.count:
            raise InputError(
                f"Each model needs more free, unconstrained parameters than the one before, but "
                f"{lower.name!r} has {lower.count} and {higher.name!r} has {higher.count}."
            )
    notes, steps = [f"{order.name}: {text}" for order in orders for text in order.notes], []
    for stream, (lower, higher) in enumerate(itertools.pairwise(orders)):
        step = _step(lower, higher, notes)
        if count:
            truth = Truth(lower.model, lower.theta, is_fitted=True)
            refits = tuple(Refit(truth, order.model, order.bounds) for order in (lower, higher))
            values = Study(refits, _statistics, seed, stream).run(count, workers, client)
            step = _with_toys(step, values, f"From {lower.name!r} to {higher.name!r}", notes)
        steps.append(step)
    p_values = [s.p_value if s.toy_p_value is None else s.toy_p_value for s in steps]
    chosen = next((i for i, p in enumerate(p_values) if p >= alpha), len(steps))
    if chosen == len(steps):
        notes.append("The data need the highest order that was given. Try a higher one too.")
    elif steps[chosen].is_bound:
        notes.append(f"{count} toys are too few to show a p-value below {alpha:g}. Draw more.")
    elif min(p_values[chosen:]) < alpha:
        notes.append(
            f"The test stops at {orders[chosen].name!r}, but a later step is significant. Check "
            "the goodness of fit before you use that order."
        )
    for text in notes:
        warn(text)
    return FTestResult(
        names=tuple(named),
        parameters=tuple(order.count for order in orders),
        nll=tuple(order.nll for order in orders),
        deviances=tuple(order.deviance for order in orders),
        bins=orders[0].bins,
        steps=tuple(steps),
        alpha=float(alpha),
        chosen=orders[chosen].name,
        method="frequentist toys" if count else "asymptotic",
        data=spec_of(orders[0].model).data_label,
        model_hash=digest_of([order.model.digest for order in orders]),
        settings={"mu": mu, **({"toys": count} if count else {})},
        seed=seed if count else None,
        warnings=tuple(notes),
    )


def _named(models: Mapping[Any, Model] | Sequence[Model]) -> dict[str, Model]:
    """Return the models by name, after checking that they have the same data."""
    if isinstance(models, Mapping):
        named = {str(name): model for name, model in models.items()}
    else:
        named = {f"model {i}": model for i, model in enumerate(models)}
    if len(named) < max(len(models), 2):
        raise InputError("The F-test needs two or more models, each with its own name.")
    for name, model in named.items():
        own = likelihood_of(model)
        if not model.has_data:
            raise InputError(f"The F-test needs data, but {name!r} has none.")
        if free := [own.names[at] for at in own.choices if own.low[at] < own.high[at]]:
            raise InputError(
                f"{name!r} chooses among shapes, so it has no one order. Freeze {free[0]!r}."
            )
    for (name, model), (other, second) in itertools.pairwise(named.items()):
        check_same_bins(model, second, f"{name!r} and {other!r}")
        for a, b in zip(spec_of(model).channels, spec_of(second).channels, strict=True):
            pairs: list[tuple[Any, Any]] = [(a.data, b.data)]
            if a.events and b.events:
                pairs += [(a.events.values, b.events.values), (a.events.weights, b.events.weights)]
            if not all(x.shape == y.shape and np.allclose(x, y, 1e-9, 0) for x, y in pairs):
                raise InputError(
                    f"{name!r} and {other!r} have different data in {a.name!r}. The F-test "
                    "compares fits to the same data."
                )
    return named


def _fitted(name: str, model: Model, mu: float | None) -> _Order:
    """Fit one model to the data. The caller issues the warnings."""
    analysis, own = Analysis(model), likelihood_of(model)
    bounds = (float(own.low[0]), float(own.high[0])) if mu is None else (mu, mu)
    try:
        with warnings.catch_warnings(action="ignore", category=StcWarning):
            best = analysis.bounded_profile({0: bounds}).best
            analysis.check_explained(best.theta, fatal=True)
            notes = analysis.provenance("")["warnings"]
            deviance = 2 * (best.nll - float(own.saturated_nll(analysis.data, *bounds)[0]))
            if any(channel.is_unbinned for channel in spec_of(model).channels):
                deviance = goodness_of_fit(model, mu=mu).statistic
    except CalculationError as error:
        raise CalculationError(f"{name}: {error}") from None
    places = [own.index[parameter] for parameter in analysis.fitted(best.theta)]
    free = [at for at in places if at and own.parameters[at].constraint is None]
    if stuck := [own.names[at] for at in free if not own.low[at] < best.theta[at] < own.high[at]]:
        notes += (f"The fit ends at a bound of {stuck[0]}, so only toys give exact p-values.",)
    count = len(free) + (bounds[0] < bounds[1] and own.parameters[0].constraint is None)
    bins = sum(
        math.prod(len(edges) - 1 for edges in c.domain.grid.values()) if c.domain else c.size
        for c in spec_of(model).channels
    )
    return _Order(name, model, bounds, best.theta, float(best.nll), count, deviance, bins, notes)


def _step(lower: _Order, higher: _Order, notes: list[str]) -> OrderStep:
    """Return the comparison of two orders by the large-sample formulas."""
    statistic, added = 2 * (lower.nll - higher.nll), higher.count - lower.count
    if statistic < -_WORSE:
        notes.append(
            f"{higher.name!r} fits worse than {lower.name!r}, by {-statistic:.3g} in twice the "
            "NLL. The models are not nested, or a fit failed, so this step's p-values mean nothing."
        )
    left, fisher = higher.bins - higher.count, None
    if left > 0 and higher.deviance > FIT_TIE:
        fisher = (lower.deviance - higher.deviance) / added / (higher.deviance / left)
    return OrderStep(
        statistic=statistic,
        added=added,
        p_value=float(chdtrc(added, max(statistic, 0.0))),
        fisher=fisher,
        fisher_p_value=None if fisher is None else float(fdtrc(added, left, max(fisher, 0.0))),
    )


def _statistics(refits: tuple[Refit, ...], data: Dataset) -> Array:
    """Return twice the fall of each toy's NLL from the lower order to the higher, or NaN."""
    lower, higher = (refit.fits(data).best(*refit.bounds) for refit in refits)
    with np.errstate(invalid="ignore"):
        return np.where(lower.converged & higher.converged, 2 * (lower.nll - higher.nll), np.nan)


def _with_toys(step: OrderStep, values: Array, where: str, notes: list[str]) -> OrderStep:
    """Return the step with the p-value from these statistics of toys."""
    good = values[np.isfinite(values)]
    if not len(good):
        raise CalculationError(f"{where}: the fits of all toys failed.")
    if failed := len(values) - len(good):
        notes.append(
            f"{where}: the fits of {failed} of {len(values)} toys failed, and are left out."
        )
    if worse := np.count_nonzero(good < -_WORSE):
        notes.append(
            f"{where}: the higher order fits {worse} of {len(values)} toys worse. The models are "
            "not nested, or those fits failed."
        )
    p = float(np.mean(good >= step.statistic - FIT_TIE))
    return replace(
        step,
        toys=values,
        toy_p_value=p or 1 - 0.05 ** (1 / len(good)),
        toy_p_value_error=math.sqrt(p * (1 - p) / len(good)) if p else None,
        is_bound=not p,
    )
