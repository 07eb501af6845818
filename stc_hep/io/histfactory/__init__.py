"""Reading and writing HistFactory workspaces in pyhf's JSON format, and reading its XML.

Start with `_reader.py`. It walks the JSON with `_document.py`, applies patches with `_patches.py`,
takes pyhf's defaults from `_parameters.py`, and warns of likely mistakes with `_doubts.py`.

XML becomes such a workspace first: `_xml.py` parses its files, `_xml_workspace.py` restates them,
and `_xml_extras.py` adds what pyhf's format cannot say.

`_writer.py` goes the other way. `_plain.py` restates a model's samples in HistFactory's terms,
`_per_bin.py` groups the parameters that act on single bins, and `_modifiers.py` turns both into
pyhf's modifiers.
"""

from ._reader import read_histfactory
from ._writer import write_histfactory
