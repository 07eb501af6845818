"""Tests of one hypothesis: the significance of an excess, and CLs at a given signal strength."""

import math
import numbers
from collections.abc import Sequence

from stc_hep.common import InputError, checked
from stc_hep.inference.analysis import Analysis, StatisticLike, resolve_statistic
from stc_hep.inference.asymptotics import (
    AsymptoticTest,
    asymptotic_hypotest,
    asymptotic_significance,
    resolve_quantiles,
)
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import HypotestResult, SignificanceResult
from stc_hep.inference.toys import ToyRunner, Toys, toy_hypotest, toy_significance
from stc_hep.model import BaseModel

from ._methods import Method, resolve_method


@checked
@single_threaded
def significance(
    model: BaseModel,
    *,
    method: Method | None = None,
    statistic: StatisticLike = "q0",
    blind: bool = False,
) -> SignificanceResult:
    """How significant the excess over the background is. Asymptotically, ``Z = sqrt(q0)``.

    Args:
        model: The model. Without data, the result is the expected one.
        method: `Asymptotic` (the default) or `Toys`.
        statistic: ``"q0"``, ``"t"``, ``"ttilde"``, ``"lep"``, ``"tevatron"`` or your own.
        blind: Use the pre-fit Asimov dataset at mu = 1, and never the data.

    >>> import stc_hep as stc
    >>> builder = stc.ModelBuilder().add_signal("s", 30).add_background("b", 100).add_data(130)
    >>> round(stc.significance(builder.build()).z, 4)
    2.8661
    """
    method, chosen = resolve_method(method), resolve_statistic(statistic, discovery=True)
    analysis = Analysis(model, blind=blind, injected=1.0)
    if isinstance(method, Toys):
        return analysis.settled(lambda: toy_significance(analysis, chosen, method))
    return analysis.settled(lambda: asymptotic_significance(analysis, chosen))


@checked
@single_threaded
def hypotest(
    model: BaseModel,
    mu: float = 1.0,
    *,
    method: Method | None = None,
    statistic: StatisticLike = "qtilde",
    blind: bool = False,
    quantiles: Sequence[float] | None = None,
) -> HypotestResult:
    """Test a signal strength. It is excluded at 95% CL if ``CLs = CLs+b / CLb`` is below 0.05.

    Args:
        model: The model. Without data, the result is the expected one.
        mu: The signal strength to test.
        method: `Asymptotic` (the default) or `Toys`.
        statistic: ``"qtilde"``, ``"q"``, ``"t"``, ``"ttilde"``, ``"lep"``, ``"tevatron"`` or your
            own.
        blind: Use the pre-fit Asimov dataset at mu = 0, and never the data.
        quantiles: Those of the expected values. The default is the five of the usual band.
    """
    if not (isinstance(mu, numbers.Real) and 0 < float(mu) < math.inf):
        raise InputError(f"mu must be a positive number, not {mu!r}. To test 0, use significance.")
    method, chosen = resolve_method(method), resolve_statistic(statistic, discovery=False)
    analysis = Analysis(model, blind=blind, injected=0.0)
    band = resolve_quantiles(model, quantiles)

    def calculate() -> HypotestResult:
        if not isinstance(method, Toys):
            test = AsymptoticTest(analysis, chosen, prefit=method.prefit)
            return asymptotic_hypotest(test, float(mu), band)
        with ToyRunner(analysis, chosen, method) as runner:
            return toy_hypotest(runner, float(mu), band)

    return analysis.settled(calculate)
