"""The parameters and formulas that a card's lines define.

The start values, ranges and constraints follow Combine's source:

    line                 start     range                        constraint
    lnN, shapeN, shape?  0         [-7, 7]                      unit Gaussian
    shape                0         [-4, 4]                      unit Gaussian
    lnU, shapeU          0         [-1, 1]                      none
    unif a b             midpoint  [a, b]                       none
    trG                  0         [-7, 7]                      unit Gaussian
    dFD k, dFD2 k        0         [-1 - 8/k, 1 + 8/k]          double Fermi-Dirac
    gmN N                N + 1     see _poisson_bound           Poisson, with N observed
    gmM, with entry v    1         [max(0.01, 1 - 5v), 1 + 5v]  gamma
    param m s            m         [m - 4s, m + 4s]             Gaussian of width s

The ranges of trG and dFD shrink as far as needed to keep their factors from turning negative.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from stc_hep.common import InputError, advice, nearest
from stc_hep.io.datacard.syntax import MASS, POI, Card, Nuisance, Variable, is_shape, located
from stc_hep.io.roofit import Graph
from stc_hep.io.roofit.stream import real_variable
from stc_hep.model.spec import (
    GAUSSIAN_RANGE,
    SHAPE_RANGE,
    DoubleFermi,
    Formula,
    Gamma,
    Gaussian,
    Parameter,
    Poisson,
    SplitGaussian,
    linear_bounds,
    unit_gaussian,
)

_NEGLIGIBLE = math.log(1e-12)
"""The logarithm of the Poisson probability at which Combine ends the range of a gmN parameter."""


def constrained_parameters(card: Card, nuisances: list[Nuisance]) -> dict[str, Parameter]:
    """Return one parameter for each name among the nuisance and param lines."""
    parameters: dict[str, Parameter] = {}
    for nuisance in nuisances:
        with located(nuisance.where):
            if nuisance.name == POI:
                raise InputError(
                    f"{POI!r} is the signal strength. Rename the {nuisance.kind} line."
                )
            parameter = line_parameter(nuisance)
            if nuisance.name in parameters:
                parameter = _shared(card, parameters[nuisance.name], parameter, nuisance)
        parameters[nuisance.name] = parameter
        if nuisance.nofloat:
            message = f"[nofloat] is not applied: {nuisance.name!r} is profiled in toys too."
            card.notes.add("nofloat", nuisance.where, message)
    return parameters


def line_parameter(nuisance: Nuisance) -> Parameter:
    """Return the parameter that a line defines if no other line has the same name."""
    name, kind, arguments = nuisance.name, nuisance.kind, nuisance.arguments
    if kind in ("lnU", "shapeU", "unif"):
        low, high = arguments or (-1.0, 1.0)
        return Parameter(name, (low + high) / 2, low, high, kind=kind)
    if kind == "lnN" or is_shape(kind):
        reach = SHAPE_RANGE if kind == "shape" else GAUSSIAN_RANGE
        return unit_gaussian(name, kind, -reach, reach)
    if kind == "param":
        return _param(name, *arguments)
    if kind == "gmN":
        count = arguments[0]
        low = _poisson_bound(count, 0.8) if count else 0.0
        return Parameter(
            name, count + 1, low, _poisson_bound(count, 1.2), Poisson(count), kind=kind
        )
    values = {value for value in nuisance.entries.values() if not isinstance(value, tuple)}
    if kind == "gmM":
        return _gamma(name, values)
    reach = GAUSSIAN_RANGE if kind == "trG" else 1 + 8 / arguments[0]
    lows, highs = zip(*(linear_bounds(value, reach) for value in values), strict=True)
    window = max(lows), min(highs)
    if kind == "trG":
        return unit_gaussian(name, kind, *window)
    return Parameter(
        name, 0.0, *window, DoubleFermi(arguments[0], kind == "dFD", window), kind=kind
    )


def _param(name: str, mean: float, below: float, above: float, *bounds: float) -> Parameter:
    """Return the parameter of a ``param`` line, whose widths may differ below and above."""
    low, high = bounds or (mean - 4 * below, mean + 4 * above)
    constraint = (
        Gaussian(mean, below, (low, high))
        if below == above
        else SplitGaussian(mean, below, above, (low, high))
    )
    return Parameter(name, min(max(mean, low), high), low, high, constraint, kind="param")


def _gamma(name: str, widths: set[float]) -> Parameter:
    """Return the parameter of a gmM line, whose entries must all be equal."""
    if len(widths) > 1:
        raise InputError(
            f"gmM takes one width for all columns, but {name!r} has {min(widths):g} and "
            f"{max(widths):g}."
        )
    (width,) = widths
    return Parameter(name, 1.0, max(0.01, 1 - 5 * width), 1 + 5 * width, Gamma(width), kind="gmM")


def _poisson_bound(count: float, step: float) -> float:
    """Return one end of the range of a gmN parameter, found as Combine finds it.

    It is the first mean ``(count + 1) * step**k``, for k = 1, 2, ..., at which the Poisson
    probability of ``count`` is at most 1e-12.
    """
    mean = (count + 1) * step
    while mean > 1e-100 and count * math.log(mean) - mean - math.lgamma(count + 1) > _NEGLIGIBLE:
        mean *= step
    return mean


def _shared(card: Card, first: Parameter, later: Parameter, line: Nuisance) -> Parameter:
    """Return the parameter that two lines of the same name share.

    The first line sets the constraint. A later ``param`` line resets the start value and range.
    """
    old, new = (_without_window(parameter) for parameter in (first, later))
    if old != new:
        if not all(isinstance(c, Gaussian | SplitGaussian) for c in (old, new)):
            raise InputError(
                f"{line.name!r} is {line.kind} here and {first.kind} above, with constraints that "
                "cannot be shared. Rename one of them."
            )
        message = f"{line.name!r} keeps the constraint of its first line, as in Combine."
        card.notes.add("two constraints", line.where, message)
    elif first.kind == line.kind == "param" and (first.low, first.high) != (later.low, later.high):
        message = f"{line.name!r} takes the range of this later line, as in Combine."
        card.notes.add("two ranges", line.where, message)
    if line.kind == "param":
        return replace(first, start=later.start, low=later.low, high=later.high)
    if line.kind == "lnN" or is_shape(line.kind):
        return replace(first, start=min(max(0.0, first.low), first.high))
    return replace(first, low=max(first.low, later.low), high=min(first.high, later.high))


def _without_window(parameter: Parameter) -> object:
    """Return a parameter's constraint without the range of its global observable, to compare it."""
    constraint = parameter.constraint
    if isinstance(constraint, Gaussian | SplitGaussian | DoubleFermi):
        return replace(constraint, window=(0.0, 0.0))
    return constraint


def card_variables(card: Card, graph: Graph, mass: float | None) -> dict[str, Variable]:
    """Return the mass, the rateParams and the extArgs, and tell the graph what the card defines.

    A nuisance line comes before an adopted object of its name, and that before a value in the card.
    """
    acting = [
        line
        for line in card.nuisances
        if line.kind == "param" or any(card.rates[c][p] for c, p in line.entries)
    ]
    graph.given = {line.name: line.arguments[0] if line.kind == "param" else 0.0 for line in acting}
    graph.given[POI] = 1.0
    defined = {} if mass is None else {MASS: _mass(card, graph, mass)}
    for variable in card.variables:
        if variable.name in graph.adopted:
            if variable.workspace is None and variable.name not in graph.given:
                message = f"{variable.name!r} keeps its definition in a workspace, as in Combine."
                card.notes.add("defined twice", variable.where, message)
            continue
        first = defined.setdefault(variable.name, variable)
        if first is not variable and first != variable and variable.name not in graph.given:
            message = f"{variable.name!r} keeps its other definition, as in Combine."
            card.notes.add("defined twice", variable.where, message)
    for term in card.penalties.values():
        if isinstance(term.width, str) and term.start is not None:
            defined.setdefault(term.width, Variable(term.width, term.start, constant=True))
    for name, variable in defined.items():
        graph.given.setdefault(name, variable.value if variable.formula is None else math.nan)
    return defined


def _mass(card: Card, graph: Graph, mass: float) -> Variable:
    """Return ``MH``. As in Combine, it is fixed unless a ``_norm`` term has a free one."""
    source = graph.adopted.get(MASS)
    if source is None or source.kind != "RooRealVar" or (own := real_variable(source)).constant:
        return Variable(MASS, mass, constant=True)
    if MASS not in card.frozen and MASS not in graph.given:
        how = advice("model.freeze('MH')", stc="--freeze MH", combine="--freezeParameters MH")
        message = f"{MASS} is not constant, so it is fitted, as in Combine. To fix it, use {how}."
        card.notes.add("free mass", source.source.where, message)
    return Variable(MASS, mass, (min(own.low, mass), max(own.high, mass)))


def needed_definitions(
    wanted: list[tuple[str, str]], defined: Mapping[str, Variable], graph: Graph, taken: set[str]
) -> dict[str, Variable | Parameter | Formula]:
    """Return the definitions of some (name, place in the card) pairs, and of all that they use.

    The names in ``taken`` are defined by nuisance lines, and are left out.
    """
    needed: set[str] = set()
    while wanted:
        name, where = wanted.pop()
        if name in needed or name in taken:
            continue
        if name not in defined and name in graph.adopted:
            with located(where):
                graph.number(name)
        found = defined.get(name) or graph.defined.get(name)
        if found is None:
            how = advice("mass=", stc="--mass", combine="-m")
            hint = (
                f"Give the mass with {how}." if name == MASS else nearest(name, [*defined, *taken])
            )
            raise InputError(f"{where}: the formula uses {name!r}, which is not defined. {hint}")
        needed.add(name)
        if not isinstance(found, Parameter):
            where = found.where if isinstance(found, Variable) else where
            wanted += [(argument, where) for argument in found.arguments]
    every = {**defined, **graph.defined, **defined}
    return {name: found for name, found in every.items() if name in needed}


def free_parameter(card: Card, variable: Variable) -> Parameter:
    """Return the parameter of a rateParam or extArg that is not a formula."""
    low, high = variable.bounds or (-math.inf, math.inf)
    kind = "extArg" if variable.name in card.ext_args or variable.name == MASS else "rateParam"
    fixed = variable.constant or low == high
    return Parameter(variable.name, variable.value, low, high, fixed=fixed, kind=kind)
