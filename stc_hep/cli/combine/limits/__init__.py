"""Combine's methods that give limits and significances, each translated into calls of the library.

`_asymptotic.py` has AsymptoticLimits and Significance, and `_hybrid.py` has HybridNew.
"""

from ._asymptotic import ASYMPTOTIC_LIMITS, SIGNIFICANCE
from ._hybrid import HYBRID_NEW

METHODS = {
    "AsymptoticLimits": ASYMPTOTIC_LIMITS,
    "Significance": SIGNIFICANCE,
    "HybridNew": HYBRID_NEW,
}
