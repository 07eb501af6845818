"""``-M ModifyDataSet``, which copies a saved model and gives the copy one more dataset."""

import argparse
import re

from stc_hep.cli.combine.job import (
    NAMED,
    Add,
    Method,
    named_datasets,
    open_workspace,
    with_dataset_named,
)
from stc_hep.common import InputError, reserve_output
from stc_hep.io.root import new_root_file, write_parcels
from stc_hep.io.stored import NamedDatasets, encode_datasets


def _modify(args: argparse.Namespace) -> None:
    source, target = args.input.split(":"), args.output.split(":")
    if len(target) != 3 or len(source) != (2 if args.data else 3) or not all(source + target):
        raise InputError(
            "Give 'IN.root:w OUT.root:w:NAME -d FILE:toys/toy_N', or 'IN.root:w:DATASET "
            "OUT.root:w:NAME'."
        )
    (path, space, name), home = target, source[0]
    workspace, datasets = open_workspace(home, source[1]), named_datasets(home)
    if name in ("data_obs", *datasets):
        raise InputError(f"{home} already has a dataset {name!r}. Choose another name.")
    if not re.fullmatch(r"\w[\w.+-]*", name, re.ASCII):
        raise InputError(f"The name of a dataset is made of letters and digits, unlike {name!r}.")
    model = with_dataset_named(workspace.model.unmask(), args.data or source[2], home)
    if not model.has_data:
        raise InputError(f"{home} has no observed data to copy.")
    datasets[name] = encode_datasets(NamedDatasets.of_model(model).without_observables())
    with new_root_file(reserve_output(path)) as file:
        write_parcels(file, space, [workspace.packed()])
        for key, parcel in datasets.items():
            write_parcels(file, NAMED + key, [parcel])
    print(f">> Wrote {path} with the dataset {name}")


def _flags(add: Add) -> None:
    add("input", metavar="FILE:w[:DATASET]", help="the saved model, and a dataset of it to copy")
    add("output", metavar="FILE:w:NAME", help="the file to write, and the new dataset's name")
    add("-d", "--data", metavar="FILE:toys/toy_N", help="take this dataset, or toys/toy_asimov")


MODIFY_DATASET = Method(_flags, _modify, takes_card=False)
