"""The classes that are constant within bins, and the morphing of their contents."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.expressions import Value
from stc_hep.io.roofit.stream import RooObject
from stc_hep.model import morphing_weights
from stc_hep.model.shapes import Argument, Context, Coordinate, Density, Histogram, Observable
from stc_hep.model.spec import Factor, LogNormal, Shape
from stc_hep.model.templates import Template

from ._composites import unnormalised
from ._datasets import Binned, histogram, histogram_inputs
from ._node import Node, applied, as_shape, formula, scaled
from ._splines import interpolated_bins

Variation = tuple[Argument, Array, Array]
"""A nuisance parameter, already scaled, and the shifts of the contents where it is -1 and +1."""


def hist_pdf(node: Node) -> Argument:
    """Translate a RooHistPdf, whose bins are events, or a RooHistFunc, whose bins are values."""
    found, order = histogram(node.source.one("_dataHist")), node.source.integer("_intOrder")
    arguments = [node.translated(each) for each in histogram_inputs(node.source)]
    edges = tuple(each.edges for each in found.observables)
    volumes = math.prod(np.ix_(*map(np.diff, edges)))
    is_pdf = node.source.kind == "RooHistPdf"
    contents = found.values if is_pdf else found.values * volumes
    if len(edges) == 1 and (order or not isinstance(arguments[0], Coordinate)):
        value = applied(interpolated_bins(node, edges[0], contents / volumes, order), arguments)
        return formula("max(@0, 0)", [value]) if is_pdf else value
    if order:
        raise node.refusal("interpolates in several dimensions, which stc-hep cannot do")
    return Histogram((*arguments, 1.0), edges, contents.reshape(-1, 1), 0.0 if is_pdf else -np.inf)


def intrinsic_bins(pdfs: Sequence[RooObject], x: Observable) -> Observable:
    """Return an observable with the bins of the plain RooHistPdfs in some pdfs, if there are any.

    RooFit prefers these bins to the variable's own, and so Combine's Asimov dataset has them.
    """
    found, waiting, seen = [], list(pdfs), set(pdfs)
    while waiting:
        pdf = waiting.pop()
        if pdf.kind in ("RooAddPdf", "RooProdPdf"):
            new = set(pdf.many("_pdfList")) - seen
            seen |= new
            waiting += new
        elif pdf.kind == "RooHistPdf" and not pdf.integer("_intOrder"):
            pairs = zip(
                histogram_inputs(pdf), histogram(pdf.one("_dataHist")).observables, strict=False
            )
            found += [own.edges for variable, own in pairs if variable.name == x.name]
    if not found:
        return x
    low, high = x.edges[[0, -1]]
    edges, slack = np.unique(np.concatenate(found)), 1e-9 * (high - low)
    edges = edges[(edges > low + slack) & (edges < high - slack)]
    return replace(x, edges=np.r_[low, edges[np.diff(edges, prepend=low) > slack], high])


def parametric_hist(node: Node) -> Density:
    """Translate a RooParametricHist, whose bins are parameters or formulas."""
    contents = node.all("pars")
    shape = Histogram((node["x"], *contents), (_edges(node, node.source.array("bins"), contents),))
    if not node.source.get("_hasMorphs"):
        return shape
    parameters = node.all("_coeffList")
    try:
        odd, even = (np.array(node.source[name], dtype=float).T for name in ("_diffs", "_sums"))
    except (TypeError, ValueError):
        odd = even = np.empty(0)
    if not odd.shape == even.shape == (len(parameters), len(contents)):
        raise node.source.fault("has no valid variations")
    changes = list(zip(parameters, (even - odd) / 2, (even + odd) / 2, strict=True))
    return _morphed_bins(shape, changes, node.source.number("_smoothRegion"))


def parametric_hist_2d(node: Node) -> Density:
    """Translate a RooParametricHist2D, whose list of bins runs through x first."""
    contents, x, y = node.all("pars"), node.source.array("bins_x"), node.source.array("bins_y")
    width = max(len(x) - 1, 1)
    if len(contents) != width * (len(y) - 1):
        raise node.source.fault("has other bins than edges")
    edges = _edges(node, x, contents[:width]), _edges(node, y, contents[::width])
    ordered = (content for first in range(width) for content in contents[first::width])
    return Histogram((node["x"], node["y"], *ordered), edges)


def step_function(node: Node) -> Density:
    """Translate a RooParametricStepFunction, whose last height brings its integral to 1."""
    heights = node.all("_coefList")
    edges = _edges(node, node.source.one("_limits").array("fArray"), [*heights, None])
    pairs = zip(heights, np.diff(edges).tolist(), strict=False)
    contents = [formula("@0 * @1", pair) for pair in pairs]
    last = formula("-".join(["1", *(f"@{i}" for i in range(len(contents)))]), contents)
    return Histogram((node["_x"], *contents, last), (edges,))


@dataclass(frozen=True, eq=False)
class Averaged(Histogram):
    """For the arguments (x, f), the histogram of the integrals of the shape f over the bins."""

    def _heights(self, at: Context) -> Value:
        (edges,) = self.edges
        return at.integrals(self.arguments[1], {self.axes[0]: edges}) / np.diff(edges)[:, None]


def shape_bin_pdf(node: Node) -> Density:
    """Translate a RooParametricShapeBinPdf, which integrates another pdf over its bins."""
    count, x = node.source.integer("xBins"), node["x"]
    shape = unnormalised(as_shape(node["mypdf"]), node.note)
    if not isinstance(x, Coordinate) or set(shape.axes) - {x.axis}:
        raise node.refusal("must be a function of one observable of the data")
    edges = node.source.array("xArray")[: max(count, 0) + 1]
    return Averaged((x, shape), (_edges(node, edges, range(count)),))


def _edges(node: Node, edges: Array, contents: Sequence[object]) -> Array:
    is_tame = (np.abs(edges) < 1e100).all()
    if not (is_tame and len(edges) == len(contents) + 1 > 1 and (np.diff(edges) > 0).all()):
        raise node.source.fault("has no rising edges for its bins")
    return edges


def histogram_function(
    source: Binned,
    observables: Sequence[Observable],
    nominal: Template,
    modifiers: Sequence[Shape | Factor],
) -> tuple[Density, list[Shape | Factor]]:
    """Return a template as a function that its shapes morph, and the factors on its yield.

    The template has the bins of ``source``, which need not be those of the ``observables``.
    """
    axes = {each.name: Coordinate(axis) for axis, each in enumerate(observables)}
    shapes = [each for each in modifiers if isinstance(each, Shape)]
    if missing := [each.name for each in source.observables if each.name not in axes]:
        raise InputError(f"the histogram's variable {missing[0]!r} is not among those of the data.")
    if any(shape.log for shape in shapes):
        raise InputError("shapeN needs a histogram with the bins of the data. Use shape.")
    kappas = _kappas(shapes, nominal.total)
    base, region = nominal.values / nominal.total, min([1.0, *(shape.scale for shape in shapes)])
    table, weights = [base], [1.0]
    for shape in shapes:
        down, up = (side / side.sum() - base for side in (shape.down, shape.up))
        table += [up - down, up + down]
        weights += morphing_weights(shape.parameter, shape.scale, region)  # type: ignore[arg-type]
    arguments = (*(axes[each.name] for each in source.observables), *weights)
    edges = tuple(each.edges for each in source.observables)
    function = Histogram(arguments, edges, np.transpose(table), 1e-9 * bool(shapes))
    return function, [*(each for each in modifiers if not isinstance(each, Shape)), *kappas]


def shifted_bins(
    histogram: Histogram, shapes: Sequence[Shape], value: Callable[[Argument], float]
) -> tuple[Histogram, list[LogNormal]]:
    """Return a RooParametricHist that a card's shape lines morph, and the factors on its yield.

    The variations are compared with the bins' contents at the start, which ``value`` gives.
    """
    start = np.array([value(each) for each in histogram.arguments[1:]])
    if any(len(side) != len(start) for shape in shapes for side in (shape.down, shape.up)):
        raise InputError(f"the variations must have {len(start)} bins, as the pdf has.")
    changes = [(scaled(s.parameter, s.scale), s.down - start, s.up - start) for s in shapes]
    region = min(1.0, *(shape.scale for shape in shapes))
    return _morphed_bins(histogram, changes, region), _kappas(shapes, float(start.sum()))


def _kappas(shapes: Sequence[Shape], total: float) -> list[LogNormal]:
    """Return the changes of the yield that go with shapes. Combine drops those below 0.1%."""
    found = []
    for shape in shapes:
        sums = float(shape.down.sum()), float(shape.up.sum())
        if not min(*sums, total) > 0:
            raise InputError(f"the histogram and its variations {shape.parameter!r} need events.")
        if max(abs(each / total - 1) for each in sums) >= 1e-3:
            down, up = ((each / total) ** shape.scale for each in sums)
            found.append(LogNormal(shape.parameter, down, up))
    return found


def _morphed_bins(shape: Histogram, changes: Sequence[Variation], region: float) -> Histogram:
    """Return a RooParametricHist whose bins are also shifted by nuisance parameters.

    A shift d multiplies the bin's content n by ``1 + d / n``.
    """
    x, *contents = shape.arguments
    weights = [morphing_weights(t, 1.0, max(region, 1e-9)) for t, _, _ in changes]
    for index, content in enumerate(contents):
        text, arguments = "@0", [content]
        for (odd, even), (_, down, up) in zip(weights, changes, strict=True):
            at = len(arguments)
            text += f" * (1 + (@{at} * @{at + 1} + @{at + 2} * @{at + 3}) / max(@0, 1e-30))"
            arguments += [odd, float(up[index] - down[index]), even, float(up[index] + down[index])]
        contents[index] = formula(text, arguments)
    return replace(shape, arguments=(x, *contents))
