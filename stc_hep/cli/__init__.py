"""The command line, which turns arguments into calls of the library and prints text or JSON.

`_stc.py` starts the program ``stc``, whose commands are in the folder `commands`. The folder
`combine` is the program ``stc-combine``, and `console` holds what the two programs share.
"""

import atexit
import gc
import os

from ._stc import main

# A run makes many objects and frees few. Python's frequent searches for garbage would cost a tenth
# of a short command's time, and so would the last ones, when it exits.
gc.set_threshold(100_000, 2, 5)
atexit.register(gc.freeze)

# Calculations use one thread of BLAS. When NumPy is imported, it would start one for each core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
