"""Test statistics and limits from observed on/off counts."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stc_hep.common import Array, Criterion, check_level, check_pairing, checked

from ._crossing import crossing
from ._inputs import amount, background, plain, together
from ._on_off import asimov_exclusion, conditional_background, profile


def _counts(n: Any, s: Any, m: Any, tau: Any, b: Any, delta: Any) -> tuple[Array, ...]:
    check_pairing(n=n, s=s, m=m, tau=tau, b=b, delta=delta)
    estimate, weight = background(b, delta, tau, m)
    return together(n=amount("n", n), s=amount("s", s), background=estimate, uncertainty=weight)


def _one_sided(n: Array, signal: Array, b: Array, weight: Array) -> Array:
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
    """The discovery statistic of ``n`` observed events. It is 0 for a deficit; Z is its root.

    Args:
        n: The count in the signal region.
        m: The count in the control region.
        tau: The background in the control region over that in the signal region.
        b: In place of ``m``: the estimated background, ``m / tau``.
        delta: In place of ``tau``: the relative uncertainty of ``b``, ``1 / sqrt(m)``. With
            neither, ``b`` is exact.

    >>> round(q0(130, m=25, tau=0.25), 4), round(q0(130, b=100), 3)
    (1.5302, 8.215)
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
    """The statistic that tests the signal yield ``s``: pass ``mu * s`` to test a strength mu.

    It is 0 if the excess is larger than ``s``. The fitted signal may be negative, as for
    ``statistic="q"`` in `stc_hep.hypotest`. The other arguments are those of `q0`.

    >>> round(q_mu(100, 30, m=25, tau=0.25), 4)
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
    """The background that fits best if the signal yield is ``s``, with the arguments of `q_mu`.

    With ``A = n + m - (1 + tau) s`` it is ``(A + sqrt(A^2 + 4 (1 + tau) m s)) / (2 (1 + tau))``.

    >>> round(profiled_background(100, 30, m=25, tau=0.25), 2)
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
    """The asymptotic upper limit on mu that `q_mu` implies, where ``s`` is the yield at mu = 1.

    ``cl`` and ``criterion`` are those of `expected_limit`, and the rest those of `q0`. A deficit
    so large that CLs+b excludes every mu gives 0 and a warning.

    >>> round(observed_limit(130, 30, m=25, tau=0.25), 3)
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
