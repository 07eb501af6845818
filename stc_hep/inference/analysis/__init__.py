"""A model together with the dataset that one calculation uses, and what all methods share.

Start with `_analysis.py`, which chooses between observed and blind data, and keeps the fits and the
warnings. `_statistics.py` defines the test statistics, and `_truth.py` the contents of Asimov and
toy datasets. `_intervals.py` finds profile-likelihood intervals, and `_priors.py` the pre-fit
interval of each nuisance parameter.
"""

from ._analysis import Analysis, check_model
from ._intervals import ONE_SIGMA, interval, note_islands
from ._priors import Triple, constraint_type, prior_intervals
from ._statistics import (
    BUILT_IN,
    Datasets,
    Statistic,
    StatisticLike,
    alternative_to,
    evaluate,
    resolve_statistic,
)
from ._truth import Truth
