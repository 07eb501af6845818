"""Plots of results in mplhep's CMS style.

Each plotting function takes a result and returns a matplotlib figure, without changing the global
rcParams. All of them accept ``ax``, the axes to draw into, and ``label``, a `Label` that names the
experiment. A plot with two panels splits ``ax``, or takes a pair of axes.

To read the code, start with `_canvas.py`, which makes the axes. `_limits.py` draws limits and
p-values, and `_band.py` smooths their expected bands. `_stack.py` draws data over the prediction,
`_nuisances.py` pulls and impacts, `_distribution.py` the distributions of test statistics,
`_scan.py` likelihood scans, and `_comparison.py` the results of several methods.
"""

from ._canvas import Label
from ._comparison import comparison
from ._distribution import distribution
from ._limits import brazil, interval, limit_scan, p_values
from ._nuisances import breakdown, correlation, impacts, pulls
from ._save import check_path, save
from ._scan import likelihood_scan
from ._stack import stack

__all__ = [
    "Label",
    "brazil",
    "breakdown",
    "check_path",
    "comparison",
    "correlation",
    "distribution",
    "impacts",
    "interval",
    "likelihood_scan",
    "limit_scan",
    "p_values",
    "pulls",
    "save",
    "stack",
]
