"""Reading and writing HistFactory workspaces in pyhf's JSON format.

Start with `_reader.py`. It walks the JSON with `_document.py`, applies patches with `_patches.py`,
takes pyhf's defaults from `_parameters.py`, and warns of likely mistakes with `_doubts.py`.

`_writer.py` goes the other way. `_plain.py` restates a model's samples in HistFactory's terms,
`_per_bin.py` groups the parameters that act on single bins, and `_modifiers.py` turns both into
pyhf's modifiers.
"""

from ._reader import read_histfactory
from ._writer import write_histfactory
