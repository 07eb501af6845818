"""The built-in test statistics, and the interface that they share with user-defined ones.

Most are built from the profile likelihood ratio

    -2 ln lambda(mu) = 2 (NLL(mu) - NLL(mu_hat)),

where the nuisance parameters are fitted in both terms. They differ in the range that the best fit
mu_hat is confined to:

    q0        0 <= mu_hat            (tests mu = 0)
    q              mu_hat <= mu
    qtilde    0 <= mu_hat <= mu
    t         any mu_hat
    ttilde    0 <= mu_hat

Confining mu_hat to at most mu makes a statistic one-sided: it is 0 if the data prefer more signal.
The other two statistics compare mu with a fixed alternative, which is 0, or 1 for a discovery:

    tevatron  2 (NLL(mu) - NLL(alternative)), with the nuisance parameters fitted
    lep       2 (NLL(mu) - NLL(alternative)), with them at their start values

The first five are defined in G. Cowan, K. Cranmer, E. Gross and O. Vitells, "Asymptotic formulae
for likelihood-based tests of new physics", arXiv:1007.1727 (2010). The last two follow Combine's
TEV and LEP statistics, up to a factor and a sign.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from stc_hep.common import ArgumentError, Array, InputError, checked
from stc_hep.fitting import Minima
from stc_hep.model.engine import Dataset, Likelihood, column

_Cache: TypeAlias = dict[tuple[Any, ...], Any]


class Fits(Protocol):
    """The fits of a batch of toys, or of the observed data as a batch of one.

    ``fixed`` returns the fits at the signal strength mu, and ``best`` those with mu free within
    [low, high]. ``rise`` returns the NLL of the first minus that of the second.
    """

    likelihood: Likelihood
    data: Dataset

    def fixed(self, mu: float) -> Minima: ...

    def best(self, low: float, high: float) -> Minima: ...

    def rise(self, mu: float, low: float, high: float) -> Array: ...


class Datasets:
    """The observed data or the toys, as the function of a `Statistic` receives them.

    You do not create this object yourself. A vectorized statistic gets many datasets at once, and
    the counts and NLLs then have one entry for each. Any other statistic gets one dataset, and
    plain numbers. Either way the fits run in batches, and only when they are asked for. NLL stands
    for the negative log-likelihood.

    Examples:
        This statistic is the fitted signal strength. In one bin it orders the toys as the count
        does, so the p-value is near the Poisson probability of 117 or more events, 0.052.

        >>> import stc_hep as stc
        >>> def fitted_strength(data: stc.Datasets, mu):
        ...     mu_hat, nll = data.best_fit()
        ...     return mu_hat
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> model, toys = builder.add_data(117).build(), stc.Toys(20_000, seed=1)
        >>> result = stc.significance(model, statistic=fitted_strength, method=toys)
        >>> round(result.statistic, 2), round(result.p_value, 2)
        (0.57, 0.05)
    """

    def __init__(
        self, fits: Fits, member: int | slice = slice(None), cache: _Cache | None = None
    ) -> None:
        self._fits, self._member, self._cache = fits, member, {} if cache is None else cache

    def _once(self, key: tuple[Any, ...], compute: Callable[[], Array]) -> Array:
        """Return a read-only array that is computed once for the whole batch."""
        if key not in self._cache:
            self._cache[key] = compute().view()
            self._cache[key].flags.writeable = False
        result: Array = self._cache[key]
        return result

    def _nominal(self, mu: float) -> Array:
        return column([mu, *self._fits.likelihood.start[1:]])

    @property
    def counts(self) -> Any:
        """Return the counts of all channels, end to end, in the shape (bins,) or (datasets, bins).

        For a `CustomModel`, these are the model's own datasets.
        """
        fits = self._fits
        return self._once(("counts",), lambda: fits.likelihood.unpack(fits.data))[self._member]

    @checked
    def expected(self, mu: float) -> Array:
        """Return the expected counts, with the nuisance parameters at their start values.

        Args:
            mu: The signal strength.

        Returns:
            An array of the shape (bins,), which holds for all datasets.

        Raises:
            InputError: If the model was not built from histograms.
        """
        likelihood = self._fits.likelihood
        return self._once(("expected", mu), lambda: likelihood.expected(self._nominal(mu))[:, 0])

    @checked
    def nll(self, mu: float) -> Any:
        """Return the NLL with the nuisance parameters at their start values, without a fit.

        Args:
            mu: The signal strength.

        Returns:
            The NLL of each dataset.
        """
        data = self._fits.data

        def compute() -> Array:
            return self._fits.likelihood.nll(np.repeat(self._nominal(mu), data.size, axis=1), data)

        return self._once(("nll", mu), compute)[self._member]

    @checked
    def profile(self, mu: float) -> Any:
        """Return the NLL at a fixed signal strength, with the nuisance parameters fitted.

        Args:
            mu: The signal strength.

        Returns:
            The profiled NLL of each dataset.

        Raises:
            CalculationError: If the fit to the observed data fails.
        """
        return self._once(("fit", mu), lambda: self._fits.fixed(mu).nll)[self._member]

    @checked
    def best_fit(self, low: float = 0.0, high: float = math.inf) -> tuple[Any, Any]:
        """Fit the signal strength together with the nuisance parameters.

        Args:
            low: The lowest signal strength that the fit may take.
            high: The highest signal strength that the fit may take.

        Returns:
            The best-fit signal strength of each dataset, and the NLL there.

        Raises:
            CalculationError: If the fit to the observed data fails.
        """
        self._cache["fit",] = None
        best = self._fits.best(low, high)
        return best.outer[0, self._member].copy(), best.nll[self._member].copy()

    @checked
    def profile_ratio(self, mu: float, low: float = 0.0, high: float = math.inf) -> Any:
        """Return ``-2 ln lambda(mu)``, twice the profiled NLL at ``mu`` above that of the best fit.

        The built-in ``"qtilde"``, for example, is ``profile_ratio(mu, 0, mu)``.

        Args:
            mu: The tested signal strength.
            low: The lowest signal strength that the best fit may take.
            high: The highest signal strength that the best fit may take.

        Returns:
            The value for each dataset, which is never negative.

        Raises:
            InputError: If ``mu`` is outside [low, high].
            CalculationError: If a fit to the observed data fails.
        """
        if not low <= mu <= high:
            raise InputError(f"profile_ratio: mu = {mu:g} is outside [{low:g}, {high:g}].")
        key = ("fit", mu, low, high)
        return self._once(key, lambda: 2 * self._fits.rise(mu, low, high))[self._member]


@checked
@dataclass(frozen=True)
class Statistic:
    """A test statistic of your own, to pass as ``statistic=`` together with `Toys`.

    Args:
        function: A ``function(data, mu)`` of a `Datasets` and the tested signal strength, which is
            0 for discovery. Its value must be larger the more the data disfavour ``mu``.
        vectorized: Whether the function handles many datasets at once, and returns an array with
            one value for each. That is far faster.
        name: The name in plots and saved toys. The default is the function's name.

    Raises:
        InputError: If ``function`` cannot be called with two arguments.

    Examples:
        The total count serves as a discovery statistic. The p-value is then near the Poisson
        probability of 117 or more events for a mean of 100, which is 0.052.

        >>> import stc_hep as stc
        >>> total = stc.Statistic(lambda data, mu: data.counts.sum(axis=-1), vectorized=True)
        >>> builder = stc.ModelBuilder().add_signal("sig", [10, 20]).add_background("bkg", [60, 40])
        >>> model = builder.add_data([66, 51]).build()
        >>> result = stc.significance(model, statistic=total, method=stc.Toys(50_000, seed=1))
        >>> result.statistic, round(result.p_value, 2)
        (117.0, 0.05)
    """

    function: Callable[[Datasets, float], Any]
    _: KW_ONLY
    vectorized: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        if not _takes_two(self.function):
            raise ArgumentError("A statistic is a function of two arguments: function(data, mu).")
        if self.name is None:
            object.__setattr__(self, "name", getattr(self.function, "__name__", "custom"))


def evaluate(statistic: Statistic, fits: Fits, mu: float) -> tuple[Array, bool]:
    """Return the statistic of each dataset, and whether computing it took any fit."""
    size, function = fits.data.size, statistic.function
    cache: _Cache = {}
    if statistic.vectorized:
        result = function(Datasets(fits, cache=cache), mu)
    else:
        result = [function(Datasets(fits, member, cache), mu) for member in range(size)]
    try:
        values = np.array(result, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The statistic {statistic.name!r} must return numbers.") from error
    if values.shape != (size,):
        raise InputError(
            f"The statistic {statistic.name!r} must return one number for each dataset: for {size} "
            f"it returned the shape {values.shape}. A vectorized one sums over axis -1."
        )
    return values, any(key[0] == "fit" for key in cache)


def _takes_two(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function, follow_wrapped=False).bind(None, None)
    except TypeError:
        return False
    except ValueError:  # A compiled function may have no signature to inspect.
        pass
    return True


def _q0(data: Datasets, mu: float) -> Any:
    return data.profile_ratio(0.0)


def _q(data: Datasets, mu: float) -> Any:
    return data.profile_ratio(mu, -math.inf, mu)


def _qtilde(data: Datasets, mu: float) -> Any:
    return data.profile_ratio(mu, 0.0, mu)


def _t(data: Datasets, mu: float) -> Any:
    return data.profile_ratio(mu, -math.inf)


def _ttilde(data: Datasets, mu: float) -> Any:
    return data.profile_ratio(mu)


def alternative_to(mu: float) -> float:
    """Return the strength that ``lep`` and ``tevatron`` compare ``mu`` with: 0, or 1 if mu = 0."""
    return 0.0 if mu else 1.0


def _lep(data: Datasets, mu: float) -> Any:
    return 2 * (data.nll(mu) - data.nll(alternative_to(mu)))


def _tevatron(data: Datasets, mu: float) -> Any:
    return 2 * (data.profile(mu) - data.profile(alternative_to(mu)))


BUILT_IN = {
    function.__name__[1:]: Statistic(function, vectorized=True, name=function.__name__[1:])
    for function in (_q0, _q, _qtilde, _t, _ttilde, _lep, _tevatron)
}

StatisticLike: TypeAlias = str | Statistic | Callable[[Datasets, float], Any]


def resolve_statistic(statistic: StatisticLike, *, discovery: bool) -> Statistic:
    """Return the `Statistic` that a ``statistic=`` argument stands for.

    A user's statistic that has a built-in name is renamed, so that the two cannot be confused.
    """
    if isinstance(statistic, str):
        usable = [
            name for name in BUILT_IN if name not in (("q", "qtilde") if discovery else ("q0",))
        ]
        if statistic not in usable:
            purpose = "discovery" if discovery else "exclusion"
            raise InputError(
                f"The statistics for {purpose} are {', '.join(usable)}; not {statistic!r}."
            )
        return BUILT_IN[statistic]
    own = statistic if isinstance(statistic, Statistic) else Statistic(statistic)
    if own.name in BUILT_IN and own != BUILT_IN[own.name]:
        return Statistic(own.function, vectorized=own.vectorized, name=f"{own.name} (custom)")
    return own
