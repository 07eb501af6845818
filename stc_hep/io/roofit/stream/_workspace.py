"""A RooWorkspace, whose variables, functions and datasets are found by name."""

from functools import cached_property
from weakref import WeakKeyDictionary

from stc_hep.common import InputError
from stc_hep.io.root import RootFile

from ._layouts import Layouts
from ._objects import RooObject
from ._record import Record, read_layouts

_LAYOUTS: WeakKeyDictionary[RootFile, Layouts] = WeakKeyDictionary()
"""The layouts of each open file, which all its workspaces share."""


def read_object(file: RootFile, name: str, wanted: str, where: str) -> RooObject:
    """Return the object of a given name and class in a file. ``where`` names it in messages."""
    kind, data, key_length = file.record(name)
    if kind != wanted:
        raise InputError(f"{file.path}: {name!r} is a {kind}, not a {wanted}.")
    if file not in _LAYOUTS:
        _LAYOUTS[file] = read_layouts(*file.streamer_record(), str(file.path))
    return RooObject(Record(data, key_length, _LAYOUTS[file], where), kind, 0)


class Workspace:
    """The workspace of a given name in an open file. ``where`` names it in messages."""

    def __init__(self, file: RootFile, name: str) -> None:
        self.file, self.name, self.where = file, name, f"{file.path}, workspace {name!r}"
        self._top = read_object(file, name, "RooWorkspace", self.where)

    @cached_property
    def nodes(self) -> dict[str, RooObject]:
        """The variables, categories, functions and pdfs, by name."""
        return {each.name: each for each in self._top.many("_allOwnedNodes")}

    @cached_property
    def datasets(self) -> dict[str, RooObject]:
        """The RooDataSets and RooDataHists, by name."""
        return {each.name: each for each in reversed(self._top.many("_dataList"))}

    def find(self, name: str) -> RooObject | None:
        """Return the dataset of this name, or else the node, or else None."""
        return self.datasets.get(name) or self.nodes.get(name)
