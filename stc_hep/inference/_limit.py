"""Upper limits on the signal strength."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from stc_hep.common import Criterion, InputError, check_level, checked
from stc_hep.inference.analysis import Analysis, StatisticLike, resolve_statistic
from stc_hep.inference.asymptotics import AsymptoticTest, asymptotic_limit, resolve_quantiles
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import LimitResult
from stc_hep.inference.toy_limits import toy_limit
from stc_hep.inference.toys import Toys
from stc_hep.model import BaseModel

from ._methods import Method, resolve_method


@checked
@single_threaded
def upper_limit(
    model: BaseModel,
    cl: float = 0.95,
    *,
    method: Method | None = None,
    statistic: StatisticLike = "qtilde",
    criterion: Criterion = "cls",
    blind: bool = False,
    grid: ArrayLike | None = None,
    quantiles: Sequence[float] | None = None,
) -> LimitResult:
    """The signal strength at which CLs falls to ``1 - cl``, with its expected band.

    Args:
        model: The model. Without data, only the expected limits are given.
        cl: The confidence level.
        method: `Asymptotic` (the default) or `Toys`.
        statistic: As for `hypotest`.
        criterion: ``"cls"``, or ``"clsb"`` for CLs+b.
        blind: Give only the expected limits, from the pre-fit Asimov dataset.
        grid: Values of mu at which to draw toys, in place of the search. With asymptotics they
            are only the points of ``scan``.
        quantiles: Those of the expected limits. The default is the five of the usual band.

    >>> import stc_hep as stc
    >>> builder = stc.ModelBuilder().add_signal("s", 30).add_background("b", 100).add_data(100)
    >>> round(stc.upper_limit(builder.build()).observed, 3)
    0.697
    """
    method, chosen = resolve_method(method), resolve_statistic(statistic, discovery=False)
    cl, points = check_level(cl, criterion), None if grid is None else _check_grid(grid)
    analysis = Analysis(model, blind=blind, injected=0.0)
    band = resolve_quantiles(model, quantiles)
    if isinstance(method, Toys):
        return toy_limit(analysis, chosen, method, cl, criterion, band, points)

    def calculate() -> LimitResult:
        test = AsymptoticTest(analysis, chosen, prefit=method.prefit)
        return asymptotic_limit(test, cl, criterion, band, points)

    return analysis.settled(calculate)


def _check_grid(grid: ArrayLike) -> list[float]:
    """The positive points in rising order. Nothing is ever excluded at 0."""
    try:
        values = np.unique(np.asarray(grid, dtype=float))
    except (TypeError, ValueError):
        values = np.array([math.nan])
    if not (np.isfinite(values).all() and (values >= 0).all() and (values > 0).sum() >= 2):
        raise InputError("grid must hold at least two positive values of mu, and none below 0.")
    return [float(value) for value in values if value > 0]
