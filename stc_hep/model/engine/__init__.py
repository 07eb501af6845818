"""A model's description, compiled into a likelihood that is evaluated at many points at once.

Start with `_likelihood.py`, the interface that fits and toys use, and `_binned.py`, which adds up
the Poisson terms and the constraints. `_expectation.py` gives the expected yields. For that,
`_factors.py` multiplies the normalisations and `_morphing.py` moves the templates between their
variations, along the curves of `_interpolation.py`. `_inner.py` fits the parameters of single bins
exactly, and `_layout.py` says where everything sits in the arrays.
"""

from ._binned import NOTHING, BinnedLikelihood, poisson_terms
from ._expectation import Expectation
from ._interpolation import polynomial_coefficients
from ._likelihood import Dataset, Likelihood, Profiled, ToyKind
from ._matrix import Matrix, as_index, column
from ._morphing import FLOOR, Column, columns_of
