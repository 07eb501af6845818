"""An expected limit with its band and scan, from a built-in or user-defined closed form.

With Z(mu) the median significance for excluding mu, and Phi the standard normal distribution
function, the background-only outcome at the quantile p has

    CLs+b = Phi(Phi^-1(p) - Z(mu)),    CLb = p.

The limit is the mu at which CLs = CLs+b / CLb, or CLs+b itself, falls to 1 - cl. This follows from
the asymptotic distributions of Cowan, Cranmer, Gross and Vitells, arXiv:1007.1727 (2010).
"""

import hashlib

import numpy as np
from numpy.typing import ArrayLike

from stc_hep.common import BAND_QUANTILES, CalculationError, Criterion, InputError, checked
from stc_hep.formulas import ExclusionCurve, Formula, crossing, required_z
from stc_hep.inference.results import LimitResult, LimitScan

_POINTS = 101
"""The number of signal strengths in the result's scan."""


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
    """Return the expected limit of a counting experiment from a closed form, with its band.

    This computes `stc_hep.formulas.expected_limit` for one experiment, as a result that can be
    printed, saved and plotted like that of `upper_limit`.

    Args:
        s: The expected signal yield at mu = 1, as a number or with one entry per bin.
        b: The expected background yield, as a number or with one entry per bin.
        formula: Your own ``formula(s, b)`` in place of `stc_hep.formulas.z_exclusion`. It returns a
            Z for each bin, which must rise with ``s``. Bins are added in quadrature.
        delta: The relative uncertainty of ``b``, independent in each bin. It is taken to come from
            a control region with ``1 / delta**2`` events.
        tau: In place of ``delta``, the size of the control region, which holds ``tau * b`` events.
        cl: The confidence level, above 0.5.
        criterion: ``"cls"`` for CLs, or ``"clsb"`` for CLs+b.

    Returns:
        The expected limits at the five quantiles of the usual band, and no observed limit. A limit
        is None if the formula never grows large enough to exclude at that quantile, and 0 if CLs+b
        excludes every mu there.

    Raises:
        InputError: If a yield is negative, the yields have more than one dimension, the signal is
            zero, an option is out of range, or more than one of ``formula``, ``delta`` and ``tau``
            is given.
        CalculationError: If the formula gives no median limit.

    Examples:
        With Z = s / sqrt(b), the median CLs+b limit is 1.645 * sqrt(100) / 30.

        >>> import stc_hep as stc
        >>> result = stc.formula_limit(30, 100, formula=lambda s, b: s / b**0.5, criterion="clsb")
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
