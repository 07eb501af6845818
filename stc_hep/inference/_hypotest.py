"""Tests of one hypothesis: the significance of an excess, and CLs at a given signal strength."""

import math
import numbers
from collections.abc import Sequence

from scipy.special import ndtri, ndtri_exp

from stc_hep._arguments import checked
from stc_hep._errors import InputError
from stc_hep.inference import _asymptotics as asymptotics
from stc_hep.inference._analysis import Analysis
from stc_hep.inference._executors import single_threaded
from stc_hep.inference._methods import Method, Toys, resolve_method
from stc_hep.inference._results import HypotestResult, SignificanceResult
from stc_hep.inference._statistics import Statistic, StatisticLike, resolve_statistic
from stc_hep.inference._tails import Ratio, ToyTest, single_tail, toy_tests
from stc_hep.inference._toy_runner import ToyRunner
from stc_hep.model._base import BaseModel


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
        return analysis.settled(lambda: _toy_significance(analysis, chosen, method))
    return analysis.settled(lambda: _asymptotic_significance(analysis, chosen))


def _toy_significance(analysis: Analysis, statistic: Statistic, method: Toys) -> SignificanceResult:
    analysis.check_explained(analysis.tested(0.0, method.kind).theta, fatal=True)
    with ToyRunner(analysis, statistic, method) as runner:
        value, tail, toys = single_tail(runner, 0.0, 0.0, "the p-value")
        z = max(0.0, -float(ndtri(tail.reported)))
        return SignificanceResult(
            z=z,
            z_error=tail.error * math.sqrt(2 * math.pi) * math.exp(z**2 / 2) if z else None,
            p_value=tail.reported,
            p_value_error=tail.error,
            log_p_value=math.log(tail.reported),
            is_bound=tail.is_bound,
            statistic=value,
            toys=toys,
            **runner.provenance(),
        )


def _asymptotic_significance(analysis: Analysis, statistic: Statistic) -> SignificanceResult:
    name, profile = asymptotics.check_asymptotic(statistic), analysis.fits.profile()
    background = analysis.tested(0.0)
    null = background.theta
    analysis.note_frozen_poi()
    analysis.check_explained(null, fatal=True)
    value, _ = analysis.fits.statistic(statistic, 0.0)
    asimov = 0.0
    if name == "tevatron":
        expected = analysis.asimov_fits(background.asimov(), null).profile()
        expected.recheck(1.0)
        asimov = 2 * expected.rise(1.0)
    log_p = float(asymptotics.log_tails(name, value, asimov)[0])
    asymptotics.note_few_events(analysis, null, profile.estimate or 1.0)
    return SignificanceResult(
        z=math.sqrt(value) if name == "q0" else max(0.0, -float(ndtri_exp(log_p))),
        p_value=math.exp(log_p),
        log_p_value=log_p,
        statistic=value,
        **analysis.provenance("asymptotic", statistic=name),
    )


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
    band = asymptotics.resolve_quantiles(model, quantiles)

    def calculate() -> HypotestResult:
        if not isinstance(method, Toys):
            test = asymptotics.AsymptoticTest(analysis, chosen, prefit=method.prefit)
            return _asymptotic_hypotest(test, float(mu), band)
        with ToyRunner(analysis, chosen, method) as runner:
            return _toy_hypotest(runner, float(mu), band)

    return analysis.settled(calculate)


def _asymptotic_hypotest(
    test: asymptotics.AsymptoticTest, mu: float, band: tuple[float, ...]
) -> HypotestResult:
    test.recheck(mu)
    value, tails = test.observed(mu)
    asimov = test.asimov_statistic(mu)
    expected = [asymptotics.expected_log_tails(test.name, p, math.sqrt(asimov)) for p in band]
    log_cls = asymptotics.log_criterion("cls", tails)
    test.note_few_events(mu)
    return HypotestResult(
        mu=mu,
        cls=math.exp(log_cls),
        clsb=math.exp(tails[0]),
        clb=math.exp(tails[1]),
        log_cls=log_cls,
        statistic=value,
        asimov_statistic=asimov,
        quantiles=band,
        expected=tuple(math.exp(asymptotics.log_criterion("cls", pair)) for pair in expected),
        expected_clsb=tuple(math.exp(pair[0]) for pair in expected),
        **test.analysis.provenance("asymptotic", statistic=test.name, prefit=test.prefit),
    )


def _reported_cls(ratio: Ratio) -> float:
    """CLs, or its upper bound if a tail is empty."""
    return 1.0 if ratio.clb.is_bound else min(ratio.clsb.reported / ratio.clb.p, 1.0)


def _toy_hypotest(runner: ToyRunner, mu: float, quantiles: tuple[float, ...]) -> HypotestResult:
    def attempt() -> tuple[tuple[ToyTest, Ratio], float]:
        (test,) = toy_tests(runner, [mu])
        ratio = test.at(test.statistic)
        return (test, ratio), math.hypot(ratio.clsb.relative_error, ratio.clb.relative_error)

    test, ratio = runner.to_precision(attempt)
    analysis, clsb, clb = runner.analysis, ratio.clsb, ratio.clb
    clsb.note_if_few(analysis, "CLs+b")
    clb.note_if_few(analysis, "CLb")
    expected = test.expected(quantiles, "cls")
    empty = {"cls": clsb.is_bound or clb.is_bound, "clsb": clsb.is_bound, "clb": clb.is_bound}
    if any(item.clsb.is_bound for item in expected):
        analysis.note("Expected values with no toy in their tail are upper bounds.", quiet=True)
    return HypotestResult(
        mu=mu,
        cls=_reported_cls(ratio),
        cls_error=ratio.estimate("cls")[1],
        clsb=clsb.reported,
        clsb_error=clsb.error,
        clb=clb.reported,
        clb_error=clb.error,
        log_cls=math.log(_reported_cls(ratio)),
        bounds=tuple(name for name, is_bound in empty.items() if is_bound),
        statistic=test.statistic,
        asimov_statistic=_asimov_statistic(runner, mu),
        quantiles=quantiles,
        expected=tuple(map(_reported_cls, expected)),
        expected_clsb=tuple(item.clsb.reported for item in test.expected(quantiles, "clsb")),
        toys=test.signal,
        background_toys=test.background,
        **runner.provenance(),
    )


def _asimov_statistic(runner: ToyRunner, mu: float) -> float | None:
    """For the asymptotic curve over the toys, if the statistic and the model have one."""
    try:
        test = asymptotics.AsymptoticTest(runner.analysis, runner.statistic, prefit=False)
    except InputError:
        return None
    test.recheck_asimov(mu)
    return test.asimov_statistic(mu)
