"""The minimisers, which know only a likelihood and a dataset.

They minimise the negative log-likelihood (NLL) over the *outer* parameters. The *inner* ones, such
as those for the MC statistics of one bin, are profiled inside the likelihood. A parameter's
*position* is its index in the parameter vector ``theta``, where the signal strength mu comes first.
Arrays have one column for each fit of a batch.

Start with `_single.py`, which fits one dataset and calls on iminuit where needed. `_batch.py` fits
many toys at once. Both minimise the function of `_objective.py` with the steps of `_descent.py` and
the second derivatives of `_curvature.py`, which `_memory.py` corrects from the latest steps.
`_best_fit.py` and `_restarts.py` search for lower minima, `_profile.py` profiles the likelihood in
one parameter, and `_covariance.py` gives the errors and correlations. `_choices.py` profiles
discrete parameters, and `_ahead.py` fits the points of a scan together.
"""

from ._ahead import Ahead, fit_ahead, points_ahead
from ._batch import BatchFits, Guide
from ._best_fit import BestFit
from ._choices import minimise
from ._covariance import Covariance
from ._curvature import Fisher, Metric
from ._descent import descend
from ._objective import WORK_SIZE, Minima, Objective
from ._profile import MOST_ROUNDS, Profile, require_root, restless, rising_root
from ._restarts import DISTINCT
from ._single import Minimum
