"""Checks of the arguments that the closed forms share."""

from typing import Any

import numpy as np

from stc_hep.common import Array, InputError

LARGEST = 1e50
"""No yield or ratio may exceed this, so that their products stay finite."""


def numbers(name: str, given: Any) -> Array:
    """Return ``given`` as an array of floats. A histogram stands for its contents."""
    if hasattr(given, "axes") and callable(getattr(given, "values", None)):
        given = given.values()
    try:
        array = np.asarray(given)
        if given is None or array.dtype.kind not in "biufO" or np.ma.is_masked(given):
            raise TypeError
        return array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must be a number or a regular array of numbers, not {given!r:.60}."
        ) from None


def require(name: str, values: Array, valid: Array, demand: str) -> Array:
    """Return ``values``, or raise an error that names the first one that is not ``valid``."""
    if not np.all(valid):
        place = np.unravel_index(np.argmin(valid), values.shape)
        index = f"[{', '.join(map(str, place))}]" if place else ""
        raise InputError(f"{name}{index} is {values[place]:g}, but it must be {demand}.")
    return values


def amount(name: str, given: Any) -> Array:
    """Return a yield, count or uncertainty as an array, checked to be from 0 to ``LARGEST``."""
    values = numbers(name, given)
    return require(name, values, (values >= 0) & (values <= LARGEST), f"from 0 to {LARGEST:g}")


def together(**arrays: Array) -> tuple[Array, ...]:
    """Return the arrays broadcast to one shape, or raise an error that lists their shapes."""
    try:
        return tuple(np.broadcast_arrays(*arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items() if array.ndim)
        raise InputError(f"The shapes do not broadcast together: {shapes}.") from None


def background(b: Any, delta: Any, tau: Any, m: Any = None) -> tuple[Array, Array]:
    """Return the background estimate and its *weight*, from whichever arguments the user gave.

    The weight is 1/tau, the yield in the signal region that one control event stands for. A weight
    of 0 means that the background is known exactly.
    """
    if delta is not None and tau is not None:
        raise InputError("Give delta or tau, not both: they are tied by delta = 1/sqrt(tau * b).")
    if b is None and m is None:
        raise InputError("Give the background: its yield b, or a control count m with tau.")
    if m is not None and (b is not None or tau is None):
        raise InputError("The control count m needs tau, and replaces b: b = m / tau.")
    name, events = ("b", amount("b", b)) if m is None else ("m", amount("m", m))
    if tau is None:
        events, width = together(b=events, delta=amount("delta", 0 if delta is None else delta))
        return events, width**2 * events
    ratio = numbers("tau", tau)
    require("tau", ratio, ratio >= 1 / LARGEST, "positive")
    events, ratio = together(**{name: events, "tau": ratio})
    return events if m is None else events / ratio, 1 / ratio


def bin_axes(axis: int | None, dimensions: int) -> tuple[int, ...]:
    """Return the axes to sum over: none, or that of the bins. A number counts as a single bin."""
    if axis is None or (dimensions == 0 and axis in (0, -1)):
        return ()
    if not isinstance(axis, int | np.integer) or not -dimensions <= axis < dimensions:
        raise InputError(f"axis is {axis!r}, but the yields have {dimensions} dimension(s).")
    return (axis,)


def plain(values: Array) -> Any:
    """Return a float for a single number, and otherwise the array."""
    return float(values) if np.ndim(values) == 0 else values
