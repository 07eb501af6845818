"""A limit with its band and scan from a closed form, the built-in one or the user's own."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike

from stc_hep.common import BAND_QUANTILES, CalculationError, Criterion, InputError, checked
from stc_hep.formulas import ExclusionCurve, Formula, crossing, required_z
from stc_hep.inference.results import LimitResult, LimitScan

_POINTS = 101


@checked
def formula_limit(
    s: ArrayLike,
    b: ArrayLike,
    *,
    formula: Formula | None = None,
    delta: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    cl: float = 0.95,
    criterion: Criterion = "cls",
) -> LimitResult:
    """`stc_hep.formulas.expected_limit` for one experiment, as a result to print, save and plot.

    ``s`` and ``b`` are numbers, or have one entry per bin. A quantile is None if the formula never
    grows large enough to exclude there, and 0 if CLs+b excludes every mu.

    >>> result = formula_limit(30, 100, formula=lambda s, b: s / b**0.5, criterion="clsb")
    >>> round(result.expected[2], 4)
    0.5483
    """
    from scipy.special import ndtr, ndtri

    targets = [required_z(cl, criterion, quantile) for quantile in BAND_QUANTILES]
    curve = ExclusionCurve(s, b, delta, tau, -1, formula)
    if curve.s.ndim > 1:
        raise InputError(
            f"The yields have the shape {curve.s.shape}; give one entry per bin. For many "
            "experiments at once, use stc_hep.formulas.expected_limit."
        )
    if not curve.s.any():
        raise InputError("The signal is zero, so there is no limit on its strength.")

    def limit(target: float) -> float:
        return (
            float(crossing(lambda mu: curve(mu) - target, *curve.totals())) if target > 0 else 0.0
        )

    limits = np.array([limit(target) for target in targets])
    if not 0 < limits[2] < np.inf:
        raise CalculationError(f"The formula's Z does not pass {targets[2]:.3f} at any mu.")
    grid = np.linspace(0, 1.25 * limits[np.isfinite(limits)].max(), _POINTS)
    quantiles = np.array(BAND_QUANTILES)[:, None]
    clsb = ndtr(ndtri(quantiles) - np.array([curve(mu) for mu in grid]))
    return LimitResult(
        method="closed form",
        data="pre-fit Asimov",
        model_hash=hashlib.sha256(np.array([curve.s, curve.b, curve.weight]).tobytes()).hexdigest(),
        settings={"formula": getattr(formula, "__name__", "own") if formula else "z_exclusion"},
        observed=None,
        expected=tuple(float(mu) if mu < np.inf else None for mu in limits),
        quantiles=BAND_QUANTILES,
        cl=cl,
        criterion=criterion,
        scan=LimitScan(
            mu=grid, observed=None, expected=clsb / quantiles if criterion == "cls" else clsb
        ),
    )
