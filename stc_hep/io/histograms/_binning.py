"""Cutting, rebinning, projecting and unrolling histograms, always on a copy.

Cutting, rebinning and projecting all come down to summing runs of adjacent bins along each axis, in
the contents and the variances alike. `_Cut` describes the runs of one axis. The result is then
flattened, which unrolls it if several axes remain. "Flow bins" are the underflow and overflow bins.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from stc_hep.common import Array, InputError, advice, checked, listed, nearest, warn
from stc_hep.model.templates import Axis, Template, as_template, contents, is_histogram

from ._new_axes import cut_axis, flat_axis

Flow: TypeAlias = Literal["warn", "drop", "fold", "keep"]
Range: TypeAlias = tuple[float | None, float | None] | Mapping[Any, Any]
Rebin: TypeAlias = int | Sequence[float] | Array | Mapping[Any, Any]


@dataclass(frozen=True, eq=False)
class Grid:
    """The contents and variances of a histogram in any number of dimensions, with its flow bins.

    If the grid was made from a template that had been unrolled or projected before, ``earlier``
    holds the axes which that template remembers.
    """

    values: Array
    variances: Array | None
    axes: tuple[Axis, ...]
    earlier: tuple[Axis, ...] = ()

    @property
    def is_empty(self) -> bool:
        """Whether all contents and variances are zero."""
        return not (self.values.any() or (self.variances is not None and self.variances.any()))


def as_grid(source: Any, where: str) -> Grid:
    """Return a histogram, or anything else that can serve as a template, as a `Grid`."""
    if type(source).__module__.partition(".")[0] == "dask_histogram" or hasattr(source, "dask"):
        raise InputError(f"{where} has not been computed yet. Call dask.compute on it first.")
    if not is_histogram(source):
        template = as_template(source, where)
        return Grid(template.values, template.variances, (flat_axis(template),), template.axes)
    try:
        values, variances, axes = contents(source)
    except InputError as error:
        raise InputError(f"{where}: {error}.") from None
    if variances is None and hasattr(source, "member"):  # A TH1 without Sumw2.
        variances = count_variances(values)
    return Grid(values, variances, axes)


def count_variances(values: Array) -> Array | None:
    """Return the Poisson variances of contents that could be unweighted counts, or else None."""
    return values if np.array_equal(values, np.abs(np.rint(values))) else None


@dataclass(frozen=True)
class Binning:
    """The options of `prepare`, which say how a histogram becomes a template."""

    observable: Any = None
    range: Range | None = None
    rebin: Rebin | None = None
    flow: Flow = "warn"
    unroll: bool = False

    def __post_init__(self) -> None:
        if self.flow not in ("warn", "drop", "fold", "keep"):
            raise InputError(f"flow must be 'warn', 'drop', 'fold' or 'keep', not {self.flow!r}.")

    def apply(self, grid: Grid, where: str) -> tuple[Template, float]:
        """Return the template of a histogram, and the amount of flow content to warn about.

        That amount is what ``flow="warn"`` leaves out on the sides that the user has not cut.
        """
        try:
            kept = self._kept_axes(grid.axes)
            ranges = _by_axis(self.range, grid.axes, kept, "range")
            rebins = _by_axis(self.rebin, grid.axes, kept, "rebin")
            cuts = [
                _Cut.of(
                    axis, extent, ranges.get(i), rebins.get(i), self.flow if i in kept else None
                )
                for i, (axis, extent) in enumerate(zip(grid.axes, grid.values.shape, strict=True))
            ]
            values = _merge(grid.values, cuts)
            variances = None if grid.variances is None else _merge(grid.variances, cuts)
            label = " by ".join(filter(None, (grid.axes[i].label for i in kept)))
            edges = cuts[kept[0]].edges if len(kept) == 1 else None
            template = Template(values, variances, edges, label, axes=_new_axes(grid, cuts, kept))
        except InputError as error:
            raise InputError(f"{where}: {error}.") from None
        template = as_template(template, where)
        if self.flow != "warn":
            return template, 0.0
        uncut = np.abs(grid.values[tuple(cut.uncut for cut in cuts)])
        inside = np.abs(grid.values[tuple(cut.inside for cut in cuts)]).sum()
        return template, 0.0 if uncut.sum() <= inside * (1 + 1e-9) else float(uncut.sum() - inside)

    def _kept_axes(self, axes: Sequence[Axis]) -> list[int]:
        """Return the indices of the axes that are not summed over."""
        if self.observable is not None:
            return [_find(self.observable, axes)]
        if len(axes) > 1 and not self.unroll:
            names = [axis.name or i for i, axis in enumerate(axes)]
            raise InputError(f"it has the axes {names}. Pick one with observable=, or unroll=True")
        return list(range(len(axes)))


@dataclass(frozen=True, eq=False)
class _Cut:
    """How the bins of one axis are selected and merged. All indices count the flow bins too.

    ``inside`` selects the old bins that are used. ``starts`` holds the first old bin of each new
    bin, counted from the start of ``inside``. ``uncut`` selects the bins that the user has not cut
    away, which includes the flow bin at an open end.
    """

    inside: slice
    uncut: slice
    starts: Array
    edges: Array | None

    @classmethod
    def of(cls, axis: Axis, extent: int, span: Any, rebin: Any, flow: Flow | None) -> "_Cut":
        """Return the cut for an axis of ``extent`` bins. ``flow=None`` sums over the whole axis."""
        size = extent - sum(axis.flow)
        if size == 0:
            raise InputError(f"the axis {axis.name!r} has no bins")
        old = np.arange(size + 1.0) if axis.edges is None else axis.edges
        marks, is_cut = _marks(old, span, rebin)
        edges, marks = old[marks], marks + axis.flow[0]
        uncut = slice(marks[0] if is_cut[0] else 0, marks[-1] if is_cut[1] else extent)
        if flow is None:
            return cls(uncut, uncut, np.zeros(1, dtype=int), None)
        if flow == "fold":
            marks[0], marks[-1] = 0, extent
        if flow == "keep" and marks[0] > 0:
            marks, edges = np.append(0, marks), np.append(2 * edges[0] - edges[1], edges)
        if flow == "keep" and marks[-1] < extent:
            marks, edges = np.append(marks, extent), np.append(edges, 2 * edges[-1] - edges[-2])
        inside = slice(marks[0], marks[-1])
        return cls(inside, uncut, marks[:-1] - marks[0], None if axis.edges is None else edges)


def _new_axes(grid: Grid, cuts: Sequence[_Cut], kept: Collection[int]) -> tuple[Axis, ...]:
    """Return the axes that record what the bins of the new template stand for."""
    if grid.earlier and len(cuts[0].starts) == len(grid.values):
        return grid.earlier
    axes = [axis for axis in grid.earlier if axis.is_summed]
    for i, (axis, cut) in enumerate(zip(grid.axes, cuts, strict=True)):
        if axis.edges is not None or axis.bin_labels:
            filled = np.asarray(grid.values.any(axis=tuple(k for k in range(len(cuts)) if k != i)))
            marks = np.append(cut.inside.start + cut.starts, cut.inside.stop)
            axes.append(cut_axis(axis, marks, cut.edges, filled, is_summed=i not in kept))
    return tuple(axes)


def _marks(edges: Array, span: Any, rebin: Any) -> tuple[Array, tuple[bool, bool]]:
    """Return the indices of the edges that remain, and whether the user has cut each end."""
    last = len(edges) - 1
    if span is not None and not (isinstance(span, tuple | list) and len(span) == 2):
        raise InputError(f"range must be (low, high), not {span!r:.60}")
    low, high = span or (None, None)
    first = 0 if low is None else _edge_index(edges, low)
    stop = last if high is None else _edge_index(edges, high)
    if first >= stop:
        raise InputError(f"the range ({edges[first]:g}, {edges[stop]:g}) holds no bins")
    if isinstance(rebin, bool | np.bool_):
        raise InputError(f"rebin must be a whole number or a list of edges, not {rebin}")
    if rebin is None or isinstance(rebin, int | np.integer):
        step = 1 if rebin is None else int(rebin)
        if step < 1 or (stop - first) % step:
            given = advice(f"rebin={step}", stc=f"--rebin {step}")
            raise InputError(f"{given} does not divide {stop - first} bins; give the edges")
        marks = np.arange(first, stop + 1, step)
    elif np.ndim(rebin) == 1:
        marks = np.array([_edge_index(edges, edge) for edge in rebin], dtype=int)
        if len(marks) < 2 or (np.diff(marks) <= 0).any() or marks[0] < first or marks[-1] > stop:
            raise InputError("rebin needs at least two rising edges, all within the range")
    else:
        raise InputError(f"rebin must be a whole number or a list of edges, not {rebin!r:.60}")
    return marks, (low is not None or marks[0] > 0, high is not None or marks[-1] < last)


def _edge_index(edges: Array, edge: Any) -> int:
    """Return the index of the bin edge that equals ``edge`` to within 1e-4 of the bin width."""
    if not isinstance(edge, int | float | np.integer | np.floating):
        raise InputError(f"an edge must be a number, not {edge!r:.60}")
    after = int(np.clip(np.searchsorted(edges, edge), 1, len(edges) - 1))
    low, high = edges[after - 1 : after + 1]
    slack = 1e-4 * (high - low) if np.isfinite(high - low) else 0.0
    for index in (after - 1, after):
        if np.isclose(edge, edges[index], rtol=1e-12, atol=slack):
            return index
    raise InputError(f"{edge:g} is not a bin edge; the nearest are {low:.10g} and {high:.10g}")


def _merge(array: Array, cuts: Sequence[_Cut]) -> Array:
    """Sum the bins of an array as the cuts say, and flatten the result."""
    array = array[tuple(cut.inside for cut in cuts)]
    with np.errstate(invalid="ignore"):
        for index, cut in enumerate(cuts):
            array = np.add.reduceat(array, cut.starts, axis=index)
    return np.ravel(array)


def _find(key: str | int, axes: Sequence[Axis]) -> int:
    """Return the index of the axis with this name or number."""
    names = [axis.name for axis in axes]
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < len(axes):
        return int(key)
    raise InputError(f"there is no axis {key!r}. {nearest(str(key), filter(None, names))[:-1]}")


def _by_axis(option: Any, axes: Sequence[Axis], kept: list[int], what: str) -> dict[int, Any]:
    """Return a ``range`` or ``rebin`` option as a dict by the index of the axis."""
    if option is None:
        return {}
    if isinstance(option, Mapping):
        return {_find(key, axes): value for key, value in option.items()}
    if len(kept) != 1:
        raise InputError(f"with {len(kept)} axes, give {what} as a dict by axis name or number")
    return {kept[0]: option}


def warn_flow(left_out: Mapping[str, float]) -> None:
    """Give one warning for all the histograms whose flow bins were left out."""
    if places := [f"{amount:.4g} in {name}" for name, amount in left_out.items() if amount]:
        warn(
            f"Events in the underflow and overflow bins are left out: {listed(places)}. "
            + advice(
                "Choose flow='fold', 'keep' or 'drop'.", stc="Choose --flow fold, keep or drop."
            )
        )


def warn_variances(names: Sequence[str]) -> None:
    """Give one warning for all the weighted histograms that have no variances."""
    if names:
        warn(
            f"Weighted, but without variances: {listed(names)}. The MC uncertainty is unknown. "
            "Fill with hist.storage.Weight(), or call Sumw2 in ROOT."
        )


@checked
def prepare(
    histogram: Any,
    *,
    observable: str | int | None = None,
    range: Range | None = None,
    rebin: Rebin | None = None,
    flow: Flow = "warn",
    unroll: bool = False,
) -> Template:
    """Cut, rebin, project or unroll a histogram, to make a template for `ModelBuilder`.

    The original histogram is not modified.

    Args:
        histogram: A ``hist`` or ``boost_histogram`` object, an uproot TH1, TH2 or TH3, a
            `Template`, or an array. The edges of an array are taken to be 0, 1, 2, ...
        observable: The name or number of the one axis to keep. The other axes are summed over,
            including their underflow and overflow bins unless ``range`` cuts them.
        range: The interval ``(low, high)`` to keep. Both ends must be bin edges, or None to leave
            that end open. For several axes, give a dict by the name or number of the axis.
        rebin: The number of adjacent bins to merge, or the new edges, which must be among the old
            ones. For several axes, give a dict as for ``range``.
        flow: What happens to everything that lies outside the new edges. ``"fold"`` adds it to the
            outer bins, ``"keep"`` gives it a bin on each side, and ``"drop"`` leaves it out.
            ``"warn"`` leaves it out too, with a warning unless you cut that side yourself.
        unroll: Whether to lay the bins of several axes end to end, with the last axis running
            fastest.

    Returns:
        A one-dimensional `Template`.

    Raises:
        InputError: A limit or a new edge is not a bin edge, ``rebin`` does not divide the number of
            bins, an axis does not exist, or the histogram has several axes and neither
            ``observable`` nor ``unroll`` is given.

    Examples:
        >>> import hist
        >>> import stc_hep as stc
        >>> masses = hist.Hist.new.Reg(6, 0, 300, name="mass").Weight()
        >>> _ = masses.fill([20, 110, 160, 170, 240, 450])
        >>> template = stc.prepare(masses, range=(100, None), rebin=2, flow="drop")
        >>> template.edges.tolist(), template.values.tolist()
        ([100.0, 200.0, 300.0], [3.0, 1.0])

        Folding adds the events at 20 and 450 to the outer bins:

        >>> stc.prepare(masses, rebin=[100, 200, 300], flow="fold").values.tolist()
        [4.0, 2.0]
    """
    binning = Binning(observable, range, rebin, flow, unroll)
    grid = as_grid(histogram, "The histogram")
    template, left_out = binning.apply(grid, "The histogram")
    warn_flow({"the histogram": left_out})
    if grid.variances is None and is_histogram(histogram):
        warn_variances(["the histogram"])
    return template


def for_channel(binning: Binning, channel: str, channels: Sequence[str]) -> Binning:
    """Return the binning of one channel, from options that may be dicts by channel."""

    def pick(option: Any) -> Any:
        if not (isinstance(option, Mapping) and any(key in channels for key in option)):
            return option
        for key in option:
            if key not in channels:
                raise InputError(f"There is no channel {key!r}. {nearest(str(key), channels)}")
        return option.get(channel)

    options = {name: pick(getattr(binning, name)) for name in ("observable", "range", "rebin")}
    return replace(binning, **options)
