"""Saving our own results and models in versioned files, and loading them again.

Start with `_results.py`. `_result_checks.py` has the checks that refuse a damaged file.
`_models.py` saves whole models, and `_objects.py` turns their parts into plain values. Files of
toys are written while the toys run, so their format is in `stc_hep.inference.toys`.

`_datasets.py` has the file of datasets, and `_named_datasets.py` matches them with a model.
"""

from ._datasets import decode_datasets, encode_datasets, load_datasets, read_datasets, save_datasets
from ._models import (
    WORKSPACE,
    foreign_workspace,
    is_model_archive,
    load_model,
    pack_model,
    read_saved,
    save_model,
)
from ._named_datasets import ChannelData, NamedDatasets, signature
from ._results import load_result, save_result
