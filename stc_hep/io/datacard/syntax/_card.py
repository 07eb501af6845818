"""A datacard as plain data, which the parser fills, edits change and the formatter prints."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeAlias

from stc_hep.common import InputError, warn
from stc_hep.model.spec import McStats

POI = "r"
MASS = "MH"
DATA = "data_obs"
FAKE = "FAKE"
"""The file name on a ``shapes`` line that makes a channel a counting channel."""

OPEN_END = "1.e30"
"""The text that stands for infinity in a range, since Combine refuses ``inf``."""

STAND_IN = "# Not observed, but the expected background:"
"""The start of the comment that marks an observation in the card of a model without data.

The name of the channel and its expected background follow on the same line.
"""

Column: TypeAlias = tuple[str, str]
"""A column of the card's table, as the names of its channel and its process."""

Entry: TypeAlias = float | tuple[float, float]
"""One cell of a nuisance line: a number, or ``down/up``."""

LOG_KINDS = ("lnN", "lnU")
LINEAR_KINDS = ("trG", "unif", "dFD", "dFD2")
ARGUMENT_COUNTS = {"gmN": 1, "unif": 2, "dFD": 1, "dFD2": 1}
"""How many numbers stand between the type and the entries, for the types that have any."""

_SHAPE_KIND = re.compile(r"shape(U|N?(2a?)?)\??")


def is_shape(kind: str) -> bool:
    """Return whether a type of line morphs templates. ``shape2`` and the like are old names."""
    return _SHAPE_KIND.fullmatch(kind) is not None


def has_entries(kind: str) -> bool:
    """Return whether lines of this type have one entry for each column."""
    return kind in (*LOG_KINDS, *LINEAR_KINDS, "gmN", "gmM") or is_shape(kind)


class Line(NamedTuple):
    """The words of a line, with its file and line number for use in messages."""

    where: str
    words: list[str]


@contextmanager
def located(where: str) -> Iterator[None]:
    """Prefix ``where`` to the message of any `InputError` that is raised in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


class Notes:
    """Warnings collected by topic, so that a large card gives one of each kind, not thousands.

    ``first_rows`` serves the reader of CSV tables. It holds the name of the first histogram that
    the current channel took from a table, and the place and bin label of each of its rows. The
    channel's other histograms are compared with it.
    """

    def __init__(self) -> None:
        self.first_rows: tuple[str, list[tuple[str, str]]] | None = None
        self.first: dict[str, str] = {}
        self.counts: dict[str, int] = {}

    def add(self, topic: str, where: str, message: str) -> None:
        """Note a warning. Only the first message on a topic is kept, and the others are counted."""
        self.first.setdefault(topic, f"{where}: {message}")
        self.counts[topic] = self.counts.get(topic, 0) + 1

    def extend(self, other: "Notes") -> None:
        """Add the notes of another card to these."""
        for topic, count in other.counts.items():
            self.first.setdefault(topic, other.first[topic])
            self.counts[topic] = self.counts.get(topic, 0) + count

    def issue(self) -> None:
        """Give the warnings that have been noted so far, and clear them."""
        for topic, message in self.first.items():
            others = self.counts[topic] - 1
            warn(f"{message} ({others} more like this.)" if others else message)
        self.first, self.counts = {}, {}


@dataclass(frozen=True)
class ShapeRule:
    """A ``shapes`` line: the patterns for the file, the nominal histogram and its variations."""

    file: str
    nominal: str = ""
    systematic: str = ""
    where: str = ""


@dataclass
class Nuisance:
    """A nuisance line with an entry for each column, or a ``param`` line.

    ``arguments`` holds the numbers that follow the type, such as the count of gmN. For ``param``
    they are the mean, the widths below and above it, and the range if there is one. ``entries``
    holds only the columns on which the line acts. If an edit has renamed a shape,
    ``template_names`` holds the name that its histograms still have in their file.
    """

    name: str
    kind: str
    arguments: tuple[float, ...] = ()
    entries: dict[Column, Entry] = field(default_factory=dict)
    template_names: dict[Column, str] = field(default_factory=dict)
    nofloat: bool = False
    where: str = ""


@dataclass(frozen=True)
class Variable:
    """A ``rateParam`` or ``extArg``: a value with optional bounds, or a formula with arguments.

    Or else it is the object of its name in a ``workspace``, given as the file and the name in it.
    """

    name: str
    value: float = 1.0
    bounds: tuple[float, float] | None = None
    constant: bool = False
    formula: str | None = None
    arguments: tuple[str, ...] = ()
    workspace: tuple[str, str] | None = None
    where: str = field(default="", compare=False)


@dataclass(frozen=True)
class Penalty:
    """A ``constr`` line, which holds a formula near 0 with a Gaussian term.

    The width is a number, or the name of a parameter. ``start`` is the value of that parameter if
    the line defines it, as in ``delta[10]``.
    """

    name: str
    formula: str
    arguments: tuple[str, ...]
    width: float | str
    start: float | None = None
    where: str = field(default="", compare=False)


@dataclass
class Card:
    """Everything that a datacard says.

    ``source`` names the card in messages, and ``folder`` is where it lies. ``rates`` holds the rate
    of each process by channel. ``shapes`` is keyed by (channel, process), where ``"*"`` stands for
    any. ``global_edits`` are the edits that name no channel. ``stand_ins`` holds the observations
    that a comment marks as being only the expected background. ``discretes`` holds the place of
    each ``discrete`` line by name. ``renamed`` holds the new names that edits give to ``param``
    lines, and so to the variables of workspaces.
    """

    source: str
    folder: Path = Path()
    rates: dict[str, dict[str, float]] = field(default_factory=dict)
    signals: set[str] = field(default_factory=set)
    observations: dict[str, float] | None = None
    stand_ins: dict[str, float] = field(default_factory=dict)
    shapes: dict[Column, ShapeRule] = field(default_factory=dict)
    nuisances: list[Nuisance] = field(default_factory=list)
    rate_params: dict[Column, list[Variable]] = field(default_factory=dict)
    ext_args: dict[str, Variable] = field(default_factory=dict)
    flat_params: dict[str, None] = field(default_factory=dict)
    discretes: dict[str, str] = field(default_factory=dict)
    penalties: dict[str, Penalty] = field(default_factory=dict)
    renamed: dict[str, str] = field(default_factory=dict)
    groups: dict[str, dict[str, None]] = field(default_factory=dict)
    mc_stats: dict[str, McStats] = field(default_factory=dict)
    frozen: set[str] = field(default_factory=set)
    may_lack: set[str] = field(default_factory=set)
    global_edits: list[Line] = field(default_factory=list)
    places: dict[str, str] = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)

    @property
    def columns(self) -> list[Column]:
        """All columns, channel by channel."""
        return [(channel, process) for channel, rates in self.rates.items() for process in rates]

    @property
    def variables(self) -> list[Variable]:
        """Every definition of an extArg or rateParam, in the order in which Combine takes them."""
        listed = [variable for column in self.rate_params.values() for variable in column]
        listed.sort(key=lambda v: (v.workspace is None, v.formula is not None))
        return [*self.ext_args.values(), *listed]

    @property
    def has_workspaces(self) -> bool:
        """Whether any line names an object inside another, as those in a workspace are named."""
        return any(":" in rule.nominal for rule in self.shapes.values()) or any(
            variable.workspace for variable in self.variables
        )

    def defined_names(self, *, only_acting: bool = False) -> set[str]:
        """Return the names of all parameters and formulas.

        ``only_acting`` leaves out the nuisance lines that have no entries.
        """
        lines = (n for n in self.nuisances if n.entries or n.kind == "param" or not only_acting)
        return {line.name for line in lines}.union(
            self.flat_params, self.discretes, (v.name for v in self.variables)
        )

    def define_ext_arg(self, variable: Variable) -> None:
        """Add an extArg, which replaces any earlier one of the same name."""
        if self.ext_args.get(variable.name, variable) != variable:
            message = f"{variable.name!r} is defined again; this line counts, as in Combine."
            self.notes.add("extArg again", variable.where, message)
        self.ext_args[variable.name] = variable

    def shape_rule(self, channel: str, process: str) -> ShapeRule | None:
        """Return the ``shapes`` line that applies to a column, by Combine's precedence, or None."""
        keys = (channel, process), (channel, "*"), ("*", process), ("*", "*")
        return next((self.shapes[key] for key in keys if key in self.shapes), None)

    def place(self, topic: str) -> str:
        """Return the file and line of a topic such as ``"rate"`` or ``"group NAME"``."""
        return self.places.get(topic, self.source)


def describe_column(column: Column) -> str:
    """Name a column's process and channel, for use in a message."""
    return f"process {column[1]!r} in channel {column[0]!r}"
