"""The files in which Combine and CombineHarvester keep fits and the shapes that they predict.

Start with `_file.py`, which writes ``fitDiagnostics.root``. `_shapes.py` makes its histograms and
normalisations, `_trees.py` its trees, and `_binning.py` has Combine's bins and names.
`_harvester.py` writes the file of ``PostFitShapesFromWorkspace``.
"""

from ._binning import binnings
from ._file import MOST_DRAWS, FitDiagnostics, Plan, write_fit_diagnostics
from ._harvester import HarvestOptions, Integrals, harvest
from ._shapes import Contents
