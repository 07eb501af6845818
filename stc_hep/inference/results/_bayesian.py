"""The posterior density of a Bayesian calculation, and credible intervals."""

from typing import Literal

from stc_hep.common import Array, Table

from ._base import Result, record
from ._cells import Number, number


@record
class Posterior:
    """The posterior density of the signal strength, and how well its Markov chains converged.

    A model without nuisance parameters is integrated numerically, and has no chains.

    Attributes:
        mu: Evenly spaced signal strengths that span the posterior.
        density: The normalised posterior density at each ``mu``.
        median: The median of the posterior.
        converged: Whether the chains passed all checks. If not, the result's warnings say why.
        chains: The number of independent chains.
        draws: The number of draws after the warm-up, in all chains together.
        r_hat: The largest split R-hat of any parameter, or None without chains. It is near 1 if the
            chains agree with each other, and must be below 1.05.
        effective_size: The number of independent draws of the signal strength that the chains are
            worth, or None without chains. It must be above 400.
        divergences: The number of steps that failed because the posterior curves too sharply. They
            must be fewer than 1% of the draws.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> model = builder.add_lognormal("norm", 1.1, processes="bkg").add_data(160).build()
        >>> posterior = stc.credible_interval(model, method=stc.Bayesian(seed=1)).posterior
        >>> round(posterior.median, 1), posterior.converged, posterior.r_hat < 1.01
        (2.0, True, True)
    """

    mu: Array
    density: Array
    median: float
    converged: bool = True
    chains: int = 0
    draws: int = 0
    r_hat: float | None = None
    effective_size: float | None = None
    divergences: int = 0


def diagnostics(posterior: Posterior) -> Table:
    """Return the line that says how the posterior was integrated, and whether that converged."""
    if posterior.r_hat is None or posterior.effective_size is None:
        return Table("The posterior was integrated numerically, without Markov chains.")
    return Table(
        f"{'Converged' if posterior.converged else 'NOT CONVERGED'}: {posterior.draws:,} draws in "
        f"{posterior.chains} chains, R-hat {posterior.r_hat:.3f}, effective sample size "
        f"{posterior.effective_size:,.0f}, {posterior.divergences:,} divergences."
    )


@record
class CredibleIntervalResult(Result):
    """The result of `credible_interval`, a Bayesian interval for the signal strength.

    Attributes:
        poi: The name of the signal strength.
        cl: The posterior probability within the interval.
        kind: ``"shortest"`` or ``"central"``.
        interval: The (lower, upper) ends of the interval.
        interval_error: The error of each end, from the Markov chains or the numerical integral.
        posterior: The posterior density, and the diagnostics of the chains.

    Examples:
        With no background and no events, the posterior is exp(-mu).

        >>> import stc_hep as stc
        >>> model = stc.ModelBuilder().add_signal("sig", 1).add_data(0).build()
        >>> [round(end, 3) for end in stc.credible_interval(model, 0.9, kind="central").interval]
        [0.051, 2.996]
    """

    poi: str
    cl: float
    kind: Literal["shortest", "central"]
    interval: tuple[float, float]
    interval_error: tuple[float, float]
    posterior: Posterior

    def _describe(self) -> list[Table]:
        errors = self.interval_error if self.posterior.chains else (None, None)
        ends = zip(("lower", "upper"), self.interval, errors, strict=True)
        rows = [(name, number(value, error)) for name, value, error in ends]
        rows.insert(1, ("median", Number(f"{self.posterior.median:.3g}", self.posterior.median)))
        title = f"{self.kind.capitalize()} {100 * self.cl:g}% credible interval for {self.poi}"
        return [Table(title, rows), diagnostics(self.posterior)]
