"""Combine's methods, each translated into calls of the library.

Start with `_run.py`, which runs the method on each dataset. `_asymptotic.py` has AsymptoticLimits
and Significance, `_hybrid.py` has HybridNew, and `_fits.py` has MultiDimFit and FitDiagnostics.
`_goodness.py` has GoodnessOfFit, `_impacts.py` Impacts, and `_collect.py` CollectLimits.
"""

from ._collect import collect_limits
from ._impacts import run_impacts
from ._run import run_method
