"""Results to and from versioned JSON."""

import base64
import dataclasses
import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from stc_hep.common import InputError, PathType, advice, checked, read_text, shown, write_text
from stc_hep.inference.results import RECORDS
from stc_hep.selection import SelectionResult  # noqa: F401  # Enters it into RECORDS.

from ._result_checks import make_record

_FORMAT, _VERSION = "stc-hep result", 1
_LISTED_UP_TO = 4096
_DEEPEST = 50
_LARGEST_FILE = 2**32


def encode(value: Any) -> Any:
    """A result as strict JSON data, from which `load_result` restores it exactly.

    What JSON lacks becomes an object with a key that starts with ``$``.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, np.ndarray):
        return _encode_array(value)
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: encode(item) for key, item in value.items()}
        return {"$pairs": encode(list(value.items()))}
    if RECORDS.get(type(value).__name__) is not type(value):
        raise InputError(f"Only results can be saved, not {type(value).__name__}.")
    members = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {"$type": type(value).__name__, **encode(members)}


def _encode_array(array: Any) -> dict[str, Any]:
    if array.size > _LISTED_UP_TO and array.dtype.kind == "f":
        doubles = base64.b64encode(array.astype("<f8").tobytes()).decode()
        return {"$doubles": doubles, "shape": list(array.shape)}
    return {"$array": encode(array.ravel().tolist()), "shape": list(array.shape)}


def _decode(value: Any, depth: int = 0) -> Any:
    if depth > _DEEPEST:
        raise ValueError("it is nested too deeply")
    if isinstance(value, list):
        return tuple([_decode(item, depth + 1) for item in value])
    if not isinstance(value, dict):
        return value
    members = {key: _decode(item, depth + 1) for key, item in value.items()}
    if "$type" in members:
        return make_record(_record_class(members.pop("$type")), members)
    for key, restore in _SPECIAL.items():
        if key in members:
            try:
                return restore(members)
            except (KeyError, TypeError, ValueError, OverflowError):
                raise ValueError(f"its {key} {shown(value)} cannot be read") from None
    return members


def _array(members: dict[str, Any]) -> Any:
    array = np.array(members["$array"])
    if array.dtype.kind not in "if":
        raise ValueError
    return array.reshape(members["shape"])


def _doubles(members: dict[str, Any]) -> Any:
    doubles = base64.b64decode(members["$doubles"], validate=True)
    return np.frombuffer(doubles, dtype="<f8").reshape(members["shape"])


_SPECIAL: dict[str, Callable[[dict[str, Any]], Any]] = {
    "$float": lambda members: float(members["$float"]),
    "$pairs": lambda members: dict(members["$pairs"]),
    "$array": _array,
    "$doubles": _doubles,
}


def _record_class(name: Any) -> type[Any]:
    if str(name) not in RECORDS or name == "Result":
        raise ValueError(f"there is no kind of result {shown(name)}")
    return RECORDS[name]


@checked
def save_result(result: Any, path: PathType) -> None:
    """Write any result to JSON, with its toys, package version, model hash, method and seed."""
    if type(result) not in RECORDS.values():
        raise InputError(f"Only results can be saved, not {shown(result)}.")
    document = {"format": _FORMAT, "version": _VERSION, "result": encode(result)}
    write_text(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


@checked
def load_result(path: PathType) -> Any:
    """Read a result that `save_result` or ``--output`` wrote."""
    text = read_text(path, limit=_LARGEST_FILE)
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not JSON ({error.msg}).") from None
    except (RecursionError, ValueError):
        document = None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        how = advice("save_result", stc="--output", combine="stc's --output")
        raise InputError(f"{path} is not a saved result. Write one with {how}.")
    version = document.get("version")
    if isinstance(version, int) and version > _VERSION:
        raise InputError(f"{path} is in version {version} of the format. Upgrade stc-hep.")
    try:
        if version != _VERSION:
            raise ValueError(f"its version is {shown(version)}")
        result = _decode(document.get("result"))
        if not dataclasses.is_dataclass(result):
            raise ValueError("it holds no result")
    except ValueError as error:
        raise InputError(
            f"{path} is damaged, or from a newer stc-hep: {str(error).rstrip('. ?')}. Restore the "
            "file, or repeat the calculation."
        ) from None
    return result
