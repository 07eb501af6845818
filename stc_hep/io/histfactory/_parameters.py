"""The parameters of each type of modifier, with pyhf's defaults and a measurement's settings.

The start values, bounds and constraints follow pyhf. For a bin with the relative uncertainty w, the
factor gamma has one of these constraint terms by default:

    staterror:  Normal(1 | gamma, w)
    shapesys:   Poisson(tau | gamma * tau),  with tau = 1 / w^2

A normsys or histosys has a unit Gaussian constraint, and a normfactor or shapefactor has none.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.model.spec import Constraint, Gaussian, Parameter, Poisson

from ._document import Node


@dataclass(frozen=True)
class Kind:
    """The default start value and bounds of a type of modifier.

    ``settings`` lists the keys that a measurement may give for it besides the common ones, and is
    empty for an unconstrained modifier. ``per_bin`` says that it has a parameter for each bin.
    """

    start: float
    bounds: tuple[float, float]
    settings: tuple[str, ...] = ()
    per_bin: bool = False


KINDS = {
    "histosys": Kind(0.0, (-5.0, 5.0), ("auxdata",)),
    "normsys": Kind(0.0, (-5.0, 5.0), ("auxdata",)),
    "normfactor": Kind(1.0, (0.0, 10.0)),
    "lumi": Kind(1.0, (0.0, math.inf), ("auxdata", "sigmas")),
    "shapefactor": Kind(1.0, (0.0, 10.0), per_bin=True),
    "shapesys": Kind(1.0, (1e-10, 10.0), ("auxdata", "factors"), per_bin=True),
    "staterror": Kind(1.0, (1e-10, 10.0), ("auxdata", "sigmas"), per_bin=True),
}


def parameter_set(name: str, kind: str, widths: Array, settings: Node) -> list[Parameter]:
    """Return the parameters of one modifier, with the measurement's ``settings`` applied.

    ``widths`` has an entry for each parameter: the relative uncertainty for a ``staterror`` or
    ``shapesys``, and 1 otherwise. A parameter whose width is 0 is fixed, as in pyhf.
    """
    defaults, size = KINDS[kind], len(widths)
    settings.allow(("name", "inits", "bounds", "fixed", *defaults.settings))
    fixed = np.full(size, settings["fixed"].flag()) if "fixed" in settings else widths == 0
    widths = np.where(widths == 0, 1.0, widths)

    def setting(key: str, default: Array | float) -> list[float]:
        values = settings[key].numbers(size) if key in settings else np.broadcast_to(default, size)
        return [float(value) for value in values]

    is_poisson = kind == "shapesys"
    observed = setting("auxdata", widths**-2.0 if is_poisson else defaults.start)
    scales = setting("factors", widths**-2.0) if is_poisson else setting("sigmas", widths)
    starts = setting("inits", np.array(observed) if kind == "lumi" else defaults.start)
    if kind == "lumi" and not (fixed.all() or ("auxdata" in settings and "sigmas" in settings)):
        settings.refuse("a lumi modifier needs 'auxdata' and 'sigmas' in the measurement.")
    bounds = _bounds(settings["bounds"], size) if "bounds" in settings else [defaults.bounds] * size
    parameters = []
    for i, (low, high) in enumerate(bounds):
        label = f"{name}[{i}]" if defaults.per_bin else name
        frozen = bool(fixed[i]) or low == high or scales[i] == 0
        try:
            constraint = _constraint(kind, observed[i], scales[i])
            parameters.append(Parameter(label, starts[i], low, high, constraint, frozen, kind))
        except InputError as error:
            settings.refuse(str(error))
    return parameters


def strength(name: str, settings: Node) -> Parameter:
    """Return the parameter of interest, which is free in [0, inf) whatever the settings say."""
    settings.allow(("name", "inits", "bounds", "fixed"))
    start = float(settings.get("inits", [1.0]).numbers(1)[0])
    default = Parameter(name, 1.0, 0.0, math.inf, kind="poi")
    return replace(default, start=start) if start >= 0 else default


def _constraint(kind: str, observed: float, scale: float) -> Constraint | None:
    if not KINDS[kind].settings or scale == 0:
        return None
    if kind == "shapesys" and observed < 0:
        raise InputError(f"the auxdata of a shapesys are counts, but one is {observed:g}.")
    return Poisson(observed, scale) if kind == "shapesys" else Gaussian(observed, scale)


def _bounds(node: Node, size: int) -> list[tuple[float, float]]:
    pairs = [[end.number(finite=False) for end in pair.items()] for pair in node.items()]
    if len(pairs) != size or any(len(pair) != 2 for pair in pairs):
        node.refuse(f"expected a list of {size} [low, high] pairs.")
    return [(low, high) for low, high in pairs]
