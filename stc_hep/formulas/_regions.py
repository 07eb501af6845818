"""Expected results for signal bins whose backgrounds are normalised in shared control regions.

Each background j has one free normalisation k_j >= 0. Bin i, which may be a signal bin or a control
region, then expects

    nu_i = s_i + sum_j k_j b_ji,

where s_i is the tested signal, and is 0 in the control regions. On the Asimov counts n_i,

    Z^2 = min_k 2 sum_i (n_i ln(n_i / nu_i) - n_i + nu_i).

For a discovery the counts contain the signal and the tested signal is 0. For an exclusion it is the
other way round. The minimum is found by Newton's method.

Reference: Eqs. 19 to 21 of the StatTestCalculator paper (see ``docs/paper.md``).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stc_hep.common import Array, CalculationError, Criterion, InputError, check_pairing, checked

from ._crossing import crossing, required_z
from ._inputs import amount, plain, together
from ._on_off import deviance

_ITERATIONS = 400
"""The largest number of Newton steps in one fit."""

_HALVINGS = 60
"""The largest number of times that a step is halved in search of a lower statistic."""

_TOLERANCE = 1e-13
"""A fit ends when a step would lower the statistic by less than this fraction of its value."""

_RIDGE = 1e-14
"""This is added to the diagonal of the scaled Hessian, so that it can always be inverted."""


@checked
def z_discovery_regions(s: ArrayLike, b: ArrayLike, control: ArrayLike) -> Any:
    """Return the median discovery significance of signal bins with shared control regions.

    Each background has one free normalisation, not below zero, that all signal bins and control
    regions share. The control regions hold no signal. Any leading axes of the arguments broadcast,
    and stand for separate experiments.

    Args:
        s: The signal yields, where ``s[i]`` is that in signal bin i.
        b: The background yields, where ``b[j, i]`` is that of background j in signal bin i.
        control: The yields in the control regions, where ``control[j, k]`` is that of background j
            in region k.

    Returns:
        The significance Z of each experiment.

    Raises:
        InputError: If a yield is negative or not finite, or the shapes do not fit together.
        CalculationError: If the fit of the normalisations does not converge.

    Examples:
        There are two backgrounds, three signal bins and two control regions.

        >>> from stc_hep import formulas
        >>> b, control = [[40, 22, 6], [12, 10, 9]], [[300, 35], [20, 140]]
        >>> round(formulas.z_discovery_regions([4, 9, 15], b, control), 4)
        3.5628
    """
    signal, templates = _all_bins(s, b, control)
    return plain(_Fit(templates, signal, np.zeros_like(signal)).significance())


@checked
def z_exclusion_regions(s: ArrayLike, b: ArrayLike, control: ArrayLike) -> Any:
    """Return the median exclusion significance of signal bins with shared control regions.

    Each background has one free normalisation, as described for `z_discovery_regions`.

    Args:
        s: The signal yields, where ``s[i]`` is that in signal bin i.
        b: The background yields, where ``b[j, i]`` is that of background j in signal bin i.
        control: The yields in the control regions, where ``control[j, k]`` is that of background j
            in region k.

    Returns:
        The significance Z with which the signal is excluded if it is absent, for each experiment.

    Raises:
        InputError: If a yield is negative or not finite, or the shapes do not fit together.
        CalculationError: If the fit of the normalisations does not converge.

    Examples:
        One control region with 25 events gives the result of `z_exclusion` with ``delta=0.2``.

        >>> from stc_hep import formulas
        >>> round(formulas.z_exclusion_regions([30], [[100]], control=[[25]]), 4)
        1.4247
    """
    signal, templates = _all_bins(s, b, control)
    return plain(_Fit(templates, np.zeros_like(signal), signal).significance())


@checked
def expected_limit_regions(
    s: ArrayLike,
    b: ArrayLike,
    control: ArrayLike,
    *,
    cl: float = 0.95,
    criterion: Criterion = "cls",
    quantile: float = 0.5,
) -> Any:
    """Return the expected upper limit on mu for signal bins with shared control regions.

    The limit is where `z_exclusion_regions` of ``mu * s`` reaches the value that ``cl`` requires.

    Args:
        s: The signal yields, where ``s[i]`` is that in signal bin i.
        b: The background yields, where ``b[j, i]`` is that of background j in signal bin i.
        control: The yields in the control regions, where ``control[j, k]`` is that of background j
            in region k.
        cl: The confidence level, above 0.5.
        criterion: ``"cls"`` for CLs, or ``"clsb"`` for CLs+b.
        quantile: The quantile of the expected limits: 0.5 is the median, and 0.16 and 0.84 are the
            ends of the 68% band.

    Returns:
        The limit of each experiment. It is infinite if no mu is excluded, and 0 if every mu is.

    Raises:
        InputError: If a yield or an option is out of range, or the shapes do not fit together.
        CalculationError: If the fit of the normalisations or the search for the limit fails.

    Examples:
        >>> from stc_hep import formulas
        >>> b, control = [[40, 22, 6], [12, 10, 9]], [[300, 35], [20, 140]]
        >>> round(formulas.expected_limit_regions([4, 9, 15], b, control), 2)
        0.55
    """
    target = required_z(cl, criterion, quantile)
    signal, templates = _all_bins(s, b, control)

    def margin(mu: Array) -> Array:
        fit = _Fit(templates, np.zeros_like(signal), signal * np.expand_dims(mu, -1))
        return fit.significance() - target

    under_signal = (templates.sum(-2) * (signal > 0)).sum(-1)
    return plain(crossing(margin, signal.sum(-1), under_signal))


def _all_bins(s: Any, b: Any, control: Any) -> tuple[Array, Array]:
    """Return the signal and the backgrounds in the signal bins followed by the control regions."""
    check_pairing(s=s, b=b)
    s, b, control = amount("s", s), amount("b", b), amount("control", control)
    ranked = s.ndim >= 1 and b.ndim >= 2 and control.ndim >= 2
    if not ranked or s.shape[-1] != b.shape[-1] or b.shape[-2] != control.shape[-2]:
        raise InputError(
            "s needs the shape (signal bins,), b (backgrounds, signal bins) and control "
            f"(backgrounds, control regions); got {s.shape}, {b.shape} and {control.shape}."
        )
    batch = together(s=s.sum(-1), b=b.sum((-2, -1)), control=control.sum((-2, -1)))[0].shape
    templates = np.concatenate([np.broadcast_to(x, batch + x.shape[-2:]) for x in (b, control)], -1)
    signal = np.zeros(batch + templates.shape[-1:])
    signal[..., : s.shape[-1]] = s
    return signal, templates


@dataclass(frozen=True)
class _Fit:
    """A fit of the backgrounds, assuming the ``tested`` signal, to Asimov data with the ``true``.

    The unknowns are the shifts of the normalisations from 1, so that a tiny signal keeps its
    precision. The problem is convex, and is solved by Newton steps that stop at the bounds.
    """

    templates: Array
    true: Array
    tested: Array

    def significance(self) -> Array:
        shift = np.zeros(self.templates.shape[:-1])
        value = self._statistic(shift)
        active = np.isfinite(value)
        for _ in range(_ITERATIONS):
            step, gain = self._newton(shift)
            active = active & (gain > _TOLERANCE * value)
            if not active.any():
                return np.asarray(np.sqrt(value))
            shift, value, active = self._descend(shift, value, step, active)
        raise CalculationError("The fit of the backgrounds to the control regions failed.")

    def _state(self, shift: Array) -> tuple[Array, Array, Array]:
        """Return the counts, their fitted means and the differences between the two."""
        count = self.true + self.templates.sum(-2)
        mean = self.tested + np.einsum("...j,...ji->...i", 1 + shift, self.templates)
        moved = np.einsum("...j,...ji->...i", shift, self.templates)
        return count, mean, self.true - self.tested - moved

    def _statistic(self, shift: Array) -> Array:
        return np.asarray(deviance(*self._state(shift)).sum(-1))

    def _newton(self, shift: Array) -> tuple[Array, Array]:
        """Return the Newton step, and the fall in the statistic that it predicts."""
        count, mean, excess = self._state(shift)
        share = self.templates / np.where(mean > 0, mean, 1.0)[..., None, :]
        pull = np.einsum("...ji,...i->...j", share, excess)
        free = (shift > -1) | (pull > 0)
        curvature = (share * count[..., None, :]) @ share.mT
        diagonal = np.diagonal(curvature, axis1=-2, axis2=-1)
        scale = free / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
        matrix = curvature * scale[..., None] * scale[..., None, :]
        matrix += _RIDGE * np.eye(shift.shape[-1])
        step = scale * np.linalg.solve(matrix, (scale * pull)[..., None])[..., 0]
        step = np.where((shift <= -1) & (step < 0), 0.0, step)
        return step, (step * pull).sum(-1)

    def _descend(
        self, shift: Array, value: Array, step: Array, active: Array
    ) -> tuple[Array, Array, Array]:
        """Halve each step until it lowers the statistic, and return the new state of the fits.

        Where no step does, the fit has reached the limit of rounding errors, and is no longer
        active.
        """
        with np.errstate(over="ignore"):
            room = np.divide(1 + shift, -step, out=np.full_like(step, np.inf), where=step < 0)
        length = np.minimum(1.0, room.min(-1, keepdims=True, initial=1.0))
        pending = active
        for _ in range(_HALVINGS):
            trial = np.where(length >= room, -1.0, np.maximum(shift + length * step, -1.0))
            reached = self._statistic(trial)
            better = pending & (reached < value)
            shift = np.where(better[..., None], trial, shift)
            value = np.where(better, reached, value)
            pending = pending & ~better
            if not pending.any():
                break
            length = length / 2
        return shift, value, active & ~pending
