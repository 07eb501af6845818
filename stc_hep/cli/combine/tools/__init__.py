"""The programs that come with Combine, which prepare its input or read its output.

`_collect.py` has CollectLimits and CollectGoodnessOfFit.
`_hadd.py` merges files.
"""

from stc_hep.cli.combine.job import Program
from stc_hep.cli.combine.plots import PROGRAMS as PLOTS

from ._collect import COLLECT_GOODNESS, COLLECT_LIMITS
from ._hadd import hadd

METHODS = {
    "CollectLimits": COLLECT_LIMITS,
    "CollectGoodnessOfFit": COLLECT_GOODNESS,
}
"""The methods of ``combineTool.py`` that fit nothing."""

PROGRAMS: dict[str, Program] = {
    "hadd": hadd,
    **PLOTS,
}
"""For the name of each program, the function that runs it on a list of arguments."""
