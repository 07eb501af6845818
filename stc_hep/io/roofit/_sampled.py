"""Combine's pdfs that sample other pdfs at the centres of bins, and morph those tables."""

import math

import numpy as np

from stc_hep.common import Array
from stc_hep.expressions import plain
from stc_hep.io.roofit.stream import real_variable
from stc_hep.model import morphing_weights
from stc_hep.model.shapes import Argument, Conditional, Context, Coordinate, Density, Histogram

from ._node import Node, as_shape, formula

_MAX_CELLS = 20_000_000
_FLOOR, _LOG_OF_ZERO = 1e-9, -999.0


def morphed_tables(node: Node) -> Density:
    """Translate a FastVerticalInterpHistPdf or a FastVerticalInterpHistPdf2D.

    The inputs are the nominal pdf, and then an up and a down variation for each parameter. A
    conditional one is normalised in y for each bin of x.
    """
    source, members = node.source, ["_x", "_y"][: 1 + node.source.kind.endswith("2D")]
    shapes, parameters = node.all("_funcList"), node.all("_coefList")
    axes = [node[member] for member in members]
    if len(shapes) != 2 * len(parameters) + 1:
        raise source.fault("lacks an up or a down variation")
    if not all(isinstance(x, Coordinate) for x in axes) or len(set(axes)) < len(axes):
        raise node.refusal("must be a function of observables of the data")
    edges = tuple(real_variable(source.one(member)).edges for member in members)
    if len(shapes) * math.prod(map(len, edges)) > _MAX_CELLS:
        raise node.refusal("has too many bins")
    if any(np.ptp(np.diff(each)) > 1e-4 * np.diff(each).min() for each in edges):
        message = "has uneven bins. With a recent ROOT, Combine counts their widths twice"
        node.note("uneven tables", f"{message}, so its results may differ from these.")
    volumes = math.prod(np.ix_(*map(np.diff, edges)))
    is_conditional = len(axes) == 2 and bool(source.get("_conditional"))
    widths = np.diff(edges[-1]) if is_conditional else volumes
    tables = []
    for shape in shapes:
        table = _sampled(node, as_shape(shape), axes, edges)
        sums = (table * widths).sum(axis=-1 if is_conditional else None, keepdims=True)
        tables.append(table / np.where(sums > 0, sums, 1.0))
    is_log, region = source.integer("_smoothAlgo") < 0, source.number("_smoothRegion")
    nominal, *varied = tables
    shifts = [_log(each, nominal, 0.0) if is_log else each - nominal for each in varied]
    columns, weights = [_log(nominal, 1.0, _LOG_OF_ZERO) if is_log else nominal], [1.0]
    for parameter, up, down in zip(parameters, shifts[::2], shifts[1::2], strict=True):
        columns += [up - down, up + down]
        weights += morphing_weights(parameter, 1.0, max(region, 1e-9))  # type: ignore[arg-type]
    contents = np.transpose([(column * volumes).ravel() for column in columns])
    floor = -np.inf if is_log else _FLOOR * float(np.mean(volumes))
    result: Density = Histogram((*axes, *weights), edges, contents, floor)
    if is_log:
        result = as_shape(formula("exp(@0)", [result]))
    return Conditional((result, axes[1])) if is_conditional else result


def _sampled(node: Node, shape: Density, axes: list[Argument], edges: tuple[Array, ...]) -> Array:
    """Return a shape at the centres of the bins, with its parameters at their start values."""
    if not set(shape.axes) <= {x.axis for x in axes}:
        raise node.refusal("has an input that depends on a further observable")
    centres = np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in edges), indexing="ij")
    ranges = {axis: each.edges[[0, -1]] for axis, each in enumerate(node.observables)}
    at = Context(ranges, lambda name: np.full((1, 1), node.value(name)), {})
    points = {x.axis: values.reshape(-1, 1) for x, values in zip(axes, centres, strict=True)}
    with np.errstate(all="ignore"):
        found = np.broadcast_to(plain(at.value(shape, points)), (centres[0].size, 1))
    if not np.isfinite(found).all():
        raise node.refusal("has an input that is not finite in some bins")
    return found.reshape(centres[0].shape)


def _log(table: Array, reference: Array | float, otherwise: float) -> Array:
    """Return the logarithm of a ratio, or ``otherwise`` where either side is not positive."""
    with np.errstate(all="ignore"):
        return np.where((table > 0) & (reference > 0), np.log(table / reference), otherwise)
