"""The description of a model, which the builder makes, writers read and the engine compiles."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from stc_hep.common import Array, InputError, checked
from stc_hep.expressions import Expression, Formula
from stc_hep.model.shapes import Density
from stc_hep.model.templates import Template

from ._constraints import Constraint
from ._events import Domain, Events

Convention: TypeAlias = Literal["combine", "histfactory"]
"""The tool whose definitions, such as the interpolation of systematics, a model follows."""

MC_STATS = "autoMCStats"
"""The kind of the parameters for MC statistical uncertainties, and the name of their group."""

DISCRETE = "discrete"
"""The kind of a parameter that chooses among shapes. Its values are 0, 1, 2 and so on."""

FLAT_KINDS = frozenset({"lnU", "shapeU", "unif"})
"""The kinds of unconstrained parameter that hybrid toys draw uniformly within their bounds."""


@checked
@dataclass(frozen=True, slots=True)
class Parameter:
    """A parameter of a model, with its start value, its bounds and an optional constraint.

    `Model.parameters` holds these, and a `CustomModel` is given a list of them.

    Args:
        name: The name of the parameter.
        start: The value before any fit, from which fits start.
        low: The lower bound.
        high: The upper bound.
        constraint: The auxiliary measurement that constrains the parameter, if there is one.
        fixed: Whether the parameter is frozen at its start value.
        kind: The datacard or HistFactory type that the parameter stands for, such as ``"lnN"``.

    Raises:
        InputError: If the name is empty, or the start value is not finite or not within the bounds.

    Examples:
        >>> import stc_hep as stc
        >>> stc.Parameter("mu", start=1, low=0).high
        inf
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> lumi = builder.add_lognormal("lumi", 1.02).build().parameters["lumi"]
        >>> lumi.kind, lumi.start, lumi.low, lumi.high, lumi.constraint.sigma
        ('lnN', 0.0, -7.0, 7.0, 1.0)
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
        if self.kind == DISCRETE and self.start != int(self.start):
            raise InputError(f"{self.name!r} numbers a shape, so it cannot be {self.start:g}.")


@dataclass(frozen=True, slots=True)
class LogNormal:
    """A factor on a yield that is ``down`` when its parameter is -1, and ``up`` when it is +1.

    The model's convention sets the interpolation. Like every factor, it acts on all bins of a
    sample, or only on ``bin`` if that is given.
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
    """The factor ``curve(x)``, where x is the value of the parameter."""

    parameter: str
    curve: Curve
    bin: int | None = None


Factor: TypeAlias = LogNormal | Linear | Tabulated


@dataclass(frozen=True, eq=False, slots=True)
class Shape:
    """A shape uncertainty: the templates at ``scale * x = -1`` and ``+1`` for a parameter x.

    They are in events, like the nominal template. With ``log``, the logarithm of the contents is
    morphed, as by Combine's ``shapeN``.
    """

    parameter: str
    down: Array
    up: Array
    scale: float = 1.0
    log: bool = False


def variations_of(shapes: Sequence[Shape]) -> Array:
    """Return the templates of a sample's shapes as one array, by shape, (down, up) and bin."""
    sides = [side for shape in shapes for side in (shape.down, shape.up)]
    return np.array(sides).reshape(len(shapes), 2, -1)


@dataclass(frozen=True, eq=False)
class Sample:
    """One process in one channel. For a signal, the signal strength is one of the ``factors``.

    If its shape is a ``function``, the template only holds its yield, spread evenly over the bins.
    The contents of a template that ``is_signed`` may be negative, and are never raised to a floor.
    """

    name: str
    template: Template
    is_signal: bool
    factors: tuple[Factor, ...] = ()
    shapes: tuple[Shape, ...] = ()
    function: Density | None = None
    is_signed: bool = False


@dataclass(frozen=True, slots=True)
class McStats:
    """The arguments of Combine's ``autoMCStats``."""

    threshold: float = 0.0
    include_signal: bool = False
    mode: int = 1


@dataclass(frozen=True, slots=True)
class McTerm:
    """One parameter x for the MC statistical uncertainty of one bin.

    Without a ``process``, it shifts the bin's total by x times the MC error of that total. With
    one, it shifts that process by x times its own error or, if an effective ``count`` of MC events
    is given, multiplies the process by ``x / count``.
    """

    parameter: str
    bin: int
    process: str | None = None
    count: float | None = None


@dataclass(frozen=True, eq=False)
class Channel:
    """One region of an analysis: samples and data that share a binning.

    A channel with functions among its shapes has a ``domain``. If its data are ``events``, it has a
    single bin, and ``data`` holds their total weight. If its templates are from a RooFit workspace,
    ``observable`` is the name of their variable.

    Two fields serve only the checks of a report. ``left_out`` names the processes that a reader has
    dropped because they are empty. ``unused_variances`` has, by process, the variances of
    histograms whose MC uncertainty is not part of the model.
    """

    name: str
    samples: tuple[Sample, ...]
    data: Array | None = None
    edges: Array | None = None
    label: str = ""
    mc_stats: McStats | None = None
    mc_terms: tuple[McTerm, ...] = ()
    domain: Domain | None = None
    events: Events | None = None
    observable: str = ""
    left_out: tuple[str, ...] = ()
    unused_variances: Mapping[str, Array] | None = None

    @property
    def is_unbinned(self) -> bool:
        """Return whether the channel's data, and its toys, are single events."""
        return self.domain is not None and self.domain.is_unbinned

    @property
    def size(self) -> int:
        """Return the number of bins."""
        return len(self.samples[0].template.values)


@dataclass(frozen=True, eq=False)
class Mask:
    """The channels that a likelihood leaves out.

    Attributes:
        order: The names of all channels, masked or not, in their order.
        frozen: The parameters that are frozen only because of the mask.
    """

    channels: tuple[Channel, ...]
    order: tuple[str, ...]
    frozen: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Spec:
    """The description of a whole model.

    Attributes:
        pois: The names of the parameters of interest. Hypothesis tests are about the first.
        formulas: The formulas, ordered so that each comes after those that it uses.
        groups: The names of the parameters in each named group.
        observables: The global observables that differ from their constraints' own, as they do in
            pseudo-data.
        data_label: The name that results give to the dataset.
        penalties: The names of formulas whose values are added to the NLL, as by Combine's
            ``constr``. They have no global observables, so toys do not vary them.
        mask: The masked channels, which are not among the ``channels``.
    """

    channels: tuple[Channel, ...]
    parameters: Mapping[str, Parameter]
    pois: tuple[str, ...]
    formulas: tuple[Formula, ...] = ()
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    convention: Convention = "combine"
    observables: Mapping[str, float] = field(default_factory=dict)
    data_label: str = "observed"
    penalties: tuple[str, ...] = ()
    mask: Mask | None = None

    @property
    def nuisances(self) -> list[str]:
        """What Combine counts as nuisance parameters, which leaves out the free normalisations."""
        return [
            name
            for name, p in self.parameters.items()
            if (p.constraint is not None or p.kind in FLAT_KINDS) and name not in self.pois
        ]

    @property
    def free_names(self) -> list[str]:
        """Return the names of the parameters that are not frozen."""
        return [name for name, parameter in self.parameters.items() if not parameter.fixed]

    def require_templates(self, form: str) -> None:
        """Raise an error unless templates and plain formulas say everything, as ``form`` needs."""
        advice = "Save the model in our own format instead, as a file *.stc."
        if self.mask is not None:
            raise InputError(f"The model has masked channels, which {form} cannot have. {advice}")
        for channel in self.channels:
            if channel.domain is not None or any(sample.is_signed for sample in channel.samples):
                what = "shapes that are functions" if channel.domain else "a signed template"
                raise InputError(
                    f"Channel {channel.name!r} has {what}, which we cannot write as {form}. "
                    + advice
                )
        for formula in self.formulas:
            if not isinstance(formula.expression, Expression) or formula.name in self.penalties:
                raise InputError(
                    f"{formula.name!r} is a spline, a Python function or a constr term, which we "
                    f"cannot write as {form}. {advice}"
                )

    @property
    def has_functions(self) -> bool:
        """Return whether any shape is a function."""
        return any(channel.domain is not None for channel in self.channels)
