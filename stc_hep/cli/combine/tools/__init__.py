"""The programs that come with Combine, which prepare its input or read its output.

`_cards.py` has combineCards.py and text2workspace.py. `_collect.py` has CollectLimits and
CollectGoodnessOfFit. `_hadd.py` merges files.
"""

from stc_hep.cli.combine.job import Program
from stc_hep.cli.combine.plots import PROGRAMS as PLOTS
from stc_hep.cli.combine.post_fit import PROGRAMS as POST_FIT

from ._cards import add_card_flags, combine_cards, text2workspace, write_combination
from ._collect import COLLECT_GOODNESS, COLLECT_LIMITS
from ._hadd import hadd

METHODS = {
    "CollectLimits": COLLECT_LIMITS,
    "CollectGoodnessOfFit": COLLECT_GOODNESS,
}
"""The methods of ``combineTool.py`` that fit nothing."""

PROGRAMS: dict[str, Program] = {
    "text2workspace.py": text2workspace,
    "combineCards.py": combine_cards,
    "hadd": hadd,
    **PLOTS,
    **POST_FIT,
}
"""For the name of each program, the function that runs it on a list of arguments."""
