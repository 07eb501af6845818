"""Histograms and trees in ROOT files, through uproot.

Start with `_reader.py`, which has `read_root`. `_names.py` works out the channel, process and
systematic from a histogram's name. `_file.py` opens a file and finds its objects, whose
bytes `_records.py` reads. `_th1.py` decodes the bytes of a TH1. `_writing.py` writes trees, and
carries our own files inside ROOT files. `_bytes.py` writes objects of any class, and
`_drawables.py` makes histograms and graphs for it. `_wide_tree.py` does so for trees with thousands
of branches, and `_tree_file.py` writes a file of one such tree. `_merging.py` merges files.
`_columns.py` reads a small tree whole.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
