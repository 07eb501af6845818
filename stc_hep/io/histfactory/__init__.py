"""HistFactory workspaces in pyhf's JSON format, to and from models.

Start with `_reader.py`. It walks the JSON with `_document.py`, applies `_patches.py`, takes pyhf's
defaults from `_parameters.py`, and warns of likely slips in `_doubts.py`. `_writer.py` goes the
other way: `_plain.py` restates a model in HistFactory's terms, and `_modifiers.py` and
`_per_bin.py` name them.
"""

from ._reader import read_histfactory
from ._writer import write_histfactory
