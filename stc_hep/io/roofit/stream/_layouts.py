"""The members of each class, in the order in which they are stored.

Most layouts come from the file's streamer infos. Those of the streamer infos themselves are given
here, and so are those of the RooFit classes that write other members than they declare.
"""

import struct
from collections.abc import Iterable
from typing import NamedTuple

BASE, OBJECT, POINTER, STRING, CONTAINER = 0, 61, 64, 65, 500
FIXED_ARRAY, COUNTED_ARRAY = 20, 40
"""ROOT adds these to the code of a number to get the code of an array of such numbers."""

NUMBERS = dict(zip((1, 2, 3, 4, 5, 6, 8, 9), "bhiqfidf", strict=True)) | dict(
    zip((11, 12, 13, 14, 15, 16, 17, 18), "BHIQIqQ?", strict=True)
)
"""The letter that `struct` and NumPy use for each of ROOT's codes for a type of number."""

FORMS = {code: struct.Struct(f">{letter}") for code, letter in NUMBERS.items()}


class Member(NamedTuple):
    """A member or a base of a class.

    ``code`` is ROOT's number for the way it is stored, and ``kind`` its C++ type. An array has a
    fixed ``length``, or takes it from the member named ``counter``.
    """

    name: str
    code: int
    kind: str = ""
    length: int = 0
    counter: str = ""


REST = Member("", -2)
"""The last entry of a layout whose further members are not needed."""

Layout = tuple[Member, ...]

_NAMED = Member("TNamed", BASE)
_ELEMENT = Member("TStreamerElement", BASE)
_GIVEN: dict[str, Layout] = {
    "TNamed": (Member("TObject", BASE), Member("fName", STRING), Member("fTitle", STRING)),
    "TStreamerInfo": (
        _NAMED,
        Member("fCheckSum", 13),
        Member("fClassVersion", 3),
        Member("fElements", POINTER),
    ),
    "TStreamerElement": (
        _NAMED,
        *(Member(name, 3) for name in ("fType", "fSize", "fArrayLength", "fArrayDim")),
        Member("fMaxIndex", 3 + FIXED_ARRAY, length=5),
        Member("fTypeName", STRING),
        REST,
    ),
    "TStreamerBasicPointer": (
        _ELEMENT,
        Member("fCountVersion", 3),
        Member("fCountName", STRING),
        REST,
    ),
    "TStreamerSTLstring": (Member("TStreamerSTL", BASE), REST),
    "RooRealVar": (
        Member("RooAbsRealLValue", BASE),
        *(Member(name, 8) for name in ("_error", "_asymErrLo", "_asymErrHi")),
        Member("_binning", POINTER),
        Member("_sharedProp", OBJECT, "RooRealVarSharedProperties"),
        REST,
    ),
    "RooAbsBinning": (_NAMED, REST),
    "RooCategory": (Member("RooAbsCategoryLValue", BASE), REST),
}


def plain_type(kind: str) -> str:
    """Return the name of a C++ type without the parts that ROOT's versions write differently."""
    for noise in ("const ", "std::", " "):
        kind = kind.replace(noise, "")
    return kind


class Layouts:
    """The layouts of one file, by the name and version of the class."""

    def __init__(self, infos: Iterable[tuple[str, int, int, Layout]] = ()) -> None:
        """Take the name, version, checksum and layout of each class."""
        self._versions: dict[str, dict[int, Layout]] = {}
        self._ancestors: dict[str, tuple[str, ...]] = {}
        for name, version, checksum, layout in infos:
            self._versions.setdefault(name, {}).update({version: layout, -checksum: layout})

    def find(self, kind: str, version: int) -> Layout | None:
        """Return a layout, or None. A class without versions is found by minus its checksum."""
        if kind in _GIVEN:
            return _GIVEN[kind]
        if kind.startswith("TStreamer"):
            return _ELEMENT, REST
        return self._versions.get(kind, {}).get(version)

    def ancestors(self, kind: str) -> tuple[str, ...]:
        """Return a class and all the classes that it derives from, the nearest first."""
        if kind not in self._ancestors:
            found, seen = [kind], {kind}
            for each in found:
                for layout in (_GIVEN.get(each, ()), *self._versions.get(each, {}).values()):
                    bases = [m.name for m in layout if m.code == BASE and m.name not in seen]
                    found += bases
                    seen.update(bases)
            self._ancestors[kind] = tuple(found)
        return self._ancestors[kind]
