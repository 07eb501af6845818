"""The translation of a type annotation into a test of an argument and a description in words.

The tests are as lenient as Python itself: whatever can serve as a number, a boolean or a list is
accepted as one.
"""

import numbers
import os
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np


class Mismatch(Exception):
    """A value is not of the kind that was asked for."""


@dataclass(frozen=True)
class Kind:
    """One kind of argument, such as a number or a list of strings.

    Attributes:
        one: Its name in messages, such as "a number".
        many: The plural of that name, such as "numbers".
        take: A function that returns the value in a usable form, or raises `Mismatch`.
        plain: The types whose values are accepted without a test.
    """

    one: str
    many: str
    take: Callable[[Any], Any]
    plain: frozenset[type] = frozenset()


def _tested(one: str, many: str, test: Callable[[Any], object], *plain: type) -> Kind:
    """Return a kind that accepts, unchanged, the values for which ``test`` is true."""

    def take(value: Any) -> Any:
        if not test(value):
            raise Mismatch
        return value

    return Kind(one, many, take, frozenset(plain))


def _number(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise Mismatch
        return value.item() if isinstance(value, np.ndarray) else value
    if not hasattr(type(value), "__float__"):
        raise Mismatch
    try:
        converted = float(value)
    except (TypeError, ValueError, OverflowError):
        raise Mismatch from None
    return value if isinstance(value, int | float) else converted


def _whole_number(value: Any) -> Any:
    if isinstance(value, numbers.Integral):
        return value
    if not float(number := _number(value)).is_integer():
        raise Mismatch
    return int(number)


def _flag(value: Any) -> Any:
    return value if value is None else _whole_number(value)


def _numbers(value: Any) -> Any:
    """Accept a histogram, or anything that NumPy can convert to an array of real numbers."""
    if value is None or isinstance(value, Mapping):
        raise Mismatch
    if hasattr(value, "axes"):  # A histogram.
        return value
    if isinstance(value, Iterable) and not hasattr(value, "__getitem__"):
        value = list(value)
    try:
        if np.iscomplexobj(value):
            raise Mismatch
        np.asarray(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise Mismatch from None
    return value


ANYTHING = Kind("anything", "values", lambda value: value)
_ARRAY = Kind(
    "a number or a regular array of numbers", "arrays of numbers", _numbers, frozenset([float])
)
_SIMPLE: dict[Any, Kind] = {
    Any: ANYTHING,
    object: ANYTHING,
    type(None): _tested("None", "None", lambda value: value is None, type(None)),
    bool: Kind("True or False", "flags", _flag, frozenset([bool])),
    int: Kind("a whole number", "whole numbers", _whole_number, frozenset([int])),
    float: Kind("a number", "numbers", _number, frozenset([float, np.float64])),
    str: _tested("a string", "strings", lambda value: isinstance(value, str), str),
    os.PathLike: _tested("a path", "paths", lambda value: isinstance(value, os.PathLike)),
    Callable: _tested("a function", "functions", callable),
    np.ndarray: _ARRAY,
}


def kind_of(annotation: Any) -> Kind:
    """Return the `Kind` for an annotation. One that cannot be tested accepts any value."""
    origin, parts = typing.get_origin(annotation) or annotation, typing.get_args(annotation)
    if hasattr(origin, "__value__"):  # An alias made by the ``type`` statement.
        return kind_of(np.ndarray if origin.__name__ == "ArrayLike" else origin.__value__)
    if isinstance(origin, typing.TypeVar):
        return kind_of(origin.__bound__ or Any)
    if origin in (typing.Union, types.UnionType):
        return _either(parts)
    if origin is typing.Literal:  # The function checks the value, and may allow other spellings.
        allowed, words = tuple({type(part) for part in parts}), _listed(map(repr, parts))
        return _tested(words, words, lambda value: isinstance(value, allowed), *allowed)
    if origin in _SIMPLE:
        return _SIMPLE[origin]
    if not isinstance(origin, type) or typing.Protocol in origin.__bases__:
        return ANYTHING
    if origin is tuple and parts and parts[-1] is not ...:
        return _tuple([kind_of(part) for part in parts])
    if origin in (dict, Mapping):
        return _mapping(*map(kind_of, parts or (Any, Any)))
    if origin.__module__ in ("builtins", "collections.abc") and issubclass(origin, Iterable):
        return _list(kind_of(parts[0] if parts else Any))
    name = origin.__name__.removeprefix("Base")
    one = f"{'an' if name[0] in 'AEIOU' else 'a'} {name}"
    return _tested(one, f"{name} objects", lambda value: isinstance(value, origin), origin)


def _listed(words: Iterable[str]) -> str:
    *first, last = dict.fromkeys(words)
    return f"{', '.join(first)} or {last}" if first else last


def _either(options: Sequence[Any]) -> Kind:
    """Return the kind for a union, which tries each of its options in turn."""
    if complex in options and bytes in options:  # This union is NumPy's ArrayLike.
        options = [np.ndarray, *(option for option in options if option is type(None))]
    kinds = [kind_of(option) for option in options]
    if ANYTHING in kinds:
        return ANYTHING
    for_dicts = [k for o, k in zip(options, kinds, strict=True) if typing.get_origin(o) is Mapping]
    unsaid = [_SIMPLE[type(None)], *[_SIMPLE[str]] * (_SIMPLE[os.PathLike] in kinds)]
    named = [kind for kind in kinds if kind not in unsaid]

    def take(value: Any) -> Any:
        if isinstance(value, Iterator):  # An option that fails must not exhaust the iterator.
            value = list(value)
        for kind in for_dicts if for_dicts and _is_mapping(value) else kinds:
            with suppress(Mismatch):
                return kind.take(value)
        if _is_mapping(value) and not isinstance(value, Mapping):  # A pandas Series of names.
            return take(list(value))
        raise Mismatch

    plain = frozenset[type]().union(*(kind.plain for kind in kinds))
    return Kind(_listed(k.one for k in named), _listed(k.many for k in named), take, plain)


def _items(value: Any) -> list[Any]:
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        raise Mismatch
    try:
        return list(value)
    except TypeError:
        raise Mismatch from None


def _taken(value: Any, items: list[Any], kinds: Iterable[Kind]) -> list[Any] | None:
    """Return the checked and converted items, or None if ``value`` can be used as it is."""
    taken = [x if type(x) in k.plain else k.take(x) for x, k in zip(items, kinds, strict=True)]
    same = all(new is old for new, old in zip(taken, items, strict=True))
    return None if same and isinstance(value, Sequence | Mapping | np.ndarray) else taken


def _list(item: Kind) -> Kind:
    def take(value: Any) -> Any:
        if isinstance(value, str) and item is _SIMPLE[str]:
            return [value]
        items = _items(value)
        taken = _taken(value, items, [item] * len(items))
        return value if taken is None else taken

    of = "" if item is ANYTHING else f" of {item.many}"
    return Kind(f"a list{of}", f"lists{of}", take)


def _tuple(kinds: list[Kind]) -> Kind:
    def take(value: Any) -> Any:
        if len(items := _items(value)) != len(kinds) or isinstance(value, Mapping):
            raise Mismatch
        taken = _taken(value, items, kinds)
        return value if taken is None else tuple(taken)

    name = "pair" if len(kinds) == 2 else f"{len(kinds)}-tuple"
    of = " and ".join(dict.fromkeys(kind.many for kind in kinds))
    return Kind(f"a {name} of {of}", f"{name}s of {of}", take)


def _is_mapping(value: Any) -> bool:
    return callable(getattr(value, "items", None)) and not isinstance(value, type)


def _as_numbers(value: Any) -> Any:
    """Convert text to numbers, since the values of a dict often come from a configuration file."""
    if isinstance(value, list | tuple):
        return [_as_numbers(part) for part in value]
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        raise Mismatch from None


def _mapping(key: Kind, item: Kind) -> Kind:
    def take_entry(value: Any) -> Any:
        with suppress(Mismatch):
            return item.take(value)
        return item.take(_as_numbers(value))

    entry = replace(item, take=take_entry)

    def take(value: Any) -> Any:
        if isinstance(value, list | tuple) and not value:
            return {}
        if not _is_mapping(value):
            raise Mismatch
        if item is ANYTHING and isinstance(value, Mapping):  # Its values may be read on demand.
            for name in value:
                key.take(name)
            return value
        flat = [part for pair in value.items() for part in pair]
        taken = _taken(value, flat, [key, entry] * (len(flat) // 2))
        return value if taken is None else dict(zip(taken[::2], taken[1::2], strict=True))

    of = "" if item is ANYTHING else f" from {key.many} to {item.many}"
    return Kind(f"a dict{of}", f"dicts{of}", take)
