"""The effect of nuisance parameters on the parameter of interest, one by one and by group.

The *impact* of a nuisance parameter theta is the shift of the fitted signal strength when theta is
fixed at either end of its own 68% profile-likelihood interval:

    impact = mu_hat(theta = theta_end) - mu_hat

The *breakdown* freezes groups of parameters at their best-fit values, one after another. With
sigma_k the error on mu once k groups are frozen, the k-th group contributes

    sqrt(sigma_(k-1)^2 - sigma_k^2),

separately downwards and upwards. What remains at the end is the statistical uncertainty.

Both follow the practice of Combine: CMS Collaboration, "The CMS statistical analysis and
combination tool: Combine", arXiv:2404.06614 (2024).
"""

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
"""The outcome of the fits for one nuisance parameter.

Normally it is the parameter's (low, best, high), and the fitted parameter of interest at those
three values. Otherwise it is a minimum below the best fit, or the reason for a failure.
"""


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
    """Rank the nuisance parameters by their impact on the parameter of interest.

    Each nuisance parameter in turn is fixed at the two ends of its post-fit 68% interval, and all
    other parameters are fitted again. Its impact is the larger shift of the parameter of interest.

    Args:
        model: The model. To let mu go negative, as is usual for impacts, first widen its bounds
            with `Model.bound`. Otherwise the bound at 0 can cut the shifts short.
        parameters: The names or patterns of the nuisance parameters to rank. The default is all
            free ones.
        blind: Whether to use the Asimov dataset at the start values in place of the data.
        workers: The number of local processes among which the nuisance parameters are shared.
        client: A Dask client to run on, in place of local processes.

    Returns:
        An `Impact` for each nuisance parameter, the largest first. One whose fits fail is left out,
        with a warning.

    Raises:
        InputError: If a name or pattern matches no free nuisance parameter.
        CalculationError: If the best fit fails, or the data do not determine the parameter of
            interest.

    Examples:
        10% of the background is a third of the signal, so it shifts mu by about 0.33.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> builder = builder.add_lognormal("norm", 1.1, processes="bkg")
        >>> model = builder.add_lognormal("eff", 1.05, processes="sig").add_data(130).build()
        >>> [(entry.name, round(entry.impact, 2)) for entry in stc.impacts(model).impacts]
        [('norm', 0.33), ('eff', 0.05)]
    """
    analysis, workers = Analysis(model, blind=blind), check_workers(workers)
    likelihood, profile = analysis.likelihood, analysis.bounded_profile()
    free = analysis.fitted(profile.best.theta if likelihood.choices else likelihood.start)
    names = select(parameters, [name for name in free if name != model.poi], "free nuisance")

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
    """Return the 68% interval of the parameter of interest, and warn if it ends at a bound."""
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
    """Make the fits for the nuisance parameter at position ``at``, without seeking other minima."""
    model, data, best = shared
    likelihood = likelihood_of(model)
    # The interval of one shape's own parameter would have no end if the fit could drop that shape.
    owners = [index for index, table in likelihood.choices.items() if table[:, at : at + 1].any()]
    objective = Objective(likelihood, {index: (best.theta[index],) * 2 for index in owners})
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
    """Split the 68% uncertainty of the parameter of interest among groups of nuisance parameters.

    The groups are frozen at their best-fit values one after another. Each one's part is what that
    removes from the uncertainty, in quadrature, so the parts depend on the order.

    Args:
        model: The model. If mu is within one sigma of a bound, first widen it with `Model.bound`.
        groups: Names of the model's groups (by default all), or ``{label: parameters}``, in the
            order in which to freeze them. Constrained nuisance parameters in none of them come
            last, as ``"other"``, or as ``"syst"`` if there are no groups. Free normalisations in no
            group count as ``"stat"``.
        blind: Whether to use the Asimov dataset at the start values in place of the data.

    Returns:
        The best-fit value, and the downward and upward uncertainty in total and from each group.
        The last part, ``"stat"``, is what remains with all groups frozen.

    Raises:
        InputError: If a name or pattern matches no group or parameter.
        CalculationError: If a fit fails, or the data do not determine the parameter of interest.

    Examples:
        The systematic part is about 10 / 30, and the statistical one about sqrt(130) / 30.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> model = builder.add_lognormal("norm", 1.1, processes="bkg").add_data(130).build()
        >>> for label, (down, up) in stc.uncertainty_breakdown(model).parts.items():
        ...     print(f"{label}: -{down:.2f} +{up:.2f}")
        syst: -0.33 +0.31
        stat: -0.37 +0.39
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
    """Return the parameters of each group by its label, in the order in which they are frozen."""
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
    # A user's group called "stat" or "other" is renamed, because the result uses those labels.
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
