"""From the bytes of a RooWorkspace to plain objects, without ROOT.

A ROOT file describes the members of each class that it holds, in its *streamer infos*. We follow
those, so a class that we have never seen can be read too. Nothing here knows what a pdf means, and
code that is stored in a workspace is never run.

Start with `_workspace.py`, which finds objects by name. `_objects.py` has the objects, and
`_record.py` reads their members, with `_cursor.py` for numbers and strings, `_containers.py` for
the containers of C++, and `_layouts.py` for the streamer infos. `_variables.py` interprets
variables and categories. `_data.py` interprets datasets, with `_trees.py` for those in a TTree.
`_toys.py` reads the datasets that Combine saves with ``--saveToys``.
"""

from ._data import BinnedData, EventData, binned_data, event_data
from ._objects import RooObject
from ._toys import snapshot_values, toy_entries
from ._variables import Category, RealVariable, category, named_range, real_variable
from ._workspace import Workspace, read_object
