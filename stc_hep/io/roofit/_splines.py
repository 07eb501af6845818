"""Functions that interpolate between points, as piecewise polynomials."""

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.expressions import Spline
from stc_hep.model.shapes import Argument, Coordinate, Density

from ._node import Node, applied, as_shape, formula

_MAX_ORDER, _MAX_EVENTS = 20, 10_000


def spline(node: Node) -> Argument:
    """Translate a RooSpline1D, which uses the interpolations of the GNU Scientific Library."""
    x, y, kind = node.source.array("x_"), node.source.array("y_"), node.source.text("type_")
    is_tame = (np.abs(np.concatenate([x, y])) < 1e100).all()
    if not (is_tame and len(x) == len(y) > 1 and (np.diff(x) > 1e-100).all()):
        raise node.refusal("needs two or more rising points, each with a finite value")
    if kind in ("CSPLINE", "LINEAR"):
        function = Spline.through(x, y, cubic=kind == "CSPLINE")
    elif kind == "AKIMA" and len(x) > 2:
        from scipy.interpolate import Akima1DInterpolator

        function = Spline(x, Akima1DInterpolator(x, y).c)
    elif kind == "POLYNOMIAL" and len(x) <= _MAX_ORDER:
        function = Spline(x[[0, -1]], _through(x[None] - x[0], y[None]))
    else:
        raise node.refusal(f"has {len(x)} points and the type {kind!r:.40}, which cannot be read")
    argument = node["xvar_"]
    if isinstance(argument, str | float) and not x[0] <= (at := node.value(argument)) <= x[-1]:
        node.note(
            "spline",
            f"is defined from {x[0]:g} to {x[-1]:g}, and is extrapolated to {at:g}, where Combine "
            "would fail. Check the mass.",
        )
    return applied(function, [argument])


def keys_pdf(node: Node) -> Argument:
    """Translate a RooKeysPdf, which stores its kernel estimate as a table of values."""
    y = node.source.array("_lookupTable")[:-1]  # The last entry lies beyond the range.
    low, high = node.source.number("_lo"), node.source.number("_hi")
    if not (-1e100 < low < high < 1e100 and (np.abs(y) < 1e100).all()):
        raise node.source.fault("has no valid table")
    function = Spline.through(np.linspace(low, high, len(y)), y, cubic=False)
    return formula("max(@0, 0)", [applied(function, [node["_x"]])])


def kernel_estimate(values: Array, weights: Array, ends: Array) -> Density:
    """Return the RooKeysPdf that Combine makes of events: mirrored at both ends, with rho = 1.5.

    Each event is a Gaussian that is the wider, the fewer events a first estimate has there
    (K. Cranmer, arXiv:hep-ex/0011057).
    """
    if not (1 < len(values) <= _MAX_EVENTS and weights.min() > 0):
        raise InputError(
            f"a shape takes 2 to {_MAX_EVENTS} events, all of positive weight. Fill a histogram."
        )
    if not (spread := float(np.sqrt(np.cov(values, aweights=weights, ddof=0)))) > 0:
        raise InputError("the events of a shape all have the same value.")
    centres = np.concatenate([2 * ends[0] - values, values, 2 * ends[1] - values])
    total, heights = weights.sum(), np.tile(weights, 3)
    share = 1.5 * (4 / (9 * total)) ** 0.2

    def sums(points: Array, widths: Array | float, heights: Array | float) -> Array:
        parts = np.array_split(points[:, None], 1 + len(points) * len(centres) // 10**6)
        distances = ((part - centres) / widths for part in parts)
        return np.concatenate(
            [(np.exp(-(d**2) / 2) * (heights / widths)).sum(1) for d in distances]
        )

    first = sums(centres, share * spread, 1 / np.sqrt(2 * np.pi))
    widths = share * np.maximum(
        np.sqrt(spread * total / (heights * first)) / 2, spread * np.sqrt(2) / 10
    )
    x = np.linspace(ends[0], ends[1], 1000)
    table = Spline.through(x, sums(x, widths, heights), cubic=False)
    return as_shape(applied(table, [Coordinate(0)]))


def interpolated_bins(node: Node, edges: Array, heights: Array, order: int) -> Spline:
    """Return RooFit's interpolation of a histogram, which is 0 outside its bins.

    In each half of a bin it is the polynomial through the ``order + 1`` nearest centres. Beyond the
    ends, the histogram is continued by its mirror image.
    """
    if not 0 <= order <= min(_MAX_ORDER, 2 * len(heights)) or not np.isfinite(heights).all():
        raise node.refusal(f"cannot be interpolated at the order {order}")
    count, centres = len(heights), (edges[:-1] + edges[1:]) / 2
    knots = np.append(np.column_stack([edges[:-1], centres]).ravel(), edges[-1])
    x = np.concatenate([2 * edges[0] - centres[::-1], centres, 2 * edges[-1] - centres[::-1]])
    y = np.concatenate([heights[::-1], heights, heights[::-1]])
    halves = np.arange(2 * count)
    first = count + halves // 2 - order // 2 - (halves % 2 == 0) * (order > 0)
    used = np.clip(first[:, None] + np.arange(order + 1), 0, 3 * count - 1)
    try:
        pieces = _through(x[used] - knots[:-1, None], y[used])
    except np.linalg.LinAlgError:
        raise node.refusal(f"has too few bins for an interpolation of order {order}") from None
    outside = [edges[0] - 1], knots[:-1], [np.nextafter(edges[-1], np.inf), edges[-1] + 1]
    return Spline(np.concatenate(outside), np.pad(pieces, ((0, 0), (1, 1))))


def _through(x: Array, y: Array) -> Array:
    """Return the polynomial through each row of points, as a column, highest power first."""
    powers = x[:, :, None] ** np.arange(x.shape[1])[::-1]
    return np.linalg.solve(powers, y[:, :, None])[:, :, 0].T
