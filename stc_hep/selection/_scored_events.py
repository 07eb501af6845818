"""A classifier's output as signal and background yields in ranges of the score."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stc_hep.common import Array, InputError, check_pairing


@dataclass(frozen=True, eq=False)
class Bins:
    """The signal and background yields in bins, and the background's sums of squared weights."""

    signal: Array
    background: Array
    variance: Array

    @property
    def effective(self) -> Array:
        """Return the number of unweighted background events that would be as precise, by bin."""
        filled = (self.variance > 0) & (self.background > 0)
        return np.where(filled, self.background**2 / np.where(filled, self.variance, 1.0), 0.0)

    def __getitem__(self, index: Any) -> "Bins":
        return Bins(self.signal[index], self.background[index], self.variance[index])


@dataclass(frozen=True, eq=False)
class ScoredEvents:
    """A classifier's events, summed from the highest score downwards.

    Events with equal scores can never be separated. A *boundary* is an index into ``above``.

    Attributes:
        scores: The distinct scores, in rising order.
        above: The sums over all events at or above each score. A last, empty entry lies beyond all
            scores.
        precision: The floating-point type that the scores came in.
    """

    scores: Array
    above: Bins
    precision: type[np.floating[Any]]

    @classmethod
    def of(
        cls, scores: Any, labels: Any, weights: Any, totals: tuple[float | None, float | None]
    ) -> "ScoredEvents":
        """Check, sort and sum the events, scaling signal and background to any ``totals``."""
        values, is_signal, weight = checked_events(scores, labels, weights, totals)
        order = np.argsort(values)[::-1]
        values, is_signal, weight = values[order], is_signal[order], weight[order]
        signal, background = np.where(is_signal, weight, 0.0), np.where(is_signal, 0.0, weight)
        last = np.flatnonzero(np.append(values[1:] != values[:-1], True))[::-1]
        # Summing from the top keeps the precision of the small yields at high scores.
        sums = (np.append(np.cumsum(x)[last], 0.0) for x in (signal, background, background**2))
        return cls(values[last], Bins(*sums), _precision(scores))

    @property
    def end(self) -> int:
        """Return the boundary above the highest score."""
        return len(self.scores)

    def between(self, low: Any, high: Any) -> Bins:
        """Return the bins that run from the boundaries ``low`` up to the boundaries ``high``."""
        outer, inner = self.above[low], self.above[high]
        return Bins(
            outer.signal - inner.signal,
            outer.background - inner.background,
            outer.variance - inner.variance,
        )

    def bins(self, boundaries: Array) -> Bins:
        """Return the bins between consecutive boundaries, which must rise."""
        return self.between(boundaries[:-1], boundaries[1:])

    def edges(self, boundaries: Array) -> Array:
        """Return the scores at the boundaries. A bin includes its lower edge."""
        top = np.nextafter(self.precision(self.scores[-1]), self.precision(np.inf))
        return np.asarray(np.append(self.scores, top)[boundaries])

    def rounded(self, edges: Any) -> Array:
        """Round edges to the scores' precision, so that a float32 score of 0.9 is not below 0.9."""
        with np.errstate(over="ignore"):
            return np.asarray(edges).astype(self.precision).astype(float)


def checked_events(
    scores: Any, labels: Any, weights: Any, totals: tuple[float | None, float | None]
) -> tuple[Array, Array, Array]:
    """Return the scores, which events are signal, and the weights scaled to any ``totals``."""
    check_pairing(scores=scores, labels=labels, weights=weights)
    values = _scores(scores)
    is_signal = _is_signal(_vector(labels, "labels", len(values)))
    weight = np.ones(len(values)) if weights is None else _vector(weights, "weights", len(values))
    signal = _scaled(np.where(is_signal, weight, 0.0), totals[0], "signal")
    background = _scaled(np.where(is_signal, 0.0, weight), totals[1], "background")
    return values, is_signal, signal + background


def _precision(scores: Any) -> type[np.floating[Any]]:
    kind = np.asarray(scores.detach().cpu() if hasattr(scores, "detach") else scores).dtype.type
    return kind if kind in (np.float16, np.float32) else np.float64


def numbers(given: Any, what: str) -> Array:
    """Return an array of finite floats from anything that NumPy can convert, or raise an error."""
    if hasattr(given, "detach"):  # A tensor, which may track gradients on another device.
        given = given.detach().cpu()
    try:
        if np.ma.is_masked(given) or np.iscomplexobj(given):
            raise ValueError
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"The {what} must be a flat array of numbers, without lists, text or missing values."
        ) from None
    if not np.isfinite(array).all():
        bad = int(np.isfinite(array).argmin())
        raise InputError(f"The {what} must be finite, but entry {bad} is {array.flat[bad]}.")
    return array


def _scores(given: Any) -> Array:
    scores = numbers(given, "scores")
    if scores.ndim == 2 and scores.shape[1] == 2 and np.allclose(scores.sum(axis=1), 1, atol=1e-2):
        scores = scores[:, 1]  # The two columns of predict_proba.
    return _vector(scores, "scores", len(scores) if scores.ndim else 1)


def _vector(given: Any, what: str, size: int) -> Array:
    array = numbers(given, what)
    if array.shape not in ((size,), (size, 1)):
        raise InputError(
            f"The {what} have the shape {array.shape}. Give one number for each of {size} events."
        )
    return array.ravel()


def _is_signal(labels: Array) -> Array:
    is_signal = labels == 1
    others = labels[~is_signal]
    if not (is_signal.any() and len(others) and others[0] in (0, -1) and np.ptp(others) == 0):
        raise InputError(
            "The labels must be 1 for signal and 0 (or -1) for background, with some of each, but "
            f"they hold {np.unique(labels)[:5].tolist()}. The order is scores, labels, weights."
        )
    return np.asarray(is_signal)


def _scaled(weights: Array, total: float | None, what: str) -> Array:
    """Return the weights, scaled to add up to ``total`` if given. Their sum must be positive."""
    found = weights.sum()
    if not found > 0:
        raise InputError(f"The weights of the {what} add up to {found:g}; that must be positive.")
    if total is None:
        return weights
    if not 0 < total < np.inf:
        raise InputError(f"{what}_yield must be a positive number, not {total}.")
    return np.asarray(weights * (total / found))
