"""Saving a whole model in one file, and loading it again.

The file is a ZIP archive with the table of `_objects.py` as JSON, and the arrays' bytes beside it.
Our ``text2workspace.py`` puts the same archive inside a ROOT file, as the parcel `WORKSPACE`.
"""

import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stc_hep._version import __version__
from stc_hep.common import InputError, PathType, atomic_path, checked, note_input
from stc_hep.model import (
    BaseModel,
    MarginalModel,
    Model,
    check_data,
    likelihood_of,
    parts_of,
    spec_of,
)
from stc_hep.model.spec import Spec, unmasked

from ._objects import Packer, Unpacker

WORKSPACE = "w"
"""The name under which Combine's files hold their model."""

_FORMAT, _VERSION = "stc-hep model", 1
_TABLE, _ARRAYS = "stc-hep-model.json", "arrays.bin"
_MOST_BYTES = 2**31 - 1


@checked
def save_model(model: BaseModel, path: PathType) -> None:
    """Write a whole model to one file, from which `load_model` reads it much faster than its card.

    The file has the templates, shapes, parameters, data and masks, and needs no other file. Every
    later release opens it. Every ``stc`` command takes it as its MODEL.

    Args:
        model: A `Model`, or the result of `marginalize`.
        path: The file to write. By convention, its name ends in ``.stc``.

    Raises:
        InputError: If the file cannot be written, or if the model holds Python code, which is never
            stored: a `CustomModel`, a Python function as a shape, or a constraint of your own.

    Examples:
        >>> import stc_hep as stc
        >>> model = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100).build()
        >>> stc.save_model(model, "search.stc")
        >>> stc.load_model("search.stc").digest == model.digest
        True
    """
    archive = pack_model(model)
    with atomic_path(path) as scratch:
        scratch.write_bytes(archive)


@checked
def load_model(path: PathType) -> Any:
    """Read a model that `save_model` wrote, or our stand-in for ``text2workspace.py``.

    Args:
        path: The file.

    Returns:
        The model, of the class that was saved and with the same digest.

    Raises:
        InputError: If the file holds no saved model, is damaged, or is from a newer release.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> stc.save_model(builder.add_data(130).build(), "search.stc")
        >>> round(stc.significance(stc.load_model("search.stc")).z, 1)
        2.9
    """
    return read_saved(path)[0]


def pack_model(model: BaseModel, extras: Mapping[str, Any] | None = None) -> bytes:
    """Return the archive of a model, with whatever else the caller wants to keep beside it."""
    contents: dict[str, Any] = {"extras": extras or {}}
    if isinstance(model, MarginalModel):
        model, contents["integrated"], contents["analytic"] = parts_of(model)
    if not isinstance(model, Model):
        raise InputError(
            "A CustomModel is Python code, which is never stored. Keep the script that makes it."
        )
    packer, stream = Packer(), io.BytesIO()
    contents["spec"] = spec_of(model)
    table = {"format": _FORMAT, "version": _VERSION, "stc_hep": __version__}
    table |= {"contents": packer.value(contents), "kinds": packer.kinds, "rows": packer.rows}
    members = {_TABLE: json.dumps(table, separators=(",", ":")).encode(), _ARRAYS: packer.arrays}
    if sum(map(len, members.values())) > _MOST_BYTES:
        raise InputError("The model needs more than 2 GB, which a saved model may not have.")
    with zipfile.ZipFile(stream, "w") as archive:
        for name, data in members.items():  # ZipInfo has a fixed date, so equal models are equal.
            # Numbers shrink little, and inflating them would take longer than the rest of a load.
            method = zipfile.ZIP_DEFLATED if name == _TABLE else zipfile.ZIP_STORED
            archive.writestr(zipfile.ZipInfo(name), bytes(data), method, 1)
    return stream.getvalue()


def is_model_archive(path: PathType) -> bool:
    """Return whether a file starts as one that `save_model` wrote."""
    try:
        if not Path(path).is_file():
            return False
        with open(path, "rb") as stream:
            head = stream.read(64)
    except (OSError, ValueError):
        return False
    return head.startswith(b"PK") and _TABLE.encode() in head


def read_saved(path: PathType, name: str = WORKSPACE) -> tuple[Any, dict[str, Any]]:
    """Return the model in a file and its extras. In a ROOT file, ``name`` says which model."""
    note_input(path)
    if is_model_archive(path):
        return _unpack(Path(path), path)
    from stc_hep.io.root import RootFile, is_root_file, read_parcels

    if Path(path).is_file() and not is_root_file(path) and Path(path).suffix != ".root":
        raise InputError(
            f"{path} is not a saved model. Read a card with read_datacard, or a workspace with "
            "read_histfactory."
        )
    if not Path(path).exists():
        raise InputError(f"The saved model {path} does not exist.")
    with RootFile(path) as file:
        if parcels := read_parcels(file, name):
            return _unpack(io.BytesIO(parcels[0]), path)
        if "RooWorkspace" in file.classes.values():
            raise InputError(foreign_workspace(path))
    raise InputError(
        f"{path} holds no model named {name!r}. Give the output of text2workspace.py, of a run "
        "with --saveWorkspace, or the text datacard."
    )


def foreign_workspace(path: PathType) -> str:
    """Return the message for a RooWorkspace that is given as a whole model."""
    return (
        f"{path} holds a RooWorkspace, as from the real text2workspace.py, whose model only "
        "Combine can run. Give its text datacard instead, or run our text2workspace.py on that "
        "card: 'stc shims FOLDER' writes it."
    )


def _unpack(source: Any, path: PathType) -> tuple[Any, dict[str, Any]]:
    try:
        with zipfile.ZipFile(source) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise ValueError("it claims more than 2 GB")
            table, arrays = json.loads(archive.read(_TABLE)), archive.read(_ARRAYS)
        if (table["format"], table["version"]) == (_FORMAT, _VERSION):
            contents = Unpacker(table["kinds"], table["rows"], arrays).value(table["contents"])
            return _compiled(contents), dict(contents["extras"])
    except (Warning, MemoryError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200].rstrip(".")
        raise InputError(
            f"{path} is damaged, or was saved by a newer stc-hep ({type(error).__name__}: {cause})."
            " Save the model again."
        ) from error
    raise InputError(
        f"{path} has version {table['version']!r:.20} of the format of models, and this release "
        f"reads version {_VERSION}. Upgrade stc-hep."
    )


def _compiled(contents: Mapping[str, Any]) -> BaseModel:
    """Return the model, after compiling it to show that its parts fit together."""
    spec: Spec = contents["spec"]
    channels = unmasked(spec).channels
    groups: list[Any] = [channels, *(channel.samples for channel in channels)]
    for parts in groups:
        if len({part.name for part in parts}) < len(parts):
            raise ValueError("a channel or a process is there twice")
    for channel in spec.channels:
        check_data(channel, accepts_floors=True)
    model: BaseModel = Model(spec)
    if "integrated" in contents:
        model = MarginalModel(Model(spec), contents["integrated"], contents["analytic"])
    likelihood_of(model)
    return model
