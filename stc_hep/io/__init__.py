"""Reading and writing files, with one folder for each format.

`datacard` and `histfactory` read and write whole models. `root` reads the histograms in a ROOT
file, `histograms` takes those of hist and Coffea, and `events` fills histograms from trees and
arrays. Every reader builds its model with `ModelBuilder`. `stored` saves and loads our own results
and models, and `post_fit` writes the files in which Combine keeps fits.

The files in this folder work across formats. `_formats.py` tells which format a file has.
`_inspection.py` lists a file's contents for ``stc inspect``, together with the problems that
`_template_checks.py` finds in its templates.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
