from ._asymptotic import ASYMPTOTIC_LIMITS as ASYMPTOTIC_LIMITS
from ._asymptotic import SIGNIFICANCE as SIGNIFICANCE
from ._bayesian import BAYESIAN_SIMPLE as BAYESIAN_SIMPLE
from ._bayesian import BAYESIAN_TOY_MC as BAYESIAN_TOY_MC
from ._bayesian import MARKOV_CHAIN_MC as MARKOV_CHAIN_MC
from ._hybrid import HYBRID_NEW as HYBRID_NEW
