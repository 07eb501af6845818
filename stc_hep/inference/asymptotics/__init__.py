"""p-values and limits from the asymptotic (large-sample) formulas, without toys.

Start with `_distributions.py`, which has the distribution of each test statistic. `_p_values.py`
computes the significance and CLs from them, and `_limit.py` searches for the limit and its band.
"""

from ._distributions import (
    TWO_SIDED,
    WITH_ASYMPTOTICS,
    Asymptotic,
    AsymptoticTest,
    resolve_quantiles,
    straighten,
    survival,
)
from ._limit import LimitSearch, asymptotic_limit, note_artefacts
from ._p_values import asymptotic_hypotest, asymptotic_significance
