"""The main calculations on a model: `fit`, `significance`, `hypotest` and `upper_limit`.

Start with `_limit.py`. `_fit.py` has the fit, `_hypotest.py` the significance and CLs,
`_feldman_cousins.py` unified intervals, and `_mass_scan.py` limits against mass.
`_formula_limit.py` gives a limit from a closed form, `_pseudodata.py` makes models with Asimov or
toy data, and `_methods.py` reads the argument ``method``. `_diagnosis.py` has the fits that
go into Combine's ``fitDiagnostics.root``.

A function here checks its arguments, sets up an `Analysis` (see the folder
`analysis`), and hands it to a method: `asymptotics`, `bayes`, or `toys` and `toy_limits`. It
returns one of the classes in `results`. `diagnostics` has further studies of a fit, and `parallel`
spreads work over processes.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
