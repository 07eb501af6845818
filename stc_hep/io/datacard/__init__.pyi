from ._combination import combine_cards as combine_cards
from ._combination import merge_cards as merge_cards
from ._reader import build_model as build_model
from ._reader import read_datacard as read_datacard
from ._writer import write_datacard as write_datacard
