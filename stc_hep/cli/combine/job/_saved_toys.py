"""The datasets under ``toys/`` in an output file: our own parcels, and Combine's RooDataSets.

Combine keeps each toy as ``toys/toy_N``, and any other dataset as ``toys/toy_asimov``. We keep the
second under the same name, and all toys together in one parcel. A dataset that Combine would keep
in its workspace is the parcel ``datasets/NAME`` beside the saved model.
"""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from stc_hep.common import Array, InputError, listed, warn
from stc_hep.io.root import RootFile, has_parcels, is_root_file, read_parcels
from stc_hep.io.stored import ChannelData, NamedDatasets, decode_datasets, signature
from stc_hep.model import Model, spec_of
from stc_hep.model.spec import Channel

if TYPE_CHECKING:
    from stc_hep.io.roofit.stream import EventData

ASIMOV, TOYS, NAMED = "toys/toy_asimov", "toys/datasets", "datasets/"


def with_dataset_named(model: Model, text: str, home: str) -> Model:
    """Return the model with other data, and with its own global observables.

    ``text`` is ``FILE:toys/toy_N``, ``FILE:toys/toy_asimov``, or the name of a dataset that
    ``-M ModifyDataSet`` has put beside the model in the file ``home``.
    """
    if text == "data_obs":
        return model
    if found := re.fullmatch(r"(.+):/?toys/toy_(asimov|[1-9][0-9]{0,8})", text):
        path, name = found.groups()
        saved = read_toys(
            path, None if name == "asimov" else range(int(name), int(name) + 1), model
        )
        if saved.constraints:
            how = "-t -1" if name == "asimov" else f"-t {name} --pickToy {name}"
            warn(
                f"As in Combine, the global observables that {path} has for this dataset are left "
                f"out. To apply them, give combine --toysFile {path} --toysFrequentist {how}."
            )
    elif text in (named := named_datasets(home)):
        saved = decode_datasets(named[text], f"{home}, {text}")
        saved.check(model, f"{home}, {text}")
    else:
        raise InputError(
            f"There is no dataset {text!r}. Give FILE:toys/toy_N or FILE:toys/toy_asimov, of a "
            f"file written with --saveToys, or one that {home} has: {listed(['data_obs', *named])}."
            " Other data go into the card's shapes line for data_obs."
        )
    return next(saved.without_observables().models(model))


def named_datasets(path: str) -> dict[str, bytes]:
    """Return the datasets beside a saved model, by name and still encoded."""
    if not is_root_file(path):
        return {}
    with RootFile(path) as file:
        names = [n for n in file.classes if n.startswith(NAMED) and has_parcels(file, n)]
        return {name.removeprefix(NAMED): read_parcels(file, name)[0] for name in names}


def read_toys(path: str, numbers: range | None, model: Model) -> NamedDatasets:
    """Return the toys of these numbers, counted from 1, or the Asimov dataset for None.

    They have been checked to have the model's channels and bins, but not its constraints.
    """
    with RootFile(path) as file:
        if parcels := read_parcels(file, ASIMOV if numbers is None else TOYS):
            found = _own(path, parcels, numbers)
        else:
            found = _of_combine(file, numbers, model)
    found.without_observables().check(model, path)
    return found


def _own(path: str, parcels: list[bytes], numbers: range | None) -> NamedDatasets:
    parts = [decode_datasets(parcel, path) for parcel in dict.fromkeys(parcels)]
    if numbers is None:
        if len(parts) > 1:
            raise InputError(f"{path} was merged from several Asimov datasets. Use one job's file.")
        return parts[0]
    found = NamedDatasets.join(parts)
    if len(parts) < len(parcels):
        warn(f"{path} was merged from jobs with the same toys, which count once. Vary -s.")
    if numbers[-1] > len(found):
        raise InputError(f"{path} holds {len(found)} toy(s), so it has no toy {numbers[-1]}.")
    return found.part(numbers[0] - 1, numbers[-1])


def _of_combine(file: RootFile, numbers: range | None, model: Model) -> NamedDatasets:
    from stc_hep.io.roofit.stream import snapshot_values, toy_entries

    last = ASIMOV if numbers is None else f"toys/toy_{numbers[-1]}"
    if last not in file:
        count = sum(bool(re.fullmatch(r"toys/toy_\d+", name)) for name in file.classes)
        held = [f"{count or 'its'} toys, for -t N"] * bool(count or TOYS in file)
        held += ["toy_asimov, for -t -1"] * (ASIMOV in file)
        hint = f"It has {' and '.join(held)}." if held else "Write it with --saveToys."
        raise InputError(f"{file.path} has no {last}. {hint}")
    spec = spec_of(model.unmask())
    channels, parts = {channel.name: channel for channel in spec.channels}, []
    for name in [ASIMOV] if numbers is None else (f"toys/toy_{number}" for number in numbers):
        data = _by_channel(toy_entries(file, name), channels, f"{file.path}, {name}")
        values = snapshot_values(file, f"{name}_snapshot") if f"{name}_snapshot" in file else {}
        constraints = {
            key: signature(parameter.constraint)
            for key, parameter in spec.parameters.items()
            if parameter.constraint and f"{key}_In" in values
        }
        observables = np.array([[values[f"{key}_In"] for key in constraints]], dtype=float)
        if not np.isfinite(observables).all():
            raise InputError(f"{file.path}, {name}: a global observable is not finite.")
        parts.append(NamedDatasets([f"Combine's {name[5:]}"], data, constraints, observables))
    return NamedDatasets.join(parts)


def _by_channel(
    entries: Mapping[str, "EventData"], channels: Mapping[str, Channel], where: str
) -> dict[str, ChannelData]:
    """Return one dataset of Combine's. That of a counting card has a variable for each channel."""
    numbers = [x for data in entries.values() for x in (data.weights, *data.columns.values())]
    if not np.isfinite(np.concatenate([[], *numbers])).all():
        raise InputError(f"{where} has a value that is not finite.")
    if (whole := entries.get("")) is not None:
        if len(whole.weights) == 1 and all(key.startswith("n_obs_bin") for key in whole.columns):
            counts = whole.columns.items()
            return {key.removeprefix("n_obs_bin"): ChannelData({}, x[None]) for key, x in counts}
        entries = {next(iter(channels)) if len(channels) == 1 else "(unnamed)": whole}
    return {
        name: _converted(data, channels[name], f"{where}, channel {name!r}")
        if name in channels
        else ChannelData({}, np.zeros((1, 0)))
        for name, data in entries.items()
    }


def _converted(data: "EventData", channel: Channel, where: str) -> ChannelData:
    """Return a channel's entries, which are events or the weighted centres of its bins."""
    weights = data.weights
    if channel.domain is not None:
        axes = {observable.name: observable.edges for observable in channel.domain.observables}
    else:
        # The entries also have the observables of all other channels, but those do not vary.
        names = [name for name, x in data.columns.items() if len(np.unique(x)) > 1]
        if not names and channel.size == 1:
            return ChannelData({}, np.array([[weights.sum()]]))
        name = names[0] if len(names) == 1 else "CMS_th1x"
        is_numbered = name == "CMS_th1x" or channel.edges is None
        axes = {name: np.arange(channel.size + 1.0) if is_numbered else np.asarray(channel.edges)}
    if missing := [name for name in axes if name not in data.columns]:
        raise InputError(f"{where} lacks the model's observable {missing[0]!r}.")
    table = np.array([*(data.columns[name] for name in axes), weights])
    inside = np.all(
        [(x >= e[0]) & (x <= e[-1]) for x, e in zip(table, axes.values(), strict=False)], axis=0
    )
    # Combine pads each histogram with empty bins, up to the length of the longest.
    if np.abs(weights[~inside]).sum() > 1e-3 + 1e-6 * weights.sum():
        raise InputError(f"{where} has events outside the model's bins. Use the same binning.")
    if channel.is_unbinned:
        return ChannelData(axes, np.array([[weights[inside].sum()]]), [table[:, inside]])
    points, edges = table[:-1].T, list(axes.values())
    entries: Array = np.histogramdd(points, edges)[0]
    if (weights != 1).any() and (entries != 1).any():
        raise InputError(f"{where} has other bins than the model. Use the same binning.")
    return ChannelData({}, np.histogramdd(points, edges, weights=weights)[0].reshape(1, -1))
