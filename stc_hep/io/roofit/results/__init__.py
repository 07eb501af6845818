"""RooFit's fit results and sets of variables, read and written without ROOT.

Start with `_fit.py`, which has them as plain data, and makes them from our own fits. `_writer.py`
turns them into bytes, which `_classes.py` describes to ROOT. `_reader.py` reads them back, from our
files or from Combine's.
"""

from ._fit import RooFitResult, Variable, as_roofit, global_observables
from ._reader import read_fit_result, read_variables
from ._writer import stored_fit, stored_variables, write_fit_result
