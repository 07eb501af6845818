"""p-values from pseudo-experiments (toys): drawing them, fitting them, and keeping them on disk.

Start with `_method.py`, which holds the user's choices, and `_runner.py`, which carries them out.
The runner gets its toys from `_sources.py`: either workers draw and fit them (`_job.py`), or they
are read from a file, whose format is in `_file.py`. `_merging.py` joins such files.
`_importance.py` draws weighted toys for small p-values. `_tails.py` counts the toys beyond the
observed statistic, and `_p_values.py` turns those counts into the significance and CLs.
`_goal.py` says when a run is precise enough, and `_sharing.py` lets such a run use the toys of both
hypotheses for both p-values.

Toys are drawn, fitted and saved in *chunks*: batches whose size depends only on the model.
"""

from ._file import Chunk, Header, ToyFile, decode_toys
from ._goal import Goal, grown
from ._job import Hypothesis, Task, ToyJob, chunk_size, run_task
from ._merging import distinct_chunks, merge_toys, write_toys
from ._method import MOST_TOYS, Toys, most_toys, plain_toys, stored_files
from ._p_values import hypotest_result, precise_test, signal_toys, toy_hypotest, toy_significance
from ._runner import ToyRunner
from ._sharing import toy_tests
from ._sources import StoredToys
from ._tails import BLOCK, FEW_TOYS, Ratio, Tail, ToyTest, single_tail, tail_of
