"""Combine's methods that fit the model, each translated into calls of the library.

`_multi_dim_fit.py` has MultiDimFit, with its scans in `_grids.py` and its rows in `_branches.py`.
 `_fit_diagnostics.py` has FitDiagnostics. `_intervals.py`
has what they share. `_goodness.py` has GoodnessOfFit, and `_impacts.py` has Impacts.
`_batches.py` fits many toys at once, and `_generate.py` has GenerateOnly.
`_compatibility.py` has ChannelCompatibilityCheck.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
