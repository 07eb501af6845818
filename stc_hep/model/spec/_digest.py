"""A hash of a model's content that is the same in every process.

Results and saved toys carry it, so that they can be matched with their model.
"""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stc_hep.expressions import Expression
from stc_hep.model.shapes import Density
from stc_hep.model.templates import Template

from ._spec import Channel, Factor, Linear, LogNormal, Sample, Shape, Tabulated, variations_of

_PLAIN = (int, float, str, type(None))


def digest_of(*parts: Any) -> str:
    """Return 16 hexadecimal digits of the SHA-256 of nested numbers, text, arrays and functions.

    A function enters by its name only, not by its code.
    """
    state = hashlib.sha256()
    _feed(state.update, parts, ())
    return state.hexdigest()[:16]


def _feed(update: Callable[[bytes], None], item: Any, parents: tuple[int, ...]) -> None:
    """Pass on the bytes to hash. ``parents`` lists the enclosing objects, to detect cycles."""
    if item is None or isinstance(item, (str, bytes)):
        update(b"%r;" % (item,))
    elif isinstance(item, (int, float, np.number)):
        update(b"%r;" % float(item))
    elif isinstance(item, np.ndarray) and item.dtype.kind in "biuf":
        update(b"%r;" % (item.shape,) + item.astype("<f8").tobytes())
    elif isinstance(item, tuple) and len(parents) < 9 and {*map(type, item)} == {Shape}:
        update(_shapes(item))
    elif id(item) not in parents and len(parents) < 12:
        update(b"(")
        parents = (*parents, id(item))
        for part in item if type(item) is tuple else _parts(item):
            _feed(update, part, parents)
        update(b")")


def _parts(item: Any) -> Any:
    """Return the parts of a composite object that enter the hash."""
    name = type(item).__name__
    if isinstance(item, list | tuple):
        return item
    if isinstance(item, Sample):
        parts = [item.name, item.template, item.is_signal, _factors(item.factors), item.shapes]
        parts += ["signed"] * item.is_signed
        return parts if item.function is None else [*parts, _flattened(item.function)]
    if isinstance(item, np.ndarray):
        return [str(item.dtype), item.tolist()]
    if isinstance(item, Mapping):
        return item.items()
    if isinstance(item, Expression):
        return [item.text]
    if dataclasses.is_dataclass(item):
        # A field at its default is left out, so that new fields keep old hashes valid.
        kind: type = type(item)
        values = [(f, getattr(item, f.name, None)) for f in _fields(kind)]
        return [name, *[(f.name, value) for f, value in values if not _is_default(value, f)]]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, types.FunctionType | types.MethodType | types.BuiltinFunctionType | type):
        return [item.__qualname__]
    state = getattr(item, "__dict__", {}) if not isinstance(item, types.ModuleType) else {}
    return [name, {key: value for key, value in state.items() if not key.startswith("_")}]


@functools.cache
def _fields(kind: Any) -> "list[dataclasses.Field[Any]]":
    """Return the fields of a dataclass that can change a number.

    A template's axes have done their work once its bins are in order.
    """
    idle = {Template: ("axes",), Channel: ("observable", "left_out", "unused_variances")}
    return [f for f in dataclasses.fields(kind) if f.name not in idle.get(kind, ())]


def _flattened(shape: Density) -> list[str]:
    """Return a hash of each part of a shape, however deeply the parts are nested."""
    numbers = {part: i for i, part in enumerate(p for p in shape.walk() if isinstance(p, Density))}
    return [
        digest_of(
            replace(
                part, arguments=tuple([numbers[a]] if a in numbers else a for a in part.arguments)
            )
        )
        for part in numbers
    ]


def _factors(factors: Sequence[Factor]) -> list[Any]:
    """Return the content of a sample's factors as a few arrays: a large datacard has millions."""
    names = "\n".join([f"{f.parameter} {f.bin} {type(f).__name__}" for f in factors])
    kappas = [value for f in factors if isinstance(f, LogNormal) for value in (f.down, f.up)]
    lines = [value for f in factors if isinstance(f, Linear) for value in (f.offset, f.slope)]
    return [names, np.array(kappas + lines), [f.curve for f in factors if isinstance(f, Tabulated)]]


def _shapes(shapes: Sequence[Shape]) -> bytes:
    """Return the bytes that `_parts` would lead to for a sample's shapes, but much faster."""
    sides = variations_of(shapes).astype("<f8", copy=False)
    data, size = sides.tobytes(), sides[0, 0].nbytes
    form = b"('Shape';('parameter';%%r;)('down';(%d,);%%b)('up';(%d,);%%b)" % (sides.shape[2:] * 2)
    pieces = [b"("]
    for at, shape in zip(range(0, len(data), 2 * size), shapes, strict=True):
        up = at + size
        pieces.append(form % (shape.parameter, data[at:up], data[up : up + size]))
        if shape.scale != 1:
            pieces.append(b"('scale';%r;)" % float(shape.scale))
        pieces.append(b"('log';1.0;))" if shape.log else b")")
    return b"".join([*pieces, b")"])


def _is_default(value: Any, field: "dataclasses.Field[Any]") -> bool:
    plain = isinstance(value, _PLAIN) or (isinstance(value, tuple) and not value)
    return bool(plain and value == field.default)
