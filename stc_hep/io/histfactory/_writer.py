"""Writing a model as a HistFactory workspace."""

import gzip
import json
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from stc_hep.common import Array, InputError, PathType, atomic_path, checked, listed, warn
from stc_hep.model import Model, spec_of
from stc_hep.model.spec import Gaussian, Linear, Parameter, Poisson

from ._document import NO_DATA, VERSION
from ._modifiers import Json, Translation
from ._per_bin import Family, gather
from ._plain import Differences, Plain, plain_samples


@checked
def write_histfactory(model: Model, path: PathType) -> None:
    """Write a model as a HistFactory workspace in pyhf's JSON format.

    HistFactory cannot express every model exactly, so a warning lists the parameters for which its
    likelihood differs from the model's. A control region becomes a channel. If HistFactory has no
    modifier for a parameter that acts on one bin, each bin of that channel becomes a channel of its
    own. A model without data gets its expected background as the observation, with a warning.

    Args:
        model: The model to write.
        path: The JSON file, which is gzipped if its name ends in ``.gz``. An existing file is
            replaced.

    Raises:
        InputError: HistFactory cannot express a formula or a constraint, which the message names,
            or the file cannot be written.

    Examples:
        >>> import json
        >>> from pathlib import Path
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [4, 9]).add_background("top", [50, 20])
        >>> builder = builder.add_lognormal("top_norm", 1.1, processes="top").add_data([55, 18])
        >>> stc.write_histfactory(builder.build(), "workspace.json")
        >>> (channel,) = json.loads(Path("workspace.json").read_text())["channels"]
        >>> for sample in channel["samples"]:
        ...     print(sample["name"], [(m["name"], m["type"]) for m in sample["modifiers"]])
        sig [('mu', 'normfactor')]
        top [('top_norm', 'normsys')]
    """
    spec_of(model).require_templates("a HistFactory workspace")
    differences: Differences = {}
    workspace = _workspace(model, differences)
    content = (json.dumps(workspace, indent=1, allow_nan=False) + "\n").encode()
    with atomic_path(path) as scratch:
        is_zipped = Path(path).suffix == ".gz"
        scratch.write_bytes(gzip.compress(content, mtime=0) if is_zipped else content)
    if not model.has_data:
        warn(f"The model has no data, so {path} has the expected background as its observations.")
    if differences:
        found = "; ".join(f"{what} ({listed(list(names))})" for what, names in differences.items())
        warn(f"In {path}, HistFactory's likelihood differs from the model's: {found}.")


def _workspace(model: Model, differences: Differences) -> Json:
    """Return the workspace as JSON data, and record in ``differences`` where it is not exact."""
    data = model.data or model.expected(dict.fromkeys(model.pois, 0.0))
    parameters = _parameters(model, data)
    samples = plain_samples(spec_of(model), parameters, differences)
    samples, families = _arrange(samples, parameters, data)
    translation = Translation(parameters, differences)
    for sample in samples:
        translation.add_sample(sample)
    for family in families:
        translation.add_family(family)
    if translation.settings.get(model.poi) is None:
        raise InputError(f"HistFactory needs {model.poi!r} to act on all bins of some process.")
    channels: dict[str, list[Json]] = {}
    for sample in samples:
        modifiers = translation.modifiers.get((sample.channel, sample.name), [])
        entry = {"name": sample.name, "data": sample.nominal.tolist(), "modifiers": modifiers}
        channels.setdefault(sample.channel, []).append(entry)
    for name, count in translation.controls.items():
        channel = _unused(f"{name}_control", data)
        modifiers = [{"name": name, "type": "normfactor", "data": None}]
        channels[channel] = [{"name": "control", "data": [count.scale], "modifiers": modifiers}]
        data[channel] = np.array([count.observed], dtype=float)
    config = {"poi": model.poi, "parameters": list(translation.settings.values())}
    return {
        "channels": [{"name": name, "samples": entries} for name, entries in channels.items()],
        "observations": [{"name": name, "data": data[name].tolist()} for name in channels],
        "measurements": [{"name": "measurement" if model.has_data else NO_DATA, "config": config}],
        "version": VERSION,
    }


def _parameters(model: Model, data: Mapping[str, Array]) -> dict[str, Parameter]:
    """Return the parameters with the data's global observables, and a finite range for the POI."""
    parameters = dict(spec_of(model).parameters)
    for name, observed in spec_of(model).observables.items():
        constraint = parameters[name].constraint
        if isinstance(constraint, Gaussian | Poisson):
            moved = replace(constraint, observed=observed)
            parameters[name] = replace(parameters[name], constraint=moved)
    poi = parameters[model.poi]
    if poi.high == math.inf:
        parameters[poi.name] = replace(poi, high=max(_far_excluded(model, data), poi.start))
    return parameters


def _far_excluded(model: Model, data: Mapping[str, Array]) -> float:
    """Return an upper bound for the signal strength, below which pyhf will search for a limit.

    It is the first power of ten, from 10 up, at which the signal in some bin reaches 3 * (max(data,
    background) + 10) events.
    """
    counts = np.concatenate(list(data.values()))
    none, one = (np.concatenate(list(model.expected({model.poi: x}).values())) for x in (0, 1))
    strongest = np.max((one - none) / (np.maximum(counts, none) + 10))
    return float(10.0 ** max(1, math.ceil(math.log10(3 / strongest)))) if strongest > 0 else 10.0


def _arrange(
    samples: list[Plain], parameters: Mapping[str, Parameter], data: dict[str, Array]
) -> tuple[list[Plain], list[Family]]:
    """Return the samples and the families of per-bin parameters, splitting channels as needed.

    A channel with a per-bin parameter that fits no family becomes one channel for each bin. Its
    entry in ``data`` is split in place.
    """
    for sample in samples:
        _absorb_frozen(sample, parameters)
    while True:
        families, unfit = gather(samples, parameters)
        if not unfit:
            return samples, families
        for channel in sorted(unfit):
            for bin, count in enumerate(data.pop(channel)):
                if f"{channel}_bin{bin}" in data:
                    raise InputError(
                        f"Rename the channel '{channel}_bin{bin}': a bin needs its name."
                    )
                data[f"{channel}_bin{bin}"] = np.array([count])
        samples = [
            part
            for sample in samples
            for part in (
                map(sample.single_bin, range(len(sample.nominal)))
                if sample.channel in unfit
                else [sample]
            )
        ]


def _absorb_frozen(sample: Plain, parameters: Mapping[str, Parameter]) -> None:
    """Move frozen per-bin factors into the template, since pyhf fixes only whole modifiers."""
    kept = []
    for factor in sample.factors:
        parameter = parameters[factor.parameter]
        if parameter.fixed and factor.bin is not None and isinstance(factor, Linear):
            sample.scale(factor.offset + factor.slope * parameter.start, factor.bin)
        else:
            kept.append(factor)
    sample.factors = kept


def _unused(name: str, taken: Mapping[str, object]) -> str:
    """Return the name, with underscores appended until it is not among those ``taken``."""
    while name in taken:
        name += "_"
    return name
