"""Models from histograms in memory: those of hist and Coffea, and nested dicts of them.

Start with `_reader.py`, which has `from_histograms`. `_categories.py` sorts the histograms by
channel, dataset and variation, whose usual spellings are in `_variations.py`. `_binning.py` cuts
and rebins, `_processes.py` groups and scales datasets, and `_templates.py` sums them. `_extras.py`
and the two `_checks` files notice histograms that are not what they were taken for.
"""

from ._binning import Grid, as_grid, count_variances, prepare
from ._categories import matching
from ._dataset_names import looks_like_data
from ._processes import as_list
from ._reader import from_histograms
from ._variations import NOMINAL, split_variation
