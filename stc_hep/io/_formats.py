"""Recognising whether a file is a datacard, a ROOT file or a HistFactory workspace."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Literal, TypeAlias

from stc_hep.common import InputError, PathType, advice, check_name, read_text
from stc_hep.io.root import RootFile, has_parcels, is_root_file
from stc_hep.io.stored import WORKSPACE, is_model_archive

Format: TypeAlias = Literal["datacard", "ROOT file", "workspace", "saved model"]

_OWN_HEAD = re.compile(rb'(?:\xef\xbb\xbf)?\s*\{\s*"format":\s*"stc-hep (toys|result)"')
"""Matches the start of a file of toys or of a result, with or without a byte-order mark."""


def own_format(path: PathType) -> str | None:
    """Return ``"toys"``, ``"result"`` or ``"datasets"`` for such a file of ours, or else None."""
    with suppress(OSError, ValueError):
        if Path(path).is_file():
            with open(path, "rb") as stream:
                head = stream.read(256)
            if head.startswith(b"PK") and b"stc-hep-datasets.json" in head[:64]:
                return "datasets"
            found = _OWN_HEAD.match(head)
            return found[1].decode() if found else None
    return None


def format_of(path: PathType) -> Format:
    """Return the format of a model file, judged by its content.

    The file's suffix decides in only two cases: for a broken file, so that the right reader can
    explain what is wrong, and for a pipe, which can be read only once. Saved toys, datasets and
    results raise an `InputError`, since they are not models.
    """
    file = check_name(path)
    suffixes = [suffix.lower() for suffix in file.suffixes]
    if own := own_format(file):
        if own == "result":
            raise InputError(
                f"{path} is a saved result, not a model. 'stc inspect' shows it, and in Python "
                "load_result reads it."
            )
        if own == "datasets":
            use = advice("Give it to load_datasets", stc="Give it to --dataset", combine="Use it")
            raise InputError(f"{path} holds saved datasets, not a model. {use}, beside its model.")
        use = advice(
            "Give it to Toys.from_files, or to stc's --from-toys.",
            stc="Give it to --from-toys, beside its model. 'stc inspect' shows what it holds.",
        )
        raise InputError(f"{path} holds saved toys, not a model. {use}")
    if is_model_archive(file):
        return "saved model"
    if is_root_file(file):
        with RootFile(file) as opened:
            return "saved model" if has_parcels(opened, WORKSPACE) else "ROOT file"
    try:
        text = "" if file.is_fifo() or file.is_char_device() else read_text(path).lstrip()
    except InputError:
        if ".root" not in suffixes:
            raise
        text = ""
    if text.startswith(("{", "[", "<")):
        return "workspace"
    if re.search(r"^[ \t]*rate\s", text, re.MULTILINE):
        return "datacard"
    if ".root" in suffixes:
        return "ROOT file"
    return "workspace" if {".json", ".xml"} & set(suffixes) else "datacard"
