"""Merging ROOT files, as ROOT's ``hadd`` does.

Trees of plain numbers are joined, and so are parcels. Histograms with the same bins are added. An
object that only one file has is copied byte for byte.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import uproot

from stc_hep.common import InputError, PathType, listed, warn

from ._bytes import Stored, write_objects
from ._file import RootFile, is_table
from ._writing import has_parcels, new_root_file, read_parcels, write_columns, write_parcels

_HISTOGRAM = re.compile(r"TH([123])[CSIFD]")
_SUMS = [
    "fEntries",
    *(f"fTsumw{x}" for x in ("", "2", *["x", "x2", "y", "y2", "xy", "z", "z2", "xz", "yz"])),
]
"""The members of a histogram from which ROOT computes its mean and its width."""

_MOST_TREE_BYTES = 2**31


class UnmergeableError(InputError):
    """An object that ROOT's own ``hadd`` may be able to merge, although we cannot."""


@dataclass
class _Parts:
    """The copies of one object: the file that has each and, if it is to be merged, its contents."""

    kind: str
    paths: list[PathType] = field(default_factory=list)
    contents: list[Any] = field(default_factory=list)


def merge_root_files(
    paths: Sequence[PathType],
    output: PathType,
    *,
    trees: bool = True,
    first_of: Collection[str] = (),
    may_be_input: bool = False,
) -> None:
    """Merge the objects of the same name in several files into one new file.

    ``first_of`` holds names of parcels, and classes of objects, that cannot be merged. The first
    copy of those is kept, with a warning. Without ``trees``, trees other than parcels are left out.
    """
    found: dict[str, _Parts] = {}
    for path in paths:
        with RootFile(path) as file:
            _collect(file, found, trees)
    columns = {n: _joined(n, parts) for n, parts in found.items() if parts.kind == "TTree"}
    parcels = {n: parts.contents for n, parts in found.items() if parts.kind == "parcels"}
    others = {n: parts for n, parts in found.items() if n not in columns and n not in parcels}
    copies: dict[PathType, list[str]] = {}
    sums, cut = {}, []
    for name, parts in others.items():
        if len(parts.paths) > 1 and _HISTOGRAM.fullmatch(parts.kind):
            sums[name] = _added(name, parts)
            continue
        if len(parts.paths) > 1 and parts.kind not in first_of:
            raise UnmergeableError(
                f"Several files have {name!r}, a {parts.kind}, which cannot be merged."
            )
        cut += [name] * (len(parts.paths) > 1)
        copies.setdefault(parts.paths[0], []).append(name)
    for name in parcels.keys() & set(first_of):
        cut += [name] * (len(set(parcels[name])) > 1)
        parcels[name] = parcels[name][:1]
    stored = {n: item for path, names in copies.items() for n, item in _copied(path, names).items()}
    with new_root_file(output, may_be_input=may_be_input) as merged:
        for name, branches in columns.items():
            write_columns(merged, name, branches)
        for name, contents in parcels.items():
            write_parcels(merged, name, contents)
        merged.update(sums)
        write_objects(merged, stored)
    if cut:
        warn(f"{output} has only the first file's {listed(cut)}, since that cannot be merged.")


def _collect(file: RootFile, found: dict[str, _Parts], trees: bool) -> None:
    """Add the objects of one file to those that have been found."""
    for name, kind in file.classes.items():
        contents: list[Any] = []
        if has_parcels(file, name):
            kind, contents = "parcels", read_parcels(file, name)
        elif is_table(kind):
            if not trees:
                continue
            kind, contents = "TTree", [_branches(file, name)]
        elif _HISTOGRAM.fullmatch(kind):
            contents = [file.get(name)]
        parts = found.setdefault(name, _Parts(kind))
        if parts.kind != kind and not (kind[:3] == parts.kind[:3] and _HISTOGRAM.fullmatch(kind)):
            raise InputError(
                f"{name!r} is a {parts.kind} in {parts.paths[0]}, but a {kind} in {file.path}. "
                "Merge only files of the same kind."
            )
        parts.paths.append(file.path)
        parts.contents += contents


def _branches(file: RootFile, name: str) -> dict[str, np.ndarray]:
    """Return the branches of a tree that has one plain number for each entry in each."""
    where = f"{file.path}: the tree {name!r}"
    if file.kind(name) != "TTree":
        raise UnmergeableError(f"{where} is a {file.kind(name)}, which cannot be merged.")
    tree = file.get(name)
    with file.reading(repr(name)):
        kinds = [branch.interpretation for branch in tree.branches]
        if not kinds or not all(
            type(kind) is uproot.AsDtype and kind.to_dtype.kind in "biuf" for kind in kinds
        ):
            raise UnmergeableError(f"{where} has branches that are not single numbers.")
        if 8 * tree.num_entries * len(kinds) > _MOST_TREE_BYTES:
            raise UnmergeableError(f"{where} is too large to be merged in memory.")
        arrays = {branch.name: branch.array(library="np") for branch in tree.branches}
    if len({len(array) for array in arrays.values()}) > 1:
        raise InputError(f"{where} has branches of different lengths, so its rows are out of step.")
    return arrays


def _joined(name: str, parts: _Parts) -> dict[str, np.ndarray]:
    """Concatenate trees. One without entries may lack the branches of the others."""
    pairs = list(zip(parts.paths, parts.contents, strict=True))
    filled = [pair for pair in pairs if len(next(iter(pair[1].values())))] or pairs[:1]
    first_path, first = filled[0]
    for path, branches in filled:
        if odd := sorted(first.keys() ^ branches.keys()):
            raise InputError(
                f"The trees {name!r} of {first_path} and {path} differ in the branches "
                f"{listed(odd)}. Merge only the files of jobs with the same method and flags."
            )
    return {key: np.concatenate([branches[key] for _, branches in filled]) for key in first}


def _added(name: str, parts: _Parts) -> Any:
    """Return the sum of histograms, with its flow bins, squared weights and statistics."""
    first, rank = parts.contents[0], int(parts.kind[2])
    for path, other in zip(parts.paths, parts.contents, strict=True):
        if not all(
            np.array_equal(a.edges(), b.edges()) and a.labels() == b.labels()
            for a, b in zip(first.axes, other.axes, strict=True)
        ):
            raise UnmergeableError(f"{name!r} has other bins in {path} than in {parts.paths[0]}.")
    values = [np.asarray(h.values(flow=True), float).ravel("F") for h in parts.contents]
    squares = [np.asarray(h.member("fSumw2"), float) for h in parts.contents]
    # Without squared weights, ROOT takes the size of a bin's content as its variance.
    variances = [s if len(s) else np.abs(v) for s, v in zip(squares, values, strict=True)]
    sums = {
        key: sum(h.member(key) for h in parts.contents) for key in _SUMS if first.has_member(key)
    }
    make = getattr(uproot.writing.identify, f"to_TH{rank}x")
    return make(
        fName=None,
        fTitle=first.member("fTitle"),
        data=np.sum(values, axis=0).astype(">f4" if parts.kind[3] == "F" else ">f8"),
        fSumw2=np.sum(variances, axis=0) if any(map(len, squares)) else np.empty(0),
        **{f"f{axis}axis": first.member(f"f{axis}axis") for axis in "XYZ"},
        **sums,
    )


def _copied(path: PathType, names: Sequence[str]) -> dict[str, Stored]:
    """Return objects as their bytes, with the descriptions of all classes that they may hold."""
    with (
        RootFile(path) as file,
        file.reading("the description of its classes"),
        open(path, "rb") as stream,
        uproot.open(stream) as top,
    ):
        if file.size >= 2**31:  # Its keys are longer, and pointers in an object count from the key.
            raise UnmergeableError(f"{path} is too large for its objects to be copied.")
        streamers = tuple(s for versions in top.file.streamers.values() for s in versions.values())
        return {
            name: Stored(file.kind(name), top.key(name).fTitle, file.record(name)[1], streamers)
            for name in names
        }
