"""What a model predicts before and after a fit, with uncertainties.

Start with `_yields.py`. `_estimates.py` has the values and uncertainties of the parameters,
`_sums.py` the yields that follow from them, and `_curves.py` the smooth curves of functions.
`_sampling.py` gets uncertainties from random draws of the parameters, as Combine does.
"""

from ._estimates import Estimate, Postfit, Prefit, data_of, view_of
from ._sampling import Moments, sampled
from ._sums import BACKGROUND, SIGNAL, TOTAL, Sums
from ._yields import channel_yields, unfitted, yields
