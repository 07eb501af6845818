"""The toy datasets that Combine saves outside a workspace, and their global observables."""

import numpy as np

from stc_hep.common import InputError
from stc_hep.io.root import RootFile

from ._data import EventData, event_data
from ._variables import category
from ._workspace import read_object


def toy_entries(file: RootFile, name: str) -> dict[str, EventData]:
    """Return the entries of a RooDataSet by channel. Without channels, all have the empty name."""
    where = f"{file.path}, {name!r}"
    source = read_object(file, name, "RooDataSet", where)
    data, store = event_data(source, file), source.one("_dstore")
    index = [each for each in source.many("_vars") if each.is_a("RooCategory")]
    if not index:
        return {"": data}
    vectors = store.many("_catStoreList") if "_catStoreList" in store else []
    if len(index) != 1 or len(vectors) != 1 or not isinstance(vectors[0]["_vec"], np.ndarray):
        raise InputError(
            f"{where} keeps its channels in a way that cannot be read, as old versions of ROOT "
            "do. Make the toys again with stc-combine -M GenerateOnly."
        )
    if len(numbers := vectors[0].array("_vec")) != len(data.weights):
        raise source.fault("has more values of one variable than of another")
    return {
        state: EventData(
            data.variables,
            {key: values[numbers == number] for key, values in data.columns.items()},
            data.weights[numbers == number],
        )
        for state, number in category(index[0]).states.items()
    }


def snapshot_values(file: RootFile, name: str) -> dict[str, float]:
    """Return the values of the variables in a RooArgSet."""
    variables = read_object(file, name, "RooArgSet", f"{file.path}, {name!r}").many("_list")
    return {each.name: each.number("_value") for each in variables}
