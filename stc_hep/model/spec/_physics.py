"""Physics models: which parameters are of interest, and how they scale each process."""

import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from stc_hep.common import InputError, nearest
from stc_hep.expressions import Formula, names_in, parse_expression

from ._masks import masking, unmasked, used_by
from ._spec import Channel, Factor, Linear, Parameter, Sample, Spec

_SCALE = re.compile(r"yield_scale_\d+")
"""The names that the formulas of scales get."""


@dataclass(frozen=True)
class Physics:
    """What takes the place of the single signal strength.

    Attributes:
        scale: For the names of a channel and a process, returns the name of a parameter or a
            formula, the text of a formula, a number, or None to leave the process as it is.
        pois: The new parameters of interest.
        definitions: The parameters and named formulas that the scales need.
    """

    scale: Callable[[str, str], str | float | None] = lambda _channel, _process: None
    pois: tuple[str, ...] = ()
    definitions: tuple[Parameter | Formula, ...] = ()


def with_physics(spec: Spec, physics: Physics) -> Spec:
    """Return the description with the scales in place. It must have their definitions already.

    The earlier parameters of interest follow the new ones, unless the scales have displaced them
    everywhere. Then they are removed. So is a process whose scale is 0.
    """
    whole = unmasked(spec)
    formulas = {formula.name: formula for formula in whole.formulas}
    known = {*whole.parameters, *formulas}
    free_names = (name for n in itertools.count(1) if (name := f"yield_scale_{n}") not in known)
    named: dict[str, str] = {}

    def factor(scale: str | float) -> Iterator[Factor]:
        text = scale if isinstance(scale, str) else repr(float(scale))
        if text not in known and text not in named and scale != 1:
            named[text] = name = next(free_names)
            formulas[name] = _formula(name, text, known)
        if scale != 1:
            yield Linear(named.get(text, text))

    def samples(channel: Channel) -> Iterator[Sample]:
        for sample in channel.samples:
            scale = physics.scale(channel.name, sample.name)
            if scale is None:
                yield sample
            elif scale != 0 or channel.mc_terms:  # Those terms refer to their processes.
                before, after = _around_strength(sample, spec.pois)
                yield replace(sample, factors=(*before, *factor(scale), *after))

    channels = tuple(replace(c, samples=tuple(samples(c))) for c in whole.channels)
    if empty := [channel.name for channel in channels if not channel.samples]:
        raise InputError(f"All processes of channel {empty[0]!r} are scaled by 0. Mask it instead.")
    changed = replace(whole, channels=channels, formulas=tuple(formulas.values()))
    gone = set(spec.pois) - used_by(changed, channels, spec.penalties) - set(physics.pois)
    gone = gone if physics.pois else gone & used_by(whole, whole.channels)
    parameters = {name: p for name, p in whole.parameters.items() if name not in gone}
    pois = tuple(dict.fromkeys(name for name in (*physics.pois, *spec.pois) if name not in gone))
    if not pois:
        raise InputError(f"No yield depends on {spec.pois[0]!r} any more. Give a new parameter.")
    for formula in changed.formulas:
        if not gone.isdisjoint(formula.arguments):
            gone.add(formula.name)
    changed = replace(
        changed,
        parameters={name: parameters[name] for name in pois} | parameters,
        pois=pois,
        formulas=tuple(formula for formula in changed.formulas if formula.name not in gone),
        groups={g: tuple(n for n in names if n not in gone) for g, names in spec.groups.items()},
    )
    return masking(changed, [c.name for c in spec.mask.channels]) if spec.mask else changed


def _formula(name: str, text: str, known: set[str]) -> Formula:
    arguments = names_in(text)
    for argument in arguments:
        if argument not in known:
            raise InputError(
                f"The scale {text!r:.80} uses {argument!r}, which is not a parameter. Declare it. "
                + nearest(argument, known)
            )
    return Formula(name, parse_expression(text, arguments), arguments)


def _around_strength(sample: Sample, pois: tuple[str, ...]) -> tuple[tuple[Factor, ...], ...]:
    """Return a sample's factors before and after its signal strength, or its earlier scale."""
    factors = sample.factors
    scales = [factor.parameter for factor in factors if _SCALE.fullmatch(factor.parameter)]
    for name in (*scales, *pois * sample.is_signal):
        if Linear(name) in factors:
            place = factors.index(Linear(name))
            return factors[:place], factors[place + 1 :]
    return (), factors
