from ._cards import add_card_flags as add_card_flags
from ._cards import combine_cards as combine_cards
from ._cards import text2workspace as text2workspace
from ._cards import write_combination as write_combination
from ._collect import COLLECT_GOODNESS as COLLECT_GOODNESS
from ._collect import COLLECT_LIMITS as COLLECT_LIMITS
from ._hadd import hadd as hadd
from ._programs import PROGRAMS as PROGRAMS
