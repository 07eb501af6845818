"""Test statistics: the built-in ones and the user's own, through one interface."""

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
    """The fits of a batch of toys, or of the observed data as a batch of one."""

    likelihood: Likelihood
    data: Dataset

    def fixed(self, mu: float) -> Minima: ...

    def best(self, low: float, high: float) -> Minima: ...

    def rise(self, mu: float, low: float, high: float) -> Array: ...


class Datasets:
    """What a test statistic sees of the data or of toys.

    A vectorized statistic gets many datasets, and every result has one entry for each. Otherwise
    it gets one, and plain numbers. Either way the fits run in batches, and only when asked for.
    """

    def __init__(
        self, fits: Fits, member: int | slice = slice(None), cache: _Cache | None = None
    ) -> None:
        self._fits, self._member, self._cache = fits, member, {} if cache is None else cache

    def _once(self, key: tuple[Any, ...], compute: Callable[[], Array]) -> Array:
        if key not in self._cache:
            self._cache[key] = compute().view()
            self._cache[key].flags.writeable = False
        result: Array = self._cache[key]
        return result

    def _nominal(self, mu: float) -> Array:
        return column([mu, *self._fits.likelihood.start[1:]])

    @property
    def counts(self) -> Any:
        """The counts in all channels, end to end: (bins,) or (datasets, bins).

        For a `CustomModel`, its own datasets.
        """
        fits = self._fits
        return self._once(("counts",), lambda: fits.likelihood.unpack(fits.data))[self._member]

    @checked
    def expected(self, mu: float) -> Array:
        """The expected counts at ``mu`` with the nuisances at their start values: (bins,)."""
        likelihood = self._fits.likelihood
        return self._once(("expected", mu), lambda: likelihood.expected(self._nominal(mu))[:, 0])

    @checked
    def nll(self, mu: float) -> Any:
        """The NLL at ``mu`` with the nuisances at their start values."""
        data = self._fits.data

        def compute() -> Array:
            return self._fits.likelihood.nll(np.repeat(self._nominal(mu), data.size, axis=1), data)

        return self._once(("nll", mu), compute)[self._member]

    @checked
    def profile(self, mu: float) -> Any:
        """The NLL at ``mu`` with the nuisances fitted."""
        return self._once(("fit", mu), lambda: self._fits.fixed(mu).nll)[self._member]

    @checked
    def best_fit(self, low: float = 0.0, high: float = math.inf) -> tuple[Any, Any]:
        """The best signal strength within [low, high], and the NLL there."""
        self._cache["fit",] = None
        best = self._fits.best(low, high)
        return best.outer[0, self._member].copy(), best.nll[self._member].copy()

    @checked
    def profile_ratio(self, mu: float, low: float = 0.0, high: float = math.inf) -> Any:
        """``-2 ln lambda(mu)``, with the best fit kept within [low, high]."""
        if not low <= mu <= high:
            raise InputError(f"profile_ratio: mu = {mu:g} is outside [{low:g}, {high:g}].")
        key = ("fit", mu, low, high)
        return self._once(key, lambda: 2 * self._fits.rise(mu, low, high))[self._member]


@checked
@dataclass(frozen=True)
class Statistic:
    """A test statistic of your own, for toys.

    Args:
        function: ``function(data, mu)`` with `Datasets` and the tested signal strength, which is
            0 for discovery. It must be larger the more the data disfavour ``mu``.
        vectorized: The function handles many datasets at once, and returns an array.
        name: For plots and saved toys. The default is the function's name.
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
    """The statistic of each dataset, and whether it depends on any fit."""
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
    except ValueError:  # A compiled function may not tell.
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
    """The other hypothesis of a simple ratio: the background, or for discovery mu = 1."""
    return 0.0 if mu else 1.0


def _lep(data: Datasets, mu: float) -> Any:
    return 2 * (data.nll(mu) - data.nll(alternative_to(mu)))


def _tevatron(data: Datasets, mu: float) -> Any:
    return 2 * (data.profile(mu) - data.profile(alternative_to(mu)))


def saturated(low: float, high: float, data: Datasets, _: float) -> Any:
    """The statistic of the goodness of fit, with the signal strength kept within [low, high]."""
    nll, fits = data.profile(low) if low == high else data.best_fit(low, high)[1], data._fits  # noqa: SLF001
    return 2 * (nll - fits.likelihood.saturated_nll(fits.data, low, high))


BUILT_IN = {
    function.__name__[1:]: Statistic(function, vectorized=True, name=function.__name__[1:])
    for function in (_q0, _q, _qtilde, _t, _ttilde, _lep, _tevatron)
}

StatisticLike: TypeAlias = str | Statistic | Callable[[Datasets, float], Any]


def resolve_statistic(statistic: StatisticLike, *, discovery: bool) -> Statistic:
    """The statistic that an argument stands for."""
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
