"""Combine's methods that give limits and significances, each translated into calls of the library.

`_asymptotic.py` has AsymptoticLimits and Significance, and `_hybrid.py` has HybridNew, with its
flags in `_hybrid_flags.py` and its saved toys in `_hybrid_toys.py`. `_bayesian.py` has the three
Bayesian methods.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
