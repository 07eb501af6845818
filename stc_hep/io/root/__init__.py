"""Histograms in ROOT files, read through uproot.

Start with `_reader.py`, which has `read_root`. `_names.py` tells channel, process and systematic
from a histogram's name. `_file.py` opens a file and finds its objects, and `_th1.py` decodes a TH1.
"""

from ._file import RootFile, is_root_file, is_table
from ._names import Place, by_pattern
from ._reader import read_root
