"""Filling histograms from events, with selections, weights and weight variations."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import awkward as ak
import hist
import numpy as np

from stc_hep.common import Array, InputError, Names, checked, select, warn
from stc_hep.io.histograms import NOMINAL

from ._chunks import chunks, no_branch

Column: TypeAlias = str | Callable[[Any], Any]
"""A quantity of each event: the name of a branch, or a function of a chunk of events."""

Weight: TypeAlias = Column | float | Sequence[Column | float]

_CONCERNS = {
    "nan": "{count} values of the observable are NaN and are left out",
    "several": (
        "{count} events are filled more than once, from a jagged observable or in overlapping "
        "channels. The likelihood takes all entries as independent, so its errors may be too small"
    ),
}


@checked
def fill_templates(
    samples: Mapping[str, Any],
    *,
    observable: Column,
    bins: Any,
    selection: Column | Mapping[str, Column | None] | None = None,
    weight: Weight | Mapping[str, Weight] | None = None,
    weight_variations: Mapping[str, Weight | Mapping[str, Weight]] | None = None,
    data: Names = (),
    tree: str | None = None,
    step_size: int = 200_000,
) -> "hist.Hist[Any]":
    """Fill a histogram from events, in the form that `from_histograms` takes.

    An observable, selection or weight is the name of a branch, or a function of a chunk of events
    such as ``lambda events: events["MET_pt"] > 30``. Text is never evaluated as an expression. Only
    the branches in use are read, one chunk at a time. The observable and the weights are computed
    for the selected events only.

    Args:
        samples: The events of each process, by its name. Each value is a ROOT file, a glob, an
            uproot TTree or RNTuple, an awkward array of records, a dict of columns, or a list of
            these.
        observable: The quantity to fill. Missing values are skipped, and so are NaNs, with a
            warning. Each entry of a jagged array gets the weight of its event.
        bins: The bin edges, or an axis such as ``hist.axis.Regular(10, 0, 200)``.
        selection: True for the events to keep; a missing value counts as false. A dict of
            selections gives one channel for each key. Otherwise the only channel is ``main``.
        weight: The weight of each event, which may be negative. The weights in a list are
            multiplied together. A dict gives each process, by name or glob, its own weight.
        weight_variations: The varied weights, by labels such as ``"pileupUp"``. Each replaces the
            whole nominal weight. If one is a dict by process, the processes that it leaves out do
            not have that variation.
        data: The samples that are data, and so get neither weights nor variations.
        tree: The name of the TTree or RNTuple in each file. The default is the only one there is,
            or else ``Events``.
        step_size: The number of events in a chunk.

    Returns:
        A ``hist.Hist`` with ``Weight`` storage. Its axes are ``process``, ``channel``,
        ``systematic`` and the observable.

    Raises:
        InputError: A file, tree or branch cannot be read, a file is listed twice, the bins are
            invalid, a selection or weight does not give one value for each event, or a selected
            event has a missing, NaN or infinite weight.

    Examples:
        >>> import stc_hep as stc
        >>> samples = {
        ...     "sig": {"mass": [124, 126, 131], "jets": [2, 3, 2], "w": [0.5, 0.5, 0.5]},
        ...     "top": {"mass": [105, 112, 125, 138], "jets": [2, 4, 2, 0], "w": [3, 2, 4, 3]},
        ... }
        >>> templates = stc.fill_templates(
        ...     samples,
        ...     observable="mass",
        ...     bins=[100, 120, 140],
        ...     selection=lambda events: events["jets"] >= 2,
        ...     weight="w",
        ... )
        >>> templates["top", "main", "nominal", :].values().tolist()
        [5.0, 4.0]
        >>> model = stc.from_histograms(templates, signal="sig", background="top")
        >>> model.expected()["main"].round(2).tolist()
        [5.0, 5.5]
    """
    if not (isinstance(samples, Mapping) and samples and all(isinstance(x, str) for x in samples)):
        raise InputError("samples must be a dict of events by process, as {'top': 'top.root'}.")
    if not isinstance(step_size, int) or step_size < 1:
        raise InputError(f"step_size must be a number of events, not {step_size!r}.")
    selections = selection if isinstance(selection, Mapping) else {"main": selection}
    variations = weight_variations or {}
    weights = _weights(list(samples), select(data, samples, "sample"), weight, variations)
    histogram: hist.Hist[Any] = hist.Hist(
        hist.axis.StrCategory(list(samples), name="process", overflow=False),
        hist.axis.StrCategory(list(selections), name="channel", overflow=False),
        hist.axis.StrCategory(["nominal", *variations], name="systematic", overflow=False),
        _axis(bins, observable),
        storage=hist.storage.Weight(),
    )
    for process, source in samples.items():
        filler = _Filler(histogram, process, observable, weights[process])
        try:
            for events in chunks(source, tree, step_size):
                filler.fill(events, selections)
        except InputError as error:
            raise InputError(f"Sample {process!r}: {error}") from None
        for concern, count in (+filler.concerns).items():
            warn(f"Sample {process!r}: {_CONCERNS[concern].format(count=count)}.")
    return histogram


def _weights(
    samples: list[str], data: list[str], weight: Any, variations: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    """Return the weights of each sample, keyed by ``"nominal"`` and by its variations' labels."""
    if reserved := [label for label in variations if label in NOMINAL]:
        raise InputError(f"{reserved[0]!r} cannot name a variation. Give that weight as weight=.")
    weights: dict[str, dict[str, Any]] = {name: {} for name in samples}
    for label, given in {"nominal": 1.0 if weight is None else weight, **variations}.items():
        for pattern, own in given.items() if isinstance(given, Mapping) else [(None, given)]:
            for name in select(pattern, samples, f"sample for the weight {label!r}"):
                if label in weights[name]:
                    raise InputError(f"Sample {name!r} matches two keys of the weight {label!r}.")
                weights[name][label] = own
    weights |= {name: {"nominal": 1.0} for name in data}
    for name in samples:
        if "nominal" not in weights[name]:
            raise InputError(f"weight has no entry for {name!r}. Give 1, or name it as data.")
    return weights


def _axis(bins: Any, observable: Column) -> Any:
    """Return the observable's axis, from bin edges or from an axis that the user gave."""
    name = observable if isinstance(observable, str) else ""
    if isinstance(bins, hist.axis.Integer):
        return hist.axis.Variable(bins.edges, name=bins.name, label=bins.label)
    if hasattr(bins, "traits") and not bins.traits.discrete:
        return bins
    if isinstance(bins, tuple) and len(bins) == 3 and isinstance(bins[0], int):
        raise InputError(f"Give bins={bins} as a list of edges, or as hist.axis.Regular{bins}.")
    try:
        if np.ndim(bins) != 1 or np.isnan(bins).any():
            raise TypeError
        return hist.axis.Variable(bins, name="x", label=name)
    except (TypeError, ValueError):
        raise InputError(
            f"bins must be rising edges or a numeric axis, not {bins!r:.60}."
        ) from None


@dataclass
class _Filler:
    """Fills the events of one process into the histogram, and counts those that need a warning."""

    histogram: Any
    process: str
    observable: Column
    weights: Mapping[str, Any]
    concerns: Counter[str] = field(default_factory=Counter)

    def fill(self, events: Any, selections: Mapping[str, Column | None]) -> None:
        """Fill one chunk of events into each channel whose selection they pass."""
        taken = np.zeros(len(events), dtype=int)
        for channel, selection in selections.items():
            passed = np.ones(len(events), bool) if selection is None else _mask(selection, events)
            if passed.any():
                counts = self._fill_channel(events if passed.all() else events[passed], channel)
                taken[passed] += counts
        self.concerns["several"] += int((taken > 1).sum())

    def _fill_channel(self, events: Any, channel: str) -> Array:
        """Fill the selected events, and return the number of entries that each event gave."""
        values, rows = _entries(_evaluate(self.observable, events, "The observable"))
        known = ~np.isnan(values)
        self.concerns["nan"] += int((~known).sum())
        values, rows = _off_the_edges(values[known], self.histogram.axes[-1].edges), rows[known]
        for label, weight in self.weights.items():
            weights = _product(weight, events, f"The weight {label!r}")[rows]
            if not np.isfinite(weights).all():
                raise InputError(
                    f"The weight {label!r} is missing, NaN or infinite for some selected events. "
                    "Fill those values, or select the events away."
                )
            self.histogram.fill(self.process, channel, label, values, weight=weights)
        return np.bincount(rows, minlength=len(events))


def _off_the_edges(values: Array, edges: Array) -> Array:
    """Convert values to float64, and move those that lie on a bin edge into the bin above it.

    A value lies on an edge if the two are equal in the value's own precision. For example, a
    float32 value of 0.9 is a little less than the float64 edge 0.9, although it passes the cut
    ``>= 0.9``.
    """
    wide = values.astype(float)
    finite = edges[np.isfinite(edges)]
    if values.dtype not in (np.float16, np.float32) or len(finite) == 0:
        return wide
    with np.errstate(over="ignore"):
        rounded = finite.astype(values.dtype)
    below = np.searchsorted(rounded, values, side="right") - 1
    on_edge = (rounded[below] == values) & np.isfinite(values)
    wide[on_edge] = finite[below[on_edge]] + 1e-6 * np.diff(finite).min(initial=1.0)
    return wide


def _evaluate(column: Any, events: Any, what: str) -> Any:
    """Evaluate a branch name or a function, and return an awkward array with an entry per event."""
    if isinstance(column, str):
        if isinstance(events, ak.Array) and column not in events.fields:
            raise no_branch(column, events.fields)
        result = events[column]
    elif callable(column):
        result = column(events)
    else:
        raise InputError(f"{what} must be a branch name or a function, not {column!r:.60}.")
    if np.isscalar(result):
        result = np.full(len(events), result)
    if not hasattr(result, "__len__") or len(result) != len(events):
        raise InputError(f"{what} must give one entry for each event, not {result!r:.60}.")
    array = ak.Array(result)
    if array.fields or "string" in str(array.type):
        raise InputError(f"{what} must give numbers, not {array.type.content!s:.60}.")
    return array


def _flat(array: Any, missing: Any, what: str, hint: str) -> Array:
    """Return one value per event as a NumPy array, with ``missing`` in place of missing values."""
    if array.ndim != 1:
        raise InputError(f"{what} has a list for each event, but must have one value. {hint}")
    return np.asarray(ak.to_numpy(ak.fill_none(array, missing)))


def _mask(selection: Column, events: Any) -> Array:
    """Return whether each event passes a selection."""
    hint = "Reduce it with ak.any, or select the objects in the observable."
    mask = _flat(_evaluate(selection, events, "The selection"), False, "The selection", hint)
    if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise InputError("The selection must be true or false for each event. Compare it first.")
    return mask.astype(bool)


def _product(weight: Any, events: Any, what: str) -> Array:
    """Return the weight of each event, multiplying the factors if there is a list of them."""
    total = np.ones(len(events))
    for factor in weight if isinstance(weight, list | tuple) else [weight]:
        if not isinstance(factor, int | float | np.number):
            hint = "Pick one, as in events['PSWeight'][:, 0], or multiply them with ak.prod."
            factor = _flat(_evaluate(factor, events, what), np.nan, what, hint)
        with np.errstate(invalid="ignore", over="ignore"):
            total *= factor
    return total


def _entries(array: Any) -> tuple[Array, Array]:
    """Flatten a jagged array, and return its non-missing values and the event number of each."""
    rows = np.arange(len(array))
    while True:
        present = ~ak.to_numpy(ak.is_none(array))
        array, rows = ak.drop_none(array, axis=0), rows[present]
        if array.ndim == 1:
            return np.asarray(ak.to_numpy(array)), rows
        array, rows = ak.flatten(array), np.repeat(rows, ak.to_numpy(ak.num(array)))
