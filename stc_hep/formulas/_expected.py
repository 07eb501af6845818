"""Median expected significances and limits of counting experiments.

The median significance is the square root of the test statistic on the Asimov dataset. For a signal
s over a known background b,

    Z_disc^2 = 2 [(s + b) ln(1 + s/b) - s],
    Z_excl^2 = 2 [s - b ln(1 + s/b)].

An uncertain background is profiled with the likelihood of `_on_off.py`. Independent bins add in
Z^2.

References: Cowan, Cranmer, Gross and Vitells, arXiv:1007.1727 (2010), and E. Abasov, L. V. Dudko,
D. E. Gorin and O. S. Vasilevskii, "StatTestCalculator: A New General Tool for Statistical Analysis
in High Energy Physics", Eqs. 12 to 15, 17 and 18. ``docs/paper.md`` corrects the misprints there.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stc_hep.common import Array, Criterion, InputError, check_pairing, checked

from ._crossing import crossing, required_z
from ._inputs import amount, background, bin_axes, numbers, plain, require, together
from ._on_off import asimov_discovery, asimov_exclusion

Formula: TypeAlias = Callable[[Any, Any], Any]
"""A significance as a function of the signal and background yields."""


def _yields(s: Any, b: Any, delta: Any, tau: Any) -> tuple[Array, ...]:
    """Return the checked signal, background and weight (1/tau), broadcast to one shape."""
    check_pairing(s=s, b=b, delta=delta, tau=tau)
    estimate, weight = background(b, delta, tau)
    return together(s=amount("s", s), b=estimate, uncertainty=weight)


def _in_quadrature(squares: Array, axis: int | None) -> Any:
    return plain(np.sqrt(squares.sum(bin_axes(axis, squares.ndim))))


@checked
def z_discovery(
    s: ArrayLike,
    b: ArrayLike,
    *,
    delta: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    axis: int | None = None,
) -> Any:
    """Return the median significance of a discovery, if the signal is there.

    With a known background, ``Z^2 = 2 [(s + b) ln(1 + s/b) - s]``.

    Args:
        s: The expected signal yield.
        b: The expected background yield.
        delta: The relative uncertainty of ``b``, taken to come from a control region with
            ``1 / delta**2`` events (Combine's ``gmN``). By default ``b`` is known exactly.
        tau: In place of ``delta``, the size of the control region, which holds ``tau * b`` events.
        axis: An axis of bins to combine, each with a background uncertainty of its own. By default
            every entry is a separate experiment.

    Returns:
        The significance Z of each experiment. It is 0 for ``s = 0``. For ``b = 0`` it is infinite,
        unless ``tau`` says how large the empty control region is.

    Raises:
        InputError: If a number is negative or not finite, the shapes or ``axis`` do not fit, or
            both ``delta`` and ``tau`` are given.

    Examples:
        >>> from stc_hep import formulas
        >>> round(formulas.z_discovery(30, 100), 3)
        2.866
        >>> formulas.z_discovery(30, 100, delta=[0.05, 0.1, 0.2]).round(3).tolist()
        [2.54, 1.981, 1.237]
    """
    return _in_quadrature(asimov_discovery(*_yields(s, b, delta, tau)), axis)


@checked
def z_exclusion(
    s: ArrayLike,
    b: ArrayLike,
    *,
    delta: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    axis: int | None = None,
) -> Any:
    """Return the median significance with which the signal is excluded, if it is not there.

    With a known background, ``Z^2 = 2 [s - b ln(1 + s/b)]``.

    Args:
        s: The expected signal yield.
        b: The expected background yield.
        delta: The relative uncertainty of ``b``, taken to come from a control region with
            ``1 / delta**2`` events (Combine's ``gmN``). By default ``b`` is known exactly.
        tau: In place of ``delta``, the size of the control region, which holds ``tau * b`` events.
        axis: An axis of bins to combine, each with a background uncertainty of its own. By default
            every entry is a separate experiment.

    Returns:
        The significance Z of each experiment. It is 0 for ``s = 0``, and ``sqrt(2 s)`` for
        ``b = 0``.

    Raises:
        InputError: If a number is negative or not finite, the shapes or ``axis`` do not fit, or
            both ``delta`` and ``tau`` are given.

    Examples:
        >>> from stc_hep import formulas
        >>> round(formulas.z_exclusion(30, 100), 3)
        2.744
        >>> round(formulas.z_exclusion(30, 100, delta=0.2), 4)
        1.4247
    """
    return _in_quadrature(asimov_exclusion(*_yields(s, b, delta, tau)), axis)


@checked
def p_value(z: ArrayLike) -> Any:
    """Return the one-sided p-value of a significance.

    Args:
        z: The significance in standard deviations, from any formula.

    Returns:
        ``1 - Phi(z)``, where Phi is the standard normal distribution function.

    Raises:
        InputError: If ``z`` is not a number, or is NaN.

    Examples:
        >>> from stc_hep import formulas
        >>> f"{formulas.p_value(5):.3g}"
        '2.87e-07'
    """
    from scipy.special import ndtr

    values = numbers("z", z)
    return plain(ndtr(-require("z", values, ~np.isnan(values), "a number")))


@checked
def expected_limit(
    s: ArrayLike,
    b: ArrayLike,
    *,
    delta: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    axis: int | None = None,
    cl: float = 0.95,
    criterion: Criterion = "cls",
    quantile: float = 0.5,
    formula: Formula | None = None,
) -> Any:
    """Return the upper limit on the signal strength mu that is expected without a signal.

    At 95% CL, the median limit is where ``z_exclusion(mu * s, b)`` reaches 1.960 for CLs, or 1.645
    for CLs+b.

    Args:
        s: The expected signal yield at mu = 1.
        b: The expected background yield.
        delta: The relative uncertainty of ``b``, taken to come from a control region with
            ``1 / delta**2`` events (Combine's ``gmN``). By default ``b`` is known exactly.
        tau: In place of ``delta``, the size of the control region, which holds ``tau * b`` events.
        axis: An axis of bins that share mu, each with a background uncertainty of its own. By
            default every entry is a separate experiment.
        cl: The confidence level, above 0.5.
        criterion: ``"cls"`` as in Combine, or ``"clsb"`` as in the StatTestCalculator paper.
        quantile: The quantile of the expected limits: 0.5 is the median, and 0.16 and 0.84 are the
            ends of the 68% band.
        formula: Your own ``formula(s, b)`` in place of `z_exclusion`. It returns a Z for each
            entry, which must rise with ``s``. Bins are added in quadrature.

    Returns:
        The limit of each experiment. It is infinite if no mu is excluded, as for ``s = 0``, and 0
        if every mu is.

    Raises:
        InputError: If a number is out of range, the shapes or ``axis`` do not fit, more than one of
            ``delta``, ``tau`` and ``formula`` is given, or the formula does not return a finite Z
            for each entry.
        CalculationError: If the search fails because Z does not rise steadily with mu.

    Examples:
        >>> from stc_hep import formulas
        >>> round(formulas.expected_limit(30, 100, delta=0.2), 3)
        1.348
        >>> round(formulas.expected_limit(30, 100, delta=0.2, criterion="clsb"), 4)
        1.1447
    """
    target = required_z(cl, criterion, quantile)
    curve = ExclusionCurve(s, b, delta, tau, axis, formula)
    return plain(crossing(lambda mu: curve(mu) - target, *curve.totals()))


class ExclusionCurve:
    """The median exclusion significance as a function of mu, with one mu for each experiment."""

    def __init__(
        self, s: Any, b: Any, delta: Any, tau: Any, axis: int | None, formula: Formula | None
    ) -> None:
        if formula is not None and not callable(formula):
            raise InputError(f"formula must be a function of s and b, not {formula!r:.60}.")
        if formula is not None and (delta is not None or tau is not None):
            raise InputError("A formula of your own holds its uncertainty: drop delta and tau.")
        self.s, self.b, self.weight = _yields(s, b, delta, tau)
        self._axes = bin_axes(axis, self.s.ndim)
        self._formula = formula

    def totals(self) -> tuple[Array, Array]:
        """Return the signal and the background of each experiment, summed over its bins."""
        return self.s.sum(self._axes), self.b.sum(self._axes)

    def __call__(self, mu: Array) -> Array:
        signal = self.s * np.expand_dims(mu, self._axes)
        if self._formula is None:
            squares = asimov_exclusion(signal, self.b, self.weight)
        else:
            squares = _evaluate(self._formula, signal, self.b) ** 2
        return np.asarray(np.sqrt(squares.sum(self._axes)))


def _evaluate(formula: Formula, s: Array, b: Array) -> Array:
    """Evaluate a user's formula, with Z set to 0 where it is negative or there is no signal."""
    with np.errstate(all="ignore"):
        try:
            result = formula(s, b)
        except (TypeError, ValueError):  # The formula takes only numbers: it uses `math` or `if`.
            each = np.vectorize(lambda x, y: formula(x, y) if x else 0.0, otypes=[float])
            result = each(s, b)
    z = numbers("The formula's result", result)
    if z.shape != np.shape(s):
        raise InputError(
            f"The formula must return one Z for each entry, shape {np.shape(s)}, not {z.shape}. "
            "Leave the sum over bins to the axis argument."
        )
    undefined = ~np.isfinite(z) & (s > 0)
    if undefined.any():
        first = np.argmax(undefined)
        raise InputError(
            f"The formula gives {z.flat[first]} for s = {np.ravel(s)[first]:g} and "
            f"b = {b.flat[first]:g}. Make it finite there, or leave that bin out."
        )
    return np.where(s > 0, np.maximum(z, 0.0), 0.0)
