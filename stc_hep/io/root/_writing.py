"""New ROOT files, their trees, and parcels: our own files, carried inside a ROOT file.

Combine's scripts expect models and toys in files named ``*.root``. A parcel is stored there as a
tree with the one branch ``stc_hep``, whose entries are bytes: eight for the parcel's length, and
then the parcel. Several parcels follow each other, so joining such trees, as ``hadd`` does, keeps
all.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from stc_hep.common import InputError, PathType, atomic_path

from ._bytes import string
from ._file import RootFile

_BRANCH = "stc_hep"
_BASKET = 2**27


@contextmanager
def new_root_file(path: PathType, *, may_be_input: bool = False) -> Iterator[Any]:
    """Open a ROOT file for writing with uproot. It appears under its name only once it is whole."""
    import uproot

    with (
        atomic_path(path, may_be_input=may_be_input) as scratch,
        open(scratch, "w+b") as stream,
        uproot.recreate(stream) as file,
    ):
        yield file


def write_columns(file: Any, name: str, columns: Mapping[str, np.ndarray]) -> None:
    """Write arrays of one length as the branches of a TTree."""
    tree = file.mktree(name, {key: a.dtype for key, a in columns.items()}, name.rpartition("/")[2])
    for start in range(0, len(next(iter(columns.values()))), _BASKET):
        tree.extend({key: a[start : start + _BASKET] for key, a in columns.items()})


def write_parcels(file: Any, name: str, parcels: Sequence[bytes]) -> None:
    """Store parcels under one name."""
    joined = b"".join(len(parcel).to_bytes(8) + parcel for parcel in parcels)
    write_columns(file, name, {_BRANCH: np.frombuffer(joined, np.uint8)})


def has_parcels(file: RootFile, name: str) -> bool:
    """Return whether parcels are stored under a name."""
    if name not in file or file.kind(name) != "TTree":
        return False
    return string(_BRANCH) + string(f"{_BRANCH}/b") in file.record(name)[1]


def read_parcels(file: RootFile, name: str) -> list[bytes]:
    """Return the parcels that are stored under a name, which are none if it holds anything else."""
    if not has_parcels(file, name):
        return []
    is_alone = sum(has_parcels(file, other) for other in file.classes) == 1
    if (joined := file.only_basket(_BRANCH) if is_alone else None) is None:
        tree = file.get(name)
        with file.reading(repr(name)):
            if tree.num_entries > 1000 * file.size:
                raise ValueError(f"it claims {tree.num_entries} bytes")
            joined = tree[_BRANCH].array(library="np").tobytes()
    parcels, start = [], 0
    while start < len(joined):
        end = start + 8 + int.from_bytes(joined[start : start + 8])
        if end > len(joined):
            raise InputError(f"{file.path} is damaged: {name!r} is cut short. Write it again.")
        parcels.append(joined[start + 8 : end])
        start = end
    return parcels
