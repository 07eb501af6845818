"""``stc-combine``: Combine's flags in, and its printed lines and output files out.

Start with `_main.py`. `_flags.py` has the flags that we follow, and `_other_flags.py` those that
get a notice or are refused. `job` turns them into a model and datasets, and `methods` has each
``-M``.
"""

from ._main import main
