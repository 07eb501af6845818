"""What Combine's ``autoMCStats`` makes of a negative or NaN sum of squared weights.

The error is then NaN, as is every sum that includes it. A bin with such a sum gets no parameter.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from stc_hep._types import Array
from stc_hep.model._mc_stats import with_mc_terms
from stc_hep.model._spec import Channel, Sample, Spec
from stc_hep.model._template import Template


@dataclass(frozen=True, eq=False)
class TemplateWithUnknownErrors(Template):
    """A template whose variances are 0 in place of the ``unknown`` ones."""

    unknown: Array = field(kw_only=True)


def with_known_mc_terms(spec: Spec) -> Spec:
    """The model with its MC-statistics parameters, but for those that need an unknown error.

    The variances that Combine drops become 0, so that a written card gives the same model.
    """
    first = with_mc_terms(spec)
    samples = (sample for channel in spec.channels for sample in channel.samples)
    if not any(isinstance(sample.template, TemplateWithUnknownErrors) for sample in samples):
        return first
    return with_mc_terms(replace(spec, channels=tuple(map(_without_lost_errors, first.channels))))


def _without_lost_errors(channel: Channel) -> Channel:
    # An uncounted signal plays no part in choosing between one parameter and one for each process.
    # In the second case the others keep theirs, unless it is the first process: Combine takes
    # that one's kind of parameter for the kind of the bin.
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
