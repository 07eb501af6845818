"""Further studies of a fit.

`_scan.py` has likelihood scans, `_impacts.py` the impacts of nuisance parameters and the
uncertainty by group, `_yields.py` the pre-fit and post-fit yields, and `_goodness.py` the goodness
of fit. `_curves.py` adds the smooth curves of functions to the yields. `_f_test.py` chooses the
order of a function and `_bias.py` measures its bias, both with the toys of `_refits.py`.
"""

from ._bias import bias_study
from ._f_test import f_test
from ._goodness import goodness_of_fit, saturated_toys
from ._impacts import impacts, uncertainty_breakdown
from ._scan import likelihood_scan, points_per_axis
from ._yields import yields
