"""What all results share: they are immutable, print themselves and can be saved."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

from stc_hep._version import __version__
from stc_hep.common import Printable, Table

_T = TypeVar("_T")

RECORDS: dict[str, type[Any]] = {}
"""The classes that a saved result may hold, by name."""


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
def record(cls: type[_T]) -> type[_T]:
    """Make a frozen, keyword-only dataclass that can be saved."""
    made = dataclass(frozen=True, kw_only=True, eq=False, repr=not issubclass(cls, Printable))(cls)
    RECORDS[cls.__name__] = made
    return made


@record
class Result(Printable):
    """What all results share.

    Attributes:
        method: ``"asymptotic"``, ``"frequentist toys"``, ``"hybrid toys"``, and so on.
        data: ``"observed"``, or which pseudo-data stood in for the data.
        settings: The options of the calculation, such as the statistic and the number of toys.
        seed: The seed of the toys, also where it was drawn.
        model_hash: The model's ``digest``.
        version: The version of stc-hep.
        warnings: Whatever should be known before the number is used.
    """

    method: str
    data: str
    model_hash: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    seed: int | None = None
    version: str = __version__
    warnings: tuple[str, ...] = ()

    def _describe(self) -> list[Table]:
        raise NotImplementedError

    def _tables(self) -> list[Table]:
        details = [self.method, f"data: {self.data}"]
        details += [f"{key}: {self.settings[key]}" for key in _SHOWN if key in self.settings]
        if self.seed is not None:
            details.append(f"seed: {self.seed}")
        notes = [Table(f"Warning: {text.rstrip()}") for text in self.warnings]
        return [*self._describe(), Table(f"({'; '.join(details)})"), *notes]


_SHOWN = ("statistic", "toys")


def number(value: float | None, error: float | None = None, bound: str = "") -> str:
    """A value with its Monte Carlo error, or as a bound (``bound`` is ``"<"`` or ``">"``)."""
    if value is None:
        return "none"
    if bound:
        return f"{bound} {value:.4g}"
    return f"{value:.5g}" if error is None else f"{value:.5g} +- {float(f'{error:.2g}'):g}"


def interval_text(interval: tuple[float, float], digits: int = 5) -> str:
    """An interval in brackets, which are round at an open end, as in ``[0.2, inf)``."""
    low, high = interval
    left, right = "(" if math.isinf(low) else "[", ")" if math.isinf(high) else "]"
    return f"{left}{low:.{digits}g}, {high:.{digits}g}{right}"
