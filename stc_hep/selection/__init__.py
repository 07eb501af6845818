"""From a classifier's scores to the cut or the binning with the best expected result.

Start with `_classifier.py`, which has the public functions. `_scored_events.py` sums the events by
score, `_goal.py` judges a choice of bins, and `_partition.py` searches for the best choice.
"""

from ._classifier import (
    SelectionResult,
    best_binning,
    best_cut,
    classifier_limit,
    classifier_scorer,
    classifier_significance,
)
