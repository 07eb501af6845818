"""The normalisation of simulated datasets. Each is scaled by

    luminosity * cross section / sum of weights,

where a quantity that the user has not given counts as 1. Each of the three may differ between
periods of data taking, which the names of channels or of datasets tell apart.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any

from stc_hep.common import InputError, listed, names_matching, nearest

from ._categories import Catalogue
from ._processes import positive
from ._templates import is_filled

Weights = dict[str, dict[str, float]]
"""The factor on each simulated dataset, in each channel in which it has events."""


def dataset_weights(
    found: Catalogue,
    datasets: Collection[str],
    luminosity: Any,
    cross_sections: Mapping[str, Any] | None,
    sum_of_weights: Mapping[str, Any] | None,
) -> Weights:
    """Return luminosity * cross section / sum of weights, as far as they are given."""
    if cross_sections is not None and luminosity is None:
        raise InputError("cross_sections needs the luminosity, in the inverse unit.")
    if isinstance(luminosity, Mapping):
        sizes = {str(key): positive(x, f"luminosity[{key!r}]") for key, x in luminosity.items()}
    else:
        sizes = {"": 1.0 if luminosity is None else positive(luminosity, "luminosity")}
    weights: Weights = {}
    for dataset in datasets:
        channels = [c for c in found if any(map(is_filled, found[c].get(dataset, {}).values()))]
        periods = {
            channel: _period(channel, dataset, sizes) if isinstance(luminosity, Mapping) else ""
            for channel in channels
        }
        used = sorted(set(periods.values()))
        factors = {period: sizes[period] for period in used}
        for period in used:
            if cross_sections is not None:
                factors[period] *= _entry("cross_sections", cross_sections, dataset, period)[0]
            if sum_of_weights is not None:
                total, is_own = _entry("sum_of_weights", sum_of_weights, dataset, period)
                if used[1:] and not is_own:
                    raise InputError(
                        f"{dataset!r} has events in {listed(used)}, but one sum of weights. Give "
                        f"each period's own, as in sum_of_weights={{{dataset!r}: {{{used[0]!r}: "
                        f"..., {used[1]!r}: ...}}}}."
                    )
                factors[period] /= total
        weights[dataset] = {channel: factors[period] for channel, period in periods.items()}
    return weights


def _period(channel: str, dataset: str, periods: Collection[str]) -> str:
    """Return the one period that the name of a channel or of a dataset holds."""
    named = {period for name in (channel, dataset) for period in periods if _holds(name, period)}
    # A name that holds 2016APV holds 2016 too.
    named -= {short for short in named for long in named if short != long and short in long}
    if len(named) != 1:
        problem = f"holds both {' and '.join(sorted(named))}" if named else "holds none of them"
        raise InputError(
            f"luminosity has the periods {listed(list(periods))}, but {dataset!r} in channel "
            f"{channel!r} {problem}. Each key must be part of the name of a dataset or of a "
            "channel, or a glob that matches it."
        )
    return named.pop()


def _holds(name: str, period: str) -> bool:
    """Return whether a period is part of a name, but not of a longer number, or is its glob."""
    if any(sign in period for sign in "*?["):
        return bool(names_matching(period, [name]))
    before, after = r"(?<!\d)" * period[:1].isdigit(), r"(?!\d)" * period[-1:].isdigit()
    return re.search(before + re.escape(period) + after, name) is not None


def _entry(what: str, table: Any, dataset: str, period: str) -> tuple[float, bool]:
    """Return a dataset's number in a table, and whether the table gives it for this period alone.

    The table is by dataset, by dataset and then period, or by period and then dataset.
    """
    is_by_period = period in map(str, table) and dataset not in table
    value: Any = table
    for key in (period, dataset) if is_by_period else (dataset,):
        value, what = _member(what, value, key)
    if has_periods := bool(period) and not is_by_period and isinstance(value, Mapping):
        value, what = _member(what, value, period)
    return positive(value, what), is_by_period or has_periods


def _member(what: str, table: Any, key: str) -> tuple[Any, str]:
    """Return an entry of a table, and its name in messages. A year may be a number there."""
    if not isinstance(table, Mapping):
        raise InputError(f"{what} must be a dict by dataset, not {table!r:.60}.")
    entries = {str(name): value for name, value in table.items()}
    if key not in entries:
        raise InputError(f"{what} lacks {key}. {nearest(key, entries)}")
    return entries[key], f"{what}[{key!r}]"
