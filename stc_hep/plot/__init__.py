"""Plots of results in mplhep's CMS style.

Each function takes a result and returns the matplotlib figure, and none changes the global
rcParams. All take ``ax``, the axes to draw into, and ``label``, a `Label`. A plot with two panels
splits ``ax``, or takes a pair of axes.

To read the code, start with `_canvas.py`, which makes the axes. `_limits.py` draws limits and
p-values, with the smoothing of `_band.py`, `_stack.py` data over the prediction, `_nuisances.py`
pulls and impacts, `_distribution.py` toys, `_scan.py` scans and `_comparison.py` several methods.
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
