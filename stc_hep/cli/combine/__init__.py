"""The program ``stc-combine``, which takes Combine's flags and gives Combine's output.

Start with `_main.py`. `_flags.py` has the flags that all methods share, and `_other_flags.py` has
those that are ignored with a warning or are refused. The folder `job` turns the flags into a model
and datasets, and the folders `limits`, `fits` and `tools` implement the methods of ``-M``.

`_stand_ins.py` writes and runs the stand-ins for all of Combine's programs. `_tool.py` is that for
``combineTool.py``, and runs the commands that `_plans.py` works out.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
