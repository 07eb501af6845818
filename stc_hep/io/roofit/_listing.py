"""Listing the contents of workspaces, for ``stc inspect``."""

import math
from typing import Any

from stc_hep.common import InputError
from stc_hep.io.roofit.stream import (
    RooObject,
    Workspace,
    binned_data,
    category,
    event_data,
    real_variable,
)
from stc_hep.io.root import RootFile

from ._classes import rule_for

_SHOWN = 6
"""The number of objects of a list that are named."""


def list_workspaces(file: RootFile, names: list[str]) -> dict[str, list[dict[str, Any]]]:
    """Return tables of the datasets, pdfs, functions and variables in the named workspaces."""
    tables: dict[str, list[dict[str, Any]]] = {
        title: [] for title in ("datasets", "pdfs", "functions", "variables")
    }
    for name in names:
        workspace = Workspace(file, name)
        for each in (*workspace.datasets.values(), *workspace.nodes.values()):
            if each.is_a("RooAbsData"):
                title, row = "datasets", _dataset(each, file)
            elif each.kind in ("RooRealVar", "RooCategory"):
                title, row = "variables", _variable(each)
            elif each.kind != "RooConstVar":
                title, row = "pdfs" if each.is_a("RooAbsPdf") else "functions", _function(each)
            else:
                continue
            tables[title].append({"name": f"{name}:{each.name}", "class": each.kind, **row})
    return tables


def _dataset(source: RooObject, file: RootFile) -> dict[str, Any]:
    size: int | None = None
    total: float | None = None
    try:
        is_binned = source.is_a("RooDataHist")
        weights = binned_data(source).values if is_binned else event_data(source, file).weights
        size, total = weights.size, _finite(weights.sum())
    except InputError:
        pass  # The dataset is listed all the same. A card that needs it gets the error.
    return {"observables": _names(source.many("_vars")), "entries": size, "sum": total}


def _variable(source: RooObject) -> dict[str, Any]:
    if source.kind == "RooCategory":
        found = category(source)
        indices = found.states.values()
        numbers = found.index, min(indices, default=0), max(indices, default=0)
        row = dict(zip(("value", "low", "high"), map(_finite, numbers), strict=True))
        return row | {"constant": found.constant}
    real = real_variable(source)
    row = {key: _finite(getattr(real, key)) for key in ("value", "low", "high")}
    return row | {"constant": real.constant}


def _function(source: RooObject) -> dict[str, Any]:
    inputs = [
        f"{member}={found.name}" if isinstance(found, RooObject) else f"{member}=[{_names(found)}]"
        for member, found in source.inputs().items()
        if found
    ]
    if "_formExpr" in source:
        inputs.insert(0, f"{source.text('_formExpr'):.80}")
    return {"known": rule_for(source.kind, {}) is not None, "inputs": " ".join(inputs)}


def _names(objects: list[RooObject]) -> str:
    return ",".join(each.name for each in objects[:_SHOWN]) + ",..." * (len(objects) > _SHOWN)


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
