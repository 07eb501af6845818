"""The upper limit and its expected band from toys.

Start with `_limit.py`, which makes the result. `_search.py` decides at which signal strengths to
draw toys, and `_points.py` keeps what they gave. `_crossing.py` finds where the noisy CLs curve
meets its goal, and `_pooling.py` joins the toys of close points that have too few.
"""

from ._limit import toy_limit
