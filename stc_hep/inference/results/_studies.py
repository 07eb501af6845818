"""The results of the studies that choose and test a background function."""

import numpy as np

from stc_hep.common import Array, Table

from ._base import Result, record
from ._cells import Number, exact, number


@record
class OrderStep:
    """The comparison of one order with the next, as found in `FTestResult.steps`.

    A small p-value says that the data need the higher order.

    Attributes:
        statistic: Twice the fall of the NLL from the lower order to the higher one.
        added: The number of free parameters that the higher order adds.
        p_value: The p-value of ``statistic`` in a chi-square with ``added`` degrees of freedom.
        fisher: Fisher's F, from the saturated deviances. It is None if the higher order leaves no
            degrees of freedom, or fits exactly.
        fisher_p_value: Its p-value in the F distribution.
        toys: The ``statistic`` of each toy, with NaN for a failed fit, or None without toys.
        toy_p_value: The fraction of the toys whose statistic is at least as large.
        toy_p_value_error: Its Monte Carlo error.
        is_bound: Whether no toy reached the data, so that ``toy_p_value`` is a 95% upper bound.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("s", [1, 1]).add_background("b", [100, 100])
        >>> fixed = builder.add_data([120, 110]).build()
        >>> free = builder.add_factor("norm", processes="b").build()
        >>> (step,) = stc.f_test([fixed, free]).steps
        >>> step.added, round(step.statistic, 2), round(step.p_value, 3)
        (1, 4.29, 0.038)
    """

    statistic: float
    added: int
    p_value: float
    fisher: float | None
    fisher_p_value: float | None
    toys: Array | None = None
    toy_p_value: float | None = None
    toy_p_value_error: float | None = None
    is_bound: bool = False


@record
class FTestResult(Result):
    """The result of `f_test`: how many parameters the data need.

    Attributes:
        names: The names of the models, from the lowest order to the highest.
        parameters: The number of free, unconstrained parameters of each model.
        nll: The lowest negative log-likelihood of each model.
        deviances: The saturated statistic of each model, as from `goodness_of_fit`.
        bins: The number of bins that the deviances are summed over.
        steps: The `OrderStep` from each model to the next.
        alpha: The p-value below which a step is taken.
        chosen: The name of the first model from which the step to the next is not taken.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("s", [1, 1]).add_background("b", [100, 100])
        >>> fixed = builder.add_data([105, 98]).build()
        >>> free = builder.add_factor("norm", processes="b").build()
        >>> result = stc.f_test({"fixed": fixed, "free": free})
        >>> result.parameters, result.chosen
        ((0, 1), 'fixed')
    """

    names: tuple[str, ...]
    parameters: tuple[int, ...]
    nll: tuple[float, ...]
    deviances: tuple[float, ...]
    bins: int
    steps: tuple[OrderStep, ...]
    alpha: float
    chosen: str

    def _describe(self) -> list[Table]:
        models = [
            (name, exact(count), f"{deviance:.2f} / {self.bins - count}")
            for name, count, deviance in zip(
                self.names, self.parameters, self.deviances, strict=True
            )
        ]
        header = ("", "2 delta NLL", "p (chi-square)", "Fisher's F", "p (F)", "p (toys)")
        rows = [
            (
                f"{lower} to {higher}",
                *(
                    Number("none" if x is None else f"{x:.3g}", x)
                    for x in (s.statistic, s.p_value, s.fisher, s.fisher_p_value)
                ),
                number(s.toy_p_value, s.toy_p_value_error, "<" * s.is_bound),
            )
            for lower, higher, s in zip(self.names, self.names[1:], self.steps, strict=False)
        ]
        width = 5 + any(step.toys is not None for step in self.steps)
        return [
            Table("Models", models, ("", "parameters", "deviance / dof")),
            Table("Steps", [row[:width] for row in rows], header[:width]),
            Table(f"Chosen at the level {self.alpha:g}: {self.chosen}"),
        ]


@record
class BiasResult(Result):
    """The result of `bias_study`: how well one model measures the signal in toys from another.

    The arrays have an entry for each toy, which is NaN if its fit failed. Such toys are left out of
    the summaries. Each field that ends in ``_error`` is a Monte Carlo error.

    Attributes:
        poi: The name of the signal strength.
        mu: Its true value in the toys.
        mu_hat: Its fitted value in each toy.
        errors: The distances from ``mu_hat`` down and up to the ends of its 68.3%
            profile-likelihood interval, as two rows.
        pulls: ``mu_hat - mu``, divided by the error on the side that faces ``mu``.
        mean_pull: The mean of the pulls, which is the bias in units of the error.
        median_pull: Their median.
        pull_width: Their standard deviation, which should be 1.
        coverage: The fraction of the intervals that hold ``mu``, which should be 0.683.
        failed: The number of toys whose fit failed.

    Examples:
        >>> import stc_hep as stc
        >>> model = stc.ModelBuilder().add_signal("s", 30).add_background("b", 1000).build()
        >>> result = stc.bias_study(model, model, mu=1, toys=2000, seed=1)
        >>> abs(result.mean_pull) < 0.1, round(result.pull_width, 1), result.failed
        (True, 1.0, 0)
    """

    poi: str
    mu: float
    mu_hat: Array
    errors: Array
    pulls: Array
    mean_pull: float
    mean_pull_error: float
    median_pull: float
    median_pull_error: float
    pull_width: float
    pull_width_error: float
    coverage: float
    coverage_error: float
    failed: int

    def _describe(self) -> list[Table]:
        fitted = self.mu_hat[np.isfinite(self.mu_hat)]
        rows = [
            (name, Number(f"{value:.3f} +- {error:.3f}", value, error))
            for name, value, error in (
                ("mean pull", self.mean_pull, self.mean_pull_error),
                ("median pull", self.median_pull, self.median_pull_error),
                ("width of the pulls", self.pull_width, self.pull_width_error),
                ("coverage of the 68.3% interval", self.coverage, self.coverage_error),
            )
        ]
        if len(fitted):
            mean = number(fitted.mean(), fitted.std() / len(fitted) ** 0.5)
            rows.append((f"mean fitted {self.poi}", mean))
        rows.append(("failed toys", exact(self.failed)))
        return [Table(f"Bias study at {self.poi} = {self.mu:g}", rows)]
