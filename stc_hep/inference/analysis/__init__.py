"""A model together with the dataset that one calculation uses, and what all methods share.

Start with `_analysis.py`, which chooses between observed and blind data, and keeps the fits and the
warnings. `_statistics.py` defines the test statistics, `_truth.py` what Asimov and toy datasets
hold, `_intervals.py` the profile-likelihood interval, and `_priors.py` each nuisance's pre-fit
interval.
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
    saturated,
)
from ._truth import Truth
