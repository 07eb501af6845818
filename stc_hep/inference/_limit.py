"""Upper limits on the signal strength.

The limit is the signal strength mu that solves

    CLs(mu) = CLs+b(mu) / CLb(mu) = 1 - cl.

This file checks the arguments. The search itself is in `asymptotics` or in `toy_limits`. A Bayesian
limit is a quantile of the posterior instead, and is computed in `bayes`.

Reference: A. L. Read, "Presentation of search results: the CLs technique", J. Phys. G 28 (2002)
2693.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from stc_hep.common import Criterion, InputError, check_level, checked
from stc_hep.inference.analysis import Analysis, StatisticLike, resolve_statistic
from stc_hep.inference.asymptotics import AsymptoticTest, asymptotic_limit, resolve_quantiles
from stc_hep.inference.bayes import Bayesian
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import LimitResult
from stc_hep.inference.toys import Toys
from stc_hep.model import BaseModel

from ._methods import Method, resolve_method


@checked
@single_threaded
def upper_limit(
    model: BaseModel,
    cl: float = 0.95,
    *,
    method: Method | Bayesian | None = None,
    statistic: StatisticLike = "qtilde",
    criterion: Criterion = "cls",
    blind: bool = False,
    grid: ArrayLike | None = None,
    quantiles: Sequence[float] | None = None,
) -> LimitResult:
    """Return the observed upper limit on the signal strength, and the expected limits.

    The limit is the signal strength at which CLs falls to ``1 - cl``. The search needs no range.
    With `Bayesian`, it is the strength below which the posterior has the probability ``cl``, and
    ``statistic``, ``criterion`` and ``grid`` do not apply.

    Args:
        model: The model. Without data, only the expected limits are given.
        cl: The confidence level.
        method: `Asymptotic` (the default), `Toys` or `Bayesian`.
        statistic: The test statistic: ``"qtilde"``, ``"q"``, ``"t"``, ``"ttilde"``, ``"lep"``,
            ``"tevatron"`` or your own `Statistic`. ``"lep"`` and your own need toys.
        criterion: ``"cls"`` for CLs, or ``"clsb"`` for CLs+b.
        blind: Whether to ignore the data and give only the expected limits, from the pre-fit Asimov
            dataset.
        grid: Values of mu at which to draw toys, in place of the search. With asymptotics they only
            set the points of the result's ``scan``.
        quantiles: The quantiles of background-only outcomes at which to give expected limits. The
            default is the five of the usual band, with the median in the middle.

    Returns:
        The observed limit, the expected limits, and a scan of the criterion against mu.

    Raises:
        InputError: If ``cl``, ``criterion`` or a quantile is invalid, if ``grid`` has a negative
            value or fewer than two positive ones, or if the statistic is not one for exclusion or
            does not suit the method.
        CalculationError: If a fit fails, no signal strength can be excluded, or a posterior is
            improper.

    Examples:
        The data equal the background, so the observed limit equals the median expected one.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> result = stc.upper_limit(builder.add_data(100).build())
        >>> round(result.observed, 2), [round(limit, 2) for limit in result.expected]
        (0.7, [0.37, 0.49, 0.7, 0.99, 1.36])
    """
    if isinstance(method, Bayesian):
        if statistic != "qtilde" or criterion != "cls" or grid is not None:
            raise InputError(
                "A Bayesian limit has no statistic, criterion or grid. Leave them out."
            )
        from stc_hep.inference.bayes import bayesian_limit

        cl, analysis = check_level(cl), Analysis(model, blind=blind, injected=0.0)
        return bayesian_limit(analysis, method, cl, resolve_quantiles(model, quantiles))
    method, chosen = resolve_method(method), resolve_statistic(statistic, discovery=False)
    cl, points = check_level(cl, criterion), None if grid is None else _check_grid(grid)
    analysis = Analysis(model, blind=blind, injected=0.0)
    band = resolve_quantiles(model, quantiles)
    if isinstance(method, Toys):
        from stc_hep.inference.toy_limits import toy_limit

        return toy_limit(analysis, chosen, method, cl, criterion, band, points)

    def calculate() -> LimitResult:
        test = AsymptoticTest(analysis, chosen, prefit=method.prefit)
        return asymptotic_limit(test, cl, criterion, band, points)

    return analysis.settled(calculate)


def _check_grid(grid: ArrayLike) -> list[float]:
    """Check a grid and return its positive points in rising order. mu = 0 is never excluded."""
    try:
        values = np.unique(np.asarray(grid, dtype=float))
    except (TypeError, ValueError):
        values = np.array([math.nan])
    if not (np.isfinite(values).all() and (values >= 0).all() and (values > 0).sum() >= 2):
        raise InputError("grid must hold at least two positive values of mu, and none below 0.")
    return [float(value) for value in values if value > 0]
