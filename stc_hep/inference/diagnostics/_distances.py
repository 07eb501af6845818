"""The Kolmogorov-Smirnov and Anderson-Darling distances between the data and a fit, in one channel.

With N events, let E be the fraction of them up to a point, and F the fraction that the fit expects
up to there. Then

    KS = max |E - F|        AD = N sum (E - F)^2 / (F (1 - F)) * (F - previous F).

These are the definitions of Combine's ``GoodnessOfFit``. For binned data the points are the upper
edges of the bins. For unbinned data they are the events in rising order, but F is still taken at
the upper edge of each event's bin, where a textbook takes it at the event. The binned AD is that of
L. Demortier, CDF note 3419, as Combine cites it.
"""

import numpy as np

from stc_hep.common import Array
from stc_hep.model.spec import Events

_ROUNDING = 1e-12
"""An F that is this close to 0 or 1 adds nothing to AD, whose weight is infinite there."""


def binned_distance(statistic: str, counts: Array, expected: Array) -> Array:
    """Return the distance for each column of counts, which is NaN for one without events."""
    return _distance(statistic, counts, _fractions(expected))


def unbinned_distance(statistic: str, events: Events, edges: Array, expected: Array) -> Array:
    """Return the distance for each dataset of events. ``expected`` is the fit in each bin."""
    # Events of weight 0 fill the batch up. At the upper end, where E = F = 1, they add nothing.
    values = np.where(events.weights != 0, events.values[0], np.inf)
    order = np.argsort(values, axis=0, kind="stable")
    bins = np.searchsorted(edges[1:-1], np.take_along_axis(values, order, 0), side="right")
    fitted = np.take_along_axis(_fractions(expected), bins, 0)
    return _distance(statistic, np.take_along_axis(events.weights, order, 0), fitted)


def _fractions(weights: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(np.cumsum(weights, axis=0) / weights.sum(axis=0))


def _distance(statistic: str, weights: Array, fitted: Array) -> Array:
    gap, total = _fractions(weights) - fitted, weights.sum(axis=0)
    if statistic == "KS":
        return np.where(total > 0, np.abs(gap).max(axis=0, initial=0.0), np.nan)
    variance = fitted * (1 - fitted)
    with np.errstate(all="ignore"):
        terms = gap**2 / variance * np.diff(fitted, axis=0, prepend=0.0)
    return np.where(total > 0, total * np.where(variance < _ROUNDING, 0.0, terms).sum(0), np.nan)
