"""What the objects in a RooFit workspace mean: its pdfs as shapes, and its functions as formulas.

The folder `stream` reads the bytes. Start here with `_graph.py`, which follows an object's inputs
and translates each by its class, through the table in `_classes.py`. A rule of that table sees its
object as a `Node` (`_node.py`). The classes that are one formula are rows in `_formulas.py`. Sums,
products and morphing are in `_composites.py`, histograms in `_histograms.py`, and splines in
`_splines.py`. `_sampled.py` morphs tables of pdfs, and `_steps.py` has a smeared threshold.
`_datasets.py` has the data, and `_listing.py` serves ``stc inspect``.

The rules follow the sources of ROOT 6 and of Combine v10.6.0. RooFit is described in W. Verkerke
and D. Kirkby, "The RooFit toolkit for data modeling", arXiv:physics/0306116 (2003).
"""

from ._composites import morphed_function, unnormalised
from ._datasets import Binned, Unbinned, as_binned, centre_bias, dataset, observable, tree_events
from ._formulas import UserClasses
from ._graph import Graph, variable_names
from ._histograms import histogram_function, intrinsic_bins, shifted_bins
from ._listing import list_workspaces
from ._node import scaled
from ._splines import kernel_estimate
