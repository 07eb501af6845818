"""The significance and the CLs test from toys.

The p-values are the tail fractions of `_tails.py`. With Phi the normal distribution function,

    Z = Phi^-1(1 - p), but at least 0        CLs = CLs+b / CLb, but at most 1

Frequentist toys follow the ATLAS and CMS "Procedure for the LHC Higgs boson search combination in
Summer 2011" (CMS-NOTE-2011-005), as Combine's ``HybridNew`` does with ``--LHCmode``.
"""

import math
from dataclasses import replace

import numpy as np

from stc_hep.common import InputError
from stc_hep.formulas import normal_quantile
from stc_hep.inference.analysis import Analysis, Statistic
from stc_hep.inference.asymptotics import AsymptoticTest
from stc_hep.inference.results import HypotestResult, SignificanceResult, ToyDistribution

from ._method import Toys
from ._runner import ToyRunner
from ._sharing import toy_tests
from ._tails import FEW_TOYS, Ratio, Tail, ToyTest, single_tail, tail_of


def toy_significance(
    analysis: Analysis,
    statistic: Statistic,
    method: Toys,
    expected: tuple[float, float] | None = None,
) -> SignificanceResult:
    """Return the significance of the data, from background-only toys.

    With a signal strength and a quantile as ``expected``, that quantile of the toys with this
    signal takes the place of the data.
    """
    analysis.check_explained(analysis.tested(0.0, method.kind).theta, fatal=True)
    with ToyRunner(analysis, statistic, method) as runner:
        if expected is None:
            value, tail, toys = single_tail(runner, 0.0, 0.0, "the p-value")
        else:
            value, tail, toys = _expected_tail(runner, *expected)
        z = max(0.0, -normal_quantile(tail.reported))
        return SignificanceResult(
            poi=analysis.model.poi,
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


def signal_toys(runner: ToyRunner, mu: float) -> ToyDistribution:
    """Return toys with the signal strength ``mu``, whose statistic tests the background alone."""
    observed, _ = runner.analysis.fits.statistic(runner.statistic, 0.0)
    return runner.draw([runner.hypothesis(0.0, observed, mu)])[0]


def _expected_tail(
    runner: ToyRunner, mu: float, quantile: float
) -> tuple[float, Tail, ToyDistribution]:
    """Return a quantile of the statistic with signal, its tail without, and the toys of that tail.

    The tail's error includes the shift from the quantile's own binomial error.
    """
    values = signal_toys(runner, mu).values
    values = values[~np.isnan(values)]
    if min(quantile, 1 - quantile) * len(values) < FEW_TOYS:
        runner.analysis.note(f"Fewer than {FEW_TOYS} toys lie beyond that quantile. Use more.")
    observed, tie = runner.analysis.fits.statistic(runner.statistic, 0.0)
    (toys,) = runner.draw([runner.hypothesis(0.0, observed, 0.0)])
    error = math.sqrt(quantile * (1 - quantile) / len(values))
    shares = np.clip([quantile, quantile - error, quantile + error], 0, 1)
    edges = np.quantile(values, shares, method="inverted_cdf").tolist()
    tail, wider, narrower = (tail_of(toys, edge, tie) for edge in edges)
    tail.note_if_few(runner.analysis, "the p-value")
    return edges[0], replace(tail, error=math.hypot(tail.error, (wider.p - narrower.p) / 2)), toys


def _reported_cls(ratio: Ratio) -> float:
    """Return CLs, or its upper bound if a tail is empty."""
    return 1.0 if ratio.clb.is_bound else min(ratio.clsb.reported / ratio.clb.p, 1.0)


def precise_test(
    runner: ToyRunner, mu: float, criterion: str = "cls", quantile: float | None = None
) -> tuple[ToyTest, Ratio]:
    """Test ``mu`` with enough toys for the runner's goal, and return the test and its p-values.

    The goal and the p-values are those of the data, or of a quantile of the background-only toys.
    """

    def attempt() -> tuple[tuple[ToyTest, Ratio], float, float]:
        (test,) = toy_tests(runner, [mu])
        if quantile is None:
            ratio = test.at(test.statistic)
        else:
            (ratio,) = test.expected([quantile], criterion)
        value, error = ratio.estimate(criterion)
        is_unknown = criterion == "cls" and ratio.clb.is_bound
        return (test, ratio), value, math.inf if is_unknown else error

    return runner.to_goal(attempt)


def toy_hypotest(runner: ToyRunner, mu: float, quantiles: tuple[float, ...]) -> HypotestResult:
    """Return the observed and expected CLs at the signal strength ``mu``, from toys."""
    return hypotest_result(runner, precise_test(runner, mu)[0], quantiles)


def hypotest_result(
    runner: ToyRunner, test: ToyTest, quantiles: tuple[float, ...]
) -> HypotestResult:
    """Return the observed and expected CLs of a finished test."""
    mu, ratio = test.mu, test.at(test.statistic)
    analysis, clsb, clb = runner.analysis, ratio.clsb, ratio.clb
    clsb.note_if_few(analysis, "CLs+b")
    clb.note_if_few(analysis, "CLb")
    expected = test.expected(quantiles, "cls")
    empty = {"cls": clsb.is_bound or clb.is_bound, "clsb": clsb.is_bound, "clb": clb.is_bound}
    if any(item.clsb.is_bound for item in expected):
        analysis.note("Expected values with no toy in their tail are upper bounds.", quiet=True)
    return HypotestResult(
        poi=analysis.model.poi,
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
    """Return the statistic of the Asimov dataset, or None if asymptotics do not apply.

    Plots need it to draw the asymptotic distribution over the toys.
    """
    try:
        test = AsymptoticTest(runner.analysis, runner.statistic, prefit=False)
    except InputError:
        return None
    test.recheck_asimov(mu)
    return test.asimov_statistic(mu)
