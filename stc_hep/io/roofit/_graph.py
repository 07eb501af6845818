"""Following the inputs of RooFit objects, across all the workspaces of a card.

An object that depends on an observable becomes a shape. Any other becomes a parameter, a named
formula or a plain number. Each is translated once.

Combine copies what a card needs into one workspace, where the first object of each name stands for
all later ones. So variables are shared by name. So are the functions that normalisations, extArgs
and rateParams use, which are copied first; we call them *adopted*. Functions that only pdfs use
stay apart.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

from stc_hep.common import InputError
from stc_hep.expressions import parse_expression
from stc_hep.io.roofit.stream import RooObject, category, real_variable
from stc_hep.model.shapes import Argument, Computed, Coordinate, Density, Observable
from stc_hep.model.spec import DISCRETE, Formula, Parameter

from ._classes import rule_for
from ._composites import is_partly_normalised
from ._formulas import UserClasses
from ._node import Node, as_shape, evaluated, formula, joined

_LEAVES = ("RooRealVar", "RooConstVar", "RooCategory")
_BOOKKEEPING = {"myintegrals", "_params", "_cacheObs", "_refCoefNorm", "corr"}
"""The proxies that do not enter the value of their object."""

_MAX_DEPTH, _MAX_PARTS = 40, 1_000_000


class Graph:
    """The translations of the objects that a card needs.

    Attributes:
        defined: The parameters and formulas that have been met, by name.
        adopted: The adopted objects, by name.
        given: The start values of the names that the card itself defines. They replace the objects
            of those names.
        used: The names in ``given`` that an object has been replaced by.

    Args:
        classes: The user's formulas and functions for classes.
        renamed: New names for variables.
        note: Takes the topic, the place and the text of a warning.
    """

    def __init__(
        self,
        classes: UserClasses,
        renamed: Mapping[str, str],
        note: Callable[[str, str, str], None],
    ) -> None:
        self.defined: dict[str, Parameter | Formula] = {}
        self.adopted: dict[str, RooObject] = {}
        self.given: dict[str, float] = {}
        self.used: set[str] = set()
        self._classes, self._renamed, self._note = classes, renamed, note
        self._names: dict[RooObject, str] = {}
        self._variables: dict[str, RooObject] = {}
        self._compared: set[RooObject] = set()
        self._done: dict[object, dict[RooObject, Argument]] = {}
        self._numbers: dict[tuple[Argument, ...], str] = {}
        self._values: dict[str, float] = {}
        self._sizes: dict[Density, tuple[int, int]] = {}

    def adopt(self, source: RooObject, name: str | None = None) -> None:
        """Let an object and all that it uses stand for later ones of their names.

        With a ``name``, the object gets that name. It may get several, and is then one parameter or
        formula for each.
        """
        if name is not None:
            if source in self._names:
                source = RooObject(source.source, source.kind, source.at)
            self._names[source] = name
        waiting = [source]
        while waiting:
            each = waiting.pop()
            if self._name(each) not in self.adopted:
                self.adopted[self._name(each)] = each
                waiting += _inputs(each)

    def number(self, name: str) -> str:
        """Define an adopted object as a parameter or formula, and return its name."""
        if name in self.given:
            self.used.add(name)
            return name
        source = self.adopted[name]
        if not _is_one_number(found := self._translate(source, ())):
            raise InputError(f"{source.source.where}: {source!r} is a shape, not one number.")
        if name not in self.defined:
            self.defined[name] = self._formula(name, as_shape(found))
        return name

    def shares(
        self, contents: Sequence[Argument], norm: str | None, label: str
    ) -> tuple[list[str], str | None]:
        """Return the names of some bins' contents, and of the factor that makes their sum ``norm``.

        There is no factor if ``norm`` is that sum already. Without a ``norm``, the sum is made 1.
        """
        total, own = as_shape(joined("+", contents)), self.defined.get(norm or "")
        names = [self._named(f"{label} [{at}]", each) for at, each in enumerate(contents)]
        given = (own.expression, own.arguments) if isinstance(own, Formula) else None
        if isinstance(total, Computed) and given == (total.function, tuple(names)):
            return names, None
        ratio = formula("@0 / @1", [norm or 1.0, joined("+", names)])
        return names, self._named(f"{label} [scale]", ratio)

    def shape(self, source: RooObject, observables: Sequence[Observable]) -> Density:
        """Return a pdf as a function of the observables."""
        return as_shape(self._translate(source, observables))

    def value(self, argument: Argument) -> float:
        """Return the start value of a number, a parameter or a formula."""
        if isinstance(argument, Computed):
            return evaluated(argument.function, [self.value(each) for each in argument.arguments])
        if not isinstance(argument, str):
            return argument if isinstance(argument, float) else math.nan
        waiting = [argument]
        while waiting:
            name = waiting[-1]
            found = self.defined.get(name)
            if name in self._values:
                pass
            elif not isinstance(found, Formula):
                self._values[name] = self.given.get(name, found.start if found else math.nan)
            elif missing := [each for each in found.arguments if each not in self._values]:
                waiting += missing
                continue
            else:
                inputs = [self._values[each] for each in found.arguments]
                self._values[name] = evaluated(found.expression, inputs)
            waiting.pop()
        return self._values[argument]

    def _name(self, source: RooObject) -> str:
        return self._names.get(source) or self._renamed.get(source.name, source.name)

    def _chosen(self, source: RooObject) -> RooObject:
        """Return the object that stands for this one, and note a warning if they differ."""
        name = self._name(source)
        first = self.adopted.get(name)
        if first is None:
            first = self._variables.setdefault(name, source) if source.kind in _LEAVES else source
        if first is not source and source not in self._compared and name not in self.given:
            self._compared.add(source)
            if _summary(first) != _summary(source):
                message = f"{source!r} differs from that in {first.source.where}, which is used"
                self._note("same name", source.source.where, f"{message}, as in Combine.")
        return first

    def _translate(self, top: RooObject, observables: Sequence[Observable]) -> Argument:
        """Translate an object after all that it uses, with a stack in place of recursion."""
        axes = {each.name: Coordinate(axis) for axis, each in enumerate(observables)}
        key = tuple((each.name, each.edges[0], each.edges[-1]) for each in observables)
        done, is_open = self._done.setdefault(key, {}), set()

        def translated(source: RooObject) -> Argument:
            if source not in done:
                raise source.fault("is used, but not through a proxy")
            return done[source]

        waiting = [top]
        while waiting:
            source = waiting[-1]
            if source in done:
                waiting.pop()
            elif source.kind in _LEAVES and source.name in axes:
                done[source] = axes[source.name]
            elif source is not top and self._name(source) in self.given:
                done[source] = self._name(source)
                self.used.add(done[source])
            else:
                first = self._chosen(source)
                needs = list(_inputs(source)) if first is source else [first]
                if missing := [each for each in needs if each not in done]:
                    if source in is_open:
                        raise source.fault("depends on itself")
                    is_open.add(source)
                    waiting += reversed(missing)
                elif first is not source:
                    done[source] = done[first]
                elif (whole := (source, *map(done.get, needs))) in self._numbers:
                    done[source] = self._numbers[whole]
                else:
                    note = partial(self._note_about, source)
                    node = Node(source, observables, translated, self.value, note, self._translate)
                    found = self._leaf(source) if source.kind in _LEAVES else self._branch(node)
                    done[source] = found
                    if isinstance(found, str):  # It is the same for any other observables.
                        self._numbers[whole] = found
        return done[top]

    def _note_about(self, source: RooObject, topic: str, message: str) -> None:
        self._note(topic, source.source.where, f"{source!r} {message}")

    def _leaf(self, source: RooObject) -> Argument:
        name = self._name(source)
        if source.kind == "RooCategory":
            found = category(source)
            if found.index not in (states := found.states.values()):
                raise source.fault(f"has no state {found.index}")
            ends = float(min(states)), float(max(states))
            fixed = found.constant or len(states) == 1
            parameter = Parameter(name, float(found.index), *ends, fixed=fixed, kind=DISCRETE)
        elif source.kind == "RooConstVar":
            return source.number("_value")
        else:
            real = real_variable(source)
            fixed = real.constant or real.low == real.high
            start = real.value if fixed else min(max(real.value, real.low), real.high)
            ends = min(real.low, start), max(real.high, start)
            parameter = Parameter(name, start, *ends, fixed=fixed, kind="flatParam")
        self.defined.setdefault(name, parameter)
        return name

    def _branch(self, node: Node) -> Argument:
        source = node.source
        rule = rule_for(source.kind, self._classes)
        if rule is None:
            raise node.unknown()
        try:
            found = rule(node)
        except InputError as error:
            if str(error).startswith(source.source.where):
                raise
            raise node.refusal(f"cannot be read. {str(error).rstrip('.')}") from None
        if isinstance(found, float) and not math.isfinite(found):
            raise node.refusal(f"has the value {found}")
        if isinstance(found, Computed) and _is_one_number(found):
            name = self._name(source)
            if self.adopted.get(name) is not source:
                name = f"{name} ({len(self.defined)})"  # No card can refer to this name.
            self.defined[name] = self._formula(name, found)
            return name
        if isinstance(found, Density) and is_partly_normalised(node, found):
            name = node.range_name("_normRange")
            raise node.refusal(f"is normalised in the range {name!r}. Call setNormRange(nullptr)")
        depth, parts = self._size(found)
        if depth > _MAX_DEPTH or parts > _MAX_PARTS:
            raise node.refusal(f"has {parts} parts, nested {depth} deep, which is too many")
        return found

    def _formula(self, name: str, function: Density) -> Formula:
        """Return a function of parameters as a formula, and define those that it is made of."""
        assert isinstance(function, Computed)
        inputs = (self._named(f"{name} [{i}]", each) for i, each in enumerate(function.arguments))
        return Formula(name, function.function, tuple(inputs))

    def _named(self, name: str, argument: Argument) -> str:
        """Return the name of an argument that is one number. If it has none, it gets ``name``."""
        if isinstance(argument, str):
            return argument
        if not _is_one_number(argument):
            raise InputError(f"{name} depends on a pdf, but must be a formula of parameters.")
        self.defined[name] = (
            Formula(name, parse_expression(repr(argument), ()), ())
            if isinstance(argument, float)
            else self._formula(name, argument)
        )
        return name

    def _size(self, argument: Argument) -> tuple[int, int]:
        """Return the depth of a shape, and the number of its parts if none were shared."""
        if not isinstance(argument, Density):
            return 0, 1
        if argument not in self._sizes:
            depths, parts = zip((0, 1), *map(self._size, argument.arguments), strict=True)
            self._sizes[argument] = 1 + max(depths), sum(parts)
        return self._sizes[argument]


def _is_one_number(argument: Argument) -> bool:
    if isinstance(argument, Computed):
        return not argument.axes and all(map(_is_one_number, argument.arguments))
    return isinstance(argument, str | float)


def variable_names(sources: Sequence[RooObject]) -> set[str]:
    """Return the names of all variables that these objects depend on."""
    seen, waiting = set(sources), list(sources)
    while waiting:
        new = set(_inputs(waiting.pop())) - seen
        seen |= new
        waiting += new
    return {each.name for each in seen if each.kind in _LEAVES}


def _inputs(source: RooObject) -> Iterator[RooObject]:
    for member, found in () if source.kind in _LEAVES else source.inputs().items():
        if member not in _BOOKKEEPING:
            yield from found if isinstance(found, list) else [found]


def _summary(source: RooObject) -> object:
    """Return what two objects of one name must share to be taken as the same."""
    if source.kind == "RooRealVar":
        found = real_variable(source)
        return found.value if found.constant and source.name != "MH" else None
    if source.kind == "RooConstVar":
        return source.number("_value")
    if source.kind == "RooCategory":
        return len(category(source).states)
    points = source.array("y_").tobytes() if "y_" in source else None
    return source.kind, points, [each.name for each in _inputs(source)]
