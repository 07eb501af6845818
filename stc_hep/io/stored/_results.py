"""Converting results to and from versioned JSON. ``docs/formats.md`` describes the format."""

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
"""An array of floats with more entries than this is stored in base64 and not as a list."""

_DEEPEST = 50
"""A file whose lists and objects nest more deeply than this is refused."""

_LARGEST_FILE = 2**32


def encode(value: Any) -> Any:
    """Convert a result to strict JSON data, from which `load_result` restores it exactly.

    A value for which JSON has no type, such as an array or an infinity, becomes an object with a
    key that starts with ``$``.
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
    """Restore the value that `encode` converted. Lists come back as tuples."""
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
    """Save a result as a JSON file, which `load_result` reads.

    The file holds every field of the result, including its toys, the package version, the model's
    hash, the method and the seed. It is written atomically, so an interrupted call leaves an
    existing file as it was.

    Args:
        result: The result of any calculation, such as `upper_limit` or `fit`.
        path: The file to write. An existing file is replaced.

    Raises:
        InputError: ``result`` is not a result, or the file cannot be written.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [10]).add_background("bkg", [50])
        >>> result = stc.significance(builder.add_data([65]).build())
        >>> stc.save_result(result, "significance.json")
        >>> stc.load_result("significance.json").p_value == result.p_value
        True
    """
    if type(result) not in RECORDS.values():
        raise InputError(f"Only results can be saved, not {shown(result)}.")
    document = {"format": _FORMAT, "version": _VERSION, "result": encode(result)}
    write_text(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


@checked
def load_result(path: PathType) -> Any:
    """Load a result that `save_result` or ``stc --output`` wrote.

    The type of every field is checked, and so are the lengths and shapes of the arrays. Files from
    earlier releases can be loaded too.

    Args:
        path: The JSON file.

    Returns:
        The result, as an instance of the class that was saved, such as `LimitResult`.

    Raises:
        InputError: The file cannot be read, is not a saved result, is damaged, or has a newer
            version of the format than this release knows.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [10]).add_background("bkg", [50])
        >>> stc.save_result(stc.upper_limit(builder.add_data([50]).build()), "limit.json")
        >>> limit = stc.load_result("limit.json")
        >>> type(limit).__name__, round(limit.observed, 2)
        ('LimitResult', 1.52)
    """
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
