"""What the goodness of fit and the channel compatibility share: related models, and their toys.

Both tests look at one dataset through several models, which differ in their channels or in their
signal strengths. Parameters and channels are carried from one to another by name.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from stc_hep.common import Array
from stc_hep.fitting import BatchFits, BestFit, Guide, Minima, Objective
from stc_hep.inference.analysis import Analysis, Datasets, Statistic, Truth
from stc_hep.inference.results import ToyDistribution
from stc_hep.inference.toys import Hypothesis, Tail, ToyRunner, Toys, tail_of
from stc_hep.model import Model, likelihood_of, spec_of
from stc_hep.model.engine import Dataset, ToyKind
from stc_hep.model.spec import Events

Bounds = tuple[float, float]

_EVENT_TOYS = 8
"""The number of unbinned toys whose events are pooled to find where their fits should start."""


def values_for(target: Model, source: Model, theta: Array) -> Array:
    """Return the source's parameter vectors in the order of the target, which has no others."""
    return theta[[likelihood_of(source).index[name] for name in likelihood_of(target).names]]


def data_for(target: Model, source: Model, data: Dataset) -> Dataset:
    """Return the source's datasets for a target that has some or all of its channels."""
    if target is source:
        return data
    theirs, ours = likelihood_of(source), likelihood_of(target)
    bins = theirs.expectation.layout.channel_bins
    rows = {theirs.names[at]: row for at, row, _ in theirs.constrained()}
    events = events_by_channel(source, data)
    return Dataset(
        np.concatenate([data.counts[bins[name]] for name in target.channels]),
        data.observables[[rows[ours.names[at]] for at, _, _ in ours.constrained()]],
        tuple(events[name] for name in target.channels if name in events),
    )


def events_by_channel(model: Model, data: Dataset) -> dict[str, Events]:
    """Return the events of each unbinned channel."""
    unbinned = [channel.name for channel in spec_of(model).channels if channel.is_unbinned]
    return dict(zip(unbinned, data.events, strict=True))


def range_of(model: Model, mu: float | None) -> Bounds:
    """Return the range of the signal strength in a fit: its bounds, or the single value ``mu``."""
    likelihood = likelihood_of(model)
    return (float(likelihood.low[0]), float(likelihood.high[0])) if mu is None else (mu, mu)


def centre_of(model: Model, data: Dataset, bounds: Bounds) -> Array:
    """Return the best fit to the average of toys whose true parameter values are not known."""
    count = min(data.size, _EVENT_TOYS) if data.events else data.size
    some = data.take(np.arange(count))
    pooled = (
        Events(e.values.reshape(len(e.values), -1, 1), e.weights.reshape(-1, 1) / count)
        for e in some.events
    )
    counts, observables = (x.mean(axis=1, keepdims=True) for x in (some.counts, some.observables))
    likelihood = likelihood_of(model)
    start = np.append(np.clip(likelihood.start[0], *bounds), likelihood.start[1:])
    mean = Dataset(counts, observables, tuple(pooled))
    return BestFit(Objective(likelihood, {0: bounds}), mean, start).minimum.theta


class ToyFitter:
    """Fits batches of toys that scatter around the parameter vector ``theta`` of a model."""

    def __init__(
        self, model: Model, theta: Array, bounds: Bounds, kind: ToyKind = "frequentist"
    ) -> None:
        self._truth, self._bounds, self._kind = Truth(model, theta, is_fitted=True), bounds, kind
        self._guide: Guide | None = None

    def __call__(self, data: Dataset) -> Minima:
        """Return the best fits. The NLL of one that failed is NaN."""
        truth, (low, high) = self._truth, self._bounds
        if self._guide is None:
            typical = truth.typical(self._kind)
            self._guide = Guide(likelihood_of(truth.model), truth.theta, typical, self._kind)
        fits = BatchFits(self._guide, data)
        best = fits.fixed(low) if low == high else fits.best(low, high)
        nll = np.where(fits.failed | ~np.isfinite(best.nll), np.nan, best.nll)
        return Minima(best.outer, nll, best.gradient, ~fits.failed)


class _OfDatasets:
    """A function of a batch of datasets, in the form of a test statistic."""

    def __init__(self, function: Callable[[Dataset], Array]) -> None:
        self._function = function

    def __call__(self, data: Datasets, _: float) -> Array:
        return np.asarray(self._function(data._fits.data)[0])  # noqa: SLF001


def toy_fields(
    analysis: Analysis,
    toys: Toys,
    theta: Array,
    measure: Callable[[Dataset], Array],
    observed: tuple[float, float],
    **settings: Any,
) -> dict[str, Any]:
    """Draw toys at ``theta``, and return the fields of a result with a p-value.

    The first row of ``measure`` is the statistic of each toy. ``observed`` is that of the data, and
    the tolerance within which a toy ties with it. The ``settings`` must name the statistic.
    """
    statistic = Statistic(_OfDatasets(measure), vectorized=True, name=settings["statistic"])
    typical = Truth(analysis.model, theta, is_fitted=True).typical(toys.kind)
    hypothesis = Hypothesis(0.0, observed[0], theta, typical)
    with ToyRunner(analysis, statistic, toys, varies_poi=False) as runner:

        def attempt() -> tuple[tuple[Tail, ToyDistribution], float]:
            (drawn,) = runner.draw([hypothesis])
            tail = tail_of(drawn, *observed)
            return (tail, drawn), tail.relative_error

        tail, drawn = runner.to_precision(attempt)
        tail.note_if_few(analysis, "the p-value")
        return {
            "p_value": tail.reported,
            "p_value_error": tail.error,
            "is_bound": tail.is_bound,
            "toys": drawn,
            **runner.provenance(**settings),
        }


def take_notes(analysis: Analysis, other: Analysis) -> None:
    """Add the warnings of another analysis, which has issued them already."""
    for text in other.provenance("")["warnings"]:
        analysis.note(text, quiet=True)
