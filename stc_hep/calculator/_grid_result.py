"""The conversion of the calculator's hypothesis tests on a grid of mu into a `LimitResult`."""

import numpy as np

from stc_hep.common import Criterion
from stc_hep.inference.results import HypotestResult, LimitResult, LimitScan


def as_limit(
    tests: list[HypotestResult], limit: float | None, cl: float, criterion: Criterion
) -> LimitResult:
    """Return the tests made so far as a `LimitResult`.

    The scan stops at the observed limit, so the result has no expected limits.
    """
    first, last = tests[0], tests[-1]
    expected = [test.expected if criterion == "cls" else test.expected_clsb for test in tests]
    return LimitResult(
        method=last.method,
        data=last.data,
        model_hash=last.model_hash,
        settings=last.settings,
        seed=last.seed,
        warnings=last.warnings,
        observed=limit,
        expected=(None,) * len(first.quantiles),
        quantiles=first.quantiles,
        cl=cl,
        criterion=criterion,
        scan=LimitScan(
            mu=np.array([test.mu for test in tests]),
            observed=np.array([getattr(test, criterion) for test in tests]),
            observed_error=np.array([getattr(t, f"{criterion}_error") or 0.0 for t in tests]),
            expected=np.array(expected).T,
        ),
    )
