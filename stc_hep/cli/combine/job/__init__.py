"""What all methods of ``stc-combine`` share: the model, the datasets and the output file of a run.

Start with `_run.py`, which runs a method on each dataset. `_method.py` says what a method consists
of. `_setup.py` loads the card and applies the flags that change parameters. `_datasets.py` makes
the pseudo-data of ``-t``, and `_tree.py` writes ``higgsCombine*.root``.
"""

from ._datasets import datasets, source
from ._method import Add, FlagParser, Method, Program, Rules, boolean, count, number
from ._run import Rows, on_each_dataset, one_by_one, run_job
from ._setup import R_MAX, Job, load, released, split, to_number
from ._tree import DEFAULT_SEED, Row, output_path, write_tree
