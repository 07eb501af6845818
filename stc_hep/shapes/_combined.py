"""Shapes from formulas, from tables of numbers, and from other shapes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from stc_hep.common import InputError, checked, whole_number
from stc_hep.expressions import PythonFunction, Spline, names_in, parse_expression
from stc_hep.model import argument_from, morphing_weights, observable_from
from stc_hep.model.shapes import (
    Argument,
    Choice,
    Computed,
    Conditional,
    Convolution,
    Coordinate,
    Density,
    Histogram,
    Normalised,
    Product,
    Sum,
)
from stc_hep.model.spec import DISCRETE, SHAPE_RANGE, Parameter, unit_gaussian
from stc_hep.model.templates import as_template

from ._standard import arguments_from


def _computed(text: str, *arguments: Argument) -> Computed:
    return Computed(
        arguments, parse_expression(text, tuple(f"a{i}" for i in range(len(arguments))))
    )


@checked
def formula(function: str | Callable[..., Any], **arguments: Any) -> Density:
    """Return any function of the observables. It is integrated numerically.

    A formula uses observables and parameters by their names. A Python function is called with ``x``
    and then with the ``arguments`` in their order. These are NumPy arrays that broadcast, and its
    derivatives are taken numerically.

    Args:
        function: A formula such as ``"(1 - x/13000)^p1 / (x/13000)^p2"``, or a Python function.
        **arguments: What names in the formula stand for: numbers, parameters, formulas or other
            shapes, which are normalised.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.formula("exp(-a * x^2)", a=stc.Parameter("a", 0.1, 0, 1))
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [45.1, 30.4, 16.9, 7.7]
    """
    given = {
        name: argument_from(value, f"In formula(), {name}") for name, value in arguments.items()
    }
    given = {
        n: a if isinstance(a, Computed) or not isinstance(a, Density) else Normalised((a,))
        for n, a in given.items()
    }
    if not isinstance(function, str):
        return Computed(tuple({"x": "x", **given}.values()), PythonFunction(function))
    names = tuple(dict.fromkeys([*names_in(function), *given]))
    return Computed(
        tuple(given.get(name, name) for name in names), parse_expression(function, names)
    )


@checked
def spline(of: Any, points: Mapping[float, float], *, cubic: bool = True) -> Density:
    """Return a parameter of a shape, or a rate, that is interpolated between given values.

    Beyond the outer points the spline is extrapolated, which is soon unreliable.

    Args:
        of: What it is a function of: a `Parameter`, its name, or a formula.
        points: The value at each of two or more points.
        cubic: Whether to use a natural cubic spline, or else straight lines.

    Returns:
        The function, to pass in place of a number.

    Raises:
        InputError: If there are too few points, or if they are not finite.

    Examples:
        >>> import stc_hep as stc
        >>> mass = stc.Parameter("MH", 125, fixed=True)
        >>> rate = stc.shapes.spline(mass, {120: 50, 130: 30})
        >>> builder = stc.ModelBuilder().add_observable(range=(100, 150), bins=1)
        >>> builder.add_signal("H", stc.shapes.gaussian(mass, 2), rate=rate).build().expected()
        {'main': array([40.])}
    """
    through = Spline.through(list(points), list(points.values()), cubic=cubic)
    return Computed((argument_from(of, "In spline(), of"),), through)


@checked
def steps(edges: Sequence[float], contents: Sequence[Any], *, x: str = "x") -> Density:
    """Return a step function, whose bins may be free parameters or formulas.

    The shape is normalised. To make each content a yield, as transfer factors need, give their sum
    as the ``rate``.

    Args:
        edges: The edges of the steps.
        contents: The relative number of events in each step.
        x: The name of the observable.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.steps([1, 2, 5], [1, 1])
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [50.0, 16.7, 16.7, 16.7]
    """
    bounds = observable_from(x, None, list(edges), "").edges
    if len(contents) != len(bounds) - 1:
        raise InputError(
            f"{len(bounds)} edges need {len(bounds) - 1} contents, not {len(contents)}."
        )
    return Histogram((Coordinate(x), *arguments_from(contents, "contents")), (bounds,))


@checked
def histogram(source: Any, *, x: str = "x") -> Density:
    """Return the density of a histogram, which is constant within each bin and 0 outside them.

    Args:
        source: A histogram with one axis and bin edges. Negative bins count as empty.
        x: The name of the observable.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.histogram(([30, 10], [1, 3, 5]))
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [37.5, 37.5, 12.5, 12.5]
    """
    template = as_template(source, "In histogram(), source")
    if template.edges is None:
        raise InputError(
            "In histogram(), source has no bin edges. Give the pair (contents, edges)."
        )
    return Histogram((Coordinate(x), 1.0), (template.edges,), template.values[:, None])


@checked
def mixture(shapes: Sequence[Density], fractions: Sequence[Any]) -> Density:
    """Return a sum of normalised shapes.

    Args:
        shapes: The shapes.
        fractions: The share of each shape but the last, which gets the rest. If there is one for
            every shape, they are relative weights.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> peak, flat = stc.shapes.gaussian(2, 0.5), stc.shapes.polynomial([])
        >>> shape = stc.shapes.mixture([peak, flat], [0.6])
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [39.3, 39.3, 11.4, 10.0]
    """
    weights = arguments_from(fractions, "fractions")
    if len(weights) == len(shapes) - 1:
        weights.append(_computed("1" + "".join(f"-@{i}" for i in range(len(weights))), *weights))
    if len(weights) != len(shapes) or not shapes:
        raise InputError(
            f"{len(shapes)} shapes need as many fractions or one fewer, not {len(weights)}."
        )
    return Sum(tuple(part for pair in zip(shapes, weights, strict=True) for part in pair))


@checked
def product(shapes: Sequence[Density]) -> Density:
    """Return the product of shapes: of one observable, such as an efficiency, or of different ones.

    Args:
        shapes: The shapes.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.product([stc.shapes.exponential(-1), stc.shapes.power_law(2)])
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [30.6, 31.9, 23.3, 14.3]
    """
    if not shapes:
        raise InputError("A product needs at least one shape.")
    return Product(tuple(shapes))


@checked
def conditional(shape: Density, *, x: str = "x") -> Density:
    """Return the density of one observable at a given value of the other.

    Multiply it by the density of the other observable with `product`. A peak whose width is each
    event's own resolution is an example. The fractions of a `mixture` hold at each value of the
    other observable.

    Args:
        shape: A shape whose parameters are formulas of the other observable.
        x: The observable in which it is normalised.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.conditional(stc.shapes.gaussian(3.0, 1.0))
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [14.2, 35.8, 35.8, 14.2]
    """
    return Conditional((shape, Coordinate(x)))


@checked
def convolution(
    shape: Density, resolution: Density, *, x: str = "x", nodes: int | None = None
) -> Density:
    """Return a shape that is smeared by a resolution function, computed with Fourier transforms.

    The shape is followed for a quarter of the range beyond each end, so the resolution must be
    narrower than that.

    Args:
        shape: The true distribution.
        resolution: The distribution of the measured minus the true value, which lies around 0.
        x: The name of the observable.
        nodes: The number of points on which both are sampled within the range. By default it is
            chosen at the start values, up to 65,536. A fit that would need more says so.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.convolution(stc.shapes.gaussian(3, 0.4), stc.shapes.gaussian(0, 0.3))
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [2.3, 47.7, 47.7, 2.3]
    """
    return Convolution(
        (Coordinate(x), shape, resolution),
        0 if nodes is None else whole_number("nodes", nodes, 16, 2**20),
    )


@checked
def morph(nominal: Density, variations: Mapping[str, tuple[Density, Density]]) -> Density:
    """Return a shape that is interpolated vertically towards variations, as templates are.

    Each variation gets a nuisance parameter with a unit Gaussian constraint. All shapes are
    normalised first, so the yield does not change.

    Args:
        nominal: The shape where all the nuisance parameters are 0.
        variations: For the name of each nuisance parameter, the shapes at -1 and at +1.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> shape = stc.shapes.morph(
        ...     stc.shapes.gaussian(3.0, 1.0),
        ...     {"scale": (stc.shapes.gaussian(2.9, 1.0), stc.shapes.gaussian(3.1, 1.0))},
        ... )
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [14.2, 35.8, 35.8, 14.2]
    """
    terms: list[Argument] = [nominal, 1.0]
    for name, (down, up) in variations.items():
        odd, even = morphing_weights(
            unit_gaussian(name, "shape", -SHAPE_RANGE, SHAPE_RANGE), 1.0, 1.0
        )
        terms += [up, _computed("@0 + @1", even, odd), down, _computed("@0 - @1", even, odd)]
        terms += [nominal, _computed("-2 * @0", even)]
    return Sum(tuple(terms), floor=0.0)


@checked
def choice(shapes: Mapping[str, Density], *, name: str = "choice", penalty: float = 0.5) -> Density:
    """Return a choice among shapes, which every fit makes anew. This is discrete profiling.

    The likelihood is the envelope of those of the shapes (Dauncey, Kenzie, Wardle and Davies,
    arXiv:1408.6865). Give each channel's choice its own ``name``, unless they are to choose
    together.

    Args:
        shapes: The shapes by their names. The first is the one that fits start from.
        name: The name of the discrete parameter, which numbers the shapes from 0. Freeze it to use
            one shape only.
        penalty: What each free parameter of the chosen shape adds to the NLL. The default is
            Combine's.

    Returns:
        The shape.

    Raises:
        InputError: If an argument is not of a kind that `stc_hep.shapes` describes.

    Examples:
        >>> import stc_hep as stc
        >>> falling, flat = stc.shapes.exponential(-0.5), stc.shapes.polynomial([])
        >>> shape = stc.shapes.choice({"exponential": falling, "flat": flat})
        >>> builder = stc.ModelBuilder().add_observable(range=(1, 5), bins=4)
        >>> builder.add_signal("s", shape, rate=100).build().expected()["main"].round(1).tolist()
        [45.5, 27.6, 16.7, 10.2]
    """
    if not (shapes and 0 <= penalty < np.inf):
        raise InputError("A choice needs at least one shape, and a penalty that is not negative.")
    index = Parameter(name, 0, 0, len(shapes) - 1, kind=DISCRETE)
    return Choice((index, *shapes.values()), tuple(shapes), per_parameter=penalty)
