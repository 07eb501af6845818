"""The figure of merit for a choice of bins: their expected significance or limit.

Both come from `stc_hep.formulas`. With ``mc_stats``, a bin with the effective number of background
events n_eff has the relative background uncertainty

    sqrt(delta^2 + 1 / n_eff).
"""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from stc_hep.common import Array, InputError, check_level
from stc_hep.formulas import expected_limit, z_discovery, z_exclusion

from ._scored_events import Bins, ScoredEvents, numbers

Objective: TypeAlias = Literal["significance", "limit"]


@dataclass(frozen=True, kw_only=True)
class Goal:
    """The quantity to optimise, with the options that `classifier_significance` describes."""

    objective: Objective = "significance"
    delta: float = 0.0
    mc_stats: bool = False
    min_effective: float = 10.0
    signal_yield: float | None = None
    background_yield: float | None = None
    cl: float = 0.95

    def __post_init__(self) -> None:
        if self.objective not in ("significance", "limit"):
            raise InputError(f"objective is 'significance' or 'limit', not {self.objective!r}.")
        is_flag = self.mc_stats is None or isinstance(self.mc_stats, bool | np.bool_)
        if not is_flag and self.mc_stats != 1:
            raise InputError(
                f"mc_stats must be True or False here, not {self.mc_stats!r}: there is no "
                "threshold. min_effective sets the least number of effective events in a bin."
            )
        check_level(self.cl, above=0.5)
        for name in ("delta", "min_effective", "signal_yield", "background_yield"):
            value = numbers(0 if (given := getattr(self, name)) is None else given, name)
            if value.ndim or value < 0:
                raise InputError(f"{name} must be one number that is not negative, not {value}.")

    def events(self, scores: Any, labels: Any, weights: Any) -> ScoredEvents:
        """Return the events, checked, sorted by score and scaled to the requested yields."""
        return ScoredEvents.of(scores, labels, weights, (self.signal_yield, self.background_yield))

    def z(self, bins: Bins) -> float:
        """Return the expected discovery significance of all the bins together."""
        return float(z_discovery(bins.signal, bins.background, delta=self._delta(bins), axis=0))

    def limit(self, bins: Bins) -> float:
        """Return the median expected CLs limit of all the bins together."""
        delta = self._delta(bins)
        return float(expected_limit(bins.signal, bins.background, delta=delta, axis=0, cl=self.cl))

    def is_populated(self, bins: Bins) -> Array:
        """Return whether each bin has at least ``min_effective`` effective background events."""
        effective = bins.effective
        return np.asarray((effective > 0) & (effective >= self.min_effective * (1 - 1e-9)))

    def merit(self, bins: Bins, mu: float | None = None) -> Array:
        """Return Z^2 of each bin, for a discovery or, if ``mu`` is given, for excluding it.

        A bin with too few background events or a negative signal gets minus infinity.
        """
        allowed = self.is_populated(bins) & (bins.signal >= 0)
        merits, bins = np.full(allowed.shape, -np.inf), bins[allowed]
        if allowed.any():
            formula, scale = (z_discovery, 1.0) if mu is None else (z_exclusion, mu)
            merits[allowed] = formula(scale * bins.signal, bins.background, delta=self._delta(bins))
            merits[allowed] **= 2
        return merits

    def _delta(self, bins: Bins) -> Any:
        return np.sqrt(self.delta**2 + 1 / bins.effective) if self.mc_stats else self.delta or None
