"""Grouping the parameters that act on single bins into staterror, shapesys and shapefactor.

A model has a separate parameter for each such bin, whereas HistFactory has one modifier for all
bins of a sample. The parameters that can share a modifier are called a family here. The constraint
decides its type: Gaussian for staterror, Poisson for shapesys, and none for shapefactor.

HistFactory multiplies the bin by the parameter itself. So a linear factor of the parameter t is
rewritten as

    offset + slope * t = reference * gamma,

where the constant `reference` goes into the template. The start value, bounds and constraint of t
are transformed to those of gamma.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from stc_hep.model.spec import Gaussian, Linear, LogNormal, Parameter, Poisson

from ._plain import Plain

_Use = tuple[Plain, LogNormal | Linear]


@dataclass
class Family:
    """The parameters that become one per-bin modifier, and the samples on which it acts.

    ``members`` holds the parameters by bin, each rescaled to a factor near 1.
    """

    name: str
    kind: str
    samples: list[Plain]
    members: dict[int, Parameter] = field(default_factory=dict)


def gather(
    samples: Sequence[Plain], parameters: Mapping[str, Parameter]
) -> tuple[list[Family], set[str]]:
    """Return the families, and the channels that have a per-bin parameter which fits no family."""
    uses: dict[str, list[_Use]] = {}
    for sample in samples:
        for factor in sample.factors:
            uses.setdefault(factor.parameter, []).append((sample, factor))
    shapes = {name for sample in samples for name in sample.shapes}
    families: dict[tuple[object, ...], Family] = {}
    unfit: set[str] = set()
    for name, places in uses.items():
        bins = {factor.bin for _, factor in places}
        if bins == {None}:
            continue
        kind = _kind(parameters[name], places) if len(bins) == 1 and name not in shapes else None
        factor = places[0][1]
        if kind is None or factor.bin is None or not isinstance(factor, Linear):
            unfit.update(sample.channel for sample, use in places if use.bin is not None)
            continue
        base = re.sub(r"\[\d+\]$|_bin\d+(?!.*_bin\d)", "", name)
        key: tuple[object, ...] = (base, kind, *((s.channel, s.name) for s, _ in places))
        while key in families and factor.bin in families[key].members:
            key += (None,)
        family = families.setdefault(key, Family(base, kind, [sample for sample, _ in places]))
        family.members[factor.bin] = _as_factor(parameters[name], factor)
    for family in families.values():
        if family.kind == "shapefactor" and len(family.members) < len(family.samples[0].nominal):
            unfit.update(sample.channel for sample in family.samples)
    return list(families.values()), unfit


def reference(parameter: Parameter, factor: Linear) -> float:
    """Return the constant part of a factor, which goes into the template and leaves about 1."""
    if (factor.offset, factor.slope) == (0.0, 1.0):
        return 1.0
    return factor.offset + factor.slope * parameter.start


def _kind(parameter: Parameter, places: Sequence[_Use]) -> str | None:
    """Return the type of modifier that can express a parameter of one bin, or None if none can."""
    first, factor = places[0]
    samples = [sample for sample, _ in places]
    alike = all(use == factor for _, use in places) and len(set(map(id, samples))) == len(places)
    if not (alike and isinstance(factor, Linear) and factor.bin is not None):
        return None
    if reference(parameter, factor) <= 0 or factor.slope <= 0:
        return None
    one_channel = all(sample.channel == first.channel for sample in samples)
    filled = one_channel and sum(sample.nominal[factor.bin] for sample in samples) > 0
    if isinstance(parameter.constraint, Gaussian):
        return "staterror" if filled else None
    if isinstance(parameter.constraint, Poisson):
        return "shapesys" if filled and len(places) == 1 and factor.offset == 0 else None
    same_size = all(len(sample.nominal) == len(first.nominal) for sample in samples)
    return "shapefactor" if parameter.constraint is None and same_size else None


def _as_factor(parameter: Parameter, factor: Linear) -> Parameter:
    """Return the parameter rescaled so that its value is the factor divided by its `reference`."""
    offset, slope = (x / reference(parameter, factor) for x in (factor.offset, factor.slope))
    constraint = parameter.constraint
    if isinstance(constraint, Gaussian):
        constraint = Gaussian(offset + slope * constraint.observed, slope * constraint.sigma)
    elif isinstance(constraint, Poisson):
        constraint = Poisson(constraint.observed, constraint.scale / slope)
    start, low, high = (
        offset + slope * x for x in (parameter.start, parameter.low, parameter.high)
    )
    scaled = replace(parameter, start=start, low=low, high=high, constraint=constraint)
    return scaled if constraint is None else above_zero(scaled)


def above_zero(parameter: Parameter) -> Parameter:
    """Return the parameter with a positive start and lower bound, as pyhf's fits fail at zero."""
    if parameter.fixed or parameter.high <= 1e-10:
        return parameter
    start = parameter.start if parameter.start > 1e-10 else min(1.0, parameter.high)
    return replace(parameter, start=start, low=max(parameter.low, 1e-10))
