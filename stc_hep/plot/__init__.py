"""Plots of results in mplhep's CMS style.

Each plotting function takes a result and returns a matplotlib figure, without changing the global
rcParams. All of them accept ``ax``, the axes to draw into, and ``label``, a `Label` that names the
experiment. A plot with two panels splits ``ax``, or takes a pair of axes.

To read the code, start with the folder `frame`, which makes the axes. `_limits.py` draws limits and
p-values, and `_band.py` smooths their expected bands. `_stack.py` draws data over stacked yields,
`_curves.py` data with fitted curves, `_nuisances.py` pulls, `_impacts.py` impacts,
`_distribution.py` the distributions of test statistics, `_scan.py` likelihood scans, `_studies.py`
the F-test and the bias study, and `_comparison.py` the results of several methods. `_posterior.py`
draws the posterior of a Bayesian result, and `_overtraining.py` a classifier's scores.
"""

from stc_hep.plot.frame import Label, check_path, save

from ._comparison import comparison
from ._curves import curves
from ._distribution import distribution
from ._impacts import impacts
from ._limits import brazil, interval, limit_scan, p_values
from ._nuisances import breakdown, correlation, pulls
from ._overtraining import overtraining
from ._posterior import posterior
from ._scan import likelihood_scan, region
from ._stack import stack
from ._studies import bias, compatibility, f_test

__all__ = [
    "Label",
    "bias",
    "brazil",
    "breakdown",
    "check_path",
    "comparison",
    "compatibility",
    "correlation",
    "curves",
    "distribution",
    "f_test",
    "impacts",
    "interval",
    "likelihood_scan",
    "limit_scan",
    "overtraining",
    "p_values",
    "posterior",
    "pulls",
    "region",
    "save",
    "stack",
]
