"""Combine's methods that fit the model, each translated into calls of the library.

`_multi_dim_fit.py` has MultiDimFit, and `_fit_diagnostics.py` has FitDiagnostics. `_intervals.py`
has what they share. `_goodness.py` has GoodnessOfFit, and `_impacts.py` has Impacts.
"""

from ._fit_diagnostics import FIT_DIAGNOSTICS
from ._goodness import GOODNESS_OF_FIT
from ._impacts import IMPACTS
from ._multi_dim_fit import MULTI_DIM_FIT

METHODS = {
    "MultiDimFit": MULTI_DIM_FIT,
    "FitDiagnostics": FIT_DIAGNOSTICS,
    "GoodnessOfFit": GOODNESS_OF_FIT,
    "Impacts": IMPACTS,
}
