"""Combine's plotting scripts, each translated into a result and a function of `stc_hep.plot`.

`_impacts.py` has ``plotImpacts.py``, `_scan.py` has ``plot1DScan.py``, `_limits.py` has
``plotLimits.py`` and `_goodness.py` has ``plotGof.py``. `_shared.py` has their flags of style, the
reading of JSON files and ROOT's colours.
"""

from stc_hep.cli.combine.job import Program

from ._goodness import plot_goodness
from ._impacts import plot_impacts
from ._limits import LIMIT_KEYS, plot_limits
from ._scan import plot_scan

PROGRAMS: dict[str, Program] = {
    "plotImpacts.py": plot_impacts,
    "plot1DScan.py": plot_scan,
    "plotLimits.py": plot_limits,
    "plotGof.py": plot_goodness,
}
