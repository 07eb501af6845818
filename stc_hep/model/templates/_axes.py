"""Reading the axes and contents of histograms from hist, boost-histogram, uproot and pandas."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stc_hep.common import Array, InputError, shown, warn

_ROOT_NAMES = ("xaxis", "yaxis", "zaxis")
"""The names that ROOT gives to the axes of every histogram."""

_CAN_EXTEND = 2
"""The bit of a ROOT axis's ``fBits2`` that lets the axis extend its range when it is filled."""


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of a histogram, with all that is needed to match its bins with another's.

    Attributes:
        name: The name of the axis.
        label: Its title.
        edges: The bin edges, or None for plain arrays and categories, whose bins are numbered.
        flow: Whether it has an underflow and an overflow bin.
        categories: The values on a discrete axis.
        bin_labels: A text for each bin, which is empty for a bin without a label.
        grows: Whether a bin appears when it is first filled, so that a missing bin is empty.
        labels_optional: Whether the same bins may come without labels, as they do in ROOT.
        is_folded: Whether events from outside the range were added to the first or last bin.
        is_summed: Whether the axis was summed over. It then keeps ``bin_labels`` only if some of
            its categories were selected before the sum.
    """

    name: str
    label: str
    edges: Array | None
    flow: tuple[bool, bool] = (False, False)
    categories: tuple[Any, ...] | None = None
    bin_labels: tuple[str, ...] | None = None
    grows: bool = False
    labels_optional: bool = False
    is_folded: bool = False
    is_summed: bool = False

    @property
    def own_name(self) -> str:
        """Return the name, or an empty string if it is one that ROOT gives to every histogram."""
        return "" if self.name in _ROOT_NAMES else self.name

    @property
    def size(self) -> int:
        """Return the number of bins of an axis that has labels or edges."""
        return len(self.bin_labels or ()) if self.edges is None else len(self.edges) - 1


def is_histogram(source: Any) -> bool:
    """Return whether an object follows the protocol that hist, boost-histogram and uproot share."""
    return hasattr(source, "axes") and callable(getattr(source, "values", None))


def contents(source: Any) -> tuple[Array, Array | None, tuple[Axis, ...]]:
    """Return a histogram's values and variances, including underflow and overflow, and its axes."""
    if getattr(source, "kind", "COUNT") != "COUNT":
        raise InputError("it is a profile, which holds means; give a histogram of event counts")
    try:
        values, variances = source.values(flow=True), source.variances(flow=True)
    except TypeError:  # The protocol does not promise flow bins.
        values, variances = source.values(), source.variances()
    values = np.asarray(values, dtype=float)
    if values.ndim != len(source.axes):
        raise InputError("it has several weights in each bin; put them on a category axis")
    # Without Sumw2, uproot hands out the contents as variances.
    if variances is not None and getattr(source, "weighted", True):
        variances = np.asarray(variances, dtype=float)
    else:
        variances = None
    if hasattr(source, "member"):
        return *_with_buffer(source, values, variances), tuple(map(_uproot_axis, source.axes))
    return values, variances, tuple(map(_axis, source.axes, values.shape))


def series_axes(source: Any) -> tuple[Axis, ...]:
    """Return the axis of a pandas Series whose index holds bin labels, and otherwise no axes."""
    if not hasattr(source, "iloc") or source.ndim != 1:
        return ()
    if source.index.name is None and source.index.dtype.kind in "iu":
        if not source.index.is_monotonic_increasing:
            warn(
                f"A Series with the index {shown(list(source.index))} is taken in that order. If "
                "the index labels the bins, give it a name or call sort_index() first."
            )
        return ()
    labels = tuple(str(int(x) if isinstance(x, bool) else x) for x in source.index)
    return (Axis("", "", None, bin_labels=labels, grows=True, labels_optional=True),)


def root_labels(numbered: Iterable[tuple[int, str]], size: int) -> tuple[str, ...] | None:
    """Return the label of each bin of a ROOT axis, or None if no bin has one.

    ROOT stores the labels in the order in which they were set, each with the number of its bin.
    """
    pairs = list(numbered)
    if not any(number for number, _ in pairs):  # Older versions of uproot wrote no numbers.
        pairs = [(number, text) for number, (_, text) in enumerate(pairs, 1)]
    by_bin = dict(pairs)
    labels = tuple(by_bin.get(number, "") for number in range(1, size + 1))
    return labels if any(labels) else None


def root_axis(name: str, title: str, edges: Array | None, labels: tuple[str, ...] | None) -> Axis:
    """Return the `Axis` of a ROOT histogram.

    An axis with labels counts as growing, because ROOT adds a bin when a new label is filled.
    """
    grows = labels is not None
    return Axis(name, title, edges, (True, True), None, labels, grows, labels_optional=True)


def _uproot_axis(axis: Any) -> Axis:
    stored = axis.member("fLabels", none_if_missing=True) or ()
    numbered = ((x.member("@fUniqueID", none_if_missing=True) or 0, str(x)) for x in stored)
    edges = None if axis.traits.discrete else np.array(axis.edges(), dtype=float)
    labels = root_labels(numbered, len(axis))
    if edges is None and labels is None:
        labels = ("",) * len(axis)
    return root_axis(str(axis.member("fName")), str(axis.member("fTitle")), edges, labels)


def _axis(axis: Any, extent: int) -> Axis:
    """Convert an axis of hist or boost-histogram. ``extent`` counts its flow bins too."""
    name, label = (str(getattr(axis, key, "") or "") for key in ("name", "label"))
    traits, spare = getattr(axis, "traits", None), extent - len(axis)
    under = spare == 2 or (spare == 1 and getattr(traits, "underflow", False))
    flow, grows = (under, spare > under), bool(getattr(traits, "growth", False))
    if not getattr(traits, "discrete", False):
        edges = getattr(axis, "edges", None)
        if edges is None:
            edges = [axis[0][0], *(axis[i][1] for i in range(len(axis)))] if len(axis) else []
        edges = np.array(edges() if callable(edges) else edges, dtype=float)
        return Axis(name, label, edges, flow, grows=grows)
    categories = tuple(axis)
    if any(kind.__name__ == "Integer" for kind in type(axis).__mro__):
        return Axis(name, label, np.array(axis.edges, dtype=float), flow, categories, grows=grows)
    labels = tuple(str(int(x) if isinstance(x, bool) else x) for x in categories)
    return Axis(name, label, None, flow, categories, labels, grows)


def _with_buffer(source: Any, values: Array, variances: Array | None) -> tuple[Array, Array | None]:
    """Add the entries that wait in a ROOT histogram's buffer, as ROOT does when it is read.

    The buffer starts with the number of entries, which is negative once they are in the bins. The
    weight and the coordinates of each entry follow.
    """
    buffer = source.member("fBuffer", none_if_missing=True)
    if buffer is None or len(buffer) == 0 or not buffer[0] > 0:
        return values, variances
    width = 1 + values.ndim
    entries = np.array(buffer[1 : 1 + width * int(buffer[0])], dtype=float).reshape(-1, width)
    weights, bins = entries[:, 0], _buffer_bins(source.axes, entries[:, 1:].T)
    if variances is not None or (weights != 1).any():
        variances = np.abs(values) if variances is None else variances.copy()
        np.add.at(variances, bins, weights**2)
    values = values.copy()
    is_whole = source.classname.endswith(("C", "S", "I", "L"))
    np.add.at(values, bins, np.trunc(weights) if is_whole else weights)
    return values, variances


def _buffer_bins(axes: Sequence[Any], coordinates: Array) -> tuple[Array, ...]:
    """Return the bin of each buffered entry along each axis, where bin 0 is the underflow."""
    bins = []
    for axis, x in zip(axes, coordinates, strict=True):
        low, high, size = axis.member("fXmin"), axis.member("fXmax"), len(axis)
        inside = (x >= low) & (x < high)
        extends = (axis.member("fBits2", none_if_missing=True) or 0) & _CAN_EXTEND
        if high <= low or (extends and not inside.all()):
            raise InputError(
                "its entries are still in its buffer, and ROOT has yet to choose the range of "
                "its axis. Give it a range, or call BufferEmpty(1) before writing it"
            )
        found = np.searchsorted(axis.edges(), x, side="right")
        if len(axis.member("fXbins")) == 0:  # ROOT's own arithmetic decides at the edges.
            found[inside] = 1 + (size * (x[inside] - low) / (high - low)).astype(int)
        bins.append(found)
    return tuple(bins)
