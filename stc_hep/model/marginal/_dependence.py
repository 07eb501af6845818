"""Finding the bins that each parameter acts on, and the parameters that share bins.

Parameters that share no bin can be integrated out separately, because the integral factorises.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from stc_hep.model.spec import Linear, Spec


@dataclass
class Component:
    """A set of parameters that must be integrated together, and the bins that they act on.

    No other integrated parameter acts on these bins. ``linear`` says whether the yields are linear
    in each of the parameters.
    """

    names: list[str]
    bins: set[int] = field(default_factory=set)
    linear: bool = True


def components(
    spec: Spec, channel_bins: Mapping[str, slice], names: Sequence[str]
) -> list[Component]:
    """Split the parameters ``names`` into the smallest sets that share no bin with each other."""
    single = {name: Component([name]) for name in names}
    sources = {name: {name} for name in names}
    for formula in spec.formulas:
        sources[formula.name] = {n for a in formula.arguments for n in sources.get(a, ())}
    for used, bins, linear in _uses(spec, channel_bins):
        for name in sources.get(used, ()):
            single[name].bins.update(bins)
            single[name].linear &= linear and name == used
    found: list[Component] = []
    for new in single.values():
        for old in [c for c in found if not c.bins.isdisjoint(new.bins)]:
            found.remove(old)
            new = Component(old.names + new.names, old.bins | new.bins, old.linear and new.linear)
        found.append(new)
    return found


def _uses(spec: Spec, channel_bins: Mapping[str, slice]) -> Iterator[tuple[str, range, bool]]:
    """Yield each use of a parameter or formula: its name, its bins, and whether it is linear."""
    for channel in spec.channels:
        bins = range(channel_bins[channel.name].start, channel_bins[channel.name].stop)
        for term in channel.mc_terms:
            yield term.parameter, bins[term.bin : term.bin + 1], False
        for sample in channel.samples:
            for shape in sample.shapes:
                yield shape.parameter, bins, False
            times = Counter(factor.parameter for factor in sample.factors)
            for factor in sample.factors:
                linear = isinstance(factor, Linear) and times[factor.parameter] == 1
                own = bins if factor.bin is None else bins[factor.bin : factor.bin + 1]
                yield factor.parameter, own, linear and channel.mc_stats is None
