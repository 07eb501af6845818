"""Test statistics and limits from the observed counts in a signal region and a control region.

The statistics are one-sided forms of the profile likelihood ratio of `_on_off.py`. With q_A the
value of q_mu on the background-only Asimov dataset, and Phi the standard normal distribution
function, the limit follows from

    CLs+b = Phi(-sqrt(q_mu)),    CLb = Phi(sqrt(q_A) - sqrt(q_mu)).

The Asimov dataset has the background that fits the observed counts at mu = 0.

References: Cowan, Cranmer, Gross and Vitells, arXiv:1007.1727 (2010), and Eqs. 10, 11 and 16 of the
StatTestCalculator paper, as corrected in ``docs/paper.md``.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stc_hep.common import Array, Criterion, check_level, check_pairing, checked

from ._crossing import crossing
from ._inputs import amount, background, plain, together
from ._on_off import asimov_exclusion, conditional_background, profile


def _counts(n: Any, s: Any, m: Any, tau: Any, b: Any, delta: Any) -> tuple[Array, ...]:
    """Return the checked count, signal, background and weight (1/tau), broadcast to one shape."""
    check_pairing(n=n, s=s, m=m, tau=tau, b=b, delta=delta)
    estimate, weight = background(b, delta, tau, m)
    return together(n=amount("n", n), s=amount("s", s), background=estimate, uncertainty=weight)


def _one_sided(n: Array, signal: Array, b: Array, weight: Array) -> Array:
    """Return q_mu, which is 0 where the count exceeds the signal plus the background."""
    excess = (n - b) - signal
    return np.where(excess < 0, profile(n, signal, b, weight, excess), 0.0)


@checked
def q0(
    n: ArrayLike,
    *,
    m: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    b: ArrayLike | None = None,
    delta: ArrayLike | None = None,
) -> Any:
    """Return the discovery test statistic q0 for ``n`` observed events.

    Give the background as ``m`` with ``tau``, or as ``b`` with at most one of ``tau`` and
    ``delta``.

    Args:
        n: The count in the signal region.
        m: The count in the control region, which needs ``tau``.
        tau: The ratio of the background in the control region to that in the signal region.
        b: In place of ``m``, the estimated background in the signal region, ``m / tau``.
        delta: In place of ``tau``, the relative uncertainty of ``b``, ``1 / sqrt(m)``. With
            neither, ``b`` is known exactly.

    Returns:
        q0 for each experiment, which is 0 for a deficit. Its square root is the significance Z.

    Raises:
        InputError: If a number is negative or not finite, the shapes do not broadcast, or the
            background is missing or given in two ways.

    Examples:
        The same experiment is given by its control region, and by its background estimate.

        >>> from stc_hep import formulas
        >>> round(formulas.q0(130, m=25, tau=0.25), 4), round(formulas.q0(130, b=100, delta=0.2), 4)
        (1.5302, 1.5302)
        >>> round(formulas.q0(130, b=100) ** 0.5, 3)  # Z for a known background.
        2.866
    """
    count, none, estimate, weight = _counts(n, 0.0, m, tau, b, delta)
    excess = count - estimate
    return plain(np.where(excess > 0, profile(count, none, estimate, weight, excess), 0.0))


@checked
def q_mu(
    n: ArrayLike,
    s: ArrayLike,
    *,
    m: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    b: ArrayLike | None = None,
    delta: ArrayLike | None = None,
) -> Any:
    """Return the exclusion test statistic q_mu of the signal yield ``s``, for ``n`` events.

    The fitted signal may be negative, as for ``statistic="q"`` in `stc_hep.hypotest`.

    Args:
        n: The count in the signal region.
        s: The signal yield to test. Pass ``mu * s`` to test a signal strength mu.
        m: The count in the control region, which needs ``tau``.
        tau: The ratio of the background in the control region to that in the signal region.
        b: In place of ``m``, the estimated background in the signal region, ``m / tau``.
        delta: In place of ``tau``, the relative uncertainty of ``b``, ``1 / sqrt(m)``. With
            neither, ``b`` is known exactly.

    Returns:
        q_mu for each experiment, which is 0 if the excess over the background is larger than ``s``.

    Raises:
        InputError: If a number is negative or not finite, the shapes do not broadcast, or the
            background is missing or given in two ways.

    Examples:
        >>> from stc_hep import formulas
        >>> round(formulas.q_mu(100, 30, m=25, tau=0.25), 4)
        2.0299
    """
    return plain(_one_sided(*_counts(n, s, m, tau, b, delta)))


@checked
def profiled_background(
    n: ArrayLike,
    s: ArrayLike,
    *,
    m: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    b: ArrayLike | None = None,
    delta: ArrayLike | None = None,
) -> Any:
    """Return the background yield that fits both counts best if the signal yield is ``s``.

    With ``A = n + m - (1 + tau) s`` it is ``(A + sqrt(A^2 + 4 (1 + tau) m s)) / (2 (1 + tau))``.

    Args:
        n: The count in the signal region.
        s: The signal yield that the fit assumes.
        m: The count in the control region, which needs ``tau``.
        tau: The ratio of the background in the control region to that in the signal region.
        b: In place of ``m``, the estimated background in the signal region, ``m / tau``.
        delta: In place of ``tau``, the relative uncertainty of ``b``, ``1 / sqrt(m)``. With
            neither, ``b`` is known exactly.

    Returns:
        The fitted background in the signal region, for each experiment.

    Raises:
        InputError: If a number is negative or not finite, the shapes do not broadcast, or the
            background is missing or given in two ways.

    Examples:
        The control region suggests 100 background events. Only 70 would fit beside a signal of 30.

        >>> from stc_hep import formulas
        >>> round(formulas.profiled_background(100, 30, m=25, tau=0.25), 2)
        77.72
    """
    return plain(conditional_background(*_counts(n, s, m, tau, b, delta)))


@checked
def observed_limit(
    n: ArrayLike,
    s: ArrayLike,
    *,
    m: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    b: ArrayLike | None = None,
    delta: ArrayLike | None = None,
    cl: float = 0.95,
    criterion: Criterion = "cls",
) -> Any:
    """Return the asymptotic upper limit on the signal strength for ``n`` observed events.

    The test statistic is `q_mu`.

    Args:
        n: The count in the signal region.
        s: The expected signal yield at mu = 1.
        m: The count in the control region, which needs ``tau``.
        tau: The ratio of the background in the control region to that in the signal region.
        b: In place of ``m``, the estimated background in the signal region, ``m / tau``.
        delta: In place of ``tau``, the relative uncertainty of ``b``, ``1 / sqrt(m)``. With
            neither, ``b`` is known exactly.
        cl: The confidence level, above 0.5.
        criterion: ``"cls"`` for CLs, or ``"clsb"`` for CLs+b.

    Returns:
        The limit on mu for each experiment. It is infinite for ``s = 0``. A deficit so large that
        CLs+b excludes every mu gives 0, with a warning.

    Raises:
        InputError: If a number or option is out of range, the shapes do not broadcast, or the
            background is missing or given in two ways.
        CalculationError: If the search for the limit fails.

    Examples:
        >>> from stc_hep import formulas
        >>> round(formulas.observed_limit(130, 30, m=25, tau=0.25), 3)
        2.223
    """
    from scipy.special import log_ndtr

    check_level(cl, criterion, above=0.5)
    count, signal, estimate, weight = _counts(n, s, m, tau, b, delta)
    asimov = conditional_background(count, np.zeros_like(count), estimate, weight)

    def margin(mu: Array) -> Array:
        z = np.sqrt(_one_sided(count, mu * signal, estimate, weight))
        log_p = log_ndtr(-z)
        if criterion == "cls":
            log_p = log_p - log_ndtr(np.sqrt(asimov_exclusion(mu * signal, asimov, weight)) - z)
        return np.asarray(np.log1p(-cl) - log_p)

    return plain(crossing(margin, signal, count))
