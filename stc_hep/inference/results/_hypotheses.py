"""The results of hypothesis tests, limits and intervals."""

import math
from collections.abc import Mapping
from dataclasses import field
from typing import Literal

from stc_hep.common import Array, Table

from ._base import Result, record
from ._bayesian import Posterior, diagnostics
from ._cells import number


@record
class ToyDistribution:
    """The values of a test statistic in the toys of one hypothesis.

    Attributes:
        mu: The signal strength at which the toys were drawn.
        values: The statistic of each toy. It is NaN for a toy whose fit did not converge.
        weights: The weight of each toy under importance sampling, and otherwise None.
        failed: The number of toys whose value is NaN.
        fallbacks: The number of toys that the batch fit passed on to iminuit.

    Examples:
        About half of the background-only toys have no excess, so their q0 is 0.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> model = builder.add_data(115).build()
        >>> toys = stc.significance(model, method=stc.Toys(10_000, seed=1)).toys
        >>> toys.mu, len(toys.values), toys.failed
        (0.0, 10000, 0)
        >>> round(float((toys.values < 1e-6).mean()), 1)
        0.5
    """

    mu: float
    values: Array
    weights: Array | None = None
    failed: int = 0
    fallbacks: int = 0


@record
class SignificanceResult(Result):
    """The result of `significance`, a test of the background-only hypothesis.

    Attributes:
        z: The significance in standard deviations: ``Phi^-1(1 - p_value)``, but not below 0.
        p_value: The probability that the background alone gives a statistic at least as large as
            the observed one.
        log_p_value: The natural logarithm of the p-value, which stays finite where ``p_value``
            underflows to 0.
        statistic: The observed value of the test statistic.
        p_value_error: The Monte Carlo error of the p-value, or None without toys.
        z_error: The Monte Carlo error of ``z``. It is None without toys, or if ``z`` is 0.
        is_bound: Whether no toy reached the observed statistic. ``p_value`` is then a 95% upper
            bound, and ``z`` a lower bound.
        toys: The statistics of the background-only toys, or None without toys.
        poi: The name of the signal strength.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> result = stc.significance(builder.add_data(130).build())
        >>> print(f"q0 = {result.statistic:.1f}, Z = {result.z:.2f}, p = {result.p_value:.4f}")
        q0 = 8.2, Z = 2.87, p = 0.0021
    """

    z: float
    p_value: float
    log_p_value: float
    statistic: float
    p_value_error: float | None = None
    z_error: float | None = None
    is_bound: bool = False
    toys: ToyDistribution | None = None
    poi: str = "mu"

    def _describe(self) -> list[Table]:
        p_value: str = number(self.p_value, self.p_value_error, "<" * self.is_bound)
        if self.p_value == 0:
            p_value = f"10^{self.log_p_value / math.log(10):.2f}"
        rows = [("Z", number(self.z, self.z_error, ">" * self.is_bound)), ("p-value", p_value)]
        return [Table("Significance" if self.data == "observed" else "Expected significance", rows)]


@record
class HypotestResult(Result):
    """The result of `hypotest`, an exclusion test of one signal strength.

    Attributes:
        mu: The tested signal strength.
        cls: CLs, the ratio of ``clsb`` to ``clb``. A value below 0.05 excludes ``mu`` at 95% CL.
        clsb: CLs+b, the probability of a statistic at least as large as the observed one if the
            signal strength is ``mu``.
        clb: CLb, the probability of such a statistic if there is no signal.
        log_cls: The natural logarithm of CLs, which stays finite where ``cls`` underflows to 0.
        statistic: The observed value of the test statistic.
        quantiles: The quantiles of the expected values, by default five from -2 to +2 sigma.
        expected: The CLs that is expected without signal, at each of ``quantiles``.
        expected_clsb: The CLs+b that is expected without signal, at each of ``quantiles``.
        asimov_statistic: The statistic of the background-only Asimov dataset, or None if the
            asymptotic formulas do not apply.
        cls_error: The Monte Carlo error of ``cls``, or None without toys.
        clsb_error: The Monte Carlo error of ``clsb``, or None without toys.
        clb_error: The Monte Carlo error of ``clb``, or None without toys.
        bounds: Those of ``"cls"``, ``"clsb"`` and ``"clb"`` that are only 95% upper bounds, because
            no toy was in the tail.
        toys: The statistics of the toys with signal, or None without toys.
        background_toys: The statistics of the background-only toys, or None without toys.
        poi: The name of the signal strength.

    Examples:
        The data equal the background, so the observed CLs is the median expected one.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> result = stc.hypotest(builder.add_data(100).build(), mu=1.0)
        >>> print(f"CLs = {result.clsb:.4f} / {result.clb:.2f} = {result.cls:.4f}")
        CLs = 0.0030 / 0.50 = 0.0061
        >>> round(result.expected[2], 4)
        0.0061
    """

    mu: float
    cls: float
    clsb: float
    clb: float
    log_cls: float
    statistic: float
    quantiles: tuple[float, ...]
    expected: tuple[float, ...]
    expected_clsb: tuple[float, ...]
    asimov_statistic: float | None = None
    cls_error: float | None = None
    clsb_error: float | None = None
    clb_error: float | None = None
    bounds: tuple[str, ...] = ()
    toys: ToyDistribution | None = None
    background_toys: ToyDistribution | None = None
    poi: str = "mu"

    def _describe(self) -> list[Table]:
        def entry(key: str) -> str:
            bound = "<" * (key in self.bounds)
            return number(getattr(self, key), getattr(self, f"{key}_error"), bound)

        cls = entry("cls") if self.cls else f"10^{self.log_cls / math.log(10):.2f}"
        rows = [("CLs", cls), ("CLs+b", entry("clsb")), ("CLb", entry("clb"))]
        return [Table(f"Test of {self.poi} = {self.mu:g}", rows)]


@record
class LimitScan:
    """CLs as a function of the signal strength, as found in `LimitResult.scan`.

    If the limit's criterion is CLs+b, the values are those of CLs+b. For a Bayesian limit they are
    the posterior probability of a signal strength above ``mu``.

    Attributes:
        mu: The tested signal strengths, in increasing order.
        observed: The observed CLs at each ``mu``, or None for a blind limit.
        expected: The expected CLs, with a row for each quantile and a column for each ``mu``.
        observed_error: The Monte Carlo errors of ``observed``, or None without toys.
        expected_error: The Monte Carlo errors of ``expected``, or None without toys.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> scan = stc.upper_limit(builder.add_data(100).build(), grid=[0.4, 0.7, 1.0]).scan
        >>> scan.observed.round(3).tolist()
        [0.248, 0.049, 0.006]
        >>> scan.expected.shape
        (5, 3)
    """

    mu: Array
    observed: Array | None
    expected: Array
    observed_error: Array | None = None
    expected_error: Array | None = None


@record
class LimitResult(Result):
    """The result of `upper_limit`: the observed limit on the signal strength, and its band.

    Attributes:
        observed: The observed limit. It is None if the calculation was blind, or if the model has
            no data.
        expected: The limit that is expected without signal, at each of ``quantiles``. An entry is
            None if it was not found, as when your grid of mu does not bracket it.
        quantiles: The quantiles of the expected limits, by default five from -2 to +2 sigma.
        cl: The confidence level.
        criterion: ``"cls"`` for CLs, ``"clsb"`` for CLs+b, or ``"posterior"`` for a Bayesian limit.
        scan: The criterion at each tested signal strength.
        poi: The name of the signal strength.
        observed_error: The Monte Carlo error of ``observed``, or None with asymptotics.
        expected_error: The Monte Carlo errors of ``expected``, or None with asymptotics.
        posterior: For a Bayesian limit, the posterior density and the diagnostics of its chains. If
            the limit is blind, they are those of the background-only Asimov dataset.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> result = stc.upper_limit(builder.add_data(110).build())
        >>> round(result.observed, 2)
        0.97
        >>> [round(limit, 2) for limit in result.expected]
        [0.37, 0.49, 0.7, 0.99, 1.36]
    """

    observed: float | None
    expected: tuple[float | None, ...]
    quantiles: tuple[float, ...]
    cl: float
    criterion: Literal["cls", "clsb", "posterior"]
    scan: LimitScan
    poi: str = "mu"
    observed_error: float | None = None
    expected_error: tuple[float | None, ...] | None = None
    posterior: Posterior | None = None

    def _describe(self) -> list[Table]:
        errors = self.expected_error or (None,) * len(self.expected)
        rows = [
            (f"expected {100 * quantile:4.1f}%", number(value, error))
            for quantile, value, error in zip(self.quantiles, self.expected, errors, strict=True)
        ]
        if self.observed is not None:
            is_exact = self.posterior is not None and not self.posterior.chains
            error = None if is_exact else self.observed_error
            rows.insert(0, ("observed", number(self.observed, error)))
        level = {"cls": "CL (CLs)", "clsb": "CL (CLs+b)", "posterior": "credibility"}
        kind = "Expected upper" if self.observed is None else "Upper"
        title = f"{kind} limit on {self.poi} at {100 * self.cl:g}% {level[self.criterion]}"
        return [Table(title, rows), *([diagnostics(self.posterior)] if self.posterior else [])]


@record
class GoodnessOfFitResult(Result):
    """The result of `goodness_of_fit`, a comparison of the best fit with the data.

    Attributes:
        statistic: The value of the statistic that ``settings["statistic"]`` names. The larger it
            is, the worse the fit.
        p_value: The fraction of toys that fit at least as badly as the data, or None without toys.
        p_value_error: The Monte Carlo error of the p-value, or None without toys.
        is_bound: Whether no toy reached the observed statistic. ``p_value`` is then a 95% upper
            bound.
        toys: The statistics of the toys, or None without toys.
        channels: The Kolmogorov-Smirnov or Anderson-Darling distance in each channel that has
            events. ``statistic`` is their sum. It is empty for the saturated statistic.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [0, 30, 0]).add_data([110, 130, 90])
        >>> model = builder.add_background("bkg", [100, 100, 100]).build()
        >>> result = stc.goodness_of_fit(model, method=stc.Toys(2000, seed=1))
        >>> round(result.statistic, 1), result.settings["degrees_of_freedom"]
        (2.0, 2)
        >>> round(result.p_value, 1)
        0.4
    """

    statistic: float
    p_value: float | None = None
    p_value_error: float | None = None
    is_bound: bool = False
    toys: ToyDistribution | None = None
    channels: Mapping[str, float] = field(default_factory=dict)

    def _describe(self) -> list[Table]:
        rows: list[tuple[str, str]] = [("statistic", number(self.statistic))]
        if len(self.channels) > 1:
            rows += [(f"  in {name}", number(value)) for name, value in self.channels.items()]
        p_value = number(self.p_value, self.p_value_error, "<" * self.is_bound)
        rows.append(("p-value", "needs toys" if self.p_value is None else p_value))
        names = {"KS": "Kolmogorov-Smirnov", "AD": "Anderson-Darling"}
        name = names.get(str(self.settings.get("statistic"))[:2], "Saturated")
        return [Table(f"{name} goodness of fit", rows)]


@record
class IntervalResult(Result):
    """The result of `feldman_cousins`, a confidence interval for the signal strength.

    Attributes:
        poi: The name of the signal strength.
        cl: The confidence level.
        interval: The (lower, upper) ends of the interval.
        interval_error: The error of each end, from the finite number of toys and the spacing of the
            tested points.
        mu: The tested signal strengths, in increasing order.
        p_values: The p-value at each ``mu``. A value above ``1 - cl`` accepts that ``mu``.
        p_value_errors: The Monte Carlo error of each p-value.

    Examples:
        For one event without background, Feldman and Cousins give [0.11, 4.36] at 90% CL.

        >>> import stc_hep as stc
        >>> model = stc.ModelBuilder().add_signal("sig", 1).add_data(1).build()
        >>> result = stc.feldman_cousins(model, 0.9, method=stc.Toys(50_000, seed=1))
        >>> [round(end, 1) for end in result.interval]
        [0.1, 4.4]
    """

    poi: str
    cl: float
    interval: tuple[float, float]
    interval_error: tuple[float, float]
    mu: Array
    p_values: Array
    p_value_errors: Array

    def _describe(self) -> list[Table]:
        ends = zip(("lower", "upper"), self.interval, self.interval_error, strict=True)
        rows = [(name, number(value, error)) for name, value, error in ends]
        return [Table(f"Feldman-Cousins interval for {self.poi} at {100 * self.cl:g}% CL", rows)]
