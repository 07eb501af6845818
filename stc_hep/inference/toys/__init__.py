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

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
