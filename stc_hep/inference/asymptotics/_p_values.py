"""The significance and the CLs test from the asymptotic formulas.

With Phi the normal distribution function, the default statistic for discovery gives

    Z = sqrt(q0)        p = 1 - Phi(Z)

Other statistics give a p-value through `_distributions.py`, and then Z = Phi^-1(1 - p), but at
least 0. An exclusion test reports CLs = CLs+b / CLb.

Reference: Cowan, Cranmer, Gross and Vitells, arXiv:1007.1727 (2010).
"""

import math

from stc_hep.formulas import normal_quantile_of_log
from stc_hep.inference.analysis import Analysis, Statistic
from stc_hep.inference.results import HypotestResult, SignificanceResult

from ._distributions import (
    AsymptoticTest,
    check_asymptotic,
    expected_log_tails,
    log_criterion,
    log_tails,
    note_few_events,
)


def asymptotic_significance(analysis: Analysis, statistic: Statistic) -> SignificanceResult:
    """Return the significance of the data's excess over the background-only hypothesis."""
    name, profile = check_asymptotic(statistic), analysis.fits.profile()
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
    log_p = float(log_tails(name, value, asimov)[0])
    note_few_events(analysis, null, profile.estimate or 1.0)
    return SignificanceResult(
        poi=analysis.model.poi,
        z=math.sqrt(value) if name == "q0" else max(0.0, -normal_quantile_of_log(log_p)),
        p_value=math.exp(log_p),
        log_p_value=log_p,
        statistic=value,
        **analysis.provenance("asymptotic", statistic=name),
    )


def asymptotic_hypotest(test: AsymptoticTest, mu: float, band: tuple[float, ...]) -> HypotestResult:
    """Return the observed CLs at ``mu``, and the expected CLs at the quantiles in ``band``."""
    test.recheck(mu)
    value, tails = test.observed(mu)
    asimov = test.asimov_statistic(mu)
    expected = [expected_log_tails(test.name, p, math.sqrt(asimov)) for p in band]
    log_cls = log_criterion("cls", tails)
    test.note_few_events(mu)
    return HypotestResult(
        poi=test.analysis.model.poi,
        mu=mu,
        cls=math.exp(log_cls),
        clsb=math.exp(tails[0]),
        clb=math.exp(tails[1]),
        log_cls=log_cls,
        statistic=value,
        asimov_statistic=asimov,
        quantiles=band,
        expected=tuple(math.exp(log_criterion("cls", pair)) for pair in expected),
        expected_clsb=tuple(math.exp(pair[0]) for pair in expected),
        **test.analysis.provenance("asymptotic", statistic=test.name, prefit=test.prefit),
    )
