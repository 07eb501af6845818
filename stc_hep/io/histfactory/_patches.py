"""JSON patches and pyhf's patch sets, which add a signal to a background-only workspace."""

import copy
import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from stc_hep.common import InputError, PathType, nearest, warn

from ._document import Node, Source, load

Patch: TypeAlias = PathType | Sequence[Any]


def patched(workspace: Node, patchset: Source | None, patch: Patch | None) -> Node:
    """Return the workspace with a patch applied, leaving the original as it is.

    With a ``patchset``, ``patch`` selects one of its patches. Without one, it is a JSON patch.
    """
    if patchset is not None:
        patches = load(patchset, "patch set")
        _verify(workspace, patches)
        return _apply(workspace, _choose(patches, patch)["patch"])
    if patch is None:
        return workspace
    try:
        operations = load(patch, "patch")
    except InputError as error:
        raise InputError(f"{error} A patch chosen by name needs its patch set.") from None
    if isinstance(operations.value, Mapping) and "patches" in operations:
        operations.refuse("this is a patch set. Give it as such, with the name of one patch.")
    return _apply(workspace, operations)


def _verify(workspace: Node, patches: Node) -> None:
    """Raise an error unless the patch set's digests are those of this workspace."""
    digests = patches["metadata"]["digests"]
    digests.allow(("md5", "sha256"))
    if not digests.value:
        warn(f"{digests.where}: there are none, so the patches may be those of another workspace.")
    try:
        text = json.dumps(workspace.value, sort_keys=True, ensure_ascii=False).encode()
    except (TypeError, ValueError):
        workspace.refuse("its digest needs plain lists, numbers and strings.")
    for algorithm in digests.value:
        wanted = digests[algorithm].name().lower()
        found = hashlib.new(algorithm, text, usedforsecurity=False).hexdigest()
        if found != wanted:
            patches.refuse(
                f"it was made for a workspace with the {algorithm} digest {wanted}, but this one "
                f"has {found}. Use the unchanged workspace that was published with it."
            )


def _choose(patches: Node, key: Patch | None) -> Node:
    """Return the patch with this name or, if ``key`` is a list or tuple, with these values."""
    entries = [(entry["metadata"]["name"].name(), entry) for entry in patches["patches"].items()]
    names = [name for name, _ in entries]
    if key is None:
        found = [entry for _, entry in entries]
        if len(found) != 1:
            patches.refuse(f"name one of its {len(found)} patches, such as {names[:5]}.")
    elif isinstance(key, list | tuple):
        found = [entry for _, entry in entries if entry["metadata"]["values"].value == list(key)]
    else:
        found = [entry for name, entry in entries if name == key]
    if not found:
        patches.refuse(f"there is no patch {key!r}. {nearest(str(key), names)}")
    if len(found) > 1:
        patches.refuse(f"{len(found)} patches are called {key!r}.")
    return found[0]


def _apply(workspace: Node, operations: Node) -> Node:
    """Apply the operations of a JSON patch to a copy of the workspace."""
    import jsonpatch

    result = copy.deepcopy(workspace.value)
    for operation in operations.items():
        target = operation["path"].value
        try:
            result = jsonpatch.apply_patch(result, [copy.deepcopy(operation.value)], in_place=True)
        except (
            jsonpatch.JsonPatchException,
            jsonpatch.JsonPointerException,
            TypeError,
            LookupError,
        ) as error:
            operation.refuse(f"it does not fit the workspace at {target!r} ({error!s:.100}).")
    return Node(result, f"{workspace.where} (patched)")
