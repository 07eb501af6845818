"""Bayesian limits and intervals: the posterior of the signal strength, with nuisances integrated.

Start with `_calculation.py`, which makes the results and their warnings. `_method.py` has the
user's settings, `_prior.py` the prior on the signal strength, and `_target.py` the joint density of
all parameters. `_sampler.py` integrates that: with `_exact.py` if there are no nuisance parameters,
and otherwise with the Markov chains of `_chains.py`, which move in the coordinates of
`_coordinates.py`. The outcome is a table of the posterior (`_table.py`). `_tails.py` checks that
the posterior is proper, and `_band.py` gives the expected limits.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
