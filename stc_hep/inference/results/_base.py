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
    """Turn a class into a frozen, keyword-only dataclass, and register it so it can be saved."""
    made = dataclass(frozen=True, kw_only=True, eq=False, repr=not issubclass(cls, Printable))(cls)
    RECORDS[cls.__name__] = made
    return made


@record
class Result(Printable):
    """The base class of all results, which records how a number was obtained.

    A result is immutable, prints as a table, and can be saved with `save_result`.

    Attributes:
        method: The method, such as ``"asymptotic"``, ``"frequentist toys"`` or ``"hybrid toys"``.
        data: ``"observed"``, or a description of the pseudo-data that stood in for the data.
        model_hash: The ``digest`` of the model, which identifies it together with its data.
        settings: The options of the calculation, such as the statistic and the number of toys.
        seed: The seed of the toys, whether it was given or drawn. It is None if none were drawn.
        version: The version of stc-hep that made the result.
        warnings: Anything that you should know before you use the numbers.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> model = builder.add_data(130).build()
        >>> result = stc.significance(model)
        >>> result.method, result.data, result.settings["statistic"], result.warnings
        ('asymptotic', 'observed', 'q0', ())
        >>> result.model_hash == model.digest
        True
    """

    method: str
    data: str
    model_hash: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    seed: int | None = None
    version: str = __version__
    warnings: tuple[str, ...] = ()

    def _describe(self) -> list[Table]:
        """Return the tables that show the numbers of this kind of result."""
        raise NotImplementedError

    def _tables(self) -> list[Table]:
        details = [self.method, f"data: {self.data}"]
        details += [f"{key}: {self.settings[key]}" for key in _SHOWN if key in self.settings]
        if self.seed is not None:
            details.append(f"seed: {self.seed}")
        notes = [Table(f"Warning: {text.rstrip()}") for text in self.warnings]
        return [*self._describe(), Table(f"({'; '.join(details)})"), *notes]


_SHOWN = ("statistic", "prior", "toys")
"""The settings that are printed below a result."""


def number(value: float | None, error: float | None = None, bound: str = "") -> str:
    """Format a value with its Monte Carlo error, or as a bound if ``bound`` is "<" or ">"."""
    if value is None:
        return "none"
    if bound:
        return f"{bound} {value:.4g}"
    return f"{value:.5g}" if error is None else f"{value:.5g} +- {float(f'{error:.2g}'):g}"


def interval_text(interval: tuple[float, float], digits: int = 5) -> str:
    """Format an interval in brackets, which are round at an infinite end: ``[0.2, inf)``."""
    low, high = interval
    left, right = "(" if math.isinf(low) else "[", ")" if math.isinf(high) else "]"
    return f"{left}{low:.{digits}g}, {high:.{digits}g}{right}"
