"""The immutable objects that calculations return, and how each one prints.

Start with `_base.py`, which has what they all share. `_hypotheses.py` has the results of tests and
limits, `_masses.py` those of mass scans, and `_fits.py` those of fits and diagnostics.
`_studies.py` has the F-test and the bias study, `_compatibility.py` the comparison of channels,
`_region.py` confidence regions, and `_bayesian.py` posteriors and credible intervals.

`_cells.py` rounds the numbers in their tables, and `_export.py` writes those as LaTeX, Markdown and
CSV. `_plain.py` turns results into plain JSON data, and `stc_hep.io.stored` saves them.
"""

from ._base import RECORDS, Result, interval_text, record, tables_of
from ._bayesian import CredibleIntervalResult, Posterior, diagnostics
from ._cells import Number, exact, matching, measured, number
from ._compatibility import CompatibilityResult
from ._export import header_of, numeric_columns, plain_number, to_csv, to_latex, to_markdown
from ._fits import (
    BreakdownResult,
    ChannelYields,
    FitResult,
    Impact,
    ImpactKind,
    ImpactsResult,
    ParameterEstimate,
    Projection,
    ScanResult,
    YieldsResult,
    most_correlated,
)
from ._hypotheses import (
    GoodnessOfFitResult,
    HypotestResult,
    IntervalResult,
    LimitResult,
    LimitScan,
    SignificanceResult,
    ToyDistribution,
)
from ._masses import GlobalSignificanceResult, MassScanResult, scale_factors
from ._plain import plain_data
from ._region import RegionResult
from ._studies import BiasResult, FTestResult, OrderStep
