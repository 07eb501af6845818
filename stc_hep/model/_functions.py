"""Channels with shapes that are functions: from the user's description to that of the model."""

import math
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

from stc_hep.common import InputError, nearest, shown
from stc_hep.expressions import names_in, parse_expression
from stc_hep.model.shapes import Argument, Computed, Coordinate, Density
from stc_hep.model.spec import Channel, Domain, Formula, Linear, Parameter

from ._draft import Draft
from ._unbinned import even_template, observable_from


def argument_from(given: Any, what: str) -> Argument:
    """Return a shape's argument from a number, `Parameter`, name, formula, spline or shape."""
    if isinstance(given, Parameter | Density):
        return given
    if isinstance(given, str):
        names = names_in(given)
        return given if names == (given,) else Computed(names, parse_expression(given, names))
    if isinstance(given, Real) and math.isfinite(given):
        return float(given)
    raise InputError(
        f"{what} must be a finite number, a Parameter, a formula or a spline, not {shown(given)}."
    )


def rate_from(given: Any) -> Argument:
    """Return the yield of a shape as the user gave it, or None if it was not given."""
    rate = None if given is None else argument_from(given, "rate")
    if isinstance(rate, float) and rate <= 0:
        raise InputError(f"rate must be positive, not {rate:g}.")
    return rate


def place_functions(draft: Draft, channel: str) -> None:
    """Give a channel's functions their observables, parameters, yields and bins."""
    samples = draft.samples[channel]
    if channel not in draft.domains and not any(s.function for s in samples.values()):
        return
    domain = draft.domains.get(channel) or _domain_of_histograms(draft, channel)
    draft.domains[channel] = domain
    for name, sample in samples.items():
        if sample.function is not None:
            where = f"Channel {channel!r}, process {name!r}"
            shape = sample.function.mapped(
                partial(_resolved, draft=draft, domain=domain, where=where)
            )
            if not shape.axes and not draft.is_card and _has_names(shape):
                raise InputError(f"{where}: the shape depends on none of {_names(domain)}.")
            total = sample.template.total * _with_rate(draft, channel, name, domain)
            samples[name] = replace(sample, template=even_template(total, domain), function=shape)


def _has_names(shape: Density) -> bool:
    return any(isinstance(part, str) for part in shape.walk())


def _names(domain: Domain) -> str:
    return "the observables " + ", ".join(repr(o.name) for o in domain.observables)


def _domain_of_histograms(draft: Draft, channel: str) -> Domain:
    templates = [s.template for s in draft.samples[channel].values() if s.function is None]
    for template in [draft.data[channel], *templates] if channel in draft.data else templates:
        axes = [axis for axis in template.axes if not axis.is_summed]
        if len(axes) > 1 and all(axis.edges is not None for axis in axes):
            found = [(a.own_name or "xyz"[min(i, 2)], a.edges, a.label) for i, a in enumerate(axes)]
        elif template.edges is not None:
            found = [(axes[0].own_name or "x" if axes else "x", template.edges, template.label)]
        else:
            continue
        return Domain(
            tuple(observable_from(name, None, edges, label) for name, edges, label in found)
        )
    raise InputError(
        f"Channel {channel!r} has a shape that is a function, but no range for its observable. "
        "Give it data with bin edges, or call add_events or add_observable."
    )


def _resolved(argument: Argument, draft: Draft, domain: Domain, where: str) -> Argument:
    """Turn the name of an observable into its `Coordinate`, and a `Parameter` into its name."""
    if isinstance(argument, Parameter):
        draft.declare(argument)
        return argument.name
    names = [observable.name for observable in domain.observables]
    axes = {
        **dict(zip("xy", range(len(names)), strict=False)),
        **{n: i for i, n in enumerate(names)},
    }
    if isinstance(argument, Coordinate) and isinstance(argument.axis, str):
        if argument.axis not in axes:
            raise InputError(f"{where}: {argument.axis!r} is not among {_names(domain)}.")
        return replace(argument, axis=axes[argument.axis])
    is_observable = isinstance(argument, str) and argument in axes and not draft.is_card
    return Coordinate(axes[argument]) if is_observable else argument


def _with_rate(draft: Draft, channel: str, process: str, domain: Domain) -> float:
    """Attach the factor that gives a function its yield, and return what remains as a number."""
    rate = draft.rates.get((channel, process), 1.0)
    name = f"{process}_yield" if channel == "main" else f"{process}_{channel}_yield"
    if rate is None:
        if channel not in draft.data:
            raise InputError(
                f"Channel {channel!r} has no data, so process {process!r} needs a rate."
            )
        free = sum(key[0] == channel and value is None for key, value in draft.rates.items())
        rate = Parameter(name, max(draft.data[channel].total / free, 1.0), 0.0, math.inf)
    if isinstance(rate, float):
        return rate

    def named(argument: Argument, name: str) -> str:
        if isinstance(argument, float):
            argument = Computed((), parse_expression(repr(argument), ()))
        if not isinstance(argument, Computed):
            if not isinstance(found := _resolved(argument, draft, domain, name), str):
                raise InputError(f"The rate of process {process!r} cannot depend on an observable.")
            return found
        inputs = tuple(named(part, f"{name}_{i}") for i, part in enumerate(argument.arguments))
        draft.formulas[name] = Formula(name, argument.function, inputs)
        return name

    draft.attach(channel, process, Linear(named(rate, name)))
    return 1.0


def check_names(channel: Channel, known: set[str]) -> None:
    """Raise an error if a function uses a name that is no parameter, formula or observable."""
    for sample in channel.samples:
        for name in sample.function.walk() if sample.function else ():
            if isinstance(name, str) and name not in known:
                raise InputError(
                    f"Channel {channel.name!r}, process {sample.name!r}: the shape uses {name!r}, "
                    f"which is not defined. Declare it with add_parameter. {nearest(name, known)}"
                )
