"""The classes that are made of other pdfs: sums, products, convolutions, choices and morphing."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from stc_hep.common import Array
from stc_hep.expressions import Value
from stc_hep.io.roofit.stream import RooObject, category
from stc_hep.model.shapes import (
    Argument,
    Choice,
    Conditional,
    Context,
    Convolution,
    Coordinate,
    Density,
    Normalised,
    Points,
    Product,
    Sum,
    axes_of,
)

from ._node import Node, as_shape, formula, joined

_FLOOR = 1e-15
"""The least value of a morphed function in Combine."""

_Z = "max(-1, min(1, @0 / @1))"
_UP_WEIGHTS = {
    0: "abs(@0) >= @1 ? max(@0, 0) : @0 * (@1 + @0) / (2 * @1)",
    1: "abs(@0) >= @1 ? max(@0, 0) : (@1 + @0)^2 / (4 * @1)",
    2: f"@0 / 2 * (1 + ((0.375 * {_Z}^2 - 1.25) * {_Z}^2 + 1.875) * {_Z})",
}
"""For each of Combine's ways to morph, the weight of ``up - nominal`` at the parameter ``@0``.

It is linear beyond ``@1``. The weight of ``down - nominal`` is the same at minus the parameter.
"""


@dataclass(frozen=True, eq=False)
class Share(Density):
    """The share of the shape ``arguments[0]`` that lies in a window. It is one number."""

    window: tuple[tuple[int, Array], ...]

    @property
    def axes(self) -> tuple[int, ...]:
        return ()

    def value(self, at: Context, points: Points) -> Value:
        return at.shares(self.arguments[0], dict(self.window))


@dataclass(frozen=True, eq=False)
class PinnedSum(Sum):
    """A RooAddPdf after ``fixCoefNormalization``, which always normalises its terms."""


def unnormalised(shape: Density, note: Callable[[str, str], None]) -> Density:
    """Return a pdf as RooFit evaluates it without a normalisation set.

    That happens in a product of pdfs of one observable, in a RooRealSumPdf and in morphing. The
    pdfs within are then not normalised either, which changes the meaning of their fractions.
    """
    changed = []

    @functools.cache
    def raw(part: Argument) -> Argument:
        if not axes_of(part) or isinstance(part, Coordinate | Conditional | Convolution):
            return part
        if isinstance(part, PinnedSum):
            return Normalised((part,))
        if isinstance(part, Normalised):
            changed.append(len(pdfs) > 1)
            return raw(part.arguments[0])
        inner = tuple(map(raw, part.arguments))
        if isinstance(part, Sum) and part.normalises:
            changed.append(len(inner) > 2)
            total = joined("+", inner[1::2])
            shares = (formula("@0 / @1", [each, total]) for each in inner[1::2])
            return Sum(tuple(chain(*zip(inner[::2], shares, strict=True))), normalises=False)
        return part if inner == part.arguments else replace(part, arguments=inner)

    pdfs = [part for part in shape.walk() if isinstance(part, Normalised)]
    result: Density = raw(shape)
    if any(changed):
        note(
            "unnormalised terms",
            "uses a sum or formula of pdfs without normalising those pdfs, as Combine does. Their "
            "fractions are therefore not shares of events. To make them so, call "
            "fixCoefNormalization on each RooAddPdf.",
        )
    return result


def share(node: Node, shape: Density, member: str) -> Argument:
    """Return the share of a shape in the range that a member names, which is 1 without one."""
    if not (name := node.range_name(member)):
        return 1.0
    if "," in name:
        raise node.refusal(f"refers to several ranges ({name:.100}), which stc-hep cannot do")
    window = {axis: node.observables[axis].edges[[0, -1]] for axis in shape.axes}
    waiting, seen = [node.source], set[RooObject]()
    while waiting:
        for found in waiting.pop().inputs().values():
            for each in set(found if isinstance(found, list) else [found]) - seen:
                seen.add(each)
                waiting.append(each)
    for each in (each for each in seen if each.is_a("RooRealVar")):
        for axis in (axis for axis in window if node.observables[axis].name == each.name):
            window[axis] = np.array(node.ends(each, name))
    if not np.isfinite(list(window.values())).all():
        raise node.refusal(f"refers to the range {name!r}, which has no ends")
    return Share((shape,), tuple(window.items())) if window else 1.0


def is_partly_normalised(node: Node, shape: Density) -> bool:
    """Return whether a pdf is normalised in a named range that is not the whole one."""
    part = share(node, shape, "_normRange")
    return isinstance(part, Share) and any(
        not np.allclose(ends, node.observables[axis].edges[[0, -1]]) for axis, ends in part.window
    )


def add_pdf(node: Node) -> Density:
    """Translate a RooAddPdf. Its coefficients are fractions or yields, or come from its terms."""
    shapes, coefficients = [as_shape(each) for each in node.all("_pdfList")], node.all("_coefList")
    if not coefficients and len(shapes) > 1:
        coefficients = [_events(node, each) for each in node.source.many("_pdfList")]
    pairs = zip(shapes, _completed(node, coefficients, len(shapes)), strict=True)
    weighted = [(f, formula("@0 / @1", [c, share(node, f, "_refCoefRangeName")])) for f, c in pairs]
    is_pinned = "_refCoefNorm" in node.source and node.source.many("_refCoefNorm")
    return (PinnedSum if is_pinned else Sum)(tuple(chain(*weighted)))


def _events(node: Node, source: RooObject) -> Argument:
    """Return the number of events of an extended pdf."""
    inner = replace(node, source=source)
    if source.kind == "RooExtendPdf":
        part = share(inner, as_shape(inner["_pdf"]), "_rangeName")
        return formula("@0 / @1", [inner["_n"], part])
    if source.kind == "RooAddPdf" and len(inner.all("_coefList")) == len(inner.all("_pdfList")):
        return joined("+", inner.all("_coefList"))
    raise node.refusal(f"takes a number of events from {source!r}, which stc-hep cannot do")


def real_sum(node: Node) -> Density:
    """Translate a RooRealSumPdf, which adds functions without normalising each."""
    shapes = [unnormalised(as_shape(each), node.note) for each in node.all("_funcList")]
    pairs = zip(shapes, _completed(node, node.all("_coefList"), len(shapes)), strict=True)
    return Sum(tuple(chain(*pairs)), normalises=False)


def _completed(node: Node, coefficients: list[Argument], count: int) -> list[Argument]:
    """Return the coefficients of a sum. If the last is missing, it brings their sum to 1."""
    if not count or count - len(coefficients) not in (0, 1):
        raise node.source.fault(f"has {count} terms and {len(coefficients)} coefficients")
    return [*coefficients, formula("1 - @0", [joined("+", coefficients)])][:count]


def prod_pdf(node: Node) -> Density:
    """Translate a RooProdPdf, some of whose factors may be conditional on observables."""
    factors, shapes = node.source.many("_pdfList"), []
    sets = node.source.many("_pdfNSetList") if "_pdfNSetList" in node.source else []
    for index, source in enumerate(factors):
        shape = as_shape(node.translated(source))
        if not shape.axes:
            if any(isinstance(part, str) for part in shape.walk()):
                raise node.refusal(
                    f"has the factor {source!r}, which depends on no observable. Write a "
                    "constraint as a 'param' line"
                )
            continue
        names = {each.name for each in sets[index].many("_list")} if index < len(sets) else set()
        listed = {axis for axis in shape.axes if node.observables[axis].name in names}
        own = set(shape.axes) - listed if names and sets[index].text("_name") == "cset" else listed
        if names and own != set(shape.axes):
            if len(own) != 1:
                raise node.refusal(f"has {source!r} as a conditional pdf of {len(own)} observables")
            if not (isinstance(shape, Conditional) and {shape.axis} == own):
                shape = Conditional((shape, Coordinate(*own)))
        shapes.append(shape)
    axes = [{f.axis} if isinstance(f, Conditional) else set(f.axes) for f in shapes]
    for at, shape in enumerate(shapes):
        if any(axes[at] & other for other in axes[:at] + axes[at + 1 :]):
            if isinstance(shape, Conditional):
                raise node.refusal(
                    "has a conditional pdf and another factor of the same observable"
                )
            shapes[at] = unnormalised(shape, node.note)
    return Product(tuple(shapes)) if shapes else as_shape(1.0)


def convolution(node: Node) -> Density:
    """Translate a RooFFTConvPdf. As in RooFit, the range of its first pdf includes the buffers."""
    x, buffer = node["_x"], node.source.number("_bufFrac")
    first, second = as_shape(node["_pdf1"]), as_shape(node["_pdf2"])
    if not isinstance(x, Coordinate) or {*first.axes, *second.axes} != {x.axis}:
        raise node.refusal("must be a function of one observable of the data")
    if node.source.get("_xprime") is not None or not 0 <= buffer <= 100:
        raise node.refusal("is evaluated at another variable, or has too large a buffer")
    if node.source.get("_bufStrat"):
        node.note("buffer", "has its buffer filled with its own tails, whatever strategy it names.")
    elif not any(isinstance(part, Convolution) for part in first.walk()):
        observables = list(node.observables)
        ends = observables[x.axis].edges[[0, -1]]
        wider = ends + np.ptp(ends) * buffer / 2 * np.array([-1, 1])
        observables[x.axis] = replace(observables[x.axis], edges=wider)
        first = as_shape(node.translated_for(node.source.one("_pdf1"), observables))
        if any(isinstance(part, Sum | Normalised | Choice) for part in first.walk()):
            return Convolution((x, first, second), buffer=buffer / 2, is_widened=True)
    return Convolution((x, first, second), buffer=buffer / 2)


def multi_pdf(node: Node) -> Density:
    """Translate a RooMultiPdf, which stores the number of free parameters of each of its pdfs."""
    sources, index = node.source.many("c"), node.source.one("x")
    counts = [each.number("_value") for each in node.source.many("corr")]
    penalties = tuple(node.source.number("cFactor") * count for count in counts)
    if not (index.kind == "RooCategory" and len(counts) == len(sources) > 0):
        raise node.source.fault("has no index, or no penalty for each pdf")
    if not np.isfinite(penalties).all():
        raise node.source.fault("has a penalty that is not finite")
    if list(category(index).states.values()) != list(range(len(sources))):
        raise node.refusal(f"has {len(sources)} pdfs, which are not the states of {index!r}")
    shapes = (as_shape(node.translated(each)) for each in sources)
    return Choice((node["x"], *shapes), tuple(each.name for each in sources), penalties)


def vertical_interpolation(node: Node) -> Density:
    """Translate a VerticalInterpPdf."""
    shapes = [unnormalised(as_shape(each), node.note) for each in node.all("_funcList")]
    parameters = node.all("_coefList")
    if len(shapes) != 2 * len(parameters) + 1:
        raise node.source.fault("lacks an up or a down variation")
    variations = list(zip(parameters, shapes[2::2], shapes[1::2], strict=True))
    region, way = node.source.number("_quadraticRegion"), node.source.integer("_quadraticAlgo")
    return morphed_function(shapes[0], variations, region, way)


def morphed_function(
    nominal: Argument,
    variations: Sequence[tuple[Argument, Argument, Argument]],
    region: float,
    way: int = 0,
) -> Density:
    """Interpolate between unnormalised shapes, given (parameter, down, up) for each nuisance.

    The interpolation is smooth within ``region`` of 0. A negative ``way`` multiplies ratios.
    """
    if way < 0:
        power = "(@0 > 0 ? @2 / @3 : @3 / @1)^abs(@0)"
        ratios = [formula(power, [*variation, nominal]) for variation in variations]
        return as_shape(formula("@0 > 0 ? @0 : @1", [joined("*", [nominal, *ratios]), _FLOOR]))
    text, terms = _UP_WEIGHTS[min(way, 2)], []
    for parameter, down, up in variations:
        terms += [as_shape(up), formula(text, [parameter, region])]
        terms += [as_shape(down), formula(text.replace("@0", "(-@0)"), [parameter, region])]
    rest = formula("1 - @0", [joined("+", terms[1::2])])
    return Sum((as_shape(nominal), rest, *terms), normalises=False, floor=_FLOOR)
