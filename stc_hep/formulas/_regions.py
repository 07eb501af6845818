"""Signal bins whose backgrounds are normalised in shared control regions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stc_hep.common import Array, CalculationError, Criterion, InputError, check_pairing, checked

from ._crossing import crossing, required_z
from ._inputs import amount, plain, together
from ._on_off import deviance

_ITERATIONS = 400
_HALVINGS = 60
_TOLERANCE = 1e-13
_RIDGE = 1e-14


@checked
def z_discovery_regions(s: ArrayLike, b: ArrayLike, control: ArrayLike) -> Any:
    """The median discovery significance of N signal bins with M control regions.

    Each background has one free normalisation, not below zero, that all bins share. The control
    regions hold no signal. Leading axes broadcast, and stand for separate experiments.

    Args:
        s: ``s[i]`` is the signal in signal bin i.
        b: ``b[j, i]`` is background j in signal bin i.
        control: ``control[j, k]`` is background j in control region k.

    >>> b, control = [[40, 22, 6], [12, 10, 9]], [[300, 35], [20, 140]]
    >>> round(z_discovery_regions([4, 9, 15], b, control), 4)
    3.5628
    """
    signal, templates = _all_bins(s, b, control)
    return plain(_Fit(templates, signal, np.zeros_like(signal)).significance())


@checked
def z_exclusion_regions(s: ArrayLike, b: ArrayLike, control: ArrayLike) -> Any:
    """The median exclusion significance, with the arguments of `z_discovery_regions`."""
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
    """The limit on mu that `z_exclusion_regions` implies, with the options of `expected_limit`."""
    target = required_z(cl, criterion, quantile)
    signal, templates = _all_bins(s, b, control)

    def margin(mu: Array) -> Array:
        fit = _Fit(templates, np.zeros_like(signal), signal * np.expand_dims(mu, -1))
        return fit.significance() - target

    under_signal = (templates.sum(-2) * (signal > 0)).sum(-1)
    return plain(crossing(margin, signal.sum(-1), under_signal))


def _all_bins(s: Any, b: Any, control: Any) -> tuple[Array, Array]:
    """The signal and the backgrounds, over the signal bins followed by the control regions."""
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
    """Fits the backgrounds, with the ``tested`` signal, to Asimov data with the ``true`` one.

    The unknowns are the shifts of the normalisations from 1, so that a tiny signal keeps its
    precision. The problem is convex, and solved by Newton steps that stop at the bounds.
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
        """The counts, their fitted means and the differences between the two."""
        count = self.true + self.templates.sum(-2)
        mean = self.tested + np.einsum("...j,...ji->...i", 1 + shift, self.templates)
        moved = np.einsum("...j,...ji->...i", shift, self.templates)
        return count, mean, self.true - self.tested - moved

    def _statistic(self, shift: Array) -> Array:
        return np.asarray(deviance(*self._state(shift)).sum(-1))

    def _newton(self, shift: Array) -> tuple[Array, Array]:
        """The Newton step, and the fall of the statistic that it promises."""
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
        """Halve each step until it helps. Where none does, rounding has ended the fit."""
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
