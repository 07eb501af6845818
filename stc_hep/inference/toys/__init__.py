"""p-values from pseudo-experiments: drawing them, fitting them, and keeping them on disk.

Start with `_method.py`, the user's choices, and `_runner.py`, which carries them out. It gets its
toys from `_sources.py`: either workers draw and fit them (`_job.py`), or they are read from a file,
whose format is in `_file.py`. `_importance.py` weights toys for small p-values, `_tails.py` counts
them, and `_tests.py` makes the significance and CLs from the counts.
"""

from ._file import ToyFile, merge_toys
from ._job import Hypothesis, Task, ToyJob, chunk_size, run_task
from ._method import MOST_TOYS, Toys, most_toys, plain_toys, stored_files
from ._runner import ToyRunner
from ._sources import StoredToys
from ._tails import FEW_TOYS, Ratio, Tail, ToyTest, single_tail, tail_of, toy_tests
from ._tests import toy_hypotest, toy_significance
