"""The immutable objects that calculations return, and how each one prints.

Start with `_base.py`, which has what they all share. `_hypotheses.py` has the results of tests and
limits, `_masses.py` those of mass scans, and `_fits.py` those of fits and diagnostics.
`_studies.py` has the F-test and the bias study, `_compatibility.py` the comparison of channels,
`_region.py` confidence regions, and `_bayesian.py` posteriors and credible intervals.

`_cells.py` rounds the numbers in their tables, and `_export.py` writes those as LaTeX, Markdown and
CSV. `_plain.py` turns results into plain JSON data, and `stc_hep.io.stored` saves the classes
of `_records.py`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
