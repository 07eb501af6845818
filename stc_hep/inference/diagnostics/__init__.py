"""Further studies of a fit.

The folder `scans` has likelihood scans and confidence regions, `nuisances` the impacts of
nuisance parameters and the uncertainty by group, and `_goodness.py` the goodness of fit. The folder
`predictions` has the pre-fit and post-fit yields. `_f_test.py` chooses the order of a function and
`_bias.py` measures its bias, both with the toys of `_refits.py`. `_toy_fits.py` finds the best fits
and intervals of many toys at once.

`_look_elsewhere.py` finds the global significance of a mass scan, with those toys too.
`_distances.py` has the Kolmogorov-Smirnov and Anderson-Darling statistics of the goodness of fit,
and `_compatibility.py` compares the signal strengths of channels. `_transfer.py` has what these two
tests share.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
