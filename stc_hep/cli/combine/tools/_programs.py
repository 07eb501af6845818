"""The list of Combine's programs, other than ``combine`` and ``combineTool.py``."""

from stc_hep.cli.combine.job import Program
from stc_hep.cli.combine.plots import PROGRAMS as PLOTS
from stc_hep.cli.combine.post_fit import PROGRAMS as POST_FIT

from ._cards import combine_cards, text2workspace
from ._hadd import hadd

PROGRAMS: dict[str, Program] = {
    "text2workspace.py": text2workspace,
    "combineCards.py": combine_cards,
    "hadd": hadd,
    **PLOTS,
    **POST_FIT,
}
"""For the name of each program, the function that runs it on a list of arguments."""
