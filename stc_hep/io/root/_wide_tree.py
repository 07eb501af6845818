"""A TTree with very many branches, made ready for `write_objects`.

The time that uproot takes to write a tree grows as the square of the number of branches, to minutes
for a few thousand. Here each branch carries its numbers with it, in the one basket that ROOT keeps
in memory until it is full.
"""

import struct
from collections.abc import Mapping

import numpy as np

from ._bytes import (
    NULL,
    Classes,
    Stored,
    described,
    named,
    object_array,
    pointer,
    string,
    versioned,
)
from ._drawables import STYLE

_CLASSES: Classes = {
    "TAttLine": (2, 2483504457, "short fLineColor fLineStyle fLineWidth"),
    "TAttFill": (2, 4292422290, "short fFillColor fFillStyle"),
    "TAttMarker": (2, 689802220, "short fMarkerColor fMarkerStyle; float fMarkerSize"),
    "ROOT::TIOFeatures": (1, 446770960, "unsigned_char fIOBits"),
    "TLeaf": (
        2,
        1830715730,
        "TNamed; int fLen fLenType fOffset; bool fIsRange fIsUnsigned; TLeaf* fLeafCount",
    ),
    "TLeafI": (1, 2120920601, "TLeaf; int fMinimum fMaximum"),
    "TLeafF": (1, 987602290, "TLeaf; float fMinimum fMaximum"),
    "TLeafD": (1, 294553462, "TLeaf; double fMinimum fMaximum"),
    "TBranch": (
        13,
        278366892,
        "TNamed; TAttFill; int fCompress fBasketSize fEntryOffsetLen fWriteBasket; long_long"
        " fEntryNumber; ROOT::TIOFeatures fIOFeatures; int fOffset; counter fMaxBaskets; int"
        " fSplitLevel; long_long fEntries fFirstEntry fTotBytes fZipBytes; TObjArray fBranches"
        " fLeaves fBaskets; int* fBasketBytes[fMaxBaskets]; long_long* fBasketEntry[fMaxBaskets]"
        " fBasketSeek[fMaxBaskets]; TString fFileName",
    ),
    "TTree": (
        20,
        1919213695,
        "TNamed; TAttLine; TAttFill; TAttMarker; long_long fEntries fTotBytes fZipBytes"
        " fSavedBytes fFlushedBytes; double fWeight; int fTimerInterval fScanField fUpdate"
        " fDefaultEntryOffsetLen; counter fNClusterRange; long_long fMaxEntries fMaxEntryLoop"
        " fMaxVirtualSize fAutoSave fAutoFlush fEstimate; long_long*"
        " fClusterRangeEnd[fNClusterRange] fClusterSize[fNClusterRange]; ROOT::TIOFeatures"
        " fIOFeatures; TObjArray fBranches fLeaves; TList* fAliases; TArrayD fIndexValues; TArrayI"
        " fIndex; TVirtualIndex* fTreeIndex; TList* fFriends fUserInfo; TBranchRef* fBranchRef",
    ),
}

_FEATURES = versioned(0, struct.pack(">IB", 0x1AA12F10, 0))
"""ROOT's options for baskets: the checksum of their class, and none set."""

_SMALL_KEY = 26
"""The bytes of a key without its three strings, within the first 2 GB of a file."""


def wide_tree(name: str, columns: Mapping[str, np.ndarray]) -> Stored:
    """Return a tree of floats and 32-bit integers, for the top folder of a file below 2 GB."""
    size, total = len(next(iter(columns.values()))), sum(a.nbytes for a in columns.values())
    sums = struct.pack(">5qd4iI", size, total, 0, 0, 0, 1.0, 0, 25, 0, 1000, 0)
    limits = struct.pack(">6q2?", 10**12, 10**12, 0, -300_000_000, -30_000_000, 10**6, False, False)
    head = named(name, name) + STYLE + sums + limits + _FEATURES
    # The tree points to each leaf by its position, which counts from two bytes before the key.
    key = _SMALL_KEY + len(string("TTree") + 2 * string(name))
    at, branches, places = 2 + key + len(versioned(20, head, object_array([]))), [], []
    for title, values in columns.items():
        branch, leaf = _branch(name, title, values)
        branches.append(branch)
        places.append(struct.pack(">I", at + leaf))
        at += len(branch)
    data = versioned(20, head, object_array(branches), object_array(places), NULL * 7)
    return Stored("TTree", name, data, described(_CLASSES))


def _branch(tree: str, name: str, values: np.ndarray) -> tuple[bytes, int]:
    """Return a pointer to a branch, and the position of its leaf in those bytes."""
    letter, code = ("I", ">i4") if values.dtype.kind == "i" else ("D", ">f8")
    if values.dtype == np.float32:
        letter, code = "F", ">f4"
    size, width = len(values), int(code[-1])
    layout = versioned(2, named(name, name), struct.pack(">3i2?", 1, width, 0, False, False), NULL)
    leaf = pointer(f"TLeaf{letter}", versioned(1, layout, bytes(2 * width)))
    basket = _basket(tree, name, values.astype(code).tobytes(), size)
    before = b"".join(
        [
            named(name, f"{name}/{letter}"),
            versioned(2, struct.pack(">2h", 0, 1001)),
            struct.pack(">4iq", 0, 32000, 0, 0, size) + _FEATURES,
            struct.pack(">3i4q", 0, 10, 0, size, 0, 0, 0),
            object_array([]),
        ]
    )
    # Ten empty places for the sizes, first entries and positions of baskets in the file.
    after = object_array([basket]) + b"".join(b"\1" + bytes(10 * n) for n in (4, 8, 8)) + string("")
    branch = pointer("TBranch", versioned(13, before, object_array([leaf]), after))
    return branch, len(branch) - len(after) - len(leaf)


def _basket(tree: str, name: str, numbers: bytes, size: int) -> bytes:
    """Return a pointer to a basket: its key, and then its buffer, which has room for that key."""
    strings = string("TBasket") + string(name) + string(tree)
    length = 34 + len(strings) + 19
    end = length + len(numbers)
    key = struct.pack(">ihiI2h2q", 0, 1004, 0, 0, length, 0, 0, 0) + strings
    key += struct.pack(">h4iB", 3, max(end, 32000), len(numbers) // size, size, end, 12)
    return pointer("TBasket", key + key + numbers)
