"""An object of a ROOT file, whose members are read when they are first asked for."""

from typing import Any, Protocol

import numpy as np

from stc_hep.common import Array, InputError


class Source(Protocol):
    """The record that an object lies in."""

    where: str
    data: bytes

    def ancestors(self, kind: str) -> tuple[str, ...]:
        """Return a class and its bases."""

    def members(self, kind: str, at: int) -> dict[str, Any]:
        """Read the members of an object. Those that are read later still are functions."""

    def name(self, kind: str, at: int) -> str:
        """Read only the name of an object."""


class RooObject:
    """An object with the class ``kind``, whose members go by their C++ names.

    ``pdf["mean"]`` gives a member. A RooFit proxy is replaced by the object that it points to, and
    a collection by a list. The methods such as `one` and `number` also check the member's type, so
    that a damaged file ends in an `InputError`.
    """

    __slots__ = ("_inputs", "_members", "_name", "at", "kind", "source")

    def __init__(self, source: Source, kind: str, at: int) -> None:
        self.source, self.kind, self.at = source, kind, at
        self._members: dict[str, Any] | None = None
        self._name: str | None = None
        self._inputs: dict[str, RooObject | list[RooObject]] | None = None

    def __repr__(self) -> str:
        return f"the {self.kind:.80} {self.name!r:.200}"

    @property
    def name(self) -> str:
        """The object's name, which is empty if its class has none."""
        if self._name is None:
            self._name = self.source.name(self.kind, self.at)
        return self._name

    @property
    def bases(self) -> tuple[str, ...]:
        """The classes that the object's class derives from, the nearest first."""
        return self.source.ancestors(self.kind)[1:]

    def is_a(self, kind: str) -> bool:
        """Return whether the object has this class, or one that derives from it."""
        return kind in self.source.ancestors(self.kind)

    @property
    def stored(self) -> dict[str, Any]:
        """The members as they are stored, those of the bases first."""
        if self._members is None:
            self._members = self.source.members(self.kind, self.at)
        return self._members

    def __contains__(self, member: str) -> bool:
        return member in self.stored

    def __getitem__(self, member: str) -> Any:
        if member not in self.stored:
            raise self.fault(f"has no member {member!r}")
        return _resolved(_read(self.stored, member))

    def get(self, member: str, default: Any = None) -> Any:
        """Return a member, or ``default`` if this version of the class has none of that name."""
        return self[member] if member in self.stored else default

    def one(self, member: str) -> "RooObject":
        """Return a member that is an object, a pointer or a proxy."""
        found: RooObject = self._typed(member, RooObject)
        return found

    def many(self, member: str) -> list["RooObject"]:
        """Return a member that is a collection of objects."""
        found: list[RooObject] = self._typed(member, list)
        if not all(isinstance(item, RooObject) for item in found):
            raise self.fault(f"has a gap in its list {member!r}")
        return found

    def inputs(self) -> dict[str, "RooObject | list[RooObject]"]:
        """Return the objects that a RooFit function depends on, by the name of their proxy."""
        if self._inputs is None:
            self._inputs = {
                name: self.many(name) if each.is_a("RooAbsCollection") else self.one(name)
                for name, each in self.stored.items()
                if type(each) is RooObject and each.is_a("RooAbsProxy") and self[name] is not None
            }
        return self._inputs

    def number(self, member: str) -> float:
        """Return a member that is a number."""
        return float(self._typed(member, (int, float)))

    def integer(self, member: str) -> int:
        """Return a member that is a whole number."""
        return int(self._typed(member, int))

    def text(self, member: str) -> str:
        """Return a member that is a string."""
        return str(self._typed(member, str))

    def array(self, member: str) -> Array:
        """Return a member that is an array of numbers."""
        with np.errstate(invalid="ignore"):
            return np.array(self._typed(member, np.ndarray), dtype=float)

    def fault(self, problem: str) -> InputError:
        """Return the error for an object that cannot be as it is stored."""
        return InputError(f"{self.source.where} is damaged: {self!r} {problem}.")

    def _typed(self, member: str, wanted: type | tuple[type, ...]) -> Any:
        value = self[member]
        if not isinstance(value, wanted):
            raise self.fault(f"has no valid {member!r}")
        return value


def _read(stored: dict[str, Any], member: str) -> Any:
    """Return a member or None. One that was left for later is read now, and kept."""
    if callable(value := stored.get(member)):
        value = stored[member] = value()
    return value


def _resolved(value: Any) -> Any:
    """Return the target of a proxy, the items of a collection, and any other value as it is."""
    for _ in range(3):  # A RooArgSet of ROOT 5 holds a RooLinkedList, which holds the items.
        if not isinstance(value, RooObject):
            break
        kinds = value.source.ancestors(value.kind)
        if "RooArgProxy" in kinds:
            return value.stored.get("_arg")
        if "RooAbsCollection" in kinds:
            value = _read(value.stored, "_list")
        elif value.kind in LISTS or "RooLinkedList" in kinds:
            return value.stored.get("items")
        else:
            break
    return value


LISTS = ("TList", "THashList", "TObjArray", "RooLinkedList")
"""The classes whose only member is ``items``."""
