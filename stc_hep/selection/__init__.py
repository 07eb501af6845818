"""The cut on a classifier's score, or its binning, that gives the best expected result.

Start with `_classifier.py`, which has the public functions. `_scored_events.py` sums the events by
score, `_goal.py` computes the significance or limit of a choice of bins, and `_partition.py`
searches for the best choice. `_overtraining.py` compares training and test scores.
"""

from ._classifier import (
    SelectionResult,
    best_binning,
    best_cut,
    classifier_limit,
    classifier_scorer,
    classifier_significance,
)
from ._overtraining import OvertrainingResult, ScoreComparison, overtraining
