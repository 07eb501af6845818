"""The model and datasets of a run of ``stc-combine``, and its output file.

Start with `_setup.py`, which loads the card and applies the flags that change parameters.
`_datasets.py` makes the pseudo-data of ``-t``, and `_tree.py` writes ``higgsCombine*.root``.
"""

from ._datasets import datasets, source
from ._setup import R_MAX, Job, load, released, split, to_number
from ._tree import DEFAULT_SEED, Row, output_path, write_tree
