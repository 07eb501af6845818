"""One-dimensional histograms as immutable arrays."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stc_hep.common import Array, InputError, check_pairing, shown, warn

from ._axes import Axis, contents, is_histogram, series_axes


@dataclass(frozen=True, eq=False)
class Template:
    """A one-dimensional histogram: bin contents with their optional variances and edges.

    `ModelBuilder` accepts one wherever it takes a histogram. The arrays are copied and made
    read-only.

    Args:
        values: The content of each bin, in events.
        variances: The sum of the squared weights in each bin, which gives its MC statistical
            uncertainty.
        edges: The bin edges, one more than there are bins.
        label: The title of the axis.
        axes: The axes of the histogram that the template was made from, by which its bins are
            matched with those of others. The readers set this.

    Raises:
        InputError: If an array is not a one-dimensional array of real numbers, there are no bins,
            or the lengths of the arrays do not fit together.

    Examples:
        >>> import stc_hep as stc
        >>> top = stc.Template([40, 10], variances=[4, 1], edges=[0, 100, 200], label="MET [GeV]")
        >>> top.total
        50.0
        >>> builder = stc.ModelBuilder().add_signal("sig", [2, 8]).add_background("top", top)
        >>> round(stc.significance(builder.build()).z, 2)
        2.29
    """

    values: Array
    variances: Array | None = None
    edges: Array | None = None
    label: str = ""
    axes: tuple[Axis, ...] = field(default=(), kw_only=True, repr=False)

    def __post_init__(self) -> None:
        check_pairing(values=self.values, variances=self.variances)
        object.__setattr__(self, "axes", self.axes or series_axes(self.values))
        for name in ("values", "variances", "edges"):
            given = getattr(self, name)
            if given is not None or name == "values":
                object.__setattr__(self, name, _frozen(given, name))
        size = len(self.values)
        if size == 0:
            raise InputError("the histogram has no bins")
        if self.variances is not None and len(self.variances) != size:
            raise InputError(f"{len(self.variances)} variances do not fit {size} bins")
        if self.edges is not None and len(self.edges) != size + 1:
            raise InputError(f"{len(self.edges)} edges do not fit {size} bins")
        if self.edges is not None and not (np.diff(self.edges) >= 0).all():
            raise InputError(f"the edges must rise, but are {shown(self.edges.tolist())}")
        sizes = [axis.size for axis in self.axes if not axis.is_summed]
        if sizes and math.prod(sizes) != size:  # A copy with new bins, from dataclasses.replace.
            object.__setattr__(self, "axes", ())

    @property
    def total(self) -> float:
        """Return the sum of the bin contents."""
        return float(self.values.sum())

    def scaled(self, factor: float) -> "Template":
        """Return a copy in which every event weight is multiplied by ``factor``.

        Args:
            factor: The factor on the contents. The variances are multiplied by its square.

        Returns:
            A new template with the same bins.

        Examples:
            >>> import stc_hep as stc
            >>> doubled = stc.Template([40, 10], variances=[4, 1]).scaled(2)
            >>> doubled.values.tolist(), doubled.variances.tolist()
            ([80.0, 20.0], [16.0, 4.0])
        """
        variances = None if self.variances is None else self.variances * factor**2
        return replace(self, values=self.values * factor, variances=variances)


def _frozen(given: Any, what: str) -> Array:
    """Return a read-only copy as a one-dimensional array of floats, or raise an error."""
    if type(given) is not np.ndarray and np.ma.is_masked(given):  # np.ma is slow to import.
        raise InputError(f"the {what} have masked entries; fill them first")
    try:
        is_real = not (isinstance(given, str | bytes | None) or np.iscomplexobj(given))
        array = np.array(given if is_real else 0, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        kind = type(given).__name__
        raise InputError(
            f"expected a histogram or an array of numbers as {what}, got {kind}"
        ) from None
    if not is_real:
        raise InputError(f"the {what} must be real numbers, not {given!r:.60}")
    if array.ndim != 1:
        raise InputError(
            f"the {what} have {array.ndim} dimensions; project them onto one, "
            "or unroll them with stc_hep.prepare. For functions of two observables, add the shapes "
            "before the data"
        )
    array.flags.writeable = False
    return array


def as_template(source: Any, where: str, *, unroll: bool = False) -> Template:
    """Return a checked `Template` from a histogram, an array, a number or a (values, edges) pair.

    The pair is what ``numpy.histogram`` returns. ``where`` names the histogram in messages, as in
    ``"channel 'sr', process 'top'"``. With ``unroll``, a histogram may have several axes.
    """
    try:
        template = _convert(source, where, unroll)
    except InputError as error:
        raise InputError(f"{where}: {error}.") from None
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{where}: expected a histogram or an array of numbers, got {type(source).__name__}."
        ) from error
    for what, array in (("content", template.values), ("variance", template.variances)):
        if array is not None and not np.isfinite(array).all():
            bad = int(np.argmin(np.isfinite(array)))
            raise InputError(
                f"{where}, bin {bad}: the {what} is {array[bad]}. "
                "Look for NaN or infinite event weights."
            )
    if template.variances is not None and template.variances.min() < 0:
        bad = int(template.variances.argmin())
        raise InputError(
            f"{where}, bin {bad}: the variance is {template.variances[bad]:g}; "
            "it must be a sum of squared weights."
        )
    return template


def _convert(source: Any, where: str, unroll: bool) -> Template:
    if isinstance(source, Template):
        return source
    if source is None:
        raise TypeError
    if is_histogram(source):
        return _from_histogram(source, where, unroll)
    if isinstance(source, tuple) and len(source) == 2 and np.ndim(source[1]) == 1:
        return Template(source[0], edges=source[1])
    return Template(source)


def _from_histogram(source: Any, where: str, unroll: bool) -> Template:
    """Convert a histogram without its underflow and overflow, and warn if those hold events."""
    values, variances, axes = contents(source)
    inside = tuple(slice(int(axis.flow[0]), axis.flow[0] + axis.size) for axis in axes)
    kept = values[inside], None if variances is None else variances[inside]
    if unroll and len(axes) > 1:
        template = Template(
            kept[0].ravel(), None if kept[1] is None else kept[1].ravel(), axes=axes
        )
    else:
        edges = axes[0].edges if axes[0].categories is None else None
        template = Template(*kept, edges, axes[0].label, axes=axes)
    outside = float(np.abs(values).sum() - np.abs(template.values).sum())
    if outside > 1e-9 * np.abs(template.values).sum():
        warn(
            f"{where}: {outside:.4g} events in the underflow and overflow bins are left out. "
            "Use stc_hep.prepare to choose what happens to them."
        )
    return template
