"""The nuisance parameters for finite MC samples, by the rules of Combine's ``autoMCStats``.

In each bin, the effective number of MC events of the backgrounds (and optionally the signals) is

    n_eff = round((sum of contents)^2 / (sum of squared errors))

If n_eff is above the threshold, one Gaussian parameter shifts the whole bin by the error of the
sum. Otherwise each process gets its own parameter. That one is a Poisson-constrained factor if the
process's own n_eff is at most the threshold and its content is no smaller than its error. If not,
it is a Gaussian shift.

A negative or NaN sum of squared weights gives Combine an error of NaN, which spreads to every sum
that includes it. A bin with such a sum gets no parameter.

The rules follow Combine's source. The method is that of R. Barlow and C. Beeston, Comput. Phys.
Commun. 77 (1993) 219. For one parameter in a bin, see J. S. Conway, arXiv:1103.0354 (2011).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.formulas import normal_cdf
from stc_hep.model.engine import Expectation, column
from stc_hep.model.spec import (
    GAUSSIAN_RANGE,
    MC_STATS,
    Channel,
    McStats,
    McTerm,
    Parameter,
    Poisson,
    Sample,
    Spec,
    unit_gaussian,
)
from stc_hep.model.templates import Template


def with_mc_terms(spec: Spec) -> Spec:
    """Return the model with its MC-statistics parameters, which are chosen at the start values.

    The choice is made once, and does not change as a fit moves the parameters.
    """
    if not any(c.mc_stats and c.mc_stats.threshold >= 0 for c in spec.channels):
        return spec
    # Without constraints no parameter is inner, so `Expectation.samples` applies every factor.
    plain = {name: replace(p, constraint=None) for name, p in spec.parameters.items()}
    at_rest = {name for name, parameter in plain.items() if parameter.start == 0}
    simpler = tuple(_without_idle_shapes(channel, at_rest) for channel in spec.channels)
    expectation = Expectation(replace(spec, channels=simpler, parameters=plain))
    layout = expectation.layout
    with np.errstate(all="ignore"):
        norms, contents = expectation.samples(column([plain[name].start for name in layout.outer]))
    parameters, channels, first = dict(spec.parameters), [], 0
    for channel in spec.channels:
        stop = first + len(channel.samples)
        cells = slice(layout.first_cell[first], layout.first_cell[stop])
        if channel.mc_stats is not None and channel.mc_stats.threshold >= 0:
            shape = (len(channel.samples), channel.size)
            arrays = contents[cells].reshape(shape), layout.errors[cells].reshape(shape)
            terms = tuple(_terms(channel, channel.mc_stats, norms[first:stop], *arrays))
            for term in terms:
                if term.parameter in parameters:
                    raise InputError(f"MC statistics need the name {term.parameter!r}; rename it.")
                parameters[term.parameter] = _parameter(term)
            channel = replace(channel, mc_terms=terms)
        channels.append(channel)
        first = stop
    return replace(spec, channels=tuple(channels), parameters=parameters)


def _without_idle_shapes(channel: Channel, at_rest: set[str]) -> Channel:
    """Drop the shapes that do nothing at the start values, since they are slow to compile."""
    samples = (
        replace(sample, shapes=())
        if all(shape.parameter in at_rest and not shape.log for shape in sample.shapes)
        else sample
        for sample in channel.samples
    )
    return replace(channel, samples=tuple(samples))


def _terms(
    channel: Channel, settings: McStats, norms: Array, contents: Array, errors: Array
) -> Iterator[McTerm]:
    """Yield the MC-statistics terms of a channel. The arrays have a row for each sample."""
    counted = [settings.include_signal or not sample.is_signal for sample in channel.samples]
    sums = (norms * contents)[counted].sum(axis=0)
    variances = np.square(norms * errors)[counted].sum(axis=0)
    for j in np.flatnonzero(variances > 0).tolist():
        name = f"prop_bin{channel.name}_bin{j}"
        if _effective(sums[j], variances[j]) > settings.threshold:
            yield McTerm(name, j)
            continue
        for sample, content, error in zip(
            channel.samples, contents[:, j], errors[:, j], strict=True
        ):
            if error > 0:
                count = _effective(content, error**2)
                poisson = content >= 0.999 * error and count <= settings.threshold
                yield McTerm(f"{name}_{sample.name}", j, sample.name, count if poisson else None)


def _effective(total: float, variance: float) -> float:
    """Return the effective number of MC events, rounded to a whole number as Combine does."""
    return float(np.floor(total**2 / variance + 0.5))


def _parameter(term: McTerm) -> Parameter:
    if term.count is None:
        return unit_gaussian(term.parameter, MC_STATS)
    bounds = _poisson_bounds(term.count)
    return Parameter(term.parameter, term.count, *bounds, Poisson(term.count), kind=MC_STATS)


@cache
def _poisson_bounds(count: float) -> tuple[float, float]:
    """Return the Garwood (exact Poisson) interval of a count at seven standard deviations."""
    from scipy.special import gammainccinv, gammaincinv

    tail = normal_cdf(-GAUSSIAN_RANGE)
    return float(gammaincinv(count, tail)), float(gammainccinv(count + 1, tail))


@dataclass(frozen=True, eq=False)
class TemplateWithUnknownErrors(Template):
    """A template in which some bins have a negative or NaN sum of squared weights.

    ``unknown`` marks those bins, and their variances are stored as 0.
    """

    unknown: Array = field(kw_only=True)


def with_known_mc_terms(spec: Spec) -> Spec:
    """Return the model with its MC-statistics parameters, except any that need an unknown error.

    The variances that Combine drops are set to 0, so that a written card gives the same model.
    """
    first = with_mc_terms(spec)
    samples = (sample for channel in spec.channels for sample in channel.samples)
    if not any(isinstance(sample.template, TemplateWithUnknownErrors) for sample in samples):
        return first
    return with_mc_terms(replace(spec, channels=tuple(map(_without_lost_errors, first.channels))))


def _without_lost_errors(channel: Channel) -> Channel:
    """Return the channel with zero variances in the bins where Combine makes no parameter."""
    # A signal that does not count towards the threshold plays no part in the choice between one
    # parameter for the bin and one for each process. In the second case, its unknown error leaves
    # the other processes their parameters, unless it is the first process: Combine takes the first
    # process's kind of parameter as that of the whole bin.
    is_summed = np.zeros(channel.size, dtype=bool)
    is_summed[[term.bin for term in channel.mc_terms if term.process is None]] = True
    counts_signal = channel.mc_stats is not None and channel.mc_stats.include_signal
    lost = np.zeros(channel.size, dtype=bool)
    for sample in channel.samples:
        if isinstance(sample.template, TemplateWithUnknownErrors):
            spoils = counts_signal or not sample.is_signal or sample is channel.samples[0]
            lost |= sample.template.unknown & (is_summed | spoils)

    def cleared(sample: Sample) -> Sample:
        old = sample.template
        variances = np.abs(old.values) if old.variances is None else old.variances
        new = Template(
            old.values, np.where(lost, 0.0, variances), old.edges, old.label, axes=old.axes
        )
        return replace(sample, template=new)

    return replace(channel, samples=tuple(map(cleared, channel.samples)), mc_terms=())
