"""How the nuisances bear on the parameter of interest: one by one, and by group."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

from stc_hep.common import CalculationError, Names, advice, check_workers, checked, select
from stc_hep.fitting import DISTINCT, BestFit, Minimum, Objective, Profile
from stc_hep.inference.analysis import (
    ONE_SIGMA,
    Analysis,
    Triple,
    constraint_type,
    interval,
    prior_intervals,
)
from stc_hep.inference.parallel import executor, single_threaded, with_progress
from stc_hep.inference.results import BreakdownResult, Impact, ImpactsResult
from stc_hep.model import BaseModel, likelihood_of, spec_of
from stc_hep.model.engine import Dataset

_Outcome: TypeAlias = tuple[Triple, Triple] | Minimum | str
"""A nuisance's interval and the parameter of interest along it; else a lower minimum than the best
fit, or the reason for a failure."""


@checked
@single_threaded
def impacts(
    model: BaseModel,
    *,
    parameters: Names | None = None,
    blind: bool = False,
    workers: int = 1,
    client: Any = None,
) -> ImpactsResult:
    """Refit the parameter of interest with each nuisance fixed at the ends of its 68% interval.

    Args:
        model: The model. To let mu go negative, as is usual here, widen its bounds first.
        parameters: The nuisances to rank. The default is all free ones.
        blind: Use the Asimov dataset at the start values, and never the data.
        workers: The number of local processes.
        client: A Dask client to run on instead.
    """
    analysis, workers = Analysis(model, blind=blind), check_workers(workers)
    likelihood, profile = analysis.likelihood, analysis.bounded_profile()
    names = select(
        parameters, [n for n in spec_of(model).free_names if n != model.poi], "free nuisance"
    )

    def refit() -> tuple[tuple[float, float], dict[int, _Outcome]]:
        ends = _poi_interval(analysis, profile)
        tasks = [likelihood.index[name] for name in names]
        with executor((analysis.model, analysis.data, profile.best), workers, client) as pool:
            found = dict(with_progress(pool.run(_impact, tasks), len(tasks), "nuisances"))
        if lower := [end for at in tasks if isinstance(end := found[at], Minimum)]:
            profile.fit.improve(min(lower, key=lambda minimum: minimum.nll))
        return ends, found

    (low, high), found = analysis.settled(refit)
    priors, ranked = prior_intervals(likelihood, analysis.data), []
    members = {group: set(listed) for group, listed in model.groups.items()}
    for name in names:
        at = likelihood.index[name]
        outcome = found[at]
        if not isinstance(outcome, tuple):
            reason = outcome if isinstance(outcome, str) else "Its fits disagree with the best fit."
            analysis.note(f"{name} is left out. {reason}")
            continue
        fitted, poi = outcome
        if fitted[0] == likelihood.low[at] or fitted[2] == likelihood.high[at]:
            analysis.note(f"The interval of {name} ends at its bound.", quiet=True)
        groups = tuple(group for group, listed in members.items() if name in listed)
        kind = constraint_type(likelihood.parameters[at])
        ranked.append(
            Impact(
                name=name,
                constraint=kind,
                groups=groups,
                prefit=priors.get(at),
                fit=fitted,
                poi=poi,
            )
        )
    return ImpactsResult(
        poi=model.poi,
        poi_fit=(low, profile.estimate, high),
        impacts=tuple(sorted(ranked, key=lambda impact: -impact.impact)),
        **analysis.provenance("profile likelihood"),
    )


def _poi_interval(analysis: Analysis, profile: Profile) -> tuple[float, float]:
    ends = interval(analysis, profile, ONE_SIGMA)
    if set(ends) & set(profile.bounds):
        poi = analysis.model.poi
        example = advice(
            f"model.bound({{{poi!r}: (-2, 4)}})",
            stc=f"--bound {poi}=-2,4",
            combine=f"--setParameterRanges {poi}=-2,4",
        )
        analysis.note(
            f"{poi} reaches its bound within one sigma, which cuts the shifts short. Widen its "
            f"bounds, as with {example}."
        )
    return ends


def _impact(shared: tuple[BaseModel, Dataset, Minimum], at: int) -> _Outcome:
    """One nuisance's fits, which follow the valley of the best fit."""
    model, data, best = shared
    objective = Objective(likelihood_of(model), {})
    profile = Profile(BestFit(objective, data, best.theta, minimum=best, searches=False), at)
    try:
        low, high = (profile.crossing(0.5, direction)[0] for direction in (-1.0, 1.0))
        if math.isinf(high - low):
            return "The data do not determine it."
        poi = [float(profile.at(value).theta[0]) for value in (low, profile.estimate, high)]
    except CalculationError as error:
        return str(error)
    if profile.best.is_below(best, DISTINCT):
        return profile.best
    return (low, profile.estimate, high), (poi[0], poi[1], poi[2])


@checked
@single_threaded
def uncertainty_breakdown(
    model: BaseModel, groups: Names | Mapping[str, Names] | None = None, *, blind: bool = False
) -> BreakdownResult:
    """Split the 68% interval of the parameter of interest by freezing groups at their best fit.

    Args:
        model: The model.
        groups: Names of the model's groups (by default all), or ``{label: parameters}``, in the
            order in which to freeze them. Constrained nuisances in none of them come last, as
            ``"other"`` (``"syst"`` without any groups). Free normalisations count as ``"stat"``.
        blind: Use the Asimov dataset at the start values, and never the data.
    """
    analysis = Analysis(model, blind=blind)
    profile, members = analysis.bounded_profile(), _members(model, groups)
    return analysis.settled(lambda: _breakdown(analysis, profile, members))


def _breakdown(
    analysis: Analysis, profile: Profile, members: Mapping[str, list[str]]
) -> BreakdownResult:
    model, likelihood = analysis.model, analysis.likelihood
    low, high = _poi_interval(analysis, profile)
    best, value = profile.best, profile.estimate
    total = widths = value - low, high - value
    parts, objective = {}, profile.objective
    for label, names in members.items():
        held = [likelihood.index[name] for name in names if name != model.poi]
        objective = objective.within({at: (best.theta[at], best.theta[at]) for at in held})
        frozen = BestFit(objective, analysis.data, best.theta, minimum=best)
        low, high = interval(analysis, Profile(frozen), ONE_SIGMA)
        profile.fit.improve(frozen.minimum)
        left = value - low, high - value
        down, up = (math.sqrt(max(a**2 - b**2, 0.0)) for a, b in zip(widths, left, strict=True))
        parts[label], widths = (down, up), left
    return BreakdownResult(
        poi=model.poi,
        value=value,
        total=total,
        parts={**parts, "stat": widths},
        **analysis.provenance("profile likelihood"),
    )


def _members(model: BaseModel, groups: Names | Mapping[str, Names] | None) -> dict[str, list[str]]:
    if not isinstance(groups, Mapping):
        patterns = (
            list(model.groups)
            if groups is None
            else [groups]
            if isinstance(groups, str)
            else groups
        )
        groups = {g: model.groups[g] for p in patterns for g in select(p, model.groups, "group")}
    known = spec_of(model).parameters
    # The two labels of our own must not swallow a group of that name.
    members = {
        f"{label} (group)" if label in ("stat", "other") else label: select(
            names, known, "parameter"
        )
        for label, names in groups.items()
    }
    listed = {name for names in members.values() for name in names}
    rest = [
        n for n in spec_of(model).free_names if known[n].constraint is not None and n not in listed
    ]
    return members | ({"other" if members else "syst": rest} if rest else {})
