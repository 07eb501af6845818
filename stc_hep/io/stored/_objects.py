"""The parts of a model as a table of plain values, and back.

Each part is a row: its kind, and then its fields. A row refers to earlier rows by their numbers, so
a part that several others share is stored once. Only the kinds that are listed here are ever made
from a file. The format is described in ``docs/formats.md``.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from stc_hep.common import InputError
from stc_hep.expressions import Expression, PythonFunction, Spline, parse_expression
from stc_hep.model import spec
from stc_hep.model.shapes import Coordinate, Density, Observable
from stc_hep.model.templates import Axis, Template

_PARTS = (
    *(spec.Spec, spec.Channel, spec.Mask, spec.Sample, spec.Shape, spec.McStats, spec.McTerm),
    *(spec.Linear, spec.LogNormal, spec.Tabulated, spec.Curve, spec.Formula, spec.Parameter),
    *(spec.Gaussian, spec.Poisson, spec.Gamma, spec.SplitGaussian, spec.DoubleFermi),
    *(spec.Domain, spec.Events, Observable, Coordinate, Spline, Template, Axis),
)
_NUMBERS = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}
"""How each kind of NumPy array is stored."""


def _subclasses(kind: Any) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield from [child] * child.__module__.startswith("stc_hep.")
        yield from _subclasses(child)


def _class_named(name: str) -> type | None:
    """Return the kind of part, or the shape, that has this name."""
    if name not in (kind.__name__ for kind in (*_PARTS, *_subclasses(Density))):
        import stc_hep.io.roofit  # noqa: F401  # It defines shapes too, and is slow to import.
    return next((k for k in (*_PARTS, *_subclasses(Density)) if k.__name__ == name), None)


class Packer:
    """Collects the rows and the arrays of whatever is given to `value`."""

    def __init__(self) -> None:
        self.kinds = {"array": ["type", "shape", "start"], "Expression": ["text", "plain", "arity"]}
        self.rows: list[list[Any]] = []
        self.arrays = bytearray()
        self._numbers: dict[int, int] = {}

    def value(self, item: Any) -> Any:
        """Return the JSON value that stands for an item."""
        if item is None or isinstance(item, str | int):
            return item
        if isinstance(item, float):
            return float(item) if math.isfinite(item) else {"float": str(float(item))}
        if isinstance(item, np.generic):
            return self.value(item.item())
        if isinstance(item, tuple | list):
            if {*map(type, item)} == {spec.Shape}:
                return self._shapes(item)
            if item and all(hasattr(part, "__dataclass_fields__") for part in item):
                return {"rows": [self._row(part) for part in item]}
            return [self.value(part) for part in item]
        if isinstance(item, Mapping):
            return {"keys": list(item), "values": self.value(list(item.values()))}
        return {"row": self._row(item)}

    def _shapes(self, shapes: Sequence[spec.Shape]) -> dict[str, Any]:
        """Return a sample's shapes as columns, since a large model has 100,000 of them."""
        self.rows.append(self._fields(spec.variations_of(shapes)))
        return {
            "shapes": [shape.parameter for shape in shapes],
            "scales": [float(shape.scale) for shape in shapes],
            "logs": [int(shape.log) for shape in shapes],
            "templates": len(self.rows) - 1,
        }

    def _row(self, item: Any) -> int:
        if (number := self._numbers.get(id(item))) is None:
            self.rows.append(self._fields(item))
            number = self._numbers[id(item)] = len(self.rows) - 1
        return number

    def _fields(self, item: Any) -> list[Any]:
        if isinstance(item, np.ndarray):
            kind, start = _NUMBERS[item.dtype.kind], len(self.arrays)
            self.arrays += item.astype(kind).tobytes()
            self.arrays += bytes(-len(self.arrays) % 8)
            return ["array", kind, list(item.shape), start]
        if isinstance(item, Expression):
            return ["Expression", item.text, item.portable, item.arity]
        name = type(item).__name__
        if name not in self.kinds or type(item).__module__[:8] != "stc_hep.":
            if _class_named(name) is not type(item):
                raise _unsavable(item)
            fields = dataclasses.fields(item)  # type: ignore[arg-type]
            self.kinds[name] = [field.name for field in fields if field.init]
        return [name, *(self.value(getattr(item, field)) for field in self.kinds[name])]


def _unsavable(item: Any) -> InputError:
    what = f"an object of the class {type(item).__name__}"
    if isinstance(item, PythonFunction):
        what = f"the Python function {getattr(item.function, '__name__', '')!r}"
    return InputError(
        f"The model holds {what}, and Python code is never stored. Use a formula or a built-in "
        "constraint in its place, or keep the script that makes the model."
    )


class Unpacker:
    """Makes the parts from their rows. A table that is not sound raises an ordinary exception."""

    def __init__(self, kinds: Mapping[str, list[str]], rows: list[Any], arrays: bytes) -> None:
        self._arrays, self._parts = arrays, list[Any]()
        self._parsed = functools.cache(lambda text, arity: parse_expression(text, ("",) * arity))
        own = {"array": self._array, "Expression": self._expression}
        makers: dict[str, Any] = {name: own.get(name) or _class_named(name) for name in kinds}
        if unknown := [name for name, maker in makers.items() if maker is None]:
            raise ValueError(f"it has parts of the unknown kind {unknown[0]!r:.40}")
        for name, *fields in rows:
            values = [self.value(x) if type(x) in (list, dict) else x for x in fields]
            self._parts.append(makers[name](**dict(zip(kinds[name], values, strict=True))))

    def value(self, stored: Any) -> Any:
        """Return the item that a JSON value stands for."""
        if isinstance(stored, list):
            return tuple(map(self.value, stored))
        if not isinstance(stored, dict):
            return stored
        if "row" in stored:
            return self._parts[stored["row"]]
        if "rows" in stored:
            return tuple(map(self._parts.__getitem__, stored["rows"]))
        if "keys" in stored:
            return dict(zip(stored["keys"], self.value(stored["values"]), strict=True))
        if "shapes" in stored:
            down, up = self._parts[stored["templates"]].transpose(1, 0, 2)
            columns = stored["shapes"], down, up, stored["scales"], map(bool, stored["logs"])
            return tuple(itertools.starmap(spec.Shape, zip(*columns, strict=True)))
        return float(stored["float"])

    def _array(self, type: str, shape: tuple[int, ...], start: int) -> np.ndarray:
        if type not in _NUMBERS.values() or min(shape, default=0) < 0:
            raise ValueError("an array has no valid type or shape")
        return np.frombuffer(self._arrays, type, math.prod(shape), start).reshape(shape)

    def _expression(self, text: str, plain: str, arity: int) -> Expression:
        if arity > 10**6:
            raise ValueError(f"a formula claims {arity} arguments")
        return dataclasses.replace(self._parsed(plain, arity), text=text)
