"""The upper limit and its expected band from toys.

Start with `_limit.py`, which makes the result. `_search.py` decides at which signal strengths to
draw toys, and `_points.py` keeps the p-values that were found there. `_crossing.py` finds where the
noisy CLs curve crosses ``1 - cl``, and `_pooling.py` merges the toys of neighbouring points that
have too few. `_precision.py` adds toys until the limits have a requested precision.

A *point* is a tested signal strength. A *target* is one of the limits that are sought, given by its
number: 0 is the observed limit, and 1, 2, ... are the expected limits at each quantile.
"""

from ._limit import toy_limit
