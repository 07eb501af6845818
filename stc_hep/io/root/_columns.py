"""The reading of a small tree as a whole, such as the ``limit`` tree of Combine's output files."""

import numpy as np

from stc_hep.common import InputError, PathType

from ._file import RootFile

_MOST_PER_BYTE = 1000
"""No compression fits more entries than this into a byte, so a tree that claims more is damaged."""


def read_columns(path: PathType, name: str, *needed: str) -> dict[str, np.ndarray]:
    """Return the branches of a TTree that hold one number for each entry, in their own order.

    It is an error if any of the ``needed`` branches is not among them.
    """
    with RootFile(path) as file:
        if file.classes.get(name) != "TTree":
            raise InputError(f"{path} has no {name} tree.")
        with file.reading(f"the {name} tree"):
            tree = file.get(name)
            if tree.num_entries > _MOST_PER_BYTE * file.size:
                raise ValueError(f"it claims {tree.num_entries} entries")
            arrays = {branch.name: branch.array(library="np") for branch in tree.branches}
    columns = {key: a for key, a in arrays.items() if a.ndim == 1 and a.dtype.kind in "biuf"}
    if missing := [key for key in needed if key not in columns]:
        raise InputError(f"The {name} tree of {path} has no branch {missing[0]!r}.")
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError(f"{path} is damaged: the branches of its {name} tree differ in length.")
    return columns
