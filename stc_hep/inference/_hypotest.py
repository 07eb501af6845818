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
from stc_hep.inference.toys import Toys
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
    """Return the significance of the excess over the background-only hypothesis.

    The p-value is the probability that the background alone gives a test statistic at least as
    large as the observed one. The significance is ``Z = Phi^-1(1 - p)``, but never below 0. With
    the default method and statistic, ``Z = sqrt(q0)``.

    Args:
        model: The model. Without data, the result is the expected significance for mu = 1.
        method: `Asymptotic` (the default) or `Toys`.
        statistic: The test statistic: ``"q0"``, ``"t"``, ``"ttilde"``, ``"lep"``, ``"tevatron"`` or
            your own `Statistic`. ``"lep"`` and your own need toys.
        blind: Whether to use the pre-fit Asimov dataset at mu = 1 in place of the data.

    Returns:
        The significance, the p-value and the value of the test statistic.

    Raises:
        InputError: If the statistic is not one for discovery, or does not suit the method.
        CalculationError: If a fit fails, or a bin has events but no background.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> result = stc.significance(builder.add_data(130).build())
        >>> round(result.z, 3), round(result.p_value, 4)
        (2.866, 0.0021)
    """
    method, chosen = resolve_method(method), resolve_statistic(statistic, discovery=True)
    analysis = Analysis(model, blind=blind, injected=1.0)
    if isinstance(method, Toys):
        from stc_hep.inference.toys import toy_significance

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
    """Test one signal strength, and return its observed and expected CLs.

    The strength is excluded at 95% CL if ``CLs = CLs+b / CLb`` is below 0.05. CLs+b and CLb are the
    probabilities, with and without the signal, of a test statistic at least as large as the
    observed one.

    Args:
        model: The model. Without data, the result is the expected one.
        mu: The signal strength to test, which must be positive. To test 0, use `significance`.
        method: `Asymptotic` (the default) or `Toys`.
        statistic: The test statistic: ``"qtilde"``, ``"q"``, ``"t"``, ``"ttilde"``, ``"lep"``,
            ``"tevatron"`` or your own `Statistic`. ``"lep"`` and your own need toys.
        blind: Whether to use the pre-fit Asimov dataset at mu = 0 in place of the data.
        quantiles: The quantiles of background-only outcomes at which to give the expected CLs. The
            default is the five of the usual band, with the median in the middle.

    Returns:
        CLs, CLs+b and CLb, with the values that are expected without a signal.

    Raises:
        InputError: If ``mu`` or a quantile is out of range, or if the statistic is not one for
            exclusion or does not suit the method.
        CalculationError: If a fit fails.

    Examples:
        The data match the background, so a signal of 30 events is excluded and one of 15 is not.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> model = builder.add_data(100).build()
        >>> round(stc.hypotest(model, mu=1).cls, 3), round(stc.hypotest(model, mu=0.5).cls, 3)
        (0.006, 0.152)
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
        from stc_hep.inference.toys import ToyRunner, toy_hypotest

        with ToyRunner(analysis, chosen, method) as runner:
            return toy_hypotest(runner, float(mu), band)

    return analysis.settled(calculate)
