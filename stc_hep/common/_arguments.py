"""The decorator `checked`, which turns a wrong argument of a public function into a clear error."""

import functools
import inspect
import itertools
import reprlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, overload

import numpy as np

from ._errors import ArgumentError, InputError, suggestion, warn
from ._kinds import ANYTHING, Kind, Mismatch, kind_of

_F = TypeVar("_F", bound=Callable[..., Any])
_Functions = Sequence[Callable[..., Any]]


@overload
def checked(target: _F, /) -> _F: ...
@overload
def checked(*, options: _Functions) -> Callable[[_F], _F]: ...
def checked(target: Any = None, /, *, options: _Functions = ()) -> Any:
    """Check the arguments of each call against the annotations, and raise `ArgumentError`.

    Put this decorator on a function, on a method (below ``@classmethod``), or on a class (above
    ``@dataclass``), where it checks only the constructor. If the function passes ``**options`` on
    to other functions, name them: ``@checked(options=[prepare])`` also allows and checks their
    keyword-only arguments.

    Only types are checked. The function itself must check ranges, the value of a ``Literal``, and
    any argument that is annotated as ``Any`` or in quotes.

    The checks are lenient. A NumPy scalar is accepted as a number, an integer or None as a boolean,
    and any iterable except a string as a list. A string is not accepted as a number, except among
    the values of a dict, so annotate ``float | str`` where both are meant.

    Some values are converted before the function gets them. ``1e5`` becomes an ``int`` where one is
    required. A generator, set or dict view becomes a list, and so does a single string where a list
    of strings is required. None becomes the default if that is an empty string or tuple.

    Examples:
        >>> @checked
        ... def scaled(values: Sequence[float], factor: float = 1.0) -> list[float]:
        ...     return [factor * value for value in values]
        >>> scaled([1, 2], "3")
        Traceback (most recent call last):
        stc_hep.common._errors.ArgumentError: In scaled(), factor must be a number, not '3'.
    """
    if target is None:
        return functools.partial(checked, options=options)
    if isinstance(target, type):
        target.__init__ = _wrapped(target.__init__, target.__name__, options)  # type: ignore[misc]
        return target
    name = target.__qualname__.removesuffix(".__init__").rpartition(".")[2]
    return _wrapped(target, name, options)


def _wrapped(function: Callable[..., Any], name: str, options: _Functions) -> Any:
    """Return ``function`` wrapped in the checks of its arguments. Errors call it ``name``."""
    rules = _Rules(function, name, options)

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        values = rules.take(args, keywords)
        try:
            return function(*values, **keywords)
        except TypeError as error:
            if error.__traceback__ is not None and error.__traceback__.tb_next is None:
                rules.check_count(values, keywords)  # The function was never entered.
            raise

    return call


class _Rules:
    """The arguments that one function accepts.

    Its annotations are read at the first call, not at import.
    """

    def __init__(self, function: Callable[..., Any], name: str, options: _Functions) -> None:
        self.function, self.name, self.options = function, name, options

    @functools.cached_property
    def signature(self) -> inspect.Signature:
        return inspect.signature(self.function)

    @functools.cached_property
    def parameters(self) -> dict[str, inspect.Parameter]:
        found = {
            name: p
            for name, p in self.signature.parameters.items()
            if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        }
        for other in self.options:
            for name, parameter in inspect.signature(other).parameters.items():
                if parameter.kind is parameter.KEYWORD_ONLY:
                    found.setdefault(name, parameter)
        return found

    @functools.cached_property
    def kinds(self) -> dict[str, Kind]:
        return {
            name: ANYTHING if p.annotation is p.empty else kind_of(p.annotation)
            for name, p in self.parameters.items()
        }

    @functools.cached_property
    def positional(self) -> list[tuple[int, str, Kind]]:
        """List the index, name and kind of each positional argument that needs a check."""
        return [
            (place, name, self.kinds[name])
            for place, (name, p) in enumerate(self.parameters.items())
            if p.kind is not p.KEYWORD_ONLY and self.kinds[name] is not ANYTHING
        ]

    def take(self, args: Sequence[Any], keywords: dict[str, Any]) -> Sequence[Any]:
        """Return the checked positional arguments, and convert ``keywords`` in place."""
        for place, name, kind in self.positional:
            if place < len(args) and type(args[place]) not in kind.plain:
                args = [*args[:place], self._one(name, args[place], args), *args[place + 1 :]]
        kinds = self.kinds
        for name, value in keywords.items():
            if name not in kinds:
                self._check_keyword(name)
            elif type(value) not in kinds[name].plain:
                keywords[name] = self._one(name, value, ())
        return args

    def _one(self, name: str, value: Any, args: Sequence[Any]) -> Any:
        """Return one argument as the function can use it, or raise `ArgumentError`."""
        default = self.parameters[name].default
        if value is default or (value is None and isinstance(default, str | tuple) and not default):
            return default
        try:
            return self.kinds[name].take(value)
        except Mismatch:
            unbuilt = " Call its build() first." * hasattr(value, "build")
            raise ArgumentError(
                f"In {self.name}(), {name} must be {self.kinds[name].one}, not {shown(value)}."
                + (self._swap(name, value, args) or unbuilt)
            ) from None

    def _swap(self, name: str, value: Any, args: Sequence[Any]) -> str:
        """Return a hint if this argument and another positional one seem to be swapped."""
        for other, given in zip(self.parameters, args, strict=False):
            if other not in (name, "self", "cls"):
                try:
                    self.kinds[name].take(given)
                    self.kinds[other].take(value)
                except Mismatch:
                    continue
                return f" Are {name} and {other} swapped?"
        return ""

    def _check_keyword(self, name: str) -> None:
        """Raise an error for an unknown keyword, unless the function accepts any keyword."""
        takes_any = any(p.kind is p.VAR_KEYWORD for p in self.signature.parameters.values())
        if self.options or not takes_any:
            known = self._public(self.parameters)
            hint = suggestion(name, known) or f"It takes {', '.join(known) or 'none'}."
            raise ArgumentError(f"{self.name}() has no argument {name!r}. {hint}")

    def check_count(self, args: Sequence[Any], keywords: dict[str, Any]) -> None:
        """Raise `ArgumentError` if arguments are missing, too many or given twice."""
        try:
            self.signature.bind(*args, **keywords)
        except TypeError as error:
            by_name = [n for n, p in self.parameters.items() if p.kind is p.KEYWORD_ONLY]
            in_order = self._public([name for name in self.parameters if name not in by_name])
            parts = [f"{', '.join(in_order)} by position"] * bool(in_order)
            parts += [f"{', '.join(self._public(by_name))} by name only"] * bool(by_name)
            raise ArgumentError(
                f"In {self.name}(): {error}. It takes {', and '.join(parts) or 'no arguments'}."
            ) from None

    @staticmethod
    def _public(names: Any) -> list[str]:
        return [name for name in names if name not in ("self", "cls") and name[0] != "_"]


def shown(value: Any) -> str:
    """Describe a wrong value for a message: by its repr if it is plain data, else by its type."""
    if isinstance(value, str | bytes | int | float | complex | list | tuple | dict | set | None):
        short = reprlib.Repr()
        short.maxstring, short.maxlevel = 60, 3
        return short.repr(value)
    if isinstance(value, type):
        return f"the class {value.__name__} itself"
    name = type(value).__name__.replace("ndarray", "array")
    return f"{'an' if name[0] in 'AEIOUaeio' else 'a'} {name}"


def check_pairing(**arguments: Any) -> None:
    """Object to histograms or pandas objects that are paired by position against their labels.

    The same text labels in another order are an error. Other differences may be meant, as between
    the edges of a signal and a control region, and get a warning.
    """
    last_axes = {name: x.axes[-1] for name, x in arguments.items() if getattr(x, "axes", None)}
    for (name, axis), (other, second) in itertools.combinations(last_axes.items(), 2):
        if len(axis) != len(second) or (hasattr(axis, "equals") and axis.equals(second)):
            continue
        ours, theirs = list(axis), list(second)
        if ours == theirs or (np.ndim(ours) == np.ndim(theirs) == 2 and np.allclose(ours, theirs)):
            continue
        problem = f"{name} has the labels or bins {shown(ours)}, but {other} has {shown(theirs)}."
        if isinstance(ours[0], str) and sorted(map(str, ours)) == sorted(map(str, theirs)):
            raise InputError(f"{problem} Put them in the same order.")
        warn(f"{problem} They are paired by position. If that is meant, pass plain arrays.")
