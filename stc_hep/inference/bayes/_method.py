"""`Bayesian`: the user's choices for a Bayesian limit or interval."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from stc_hep.common import InputError, checked, resolve_seed, whole_number


@checked
@dataclass(frozen=True)
class Bayesian:
    """The choice to take limits and intervals from the posterior density, and its settings.

    Pass it as ``method=`` to `upper_limit` or `credible_interval`. The nuisance parameters are
    integrated out by Markov chains. Their priors are their constraints, and are flat between the
    bounds for those without a constraint. Without nuisance parameters no chains are needed.

    Args:
        n: The number of draws from the posterior, in all chains together, which is rounded up. By
            default the chains run until they have converged and reached ``precision``. With both,
            it is the most to draw.
        prior: The prior density of the signal strength, which need not be normalised. It is
            ``"flat"``, a formula such as ``"1/sqrt(mu)"``, or a Python function of mu.
        bounds: The range of mu outside which the prior is 0. As in the other methods, the bounds
            that the model gives to mu play no part.
        precision: The relative Monte Carlo error at which to stop drawing (default 0.005). It is
            relative to the limit, or to the length of the interval.
        toys: The number of background-only toys that make the expected band of a limit, or 0 for no
            band. The default is 1,000, or 250 for a large model.
        seed: The random seed. If it is None, a seed is drawn and reported in the result.

    Raises:
        InputError: If a setting is out of range, such as ``bounds`` that do not rise.

    Examples:
        With no background and no events, the 95% limit is ln(20) signal events.

        >>> import stc_hep as stc
        >>> model = stc.ModelBuilder().add_signal("sig", 1).add_data(0).build()
        >>> round(stc.upper_limit(model, method=stc.Bayesian()).observed, 3)
        2.996
        >>> round(stc.upper_limit(model, method=stc.Bayesian(prior="1/sqrt(mu)")).observed, 3)
        1.921
    """

    n: int | None = None
    _: KW_ONLY
    prior: str | Callable[..., Any] = "flat"
    bounds: tuple[float, float] = (0.0, math.inf)
    precision: float | None = None
    toys: int | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        if self.n is not None:
            object.__setattr__(self, "n", whole_number("The number of draws", self.n, 1000, 10**8))
        if self.toys:
            count = whole_number("The number of toys for the band", self.toys, 50, 10**5)
            object.__setattr__(self, "toys", count)
        if self.seed is not None:
            object.__setattr__(self, "seed", resolve_seed(self.seed))
        low, high = map(float, self.bounds)
        if not low < high:
            raise InputError(f"The range of the prior must rise, but is {low:g} to {high:g}.")
        object.__setattr__(self, "bounds", (low, high))
        if self.precision is not None and not 0 < self.precision < 1:
            raise InputError(
                f"precision is a relative error below 1, such as 0.005, not {self.precision}."
            )
