"""Combine's datacards, to and from models.

The text of a card is the job of the folder `syntax`; the files here give it its meaning. Start with
`_reader.py`. It takes the nuisances from `_parameters.py`, finds histograms with `_shapes.py` and
`_table.py`, checks them in `_templates.py`, and warns of likely slips in `_doubts.py`. `_writer.py`
goes the other way, with the two `_export` files and `_names.py`. `_combination.py` joins cards.
"""

from ._combination import combine_cards, merge_cards
from ._parameters import MASS
from ._reader import build_model, read_datacard
from ._writer import write_datacard
