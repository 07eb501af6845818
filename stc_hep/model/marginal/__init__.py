"""A likelihood in which nuisance parameters are integrated out over their priors.

Start with `_likelihood.py`. `_dependence.py` finds which parameters must be integrated together,
`_quadrature.py` integrates numerically, and `_gamma_bins.py` has the closed form for control
regions.
"""

from ._likelihood import MarginalLikelihood
