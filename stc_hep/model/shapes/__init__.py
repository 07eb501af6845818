"""Shapes that are functions of the observables: their densities and their integrals.

Start with `_density.py`, the interface of all shapes. `_forms.py` is the table of the usual ones,
such as the Gaussian. `_tables.py` has histograms and convolutions, and `_combinations.py` formulas,
sums, products and the choice among several shapes. `_integration.py` integrates what has no closed
form, and `_stacks.py` evaluates shapes of one form together. `_sums.py` adds those up. Users make
shapes through `stc_hep.shapes`.
"""

from ._combinations import Choice, Computed, Conditional, Normalised, Product, Sum
from ._density import (
    Argument,
    Context,
    Coordinate,
    Density,
    Observable,
    added,
    axes_of,
    differences,
    total,
)
from ._forms import Standard
from ._integration import FixedPoints, Grid, Points, Rule, calibrated, centres
from ._stacks import Batch, Stack, like_shapes, with_named_formulas
from ._sums import grid_lines, repeated, rows_of, summed, weighted_sums
from ._tables import Convolution, Histogram
