"""Closed forms for the significances and limits of counting experiments, without a model.

Every function broadcasts its arguments, and returns a float for numbers and an array for arrays.
The formulas are asymptotic, so use toys if there are only a few events. A background uncertainty is
always modelled as that of a control region: see `z_discovery`.

To read the code, start with `_expected.py`, which has the median expected results. `_observed.py`
has the results for observed counts, and `_regions.py` those with shared control regions. All use
the likelihood in `_on_off.py` and the checks in `_inputs.py`. `_crossing.py` turns a significance
into a limit. `_normal.py` has the normal and chi-square distributions, for all layers above.
"""

from ._crossing import crossing, required_z
from ._expected import ExclusionCurve, Formula, expected_limit, p_value, z_discovery, z_exclusion
from ._inputs import amount
from ._normal import (
    chi_square_at,
    chi_square_tail,
    log_normal_cdf,
    normal_cdf,
    normal_quantile,
    normal_quantile_of_log,
)
from ._observed import observed_limit, profiled_background, q0, q_mu
from ._regions import expected_limit_regions, z_discovery_regions, z_exclusion_regions

__all__ = [
    "expected_limit",
    "expected_limit_regions",
    "observed_limit",
    "p_value",
    "profiled_background",
    "q0",
    "q_mu",
    "z_discovery",
    "z_discovery_regions",
    "z_exclusion",
    "z_exclusion_regions",
]
