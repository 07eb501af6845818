"""A model's description, compiled into a likelihood that is evaluated at many points at once.

Start with `_likelihood.py`, the interface that fits and toys use, and `_binned.py`, which adds up
the Poisson terms and the constraint terms of `_constraint_set.py`. `_expectation.py` computes the
expected yields. For that, `_factors.py` multiplies the normalisation factors, and `_morphing.py`
morphs the templates between their variations, along the curves of `_interpolation.py`. `_inner.py`
profiles the parameters of single bins exactly. `_layout.py` says where everything sits in the
arrays, and the folder `matrices` has the constant matrices. Where shapes are functions,
`_functions.py` evaluates them, and `_parametric.py` extends the likelihood to unbinned datasets.

These terms are used throughout:

- A *batch* is a set of parameter vectors or datasets that are evaluated together. An array has one
  column for each *member* of the batch.
- A *sample* is one process in one channel. It is also called a `Column`, as in a datacard. A *cell*
  is one bin of one sample.
- An *inner* parameter acts linearly on a single bin, and is profiled inside the likelihood. The
  others are *outer* parameters, and need a minimiser.
- A *floor* is the least value that a bin's content may take. The NLL has a *kink* where a morphed
  template reaches its floor.
- A *pullback* is the function that a step of the calculation returns along with its value. It
  applies the chain rule: from the gradient of the NLL with respect to that value, it gives the
  gradient with respect to the step's inputs.
"""

from stc_hep.model.engine.matrices import Matrix, as_index, column, dot

from ._binned import NOTHING, BinnedLikelihood, poisson_terms
from ._expectation import Expectation
from ._interpolation import polynomial_coefficients
from ._likelihood import Dataset, Likelihood, Profiled, ToyKind
from ._morphing import FLOOR, Column, columns_of
from ._parametric import ParametricLikelihood
