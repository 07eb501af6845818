"""Closed forms for counting experiments, on plain numbers and arrays.

Every function broadcasts, and returns a float for numbers and an array for arrays. A background
uncertainty is always that of a control region: see `z_discovery`.

To read the code, start with `_expected.py`, which has the median results. `_observed.py` has those
for observed counts, and `_regions.py` those with shared control regions. All rest on the likelihood
in `_on_off.py`, and `_crossing.py` turns a significance into a limit.
"""

from ._crossing import crossing, required_z
from ._expected import ExclusionCurve, Formula, expected_limit, p_value, z_discovery, z_exclusion
from ._inputs import amount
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
