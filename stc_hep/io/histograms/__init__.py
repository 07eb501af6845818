"""Models from histograms in memory: those of hist and Coffea, and nested dicts of them.

In this folder, a dataset is one named sample of the input, simulated or recorded, as in Coffea. A
process of the model is one dataset or the sum of a group of them.

Start with `_reader.py`, which has `from_histograms`. `_categories.py` sorts the histograms by
channel, dataset and variation, and `_variations.py` knows the usual spellings of up and down.
`_binning.py` cuts and rebins, `_processes.py` groups the datasets, `_weights.py` scales them, and
`_templates.py` sums them. `_extras.py` removes cut flows and their like. `_channel_checks.py` and
`_role_checks.py` look for likely mistakes, such as events that count twice or data that are used as
a background. They use `_dataset_names.py`, which guesses a dataset's role from its name.
`_new_axes.py` describes the axes after rebinning.
"""

from ._binning import Grid, as_grid, count_variances, prepare
from ._categories import matching
from ._dataset_names import looks_like_data
from ._processes import as_list
from ._reader import from_histograms
from ._variations import NOMINAL, split_variation
