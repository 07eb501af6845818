"""What all methods of ``stc-combine`` share: the model, the datasets and the output file of a run.

Start with `_run.py`, which runs a method on each dataset. `_method.py` says what a method consists
of. `_setup.py` applies the flags that change parameters to the model of `_workspace.py`, which is
saved or made from a card with the options of `_physics.py`. `_datasets.py` makes the pseudo-data of
``-t``, at the values of `_truth.py`, or reads them with `_saved_toys.py`. `_tree.py` writes
``higgsCombine*.root``, to which `_tracking.py` adds branches.
"""

from ._datasets import PseudoData, datasets, pseudo_data, toy_numbers
from ._method import Add, FlagParser, Method, Program, Rules, boolean, count, number
from ._run import Rows, on_each_dataset, one_by_one, run_job
from ._saved_toys import NAMED, named_datasets, with_dataset_named
from ._setup import R_MAX, Job, load, nuisances, released, set_by, split, to_number, with_values
from ._tracking import values_at, with_tracked
from ._tree import DEFAULT_SEED, Row, output_path, write_tree
from ._workspace import drop_nuisances, from_card, open_workspace, pair
