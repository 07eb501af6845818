"""Running tasks in this process, on the local cores or on a Dask cluster.

Start with `_executors.py`. `_progress.py` has the progress bars.
"""

from ._executors import executor, single_threaded
from ._progress import progress_bar, with_progress
