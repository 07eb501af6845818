"""The programs that come with Combine, which prepare its input or read its output.

`_collect.py` has CollectLimits.
"""

from stc_hep.cli.combine.job import Program

from ._collect import COLLECT_LIMITS

METHODS = {
    "CollectLimits": COLLECT_LIMITS,
}
"""The methods of ``combineTool.py`` that fit nothing."""

PROGRAMS: dict[str, Program] = {}
"""For the name of each program, the function that runs it on a list of arguments."""
