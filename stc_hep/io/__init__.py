"""Reading and writing files, with one folder for each format.

`datacard` and `histfactory` read and write whole models. `root` reads the histograms in a ROOT
file, `histograms` takes those of hist and Coffea, and `events` fills them from trees and arrays.
Every reader ends in `ModelBuilder`. `stored` saves our own results.

The files here work across formats: `_formats.py` tells which format a file has, and
`_inspection.py` lists a file's contents for ``stc inspect``, with the warnings of
`_template_checks.py`.
"""

from ._formats import Format, format_of, own_format
from ._inspection import inspect_model, inspect_root, inspect_toys
