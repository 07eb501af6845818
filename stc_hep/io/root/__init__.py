"""Histograms and trees in ROOT files, through uproot.

Start with `_reader.py`, which has `read_root`. `_names.py` works out the channel, process and
systematic from a histogram's name. `_file.py` opens a file and finds its objects, whose
bytes `_records.py` reads. `_th1.py` decodes the bytes of a TH1. `_writing.py` writes trees, and
carries our own files inside ROOT files. `_bytes.py` writes objects of any class, and
`_drawables.py` makes histograms and graphs for it. `_wide_tree.py` does so for trees with thousands
of branches. `_merging.py` merges files. `_columns.py` reads a small tree whole.
"""

from ._bytes import (
    NULL,
    TOBJECT,
    Element,
    Stored,
    Streamer,
    doubles,
    named,
    pointer,
    streamer,
    string,
    versioned,
    write_objects,
)
from ._columns import read_columns
from ._drawables import graph, histogram
from ._file import RootFile, is_table
from ._merging import UnmergeableError, merge_root_files
from ._names import Place, by_pattern
from ._reader import read_root
from ._records import is_root_file
from ._th1 import Th1
from ._wide_tree import wide_tree
from ._writing import has_parcels, new_root_file, read_parcels, write_columns, write_parcels
