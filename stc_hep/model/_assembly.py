"""Turn what the builder has collected into a checked model."""

import math
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

import numpy as np

from stc_hep.common import InputError, nearest, select, warn
from stc_hep.model.spec import (
    MC_STATS,
    Channel,
    Formula,
    Linear,
    Parameter,
    Shape,
    Spec,
    with_physics,
)
from stc_hep.model.templates import check_binning

from ._base import likelihood_of, spec_of
from ._checks import check_data, check_finite, check_sample
from ._draft import Draft, reference_sample
from ._functions import check_names
from ._mc_stats import with_known_mc_terms
from ._model import Model
from ._unbinned import as_functions, even_template


def assemble(draft: Draft) -> Model:
    """Check a draft and turn it into a model."""
    has_signal = any(s.is_signal for samples in draft.samples.values() for s in samples.values())
    if not has_signal and draft.physics is None:
        raise InputError("The model has no signal. Add one with add_signal.")
    for name in [*draft.data, *draft.domains]:
        if name not in draft.samples:
            raise InputError(
                f"There are data for channel {name!r}, but no processes. "
                + nearest(name, draft.samples)
            )
    given = draft.parameters.pop(draft.poi, None)
    if given is not None and given.kind != "poi":
        raise InputError(f"{draft.poi!r} is the signal strength. Give the {given.kind} a new name.")
    poi = given or Parameter(draft.poi, 1.0, 0.0, math.inf, kind="poi")
    spec = Spec(
        channels=tuple(_channel(name, draft) for name in draft.samples),
        parameters={poi.name: poi, **draft.parameters},
        pois=(poi.name,),
        formulas=_ordered_formulas(draft),
        convention=draft.convention,
        penalties=draft.penalties,
    )
    for channel in spec.channels:
        check_names(channel, {*spec.parameters, *draft.formulas})
    if draft.physics is not None:
        spec = with_physics(spec, draft.physics)
    spec = with_known_mc_terms(spec)
    groups = {
        name: tuple(select(members, spec.parameters, f"parameter for group {name!r}"))
        for name, members in draft.groups.items()
    }
    automatic = tuple(name for name, p in spec.parameters.items() if p.kind == MC_STATS)
    if automatic:
        groups[MC_STATS] = tuple(dict.fromkeys((*groups.get(MC_STATS, ()), *automatic)))
    for channel in spec.channels:
        check_data(channel, accepts_floors=draft.is_card)
    model = Model(replace(spec, groups=groups))
    _check_start(model)
    for note in draft.notes:
        warn(note)
    return model


def _check_start(model: Model) -> None:
    """Raise an error if all signals are empty, or a yield is not finite at the start values."""
    channels = spec_of(model).channels
    signals = [(c, s) for c in channels for s in c.samples if s.is_signal]
    if signals and not any(sample.template.values.any() for _, sample in signals):
        channel, sample = signals[0]
        raise InputError(
            f"Channel {channel.name!r}, process {sample.name!r}: every bin is empty, and the model "
            "has no other signal. Check the selection and the histogram's name."
        )
    check_finite(model.expected())
    if spec_of(model).has_functions and model.has_data:
        likelihood = likelihood_of(model)
        assert likelihood.data is not None
        if not np.isfinite(likelihood.nll(likelihood.start[:, None], likelihood.data)[0]):
            warn(
                "The likelihood is 0 or undefined at the start values, so fits may fail. Choose "
                "values at which each shape is finite, and their sum is positive at all the data."
            )


def _channel(name: str, draft: Draft) -> Channel:
    """Build and check one channel, with the signal strength as a factor on each signal."""
    samples = []
    for sample in draft.samples[name].values():
        modifiers = draft.modifiers[name, sample.name]
        strength = (Linear(draft.poi),) if sample.is_signal else ()
        factors = strength + tuple(m for m in modifiers if not isinstance(m, Shape))
        shapes = tuple(m for m in modifiers if isinstance(m, Shape))
        samples.append(replace(sample, factors=factors, shapes=shapes))
        check_sample(name, samples[-1], draft.convention, draft.mc_stats.get(name))
    domain, data, mc_stats = draft.domains.get(name), draft.data.get(name), draft.mc_stats.get(name)
    if domain is not None and domain.is_unbinned:
        if mc_stats is not None and any(sample.function is None for sample in samples):
            warn(f"Channel {name!r} is unbinned, so its templates get no MC-statistics parameters.")
        if data is not None and name not in draft.events:
            raise InputError(f"Channel {name!r} is unbinned, so give its data with add_events.")
        samples, mc_stats = as_functions(name, samples, domain, draft.convention), None
    reference = reference_sample({sample.name: sample for sample in samples})
    if domain is not None:
        bins = even_template(1.0, domain)
        for what, template in [("data", data), (f"process {reference.name!r}", reference.template)]:
            check_binning(template or bins, bins, f"Channel {name!r}, {what}", "its observable")
    if data is not None:
        where = f"Channel {name!r}, data"
        if not data.axes:  # Otherwise they are aligned already.
            check_binning(data, reference.template, where, f"process {reference.name!r}")
    elif draft.data:
        raise InputError(f"Channel {name!r} has no data, but others do. Give all or none.")
    return Channel(
        name,
        tuple(samples),
        None if data is None else data.values,
        reference.template.edges,
        reference.template.label,
        mc_stats,
        domain=domain,
        events=draft.events.get(name),
        observable=draft.observables.get(name, ""),
        left_out=tuple(draft.left_out.get(name, ())),
        unused_variances=draft.unused_variances.get(name) or None,
    )


def _ordered_formulas(draft: Draft) -> tuple[Formula, ...]:
    """Check the formulas, and return them ordered so that each follows those that it uses."""
    known = {draft.poi, *draft.parameters, *draft.formulas}
    for name, formula in draft.formulas.items():
        if name == draft.poi or name in draft.parameters:
            raise InputError(f"{name!r} names both a parameter and a formula. Rename one.")
        for argument in formula.arguments:
            if argument not in known:
                raise InputError(
                    f"Formula {name!r} uses {argument!r}, which is not defined. "
                    + nearest(argument, known)
                )
    graph = {name: formula.arguments for name, formula in draft.formulas.items()}
    try:
        order = list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        loop = " -> ".join(error.args[1])
        raise InputError(f"Formulas refer to each other in a circle: {loop}.") from None
    return tuple(draft.formulas[name] for name in order if name in draft.formulas)
