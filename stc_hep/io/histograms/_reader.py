"""Building a model from histograms with category axes, or from nested dicts of histograms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stc_hep.common import InputError, Names, checked, select, warn
from stc_hep.model import Model, ModelBuilder, draft_of

from ._binning import Binning, Flow, Range, Rebin
from ._categories import Layout, Level, catalogue
from ._channel_checks import check_independent, check_normalisation
from ._extras import without_extras, without_tallies
from ._processes import Roles, as_list, assign_roles, positive
from ._role_checks import check_names, check_roles
from ._templates import Collector, add, pair_variations
from ._variations import NOMINAL
from ._weights import dataset_weights


@checked
def from_histograms(
    histograms: Any,
    *,
    signal: Names,
    background: Names,
    data: Names | None = None,
    groups: Mapping[str, Names] | None = None,
    channels: Names | None = None,
    systematics: Names | None = None,
    symmetrize: bool = False,
    signal_uncertainty: float | str | None = None,
    background_uncertainty: float | str | None = None,
    mc_stats: bool | float | None = False,
    builder: ModelBuilder | None = None,
    luminosity: float | str | Mapping[Any, Any] | None = None,
    cross_sections: Mapping[Any, Any] | None = None,
    sum_of_weights: Mapping[Any, Any] | None = None,
    observable: str | int | Mapping[str, str | int] | None = None,
    range: Range | None = None,
    rebin: Rebin | None = None,
    flow: Flow = "warn",
    unroll: bool = False,
    process_axis: Level | None = None,
    systematic_axis: Level | None = None,
    channel_axis: Level | Sequence[Level] | None = None,
    nominal: str | None = None,
) -> Model:
    """Build a model from a histogram with category axes, from nested dicts, or from a mix of both.

    The axes or levels of dicts that hold the processes, systematics and channels are recognised by
    their names and labels. Pairs of variations such as ``jesUp`` and ``jesDown`` become shape
    uncertainties. Wherever you name processes, channels or systematics, you may use globs. The
    histograms are not modified.

    Args:
        histograms: The histograms, as a Coffea processor or `fill_templates` returns them.
        signal: The signal processes.
        background: The background processes. A glob skips the signal and the data, so ``"*"`` means
            all the rest.
        data: The datasets that hold the data. Several are added up. Without data, all results are
            expected ones.
        groups: Processes that are sums of datasets, as ``{"top": ["ttbar", "single_top_*"]}``.
        channels: The channels to use. The default is all.
        systematics: The systematics to use, by their names without up or down. The default is all.
        symmetrize: Whether to mirror a variation that has only one side, as
            ``2 * nominal - variation``. Otherwise such a variation is an error.
        signal_uncertainty: A relative lognormal uncertainty on all signals, where 0.2 means 20%.
            Its nuisance parameter is ``signal_norm``.
        background_uncertainty: A relative lognormal uncertainty on all backgrounds, where 0.2 means
            20%. Its nuisance parameter is ``background_norm``.
        mc_stats: Whether to add uncertainties for the limited MC statistics. True is Combine's
            ``autoMCStats 0``. A number is the threshold of that line, so 0 is the same as True.
        builder: A `ModelBuilder` to add the histograms to. Use it for further uncertainties, as in
            ``builder=ModelBuilder().add_lognormal("lumi", 1.025)``.
        luminosity: The integrated luminosity, which multiplies every dataset except the data. It
            may be a dict by period, such as ``{"2017": 41.5, "2018": 59.8}``, whose keys are parts
            of the names of the datasets or of the channels.
        cross_sections: The cross section of each simulated dataset, by name. It multiplies the
            dataset, and needs a ``luminosity`` in the inverse unit.
        sum_of_weights: The sum of generator weights of each simulated dataset, by name. It divides
            the dataset. If a dataset spans several periods, its entry is a dict by period, as that
            in ``cross_sections`` may be.
        observable: The one axis to keep, as in `prepare`, or a dict of these by channel.
        range: The interval to keep, as in `prepare`, or a dict of these by channel.
        rebin: The number of bins to merge or the new edges, as in `prepare`, or a dict of these by
            channel.
        flow: What happens to the events outside the edges, as in `prepare`.
        unroll: Whether to lay the bins of several axes end to end, as in `prepare`.
        process_axis: The name of the axis that holds the processes, or their depth in the dicts,
            counted from 0.
        systematic_axis: The name of the axis that holds the variations, or their depth.
        channel_axis: The name of the axis that holds the channels, or their depth. For a list of
            these, the labels are joined with ``_``.
        nominal: The label of the nominal histograms, if it is not a usual one such as ``nominal``
            or ``central``.

    Returns:
        The model, whose signal strength is ``mu`` unless ``builder`` names another.

    Raises:
        InputError: A name matches nothing, the meaning of an axis or level is unclear, the bins
            within a channel do not match, a variation has no partner, or a glob would make a
            background of the data or count events twice.

    Examples:
        >>> import stc_hep as stc
        >>> histograms = {
        ...     "zprime": [2, 8],
        ...     "top": {"nominal": [50, 20], "jesUp": [52, 23], "jesDown": [48, 18]},
        ...     "data": [53, 24],
        ... }
        >>> model = stc.from_histograms(
        ...     histograms, signal="zprime", background="*", data="data", background_uncertainty=0.1
        ... )
        >>> sorted(model.parameters)
        ['background_norm', 'jes', 'mu']
        >>> round(stc.upper_limit(model).observed, 2)
        1.86
    """
    binning = Binning(observable, range, rebin, flow, unroll)
    signals, groups = as_list(signal, "signal"), groups or {}
    declared = [channel_axis] if isinstance(channel_axis, str | int) else list(channel_axis or ())
    layout = Layout(process_axis, systematic_axis, declared, (nominal,) if nominal else NOMINAL)
    members = [x for name, group in groups.items() for x in as_list(group, f"groups[{name!r}]")]
    observables = observable.values() if isinstance(observable, Mapping) else [observable]
    backgrounds, observed = as_list(background, "background"), as_list(data, "data")
    others = backgrounds + observed
    named = [*signals, *members, *others, *as_list(channels, "channels")]
    every, levels = catalogue(
        without_extras(histograms, named), layout, signals + members, others, list(observables)
    )
    stray = every.pop("")
    found = {name: every[name] for name in select(channels, every, "channel")}
    is_chosen = channels is not None and found.keys() <= set(named)
    if not is_chosen and any(isinstance(x, int) and x not in declared for x in levels):
        found = without_tallies(found)
    check_independent(found, levels, declared, is_chosen=is_chosen)
    roles = assign_roles(
        dict.fromkeys(dataset for channel in (*found.values(), stray) for dataset in channel),
        groups,
        signals,
        backgrounds,
        observed,
    )
    check_names(roles, {*stray, *(dataset for channel in found.values() for dataset in channel)})
    simulated = [dataset for datasets in roles.simulated.values() for dataset in datasets]
    if lost := [name for name in (*simulated, *roles.data) if name in stray]:
        raise InputError(
            f"{lost[0]!r} is in no channel. Nest it like the others, by {list(every)}. If a glob "
            "takes in what is no process, such as a cut flow, name the processes in full."
        )
    collector = Collector(
        every,
        binning,
        list(every),
        dataset_weights(found, simulated, luminosity, cross_sections, sum_of_weights),
        pair_variations(found, simulated, systematics),
        symmetrize,
    )
    builder = builder or ModelBuilder()
    used = {name: _add_channel(builder, name, roles, collector) for name in found}
    if empty := [x for x in roles.simulated if not any(x in names for names in used.values())]:
        draft_of(builder).left_out[next((name for name in used if used[name]), "")] = empty
    nominals = {name: collector.nominal(name, [*simulated, *roles.data]) for name in found}
    if roles.by_glob and any(nominals.values()):
        check_roles(roles, {name: own for name, own in nominals.items() if own}, collector.weight)
    for what, size, names in (
        ("signal", signal_uncertainty, roles.signals),
        ("background", background_uncertainty, roles.backgrounds),
    ):
        _add_uncertainty(builder, what, size, _present(what, list(names), used))
    is_flag = mc_stats is None or isinstance(mc_stats, bool | np.bool_)
    if mc_stats or not is_flag:
        threshold = 0.0 if is_flag else float(mc_stats or 0)
        builder.add_mc_stats(threshold, channels=[name for name in used if used[name]])
    collector.warn()
    model = builder.build()
    for name, own in nominals.items():
        expected = {x: own[x] for names in roles.backgrounds.values() for x in names if x in own}
        events = [own[x] for x in roles.data if x in own]
        check_normalisation(model, name, expected, add(events) if events else None)
    return model


def _add_channel(builder: ModelBuilder, channel: str, roles: Roles, source: Collector) -> list[str]:
    """Add a channel's data and its non-empty processes, and return the names of the processes."""
    added = []
    source.load(channel, [*(x for names in roles.simulated.values() for x in names), *roles.data])
    for process, datasets in roles.simulated.items():
        parts = source.nominal(channel, datasets)
        if not parts:
            continue
        total, shapes = add(parts.values()), list(source.shapes(channel, parts))
        varied = any(down.values.any() or up.values.any() for _, down, up in shapes)
        if not (total.values.any() or varied):
            continue
        put = builder.add_signal if process in roles.signals else builder.add_background
        put(process, total, channel=channel)
        for name, down, up in shapes:
            builder.add_shape(name, process=process, channel=channel, down=down, up=up)
        added.append(process)
    if parts := source.nominal(channel, roles.data):
        observed = add(parts.values())
        if added:
            builder.add_data(observed, channel=channel)
        elif observed.values.any():
            raise InputError(
                f"Channel {channel!r} has {observed.total:g} data events, but no process expects "
                "any. Add its background, or leave the channel out."
            )
    return added


def _present(what: str, processes: list[str], used: Mapping[str, list[str]]) -> list[str]:
    """Return the processes that have events in some channel, and warn about the others."""
    present = [name for name in processes if any(name in names for names in used.values())]
    if not present:
        raise InputError(f"The {what} ({', '.join(processes[:10])}) has no events in any bin.")
    if empty := [name for name in processes if name not in present]:
        warn(f"These processes have no events in any bin and are left out: {', '.join(empty)}.")
    return present


def _add_uncertainty(builder: ModelBuilder, what: str, size: Any, processes: list[str]) -> None:
    """Add a lognormal uncertainty of this relative size to the signals or the backgrounds."""
    if size is None or size == 0:
        return
    size = positive(size, f"The {what} uncertainty")
    if size > 1:
        warn(f"The {what} uncertainty is relative, so {size:g} means {size:.0%}. 0.2 is 20%.")
    builder.add_lognormal(f"{what}_norm", 1 + size, processes=processes)
