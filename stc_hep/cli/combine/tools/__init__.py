"""The programs that come with Combine, which prepare its input or read its output.

`_cards.py` has combineCards.py and text2workspace.py. `_collect.py` has CollectLimits and
CollectGoodnessOfFit, and `_modify.py` has ModifyDataSet. `_hadd.py` merges files, and
`_programs.py` lists all programs.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
