"""Reading the objects in one record of a ROOT file.

An object is written in full where the first pointer to it occurs, and later pointers hold the
position of that place. So objects nest as deeply as the chains of a workspace are long. But each
starts with its length in bytes. We note where an object starts and jump over it, and read its
members only when they are asked for. That needs no recursion, and cycles do no harm.

The format is described in ROOT's manual, under "ROOT files", and in its class TBufferFile.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from stc_hep.common import InputError

from ._containers import read_container
from ._cursor import Cursor, UnreadableError
from ._layouts import (
    BASE,
    CONTAINER,
    COUNTED_ARRAY,
    FIXED_ARRAY,
    FORMS,
    NUMBERS,
    OBJECT,
    POINTER,
    STRING,
    Layout,
    Layouts,
    Member,
    plain_type,
)
from ._objects import LISTS, RooObject

_T = TypeVar("_T")
_NEW_CLASS, _IS_CLASS = 0xFFFFFFFF, 0x80000000
_ARRAYS = dict(zip(("TArray" + letter for letter in "CSILFD"), "bhiqfd", strict=True))
_MAX_BASES = 40
_MAX_NAME = 1000

_SAME_AS = {62: OBJECT, 63: OBJECT, 66: OBJECT, 67: OBJECT, 68: OBJECT, 69: POINTER}
_SAME_AS |= {300: CONTAINER, 365: CONTAINER, 501: CONTAINER}
"""The codes of members that are stored in the same way as those of another code."""


class Record:
    """The decompressed bytes of one key of a file, which ``where`` names in messages."""

    def __init__(self, data: bytes, key_length: int, layouts: Layouts, where: str) -> None:
        self.data, self.where = data, where
        self.ancestors = layouts.ancestors
        self._layouts = layouts
        self._origin = key_length + 2  # Pointers count from two bytes before the key.
        self._objects: dict[int, RooObject] = {}
        self._classes: dict[int, str] = {}
        self._work_left = 4 * len(data) + 10_000

    def members(self, kind: str, at: int) -> dict[str, Any]:
        """Read the members of the object at a position, with those of its bases."""
        found: dict[str, Any] = {}
        self.guarded(kind, self._read, Cursor(self.data, at), kind, found, 0)
        return found

    def name(self, kind: str, at: int) -> str:
        """Read only the name of an object, which is near its start if it has one."""
        if "TNamed" not in self.ancestors(kind):
            return ""
        return self.guarded(kind, self._name, Cursor(self.data, at), kind)

    def guarded(self, kind: str, read: Callable[..., _T], *arguments: Any) -> _T:
        """Call a function that reads a ``kind``, and turn its failure into an `InputError`."""
        try:
            return read(*arguments)
        except UnreadableError as error:
            raise InputError(
                f"{self.where} is damaged: a {kind:.80} in it cannot be read, since {error}."
            ) from None

    def _name(self, cursor: Cursor, kind: str) -> str:
        start, first = cursor.at, kind
        for _ in range(_MAX_BASES):
            if kind == "TObject":
                cursor.skip_tobject()
                return cursor.string()
            layout, _ = self._header(cursor, kind)
            if not layout or layout[0].code != BASE:
                break
            kind = layout[0].name
        return str(self.members(first, start).get("fName", ""))

    def _spend(self, work: int) -> None:
        """Count work, since the objects of a damaged record can overlap without end."""
        self._work_left -= work
        if self._work_left < 0:
            raise UnreadableError("the objects overlap")

    def _header(self, cursor: Cursor, kind: str) -> tuple[Layout | None, int | None]:
        """Read the length and version of an object, and return its layout and where it ends."""
        end, version = cursor.end(), cursor.short()
        if version == 0 and end is not None and end - cursor.at >= 4:
            layout = self._layouts.find(kind, -cursor.unsigned())
            if layout is not None:
                return layout, end
            cursor.at -= 4
        return self._layouts.find(kind, version), end

    def _read(self, cursor: Cursor, kind: str, found: dict[str, Any], depth: int) -> None:
        """Read the members of one class into ``found``, and leave the cursor behind them."""
        if kind == "TObject":
            cursor.skip_tobject()
        elif kind in LISTS:
            found["items"] = self._items(cursor, kind)
        elif kind in _ARRAYS:
            found["fArray"] = cursor.array(_ARRAYS[kind], cursor.length())
        elif kind == "TRef":
            cursor.skip_tobject()
            cursor.skip(2)
        elif depth > _MAX_BASES:
            raise UnreadableError("its bases nest too deeply")
        else:
            layout, end = self._header(cursor, kind)
            self._spend(len(layout or ()) + 1)
            is_whole = layout is not None and self._follow(cursor, layout, found, depth)
            if end is None:
                if not is_whole:
                    raise UnreadableError(f"the file does not describe the class {kind:.80}")
            elif cursor.at > end or (is_whole and cursor.at != end):
                raise UnreadableError(f"the members of {kind:.80} do not fill its length")
            else:
                cursor.at = end

    def _follow(self, cursor: Cursor, layout: Layout, found: dict[str, Any], depth: int) -> bool:
        """Read members until one is stored in an unknown way, and return whether all were read."""
        for name, code, kind, length, counter in layout:
            if code in FORMS:
                found[name] = cursor.number(FORMS[code])
            elif code == BASE:
                self._read(cursor, name, found, depth + 1)
            elif code == OBJECT:
                found[name] = self._embedded(cursor, kind, depth + 1)
            elif code == STRING:
                found[name] = cursor.string()
            elif code == POINTER:
                found[name] = self._pointer(cursor)
            elif code == CONTAINER:
                start, end = cursor.at, cursor.end()
                if end is None:
                    return False
                found[name], cursor.at = partial(self._container, kind, start), end
            elif code - FIXED_ARRAY in NUMBERS:
                found[name] = cursor.array(NUMBERS[code - FIXED_ARRAY], length)
            elif code - COUNTED_ARRAY in NUMBERS and isinstance(found.get(counter), int):
                count = found[counter] if cursor.number(FORMS[18]) else 0
                found[name] = cursor.array(NUMBERS[code - COUNTED_ARRAY], count)
            else:
                return False
        return True

    def _embedded(self, cursor: Cursor, kind: str, depth: int) -> RooObject:
        """Note an object that is stored in place, and move past it."""
        start, end = cursor.at, cursor.end()
        if end is None:
            self._read(cursor, kind, {}, depth)
        else:
            cursor.at = end
        return RooObject(self, kind, start)

    def _container(self, kind: str, at: int) -> Any:
        def read_object(cursor: Cursor, inner: str) -> RooObject | None:
            self._spend(1)
            return self._pointer(cursor) if inner[-1:] == "*" else self._embedded(cursor, inner, 0)

        found = self.guarded(kind, read_container, Cursor(self.data, at), kind, read_object)
        self.guarded(kind, self._spend, len(found) if isinstance(found, list) else 1)
        return found

    def _items(self, cursor: Cursor, kind: str) -> list[RooObject | None]:
        """Read a list of ROOT or RooFit. These classes write themselves in ways of their own."""
        cursor.end()
        version = cursor.short()
        cursor.skip_tobject()
        if kind != "RooLinkedList":
            cursor.string()
        count, items = cursor.length(), []
        self._spend(count)
        if kind == "TObjArray":
            cursor.skip(4)
        for _ in range(count):
            items.append(self._pointer(cursor))
            if kind in ("TList", "THashList"):
                cursor.string()
        if kind == "RooLinkedList" and 1 < version < 4:
            cursor.string()
        return items

    def _pointer(self, cursor: Cursor) -> RooObject | None:
        """Read a pointer, which is null, or the position of an object, or the object itself."""
        start, end = cursor.at, cursor.end()
        if end is not None:
            cursor.at = end
            return self._object(start)
        target = cursor.unsigned()
        # The value 1 stands for the object that the whole record holds.
        return self._object(target - self._origin) if target > 1 else None

    def _object(self, at: int) -> RooObject:
        """Return the object whose length and class are written at a position."""
        if at not in self._objects:
            cursor = Cursor(self.data, at)
            if cursor.end() is None or not (tag := cursor.unsigned()) & _IS_CLASS:
                raise UnreadableError("a pointer leads to no object")
            place = at + 4 if tag == _NEW_CLASS else tag - _IS_CLASS - self._origin
            kind = self._class(place)
            if tag == _NEW_CLASS:
                cursor.at = self.data.index(0, cursor.at) + 1
            self._objects[at] = RooObject(self, kind, cursor.at)
        return self._objects[at]

    def _class(self, at: int) -> str:
        """Return the name of a class, which is spelled out where its first object is."""
        if at not in self._classes:
            cursor = Cursor(self.data, at)
            is_marked = cursor.unsigned() == _NEW_CLASS
            stop = self.data.find(0, cursor.at, cursor.at + _MAX_NAME)
            if not is_marked or stop < 0:
                raise UnreadableError("an object has no class")
            self._classes[at] = plain_type(self.data[cursor.at : stop].decode(errors="replace"))
        return self._classes[at]


def read_layouts(data: bytes, key_length: int, where: str) -> Layouts:
    """Read the record that holds the streamer infos of a file."""
    items = Record(data, key_length, Layouts(), where).members("TList", 0)["items"]
    return Layouts(
        (
            plain_type(info.name),
            info.integer("fClassVersion"),
            info.integer("fCheckSum"),
            tuple(_member(each) for each in info.many("fElements")),
        )
        for info in items
        if info is not None and info.kind == "TStreamerInfo"
    )


def _member(element: RooObject) -> Member:
    name, code = element.text("fName"), element.integer("fType")
    if element.kind == "TStreamerBase":
        return Member(plain_type(name), BASE)
    code, kind = _SAME_AS.get(code, code), plain_type(element.text("fTypeName"))[:_MAX_NAME]
    return Member(
        name,
        code,
        kind.removesuffix("*") if code == OBJECT else kind,
        element.integer("fArrayLength"),
        element.text("fCountName") if "fCountName" in element else "",
    )
