"""The description of a model: what the builder collects, writers read and the engine compiles."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from stc_hep.common import Array, InputError, checked
from stc_hep.expressions import Expression
from stc_hep.model.templates import Template

from ._constraints import Constraint

Convention: TypeAlias = Literal["combine", "histfactory"]

MC_STATS = "autoMCStats"
"""The kind, and the group, of the parameters that MC statistics create."""

FLAT_KINDS = frozenset({"lnU", "shapeU", "unif"})
"""Kinds without a constraint that hybrid toys draw uniformly within their bounds."""


@checked
@dataclass(frozen=True, slots=True)
class Parameter:
    """A parameter with its start value, bounds and optional constraint.

    ``kind`` is the datacard or HistFactory type that it stands for, such as ``"lnN"``.
    """

    name: str
    start: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    constraint: Constraint | None = None
    fixed: bool = False
    kind: str = "free"

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"A parameter's name must be a non-empty string, not {self.name!r}.")
        if not (math.isfinite(self.start) and self.low <= self.start <= self.high):
            raise InputError(
                f"Parameter {self.name!r}: the start value {self.start:g} must be finite and "
                f"within the bounds [{self.low:g}, {self.high:g}]."
            )


@dataclass(frozen=True, slots=True)
class LogNormal:
    """The factor ``down`` at -1 and ``up`` at +1, interpolated by the model's convention.

    Like every factor, it acts on all bins of a sample, or only on ``bin``.
    """

    parameter: str
    down: float
    up: float
    bin: int | None = None


@dataclass(frozen=True, slots=True)
class Linear:
    """The factor ``offset + slope * x``, where x is a parameter or a formula."""

    parameter: str
    offset: float = 0.0
    slope: float = 1.0
    bin: int | None = None


@dataclass(frozen=True, eq=False)
class Curve:
    """A smooth function given by its values and slopes at equally spaced knots."""

    knots: Array
    values: Array
    slopes: Array


@dataclass(frozen=True, slots=True)
class Tabulated:
    """The factor ``curve(x)``."""

    parameter: str
    curve: Curve
    bin: int | None = None


Factor: TypeAlias = LogNormal | Linear | Tabulated


@dataclass(frozen=True, eq=False, slots=True)
class Shape:
    """Templates at ``scale * x = -1`` and ``+1``, in events like the nominal one.

    ``log`` morphs the logarithm of the contents, as Combine's ``shapeN``.
    """

    parameter: str
    down: Array
    up: Array
    scale: float = 1.0
    log: bool = False


@dataclass(frozen=True, eq=False)
class Sample:
    """One process in one channel. A signal has its strength among its ``factors``."""

    name: str
    template: Template
    is_signal: bool
    factors: tuple[Factor, ...] = ()
    shapes: tuple[Shape, ...] = ()


@dataclass(frozen=True, slots=True)
class McStats:
    """The arguments of Combine's ``autoMCStats``."""

    threshold: float = 0.0
    include_signal: bool = False
    mode: int = 1


@dataclass(frozen=True, slots=True)
class McTerm:
    """One parameter for MC statistics in one bin.

    Without a ``process`` it shifts the bin by the error of the sum. With one it shifts that
    process by its error or, given an effective ``count``, multiplies it by ``x / count``.
    """

    parameter: str
    bin: int
    process: str | None = None
    count: float | None = None


@dataclass(frozen=True, eq=False)
class Channel:
    """Samples and data with one binning."""

    name: str
    samples: tuple[Sample, ...]
    data: Array | None = None
    edges: Array | None = None
    label: str = ""
    mc_stats: McStats | None = None
    mc_terms: tuple[McTerm, ...] = ()

    @property
    def size(self) -> int:
        """The number of bins."""
        return len(self.samples[0].template.values)


@dataclass(frozen=True, eq=False)
class Formula:
    """A named function of parameters and of earlier formulas."""

    name: str
    expression: Expression
    arguments: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Spec:
    """A whole model.

    ``formulas`` are ordered so that each follows its arguments. ``observables`` holds the global
    observables that differ from their constraints' own, as in pseudo-data.
    """

    channels: tuple[Channel, ...]
    parameters: Mapping[str, Parameter]
    pois: tuple[str, ...]
    formulas: tuple[Formula, ...] = ()
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    convention: Convention = "combine"
    observables: Mapping[str, float] = field(default_factory=dict)
    data_label: str = "observed"

    @property
    def free_names(self) -> list[str]:
        """The names of the parameters that are not frozen."""
        return [name for name, parameter in self.parameters.items() if not parameter.fixed]
