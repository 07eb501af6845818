"""The profile likelihood away from its minimum.

Start with `_scan.py`, which has `likelihood_scan`. `_points.py` fits the points of a grid, and
`_region.py` finds where the likelihood has risen to a confidence level.
"""

from ._points import MOST_POINTS, Point, grid_points
from ._region import Edge, confidence_region, region_edges
from ._scan import likelihood_scan, points_per_axis
