"""Combine's methods that fit the model, each translated into calls of the library.

`_multi_dim_fit.py` has MultiDimFit, with its scans in `_grids.py` and its rows in `_branches.py`.
 `_fit_diagnostics.py` has FitDiagnostics. `_intervals.py`
has what they share. `_goodness.py` has GoodnessOfFit, and `_impacts.py` has Impacts.
`_batches.py` fits many toys at once, and `_generate.py` has GenerateOnly.
`_compatibility.py` has ChannelCompatibilityCheck.
"""

from ._compatibility import CHANNEL_COMPATIBILITY
from ._fit_diagnostics import FIT_DIAGNOSTICS
from ._generate import GENERATE_ONLY
from ._goodness import GOODNESS_OF_FIT
from ._impacts import IMPACTS
from ._multi_dim_fit import MULTI_DIM_FIT

METHODS = {
    "MultiDimFit": MULTI_DIM_FIT,
    "FitDiagnostics": FIT_DIAGNOSTICS,
    "GoodnessOfFit": GOODNESS_OF_FIT,
    "ChannelCompatibilityCheck": CHANNEL_COMPATIBILITY,
    "Impacts": IMPACTS,
    "GenerateOnly": GENERATE_ONLY,
}
