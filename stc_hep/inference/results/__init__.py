"""The immutable objects that calculations return, and how each one prints.

Start with `_base.py`, which has what they all share. `_hypotheses.py` has the results of tests and
limits, and `_fits.py` those of fits and diagnostics. `_studies.py` has the F-test and the bias
study. `_compatibility.py` has the comparison of channels.
`_region.py` has confidence regions. `stc_hep.io.stored` saves them.
`_bayesian.py` has posteriors and credible intervals.
"""

from ._base import RECORDS, Result, interval_text, number, record
from ._bayesian import CredibleIntervalResult, Posterior, diagnostics
from ._compatibility import CompatibilityResult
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
)
from ._hypotheses import (
    GoodnessOfFitResult,
    HypotestResult,
    IntervalResult,
    LimitResult,
    LimitScan,
    MassScanResult,
    SignificanceResult,
    ToyDistribution,
)
from ._region import RegionResult
from ._studies import BiasResult, FTestResult, OrderStep
