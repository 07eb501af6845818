"""The contents of RooFit's datasets: RooDataHist for bins, and RooDataSet for events."""

import math
from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.io.root import RootFile

from ._objects import RooObject
from ._trees import tree_columns
from ._variables import RealVariable, real_variable


@dataclass(frozen=True, eq=False)
class BinnedData:
    """The sums of weights and of squared weights, with one axis for each variable."""

    variables: tuple[RealVariable, ...]
    values: Array
    variances: Array


@dataclass(frozen=True, eq=False)
class EventData:
    """The events' values of each real variable, by name, and their weights."""

    variables: tuple[RealVariable, ...]
    columns: dict[str, Array]
    weights: Array


def binned_data(source: RooObject) -> BinnedData:
    """Interpret a RooDataHist."""
    axes = source.many("_vars")
    for axis in axes:
        if not axis.is_a("RooRealVar"):
            raise InputError(
                f"{source.source.where}: {source!r} has {axis!r} as an axis. Only real variables "
                "can be axes, so make one channel for each state."
            )
    if not 0 < len(axes) <= 8:
        raise source.fault(f"has {len(axes)} axes")
    variables = tuple(map(real_variable, axes))
    shape = tuple(len(variable.edges) - 1 for variable in variables)
    suffix = "" if "_wgt" in source else "Vec"
    values, variances = source.array(f"_wgt{suffix}"), source.array(f"_sumw2{suffix}")
    if len(values) != math.prod(shape) or len(variances) not in (0, len(values)):
        raise source.fault(f"has {len(values)} contents for {math.prod(shape)} bins")
    variances = variances if len(variances) else values
    return BinnedData(variables, values.reshape(shape), variances.reshape(shape))


def event_data(source: RooObject, file: RootFile) -> EventData:
    """Interpret a RooDataSet. Its events may lie elsewhere in the ``file``, in a TTree."""
    store = source.one("_dstore")
    weight = source.one("_wgtVar").name if source["_wgtVar"] is not None else None
    variables = tuple(
        real_variable(each)
        for each in source.many("_vars")
        if each.is_a("RooRealVar") and each.name != weight
    )
    names = [variable.name for variable in variables] + ([weight] if weight else [])
    if store.kind == "RooVectorDataStore":
        vectors = store.many("_realStoreList") + store.many("_realfStoreList")
        columns = {each.one("_nativeReal").name: each.array("_vec") for each in vectors}
    elif store.kind == "RooTreeDataStore":
        columns = tree_columns(store, names, file)
    else:
        raise InputError(
            f"{source.source.where}: {source!r} keeps its events in a {store.kind:.80}, which "
            "cannot be read. Save one dataset for each channel."
        )
    if not variables or any(name not in columns for name in names):
        raise source.fault("lacks the values of a variable")
    if len({len(columns[name]) for name in names}) > 1:
        raise source.fault("has more values of one variable than of another")
    weights = columns[weight] if weight else np.ones(len(columns[names[0]]))
    return EventData(variables, {each.name: columns[each.name] for each in variables}, weights)
