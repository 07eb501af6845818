"""Further studies of a fit.

The folder `scans` has likelihood scans and confidence regions, `_impacts.py` the impacts of
nuisance parameters and the uncertainty by group, and `_goodness.py` the goodness of fit. The folder
`predictions` has the pre-fit and post-fit yields. `_f_test.py` chooses the order of a function and
`_bias.py` measures its bias, both with the toys of `_refits.py`. `_toy_fits.py` finds the best fits
and intervals of many toys at once.

`_distances.py` has the Kolmogorov-Smirnov and Anderson-Darling statistics of the goodness of fit,
and `_compatibility.py` compares the signal strengths of channels. `_transfer.py` has what these two
tests share.
"""

from stc_hep.inference.diagnostics.predictions import yields
from stc_hep.inference.diagnostics.scans import confidence_region, likelihood_scan, points_per_axis

from ._bias import bias_study
from ._compatibility import CompatibilityTest, channel_compatibility
from ._f_test import f_test
from ._goodness import GoodnessTest, goodness_of_fit
from ._impacts import impacts, uncertainty_breakdown
from ._toy_fits import FitTable, ToyFitter
