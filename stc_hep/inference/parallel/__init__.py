"""Running tasks in this process, on the local cores or on a Dask cluster.

Start with `_executors.py`. `_progress.py` has the progress bars, and `_threads.py` keeps BLAS to
one thread.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
