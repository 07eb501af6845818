"""Templates: the contents of a histogram, and the pairing of bins between histograms.

Start with `_template.py`. `_axes.py` reads the axes of hist, uproot and pandas objects.
`_alignment.py` is the one place where the bins of several histograms are matched by their labels
and edges, with the comparisons of `_matching.py`.
"""

from ._alignment import (
    align,
    check_binning,
    check_early,
    counts_for,
    following,
    reference_of,
    sizes_for,
    unknown_order,
)
from ._axes import Axis, contents, is_histogram, root_axis, root_labels
from ._matching import labels_agree, shown
from ._template import Template, as_template
