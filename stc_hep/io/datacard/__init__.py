"""Reading, combining and writing Combine's datacards.

The folder `syntax` parses and prints the text of a card, and the files here give it its meaning.
Throughout, a column is one process in one channel, as in the table of a card.

Start with `_reader.py`. It takes the nuisance parameters from `_parameters.py`, finds the
histograms with `_shapes.py` and `_table.py`, checks them with `_templates.py`, takes pdfs and
events with `_workspaces.py`, and warns of likely mistakes with `_doubts.py`. `_writer.py` goes the
other way, with `_export_samples.py`, `_export_parameters.py` and `_names.py`. `_combination.py`
joins several cards.

The rules follow the source of Combine v10.6.0. The program is described in CMS Collaboration, "The
CMS statistical analysis and combination tool: Combine", arXiv:2404.06614 (2024).
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
