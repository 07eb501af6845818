"""The file in which datasets are saved: a zip archive of one JSON text and some raw arrays.

``docs/formats.md`` lists its members and fields.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from stc_hep._version import __version__
from stc_hep.common import Array, InputError, PathType, atomic_path, checked, note_input
from stc_hep.model import Model, spec_of

from ._named_datasets import ChannelData, NamedDatasets

_FORMAT, _VERSION, _ABOUT = "stc-hep datasets", 1, "stc-hep-datasets.json"
_TYPES = ("|u1", "<u2", "<u4", "<f8")
"""The types of number in a file. An array has the first that holds its values exactly."""

_MOST_BYTES = 2**32
"""The most bytes that the numbers of one file may take in memory."""

_LONGEST_TEXT = 2**27


def encode_datasets(datasets: NamedDatasets) -> bytes:
    """Return the bytes of a file. The same datasets always give the same bytes."""
    arrays: list[Array] = []

    def stored(array: Array) -> dict[str, Any]:
        with np.errstate(invalid="ignore"):
            kind = next((k for k in _TYPES[:-1] if (array.astype(k) == array).all()), _TYPES[-1])
        arrays.append(array.astype(kind))
        return {"member": f"{len(arrays)}.bin", "type": kind}

    channels = {}
    for name, data in datasets.channels.items():
        axes = {axis: edges.tolist() for axis, edges in data.axes.items()}
        entry = {"axes": axes, "bins": data.counts.shape[1], "counts": stored(data.counts)}
        if data.events is not None:
            entry["lengths"] = stored(np.array([table.shape[1] for table in data.events]))
            entry["events"] = [stored(row) for row in np.concatenate(data.events, axis=1)]
        channels[name] = entry
    about = {
        "format": _FORMAT,
        "version": _VERSION,
        "stc_hep": __version__,
        "labels": list(datasets.labels),
        "channels": channels,
        "constraints": datasets.constraints,
        "observables": stored(datasets.observables),
    }
    text = json.dumps(about).encode()
    if 8 * sum(array.size for array in arrays) > _MOST_BYTES or len(text) > _LONGEST_TEXT:
        raise InputError("These datasets are too large for one file. Save fewer in each.")
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_ABOUT), text, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays, 1):
            # Random doubles do not shrink, and trying would take most of the time.
            method = zipfile.ZIP_STORED if array.dtype.kind == "f" else zipfile.ZIP_DEFLATED
            archive.writestr(zipfile.ZipInfo(f"{number}.bin"), array.tobytes(), method, 1)
    return stream.getvalue()


def decode_datasets(contents: bytes, where: str) -> NamedDatasets:
    """Return the datasets in the bytes of a file, which ``where`` names in messages."""
    problem = "is not a file of stc-hep datasets, or is cut short. Name another file."
    try:
        with zipfile.ZipFile(io.BytesIO(contents)) as archive:
            if _ABOUT in archive.namelist():
                problem = "is damaged. Copy it again, or make its datasets again."
            about = json.loads(_member(archive, _ABOUT, _LONGEST_TEXT))
            if about["format"] == _FORMAT and about["version"] == _VERSION:
                return _Reader(archive).datasets(about)
            if about["version"] > _VERSION:
                problem = f"is in version {about['version']:g} of its format. Upgrade stc-hep."
    except (
        *(ValueError, LookupError, TypeError, AttributeError, ArithmeticError),
        *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    ):
        pass
    raise InputError(f"{where} {problem}")


def _member(archive: zipfile.ZipFile, name: str, most: int) -> bytes:
    info = archive.getinfo(name)
    _require(info.file_size <= most)
    _require(info.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED))
    with archive.open(info) as stream:
        return stream.read(info.file_size)


def _require(condition: Any) -> None:
    if not condition:
        raise ValueError


class _Reader:
    """Reads the arrays of an archive, and raises `ValueError` if they do not fit together."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self._bytes_left = archive, _MOST_BYTES

    def datasets(self, about: dict[str, Any]) -> NamedDatasets:
        labels = about["labels"]
        _require(isinstance(labels, list) and labels and all(isinstance(x, str) for x in labels))
        channels = {name: self._channel(c, len(labels)) for name, c in about["channels"].items()}
        constraints = {name: (str(k), float(x)) for name, (k, x) in about["constraints"].items()}
        observables = self._array(about["observables"], len(labels), len(constraints))
        return NamedDatasets(labels, channels, constraints, observables)

    def _channel(self, entry: dict[str, Any], size: int) -> ChannelData:
        axes = {name: np.array(edges, dtype=float) for name, edges in entry["axes"].items()}
        _require(all(edges.ndim == 1 and np.diff(edges).min() > 0 for edges in axes.values()))
        counts = self._array(entry["counts"], size, entry["bins"])
        if "events" not in entry:
            return ChannelData(axes, counts)
        lengths = self._array(entry["lengths"], size).astype(int)
        _require(lengths.min() >= 0 and entry["bins"] == 1)
        _require(0 < len(axes) == len(entry["events"]) - 1)
        table = np.array([self._array(row, int(lengths.sum())) for row in entry["events"]])
        return ChannelData(axes, counts, np.split(table, np.cumsum(lengths)[:-1], axis=1))

    def _array(self, entry: dict[str, Any], rows: int, *columns: int) -> Array:
        _require(entry["type"] in _TYPES and all(type(n) is int and n >= 0 for n in columns))
        size = rows * (columns[0] if columns else 1)
        self._bytes_left -= 8 * size
        _require(self._bytes_left >= 0)
        numbers = np.frombuffer(_member(self._archive, entry["member"], 8 * size), entry["type"])
        _require(np.isfinite(numbers).all())
        return numbers.astype(float).reshape(rows, *columns)


def read_datasets(path: PathType) -> NamedDatasets:
    """Return the datasets in a file."""
    note_input(path)
    if not Path(path).is_file():
        raise InputError(f"There is no file of datasets {path}. Check the path.")
    try:
        if Path(path).stat().st_size > _MOST_BYTES + _LONGEST_TEXT:
            raise InputError(f"{path} is too large to be a file of datasets. Name another file.")
        return decode_datasets(Path(path).read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


@checked
def save_datasets(models: Model | Iterable[Model], path: PathType) -> int:
    """Save the data of one model or of many, such as Asimov or toy datasets, in one file.

    The file holds the counts or events of each channel that is not masked. If the datasets have
    global observables of their own, as frequentist toys do, it holds those too. It holds nothing
    else of the model, so `load_datasets` can give the datasets to another.

    Args:
        models: A model with data, or several with the same channels, as from `toy_datasets`.
        path: The file to write. An existing one is replaced.

    Returns:
        The number of datasets that were saved.

    Raises:
        InputError: If there is no model, if one has no data, if their channels, bins or constraints
            differ, or if the file cannot be written.

    Examples:
        >>> import stc_hep as stc
        >>> model = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100).build()
        >>> stc.save_datasets(stc.toy_datasets(model, 100, mu=1, seed=1), "toys.data")
        100
    """
    parts, has_moved = [], False
    for model in [models] if isinstance(models, Model) else models:
        if any(channel.data is None for channel in spec_of(model).channels):
            raise InputError("A model has no data to save. Make some with asimov or toy_datasets.")
        parts.append(NamedDatasets.of_model(model))
        has_moved |= bool(spec_of(model).observables)
    if not parts:
        raise InputError("Give at least one model whose data are to be saved.")
    joined = NamedDatasets.join(parts if has_moved else [p.without_observables() for p in parts])
    contents = encode_datasets(joined)
    with atomic_path(path) as scratch:
        scratch.write_bytes(contents)
    return len(joined)


@checked
def load_datasets(path: PathType, model: Model) -> Iterator[Model]:
    """Return an iterator over copies of a model, each with one saved dataset as its data.

    The model need not be the one that made the datasets. It may have another signal, other
    background functions or masked channels, but must have the same channels and bins. Saved events
    are filled into the bins of a binned model. Global observables go by the name of their
    parameter, and a constraint for which the file has none keeps its own.

    Args:
        path: A file that `save_datasets` or ``stc generate`` wrote.
        model: The model with which the datasets are to be analysed.

    Returns:
        An iterator of models, in the order in which the datasets were saved.

    Raises:
        InputError: If the file is missing or damaged, or if its channels or bins are not the
            model's.

    Examples:
        A signal is injected with one model, and fitted with another that expects half as much.

        >>> import stc_hep as stc
        >>> def model(s):
        ...     return stc.ModelBuilder().add_signal("sig", s).add_background("bkg", 100).build()
        >>> stc.save_datasets(stc.asimov(model(30), mu=1), "injected.data")
        1
        >>> [round(stc.fit(m).mu_hat, 2) for m in stc.load_datasets("injected.data", model(15))]
        [2.0]
    """
    datasets = read_datasets(path)
    datasets.check(model, str(path))
    return datasets.models(model)
