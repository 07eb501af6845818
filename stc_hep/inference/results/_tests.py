"""The results of hypothesis tests, limits and intervals."""

import math

from stc_hep.common import Array, Criterion, Table

from ._base import Result, number, record


@record
class ToyDistribution:
    """The values of a statistic in toys drawn at the signal strength ``mu``.

    ``values`` is NaN for the ``failed`` toys, whose fits did not converge. ``fallbacks`` counts
    the toys that went to iminuit. ``weights`` is set under importance sampling.
    """

    mu: float
    values: Array
    weights: Array | None = None
    failed: int = 0
    fallbacks: int = 0


@record
class SignificanceResult(Result):
    """A discovery test.

    ``z`` is ``Phi^-1(1 - p_value)``, but not below 0. With ``is_bound``, no toy reached the
    observed ``statistic``: ``p_value`` is then a 95% upper bound and ``z`` a lower bound.
    """

    z: float
    p_value: float
    log_p_value: float
    statistic: float
    p_value_error: float | None = None
    z_error: float | None = None
    is_bound: bool = False
    toys: ToyDistribution | None = None

    def _describe(self) -> list[Table]:
        p_value = number(self.p_value, self.p_value_error, "<" * self.is_bound)
        if self.p_value == 0:
            p_value = f"10^{self.log_p_value / math.log(10):.2f}"
        rows = [("Z", number(self.z, self.z_error, ">" * self.is_bound)), ("p-value", p_value)]
        return [Table("Significance" if self.data == "observed" else "Expected significance", rows)]


@record
class HypotestResult(Result):
    """A test of the signal strength ``mu``.

    ``expected`` holds CLs at the five ``quantiles`` of the background-only hypothesis, and
    ``expected_clsb`` the same for CLs+b. ``bounds`` names those of ``"cls"``, ``"clsb"`` and
    ``"clb"`` that are 95% upper bounds because no toy was in the tail. ``asimov_statistic`` is
    the statistic of the background-only Asimov dataset, where asymptotics apply.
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

    def _describe(self) -> list[Table]:
        def entry(key: str) -> str:
            bound = "<" * (key in self.bounds)
            return number(getattr(self, key), getattr(self, f"{key}_error"), bound)

        cls = entry("cls") if self.cls else f"10^{self.log_cls / math.log(10):.2f}"
        rows = [("CLs", cls), ("CLs+b", entry("clsb")), ("CLb", entry("clb"))]
        return [Table(f"Test of mu = {self.mu:g}", rows)]


@record
class LimitScan:
    """The criterion (CLs or CLs+b) at each tested ``mu``, in rising order.

    ``expected`` has a row for each quantile. ``observed`` is None for a blind limit, and the
    errors are None without toys.
    """

    mu: Array
    observed: Array | None
    expected: Array
    observed_error: Array | None = None
    expected_error: Array | None = None


@record
class LimitResult(Result):
    """An upper limit on the signal strength.

    ``observed`` is None if the calculation was blind or the model has no data. ``expected`` holds
    the limits at the five ``quantiles``, from -2 sigma to +2 sigma. On a user's grid of mu, a
    quantile that the grid does not bracket is None.
    """

    observed: float | None
    expected: tuple[float | None, ...]
    quantiles: tuple[float, ...]
    cl: float
    criterion: Criterion
    scan: LimitScan
    poi: str = "mu"
    observed_error: float | None = None
    expected_error: tuple[float | None, ...] | None = None

    def _describe(self) -> list[Table]:
        errors = self.expected_error or (None,) * len(self.expected)
        rows = [
            (f"expected {100 * quantile:4.1f}%", number(value, error))
            for quantile, value, error in zip(self.quantiles, self.expected, errors, strict=True)
        ]
        if self.observed is not None:
            rows.insert(0, ("observed", number(self.observed, self.observed_error)))
        name = {"cls": "CLs", "clsb": "CLs+b"}[self.criterion]
        kind = "Expected upper" if self.observed is None else "Upper"
        return [Table(f"{kind} limit on {self.poi} at {100 * self.cl:g}% CL ({name})", rows)]


@record
class GoodnessOfFitResult(Result):
    """The saturated goodness of fit. The p-value needs toys; ``is_bound`` is as for discovery."""

    statistic: float
    p_value: float | None = None
    p_value_error: float | None = None
    is_bound: bool = False
    toys: ToyDistribution | None = None

    def _describe(self) -> list[Table]:
        rows = [("statistic", number(self.statistic))]
        p_value = number(self.p_value, self.p_value_error, "<" * self.is_bound)
        rows.append(("p-value", "needs toys" if self.p_value is None else p_value))
        return [Table("Saturated goodness of fit", rows)]


@record
class IntervalResult(Result):
    """A Feldman-Cousins interval, with the ``p_values`` at each tested ``mu``."""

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


@record
class MassScanResult(Result):
    """A limit and a significance for each of the rising ``masses``."""

    masses: tuple[float, ...]
    limits: tuple[LimitResult, ...]
    significances: tuple[SignificanceResult, ...]

    def _describe(self) -> list[Table]:
        rows = [
            (
                f"{mass:g}",
                *map(number, (limit.observed, *limit.expected)),
                number(test.p_value, bound="<" * test.is_bound),
                number(test.z, bound=">" * test.is_bound),
            )
            for mass, limit, test in zip(self.masses, self.limits, self.significances, strict=True)
        ]
        bands = ("-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma")
        title = f"Upper limits at {100 * self.limits[0].cl:g}% CL and local p-values"
        title += ", as expected for a signal at mu = 1" * (self.limits[0].observed is None)
        return [Table(title, rows, ("mass", "observed", *bands, "p-value", "Z"))]
