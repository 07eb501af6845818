"""The constant matrices of a model, each in the form that multiplies fastest.

Start with `_matrix.py`, which has dense and sparse ones. `_blocks.py` has the matrix of the
templates' variations, and `_cell_sums.py` adds up the samples of each bin.
"""

from ._blocks import of_blocks
from ._cell_sums import CellSums
from ._matrix import Matrix, as_index, column, dot
