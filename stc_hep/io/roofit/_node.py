"""What a rule sees of the object that it translates, and the making of formulas."""

import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stc_hep.common import InputError, advice
from stc_hep.expressions import Function, parse_expression
from stc_hep.io.roofit.stream import RooObject, named_range, real_variable
from stc_hep.model.shapes import Argument, Computed, Coordinate, Density, Normalised, Observable

_INDEX = re.compile(r"@(\d+)")
_parsed = functools.lru_cache(maxsize=256)(parse_expression)


@dataclass(frozen=True)
class Node:
    """An object whose inputs have been translated already.

    Attributes:
        translated: Gives the translation of an input.
        value: Gives the number that a parameter or formula has at the start.
        note: Takes the topic and the text of a warning about this object.
        translated_for: Gives the translation of an input for other observables.
    """

    source: RooObject
    observables: Sequence[Observable]
    translated: Callable[[RooObject], Argument]
    value: Callable[[Argument], float]
    note: Callable[[str, str], None]
    translated_for: Callable[[RooObject, Sequence[Observable]], Argument]

    def __getitem__(self, member: str) -> Argument:
        """Return the input that a proxy points to."""
        return self.translated(self.source.one(self._known(member)))

    def each(self, members: str) -> list[Argument]:
        """Return the inputs of several proxies, whose names are separated by spaces."""
        return [self[member] for member in members.split()]

    def optional(self, member: str, default: Argument) -> Argument:
        """Return the input of a proxy that may be empty."""
        return default if self.source.get(member) is None else self[member]

    def all(self, member: str) -> list[Argument]:
        """Return the inputs in a list."""
        return [self.translated(each) for each in self.source.many(self._known(member))]

    def ends(self, variable: RooObject, range_name: str = "") -> tuple[float, float]:
        """Return the range of a variable: that of the channel's observable, or else its own."""
        if not variable.is_a("RooRealVar"):
            raise self.refusal(f"needs the range of {variable!r}, which is no variable")
        if range_name:
            return named_range(variable, range_name)
        if isinstance(found := self.translated(variable), Coordinate):
            edges = self.observables[found.axis].edges
            return float(edges[0]), float(edges[-1])
        own = real_variable(variable)
        return own.low, own.high

    def range_name(self, member: str) -> str:
        """Return the name of a range, which a member holds as a string or as a named object."""
        found = self.source.get(member)
        return found.name if isinstance(found, RooObject) else found if type(found) is str else ""

    def refusal(self, reason: str) -> InputError:
        """Return the error for an object that cannot be translated."""
        return InputError(f"{self.source.source.where}: {self.source!r} {reason}.")

    def unknown(self, reason: str = "has a class that stc-hep does not know") -> InputError:
        """Return the error for a class that the user must supply."""
        kind, members = self.source.kind, ", ".join(self.source.inputs())
        how = advice(f"classes={{{kind!r}: formula}}", stc=f"--class '{kind}=FORMULA'")
        return self.refusal(
            f"{reason}. Give its formula with {how}, in terms of its members ({members:.300}). "
            "Code that is stored in a workspace is never run"
        )

    def _known(self, member: str) -> str:
        if member not in self.source:
            raise self.unknown(f"has no member {member!r}, unlike the class that stc-hep knows")
        return member


Rule = Callable[[Node], Argument]
"""Translates the objects of one class."""


def formula(text: str, arguments: Sequence[Argument]) -> Argument:
    """Return a formula of ``@0``, ``@1`` and so on.

    Arguments that are numbers are written into it, and a formula of numbers alone becomes a number.
    """
    places: dict[Argument, int] = {}

    def written(match: re.Match[str]) -> str:
        argument = arguments[int(match[1])]
        if not isinstance(argument, float):
            return f"@{places.setdefault(argument, len(places))}"
        number = repr(abs(argument)) if math.isfinite(argument) else f"({abs(argument) > 0:d}/0)"
        return f"(-{number})" if argument < 0 else number

    text = _INDEX.sub(written, text)
    return applied(_parsed(text, ("",) * len(places)), list(places))


def applied(function: Function, arguments: Sequence[Argument]) -> Argument:
    """Return a function of some arguments, or its value if they are all numbers."""
    if all(isinstance(argument, float) for argument in arguments):
        return evaluated(function, arguments)
    return Computed(tuple(arguments), function)


def evaluated(function: Function, numbers: Sequence[float]) -> float:
    """Return the value of a function at some numbers."""
    with np.errstate(all="ignore"):
        return float(np.ravel(function.evaluate([np.float64(x) for x in numbers]))[0])


def named_formula(text: str, arguments: Mapping[str, Argument]) -> Argument:
    """Return a formula whose arguments go by name."""
    return formula(_parsed(text, tuple(arguments)).portable, list(arguments.values()))


def joined(sign: str, arguments: Sequence[Argument]) -> Argument:
    """Return the sum or the product of some arguments, for the ``sign`` ``+`` or ``*``."""
    text = sign.join(f"@{index}" for index in range(len(arguments)))
    return formula(text or ("0" if sign == "+" else "1"), arguments)


def scaled(parameter: str, scale: float) -> Argument:
    """Return a parameter times a number."""
    return parameter if scale == 1 else formula("@0 * @1", [parameter, float(scale)])


def as_shape(argument: Argument) -> Density:
    """Return an argument as a shape, even if it is a number, a parameter or an observable."""
    if isinstance(argument, Density):
        return argument
    return Computed((argument,), _parsed("@0", ("",)))


def as_input(node: Node, source: RooObject) -> Argument:
    """Return an input as RooFit's formulas see it, for which a pdf is normalised."""
    found = node.translated(source)
    is_pdf = isinstance(found, Density) and found.axes and source.is_a("RooAbsPdf")
    return Normalised((found,)) if is_pdf else found
