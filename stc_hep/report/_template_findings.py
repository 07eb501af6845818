"""What a reviewer would raise about the templates of a model.

`stc inspect` flags every empty or poorly filled bin of every process. Most of those do no harm, so
a report raises bins only where they are in the total background, or hold much of the signal.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stc_hep.common import Array, listed
from stc_hep.io import Flag, check_contents, check_factor, check_variation
from stc_hep.model import Model, spec_of
from stc_hep.model.spec import Channel, LogNormal, Sample

from ._findings import Finding, about

_SIGNAL_SHARE = 0.1
"""A bin with this share of a signal's events is checked for its number of simulated events."""

_NOTABLE = 0.3
"""A variation's empty bin is raised if it loses this share of the statistical error of the data."""

_KINDS = {
    "empty": (
        ("template is empty", "templates are empty"),
        "Check the selection and the name of the histogram. Merge a bin without background with "
        "its neighbour, since one event there would look like a discovery.",
    ),
    "negative": (
        ("total background is negative", "total backgrounds are negative"),
        "Merge these bins with their neighbours, or simulate more events.",
    ),
    "few simulated events": (
        ("histogram has", "histograms have"),
        "Merge these bins until each has ten effective events, or simulate more.",
    ),
    "one-sided": (
        ("systematic variation is one-sided", "systematic variations are one-sided"),
        "Check that up and down were both applied. If the effect is noise, symmetrise it; if it is "
        "real, expect asymmetric impacts and perhaps a second minimum.",
    ),
    "noisy": (
        ("systematic variation is noisy", "systematic variations are noisy"),
        "Smooth it, merge bins, or keep only its effect on the yield. The fit takes the noise for "
        "a real shape, and constrains the parameter too much.",
    ),
    "identical": (
        ("variation is identical to the nominal", "variations are identical to the nominal"),
        "Check that it was applied when the histograms were filled, or remove it.",
    ),
}

_Case = tuple[float, Flag]
"""A flag, after its importance: the effect in units of the data's statistical error."""


def of_templates(model: Model) -> Iterator[Finding]:
    """Yield one finding for each kind of problem in the templates."""
    channels = spec_of(model).channels
    cases = sorted((case for c in channels for case in _cases(c)), key=lambda case: -case[0])
    for kind, (what, advice) in _KINDS.items():
        if kind == "few simulated events":
            what = f"{what[0]} bins with {kind}", f"{what[1]} bins with {kind}"
            if not _has_mc_errors(model):
                advice += " Also add MC statistical uncertainties, which the model lacks."
        own = [f"{flag.where} ({flag.detail})" for _, flag in cases if _kind(flag) == kind]
        yield from about(kind, own, what, advice)


def _has_mc_errors(model: Model) -> bool:
    spec = spec_of(model)
    kinds = {parameter.kind for parameter in spec.parameters.values()}
    return any(c.mc_terms for c in spec.channels) or bool(kinds & {"staterror", "shapesys"})


def _kind(flag: Flag) -> str:
    if flag.detail == "up equals down":
        return "one-sided"
    return "few simulated events" if flag.problem == "poor MC statistics" else flag.problem


def _cases(channel: Channel) -> Iterator[_Case]:
    samples = [_with_errors(own, channel) for own in channel.samples if own.function is None]
    spread = np.sqrt(np.maximum(sum(sample.template.values for sample in channel.samples), 1.0))
    for sample in samples:
        yield from _of_sample(f"{channel.name}/{sample.name}", sample, spread)
    for name in channel.left_out:
        yield np.inf, Flag(f"{channel.name}/{name}", "empty", "all bins, so it is left out")
    backgrounds = [sample.template for sample in samples if not sample.is_signal]
    if backgrounds and all(sample.function is None for sample in channel.samples):
        total = np.sum([template.values for template in backgrounds], axis=0)
        known = [template.variances for template in backgrounds if template.variances is not None]
        variances = np.sum(known, axis=0) if known else None
        for flag in check_contents(f"{channel.name}, total background", total, variances):
            yield np.inf, flag


def _with_errors(sample: Sample, channel: Channel) -> Sample:
    """Return a sample with the variances of its histogram, even if the model does not use them."""
    variances = (channel.unused_variances or {}).get(sample.name)
    if variances is None or len(variances) != channel.size:
        return sample
    values = sample.template.values
    # Some writers store the contents in place of variances that they do not know.
    if np.allclose(variances, values, rtol=0.03) and not np.allclose(values, values.round()):
        return sample
    return replace(sample, template=replace(sample.template, variances=variances))


def _of_sample(where: str, sample: Sample, spread: Array) -> Iterator[_Case]:
    nominal, variances = sample.template.values, sample.template.variances

    def size(*changes: Array) -> float:
        return float(np.linalg.norm(np.array(changes) / spread, axis=1).max())

    if not nominal.any():
        yield np.inf, Flag(where, "empty", "all bins")
    elif sample.is_signal and variances is not None:
        weighty = np.where(nominal > _SIGNAL_SHARE * nominal.sum(), variances, 0.0)
        flags = check_contents(where, nominal, weighty)
        yield from ((size(nominal), f) for f in flags if f.problem == "poor MC statistics")
    factors = {factor.parameter for factor in sample.factors}
    for shape in sample.shapes if nominal.any() else ():
        name, is_split = f"{where}, {shape.parameter}", shape.parameter in factors
        for flag in check_variation(name, nominal, shape.down, shape.up):
            # HistFactory keeps the change of the yield apart, and one bin has no other change.
            if flag.problem != "negative" and not (is_split and flag.problem == "identical"):
                yield size(shape.down - nominal, shape.up - nominal), flag
        for side, varied in (("down", shape.down), ("up", shape.up)):
            lost = np.where(varied == 0, nominal, 0.0)
            if varied.any() and (lost > _NOTABLE * spread).any():
                bins = listed([str(at) for at in np.flatnonzero(lost > 0)])
                yield size(lost), Flag(name, "empty", f"{side} has nothing in the bins {bins}")
    for factor in sample.factors:
        if isinstance(factor, LogNormal):
            for flag in check_factor(where, factor):
                yield size(nominal * (factor.down - 1), nominal * (factor.up - 1)), flag
