"""The effect of nuisance parameters on the parameter of interest.

Start with `_impacts.py`, which ranks them one by one with the fits of `_shifts.py`. `_breakdown.py`
splits the uncertainty among groups of them.
"""

from ._breakdown import uncertainty_breakdown
from ._impacts import impacts
