"""Listing the contents of a ROOT file, a model, or saved toys or datasets, for ``stc inspect``."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import asdict
from typing import Any

import numpy as np

from stc_hep.common import Array, PathType
from stc_hep.inference.toys import ToyFile
from stc_hep.io.histograms import NOMINAL, Grid, looks_like_data, split_variation
from stc_hep.io.roofit import list_workspaces
from stc_hep.io.root import Place, RootFile, by_pattern, is_table
from stc_hep.io.stored import read_datasets
from stc_hep.model import Model, spec_of

from ._template_checks import Flag, check_channel, check_contents, check_variation

Inventory = dict[str, list[dict[str, Any]]]
"""Tables by name. Each table is a list of rows with the same keys, and can be written as JSON."""


def inspect_model(model: Model) -> Inventory:
    """List the channels, processes and parameters of a model, and flag suspicious templates."""
    spec, expected = spec_of(model), model.expected()
    return {
        "channels": [
            {
                "name": channel.name,
                "bins": channel.size,
                "data": None if channel.data is None else _finite(channel.data.sum()),
                "expected": _finite(expected[channel.name].sum()),
            }
            for channel in spec.channels
        ],
        "processes": [
            {
                "channel": channel.name,
                "name": sample.name,
                "role": "signal" if sample.is_signal else "background",
                **_yield(sample.template.values, sample.template.variances),
                "shapes": len(sample.shapes),
            }
            for channel in spec.channels
            for sample in channel.samples
        ],
        "parameters": [
            {
                "name": p.name,
                "kind": p.kind,
                **{key: _finite(getattr(p, key)) for key in ("start", "low", "high")},
                "frozen": p.fixed,
            }
            for p in spec.parameters.values()
        ],
        "flags": [asdict(flag) for channel in spec.channels for flag in check_channel(channel)],
    }


def inspect_root(path: PathType, pattern: str | None = None) -> Inventory:
    """List the objects in a ROOT file and in its RooFit workspaces, and flag suspicious histograms.

    Without a pattern, histograms named ``{process}_{systematic}`` are taken as variations of the
    process in the same folder.
    """
    with RootFile(path) as file:
        grids = {name: file.grid(name) for name in file.names()}
        others = [
            {"name": name, "class": kind, "entries": _entries(file, name, kind)}
            for name, kind in file.classes.items()
            if name not in grids
        ]
        workspaces = [name for name, kind in file.classes.items() if kind == "RooWorkspace"]
        contents = list_workspaces(file, workspaces) if workspaces else {}
    places = by_pattern(grids, pattern, (), NOMINAL) if pattern else _guess_places(grids)
    nominal = [name for name in grids if name not in places or places[name].label is None]
    flags = [flag for name in nominal for flag in _check_histogram(name, grids[name])]
    return {
        "histograms": [_histogram(name, grid) for name, grid in grids.items()],
        "objects": others,
        **contents,
        "flags": [asdict(flag) for flag in (*flags, *_check_variations(grids, places))],
    }


def inspect_toys(path: PathType) -> Inventory:
    """List the settings of a file of toys, and the number of toys for each seed and hypothesis."""
    counts: Counter[tuple[int, float, float]] = Counter()
    with closing(ToyFile(path)) as file:
        for place in file.places:
            counts[place.seed, place.mu, place.truth] += len(file.read(place).values)
    keys = ("seed", "tested_mu", "drawn_at_mu", "toys")
    return {
        "settings": [asdict(file.header)],
        "hypotheses": [
            dict(zip(keys, (*key, n), strict=True)) for key, n in sorted(counts.items())
        ],
    }


def inspect_datasets(path: PathType) -> Inventory:
    """List the channels and the datasets in a file that `save_datasets` wrote."""
    saved = read_datasets(path)
    totals = sum(channel.counts.sum(axis=1) for channel in saved.channels.values())
    return {
        "channels": [
            {
                "name": name,
                "bins": channel.counts.shape[1] if channel.events is None else None,
                "unbinned": channel.events is not None,
                "mean_events": float(channel.counts.sum(axis=1).mean()),
            }
            for name, channel in saved.channels.items()
        ],
        "datasets": [
            {
                "number": number,
                "label": label,
                "events": float(total),
                "global_observables": len(saved.constraints),
            }
            for number, (label, total) in enumerate(
                zip(saved.labels, np.ravel(totals), strict=False), 1
            )
        ],
    }


def _entries(file: RootFile, name: str, kind: str) -> int | None:
    """Return the number of events in a TTree or RNTuple, and None for any other object."""
    with file.reading(repr(name)):
        return int(file.get(name).num_entries) if is_table(kind) else None


def _histogram(name: str, grid: Grid) -> dict[str, Any]:
    edges = grid.axes[0].edges
    assert edges is not None
    axis = {"bins": len(edges) - 1, "low": _finite(edges[0]), "high": _finite(edges[-1])}
    return {"name": name, **axis, **_yield(*_inner(grid))}


def _inner(grid: Grid) -> tuple[Array, Array | None]:
    """Return the contents and variances of a TH1 without its underflow and overflow bins."""
    return grid.values[1:-1], None if grid.variances is None else grid.variances[1:-1]


def _yield(values: Array, variances: Array | None) -> dict[str, float | None]:
    """Return the total yield and the effective number of events, sum(w)^2 / sum(w^2)."""
    total, variance = float(values.sum()), 0.0 if variances is None else float(variances.sum())
    effective = _finite(total * total / variance) if variance > 0 else None
    return {"yield": _finite(total), "effective_events": effective}


def _finite(value: float) -> float | None:
    """Return the value, or None if it is infinite or NaN, which JSON cannot hold."""
    return float(value) if math.isfinite(value) else None


def _guess_places(grids: Mapping[str, Grid]) -> dict[str, Place]:
    """Read the histograms' names as ``{process}_{systematic}``, with each folder as a channel."""
    folders: dict[str, list[str]] = {}
    for name in grids:
        folder, slash, leaf = name.rpartition("/")
        folders.setdefault(folder + slash, []).append(leaf)
    return {
        folder + leaf: Place(folder, place.process, place.label)
        for folder, leaves in folders.items()
        for leaf, place in by_pattern(leaves, "{process}_{systematic}", (), NOMINAL).items()
    }


def _check_histogram(name: str, grid: Grid) -> Iterator[Flag]:
    """Flag the problems of a nominal histogram. Data may have empty bins and no variances."""
    values, variances = _inner(grid)
    if outside := float(np.abs(grid.values[[0, -1]]).sum()):
        yield Flag(name, "flow", f"{outside:.4g} events in the underflow and overflow bins")
    if looks_like_data(name):
        yield from (f for f in check_contents(name, values, None) if f.problem != "empty")
        return
    if variances is None:
        yield Flag(name, "no variances", "weighted, but stored without Sumw2")
    yield from check_contents(name, values, variances)


def _check_variations(grids: Mapping[str, Grid], places: Mapping[str, Place]) -> Iterator[Flag]:
    """Pair the up and down histograms of each process and systematic, and flag their problems."""
    processes: dict[Place, dict[str | None, str]] = {}
    for name, place in places.items():
        processes.setdefault(Place(place.channel, place.process), {})[place.label] = name
    for names in processes.values():
        nominal = names.pop(None)
        labels = {str(label): name for label, name in names.items()}
        systematics: dict[str, dict[str, str]] = {}
        for label, name in labels.items():
            systematic, side = split_variation(label, labels) or (label, "up")
            systematics.setdefault(systematic, {})[side] = name
        for systematic, sides in systematics.items():
            yield from _check_pair(f"{nominal}, {systematic}", grids, nominal, sides)


def _check_pair(
    where: str, grids: Mapping[str, Grid], nominal: str, sides: Mapping[str, str]
) -> Iterator[Flag]:
    if len(sides) == 1:
        yield Flag(where, "one-sided", f"{next(iter(sides.values()))} has no partner")
        return
    arrays = [_inner(grids[name])[0] for name in (nominal, sides["down"], sides["up"])]
    if len({len(values) for values in arrays}) > 1:
        yield Flag(where, "binning", "the variations have other bins than the nominal")
    elif not np.isfinite(arrays).all():
        yield Flag(where, "not finite", "a template has NaN or infinite contents")
    else:
        yield from check_variation(where, *arrays)
