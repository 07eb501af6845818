"""Saving our own results and models in versioned files, and loading them again.

Start with `_results.py`. `_result_checks.py` has the checks that refuse a damaged file.
`_models.py` saves whole models, and `_objects.py` turns their parts into plain values. Files of
toys are written while the toys run, so their format is in `stc_hep.inference.toys`.

`_datasets.py` has the file of datasets, and `_named_datasets.py` matches them with a model.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
