"""The events of a RooDataSet that keeps them in a TTree, as those of ROOT 5 do.

The tree has one branch for each variable, and a branch keeps its values in blocks called baskets.
Usually the tree and its baskets lie inside the workspace. Full baskets, or the whole tree, may
instead be records of their own in the same file.
"""

import re

import numpy as np

from stc_hep.common import Array
from stc_hep.io.root import RootFile

from ._cursor import Cursor, UnreadableError
from ._objects import RooObject
from ._record import Record

_IN_BRANCH_NAMES = str.maketrans(
    {"/": "D", "-": "M", "+": "P", "*": "X", "[": "L", "]": "R", "(": "L", ")": "R"}
    | {"{": "L", "}": "R"}
)
"""RooFit replaces these signs when it names a branch after a variable."""


def tree_columns(store: RooObject, names: list[str], file: RootFile) -> dict[str, Array]:
    """Return the values of the named variables in a RooTreeDataStore."""
    wanted = {name.translate(_IN_BRANCH_NAMES): name for name in names}
    if store["_tree"] is None:
        name = f"RooTreeDataStore_{store.name}_" + re.sub("[ /-]", "_", store.text("fTitle"))
        tree = file.get(name)
        with file.reading(repr(name)):
            return {
                variable: np.asarray(tree[branch].array(library="np"), dtype=float).ravel()
                for branch, variable in wanted.items()
            }
    branches = store.one("_tree").many("fBranches")
    return {wanted[each.name]: _values(each, file) for each in branches if each.name in wanted}


def _values(branch: RooObject, file: RootFile) -> Array:
    """Return the values in all the baskets of a branch of doubles."""
    baskets, places = branch["fBaskets"], branch.array("fBasketSeek")
    record, count = branch.source, branch.number("fEntries")
    if not isinstance(baskets, list) or not branch.text("fTitle").endswith("/D"):
        raise branch.fault("does not hold real numbers")
    assert isinstance(record, Record)
    parts, size = [], 0
    for index, place in enumerate(places):
        basket = baskets[index] if index < len(baskets) else None
        if size >= 8 * count:
            break
        if isinstance(basket, RooObject):
            parts.append(record.guarded("TBasket", _contents, Cursor(record.data, basket.at)))
        elif 0 < place < 2**62:
            parts.append(file.record_at(int(place), f"the branch {branch.name!r}")[0])
        else:
            break
        size += len(parts[-1])
        if size > len(record.data) + 1000 * file.size:
            break
    if size != 8 * count:
        raise branch.fault(f"has {size // 8} of its {count:g} values")
    return np.frombuffer(b"".join(parts), ">f8").astype(float)


def _contents(cursor: Cursor) -> bytes:
    """Return the values in a basket that lies inside its branch.

    The basket starts with a key, as a record does. Its buffer follows, and starts with room for a
    second copy of that key.
    """
    start = cursor.skip(14)
    key_length = cursor.short()
    cursor.skip(start + key_length - 9 - cursor.at)
    entries, last, flag = cursor.integer(), cursor.integer(), cursor.data[cursor.skip(1)]
    if not entries:
        return b""
    if flag % 10 != 2:
        cursor.array("i", cursor.length())
    if flag != 1 and flag <= 10:
        raise UnreadableError("its values are missing")
    cursor.skip(key_length)
    return cursor.data[cursor.skip(last - key_length) : cursor.at]
