"""Combine's methods that give limits and significances, each translated into calls of the library.

`_asymptotic.py` has AsymptoticLimits and Significance, and `_hybrid.py` has HybridNew, with its
flags in `_hybrid_flags.py` and its saved toys in `_hybrid_toys.py`. `_bayesian.py` has the three
Bayesian methods.
"""

from ._asymptotic import ASYMPTOTIC_LIMITS, SIGNIFICANCE
from ._bayesian import BAYESIAN_SIMPLE, BAYESIAN_TOY_MC, MARKOV_CHAIN_MC
from ._hybrid import HYBRID_NEW

METHODS = {
    "AsymptoticLimits": ASYMPTOTIC_LIMITS,
    "Significance": SIGNIFICANCE,
    "HybridNew": HYBRID_NEW,
    "MarkovChainMC": MARKOV_CHAIN_MC,
    "BayesianSimple": BAYESIAN_SIMPLE,
    "BayesianToyMC": BAYESIAN_TOY_MC,
}
