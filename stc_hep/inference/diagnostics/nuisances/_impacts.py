"""The impacts of nuisance parameters on the parameter of interest, mu.

The *full* impact of a nuisance parameter theta is the shift of the fitted mu when theta is fixed at
either end of its own 68% profile-likelihood interval, as in Combine (CMS Collaboration,
arXiv:2404.06614). The *linear* impact is its first order, from the covariance V:

    impact = V(mu, theta) / sqrt(V(theta, theta))

The *global* impact is the shift of mu when the global observable of theta moves by its uncertainty.
Those of independent sources add in quadrature (A. Pinto et al., arXiv:2307.04007).
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stc_hep.common import CalculationError, Names, advice, check_workers, checked, select
from stc_hep.fitting import WORK_SIZE, Covariance, Minimum, Profile
from stc_hep.inference.analysis import (
    ONE_SIGMA,
    Analysis,
    Triple,
    constraint_type,
    interval,
    prior_intervals,
)
from stc_hep.inference.parallel import executor, single_threaded, with_progress
from stc_hep.inference.results import Impact, ImpactKind, ImpactsResult
from stc_hep.model import BaseModel

from ._shifts import Outcome, Shifts, Task

_FEW = 12
"""Up to this many full impacts are fitted one by one."""

_METHODS = {"full": "profile likelihood", "linear": "covariance", "global": "shifted observables"}


@checked
@single_threaded
def impacts(
    model: BaseModel,
    *,
    parameters: Names | None = None,
    kind: ImpactKind = "full",
    blind: bool = False,
    workers: int = 1,
    client: Any = None,
) -> ImpactsResult:
    """Rank the nuisance parameters by their impact on the parameter of interest.

    Each nuisance parameter in turn is shifted down and up by one standard deviation, and the others
    follow. Its impact is the larger shift of the parameter of interest.

    Args:
        model: The model. To let mu go negative, as is usual for impacts, first widen its bounds
            with `Model.bound`. Otherwise the bound at 0 can cut the shifts short.
        parameters: The names or patterns of the nuisance parameters to rank. The default is all
            free ones.
        kind: ``"full"`` fixes the nuisance parameter at the ends of its post-fit 68% interval, and
            fits again, as Combine does. ``"linear"`` takes the same from the covariance, with no
            further fit. ``"global"`` shifts its global observable by the pre-fit uncertainty, and
            fits again with all parameters free. That needs a constraint.
        blind: Whether to use the Asimov dataset at the start values in place of the data.
        workers: The number of local processes among which the nuisance parameters are shared.
        client: A Dask client to run on, in place of local processes.

    Returns:
        An `Impact` for each nuisance parameter, the largest first. One whose fits fail is left out,
        with a warning.

    Raises:
        InputError: If a name or pattern matches no free nuisance parameter.
        CalculationError: If the best fit fails, or the data do not determine the parameter of
            interest. For linear and global impacts, also if it rests on its bound.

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
    priors = prior_intervals(likelihood, analysis.data)
    free = analysis.fitted(profile.best.theta if likelihood.choices else likelihood.start)
    if kind == "global":
        free = [name for name in free if likelihood.index[name] in priors]
    what = "free nuisance" + " with a constraint" * (kind == "global")
    names = select(parameters, [name for name in free if name != model.poi], what)
    positions = [likelihood.index[name] for name in names]

    def calculate() -> tuple[tuple[float, float], dict[int, Outcome]]:
        if kind == "full":
            ends, found = poi_interval(analysis, profile), dict[int, Outcome]()
            is_small = len(positions) <= _FEW or likelihood.choices
            spread = (
                None if is_small else Covariance(profile.objective, profile.best, analysis.data)
            )
        else:
            spread = _covariance(analysis, profile, kind)
            error = float(np.sqrt(spread.variances()[0]))
            ends = profile.estimate - error, profile.estimate + error
            found = {at: "It has no finite error." for at in positions if spread.undetermined[at]}
        tasks = _tasks(analysis, [at for at in positions if at not in found], spread, priors)
        if kind == "linear":
            return ends, found | {at: end for task in tasks for at, end in _linear(task, profile)}
        shifts = Shifts(analysis.model, analysis.data, profile.best)
        with executor(shifts, workers, client) as pool:
            runs = pool.run(Shifts.full if kind == "full" else Shifts.of_observables, tasks)
            each = (pair for task, run in runs for pair in zip(task.positions, run, strict=True))
            found |= dict(with_progress(each, len(positions) - len(found), "nuisances"))
        if lower := [end for at in positions if isinstance(end := found[at], Minimum)]:
            profile.fit.improve(min(lower, key=lambda minimum: minimum.nll))
        return ends, found

    (low, high), found = analysis.settled(calculate)
    ranked = _described(analysis, {at: found[at] for at in positions}, priors)
    return ImpactsResult(
        poi=model.poi,
        poi_fit=(low, profile.estimate, high),
        impacts=tuple(sorted(ranked, key=lambda impact: -impact.impact)),
        kind=kind,
        **analysis.provenance(_METHODS[kind]),
    )


def _described(
    analysis: Analysis, found: Mapping[int, Outcome], priors: Mapping[int, Triple]
) -> list[Impact]:
    """Return the impacts whose fits succeeded, and warn of the others."""
    likelihood, ranked = analysis.likelihood, []
    members = {group: set(listed) for group, listed in analysis.model.groups.items()}
    for at, outcome in found.items():
        name = likelihood.names[at]
        if not isinstance(outcome, tuple):
            reason = outcome if isinstance(outcome, str) else "Its fits disagree with the best fit."
            analysis.note(f"{name} is left out. {reason}")
            continue
        fitted, poi = outcome
        if fitted[0] == likelihood.low[at] or fitted[2] == likelihood.high[at]:
            analysis.note(f"The interval of {name} ends at its bound.", quiet=True)
        ranked.append(
            Impact(
                name=name,
                constraint=constraint_type(likelihood.parameters[at]),
                groups=tuple(group for group, listed in members.items() if name in listed),
                prefit=priors.get(at),
                fit=fitted,
                poi=poi,
            )
        )
    return ranked


def _tasks(
    analysis: Analysis,
    positions: Sequence[int],
    covariance: Covariance | None,
    priors: Mapping[int, Triple],
) -> list[Task]:
    """Divide the parameters into batches, whose size depends on the model alone."""
    usable = [at for at in positions if covariance and not covariance.undetermined[at]]
    alone = sorted(set(positions) - set(usable))
    tasks = [Task((at,), None, np.empty((0, 1)), (None,)) for at in alone]
    if covariance is not None:
        size = int(np.clip(WORK_SIZE // (2 * analysis.likelihood.width), 8, 64))
        errors = np.sqrt(covariance.variances())
        for own in (usable[first : first + size] for first in range(0, len(usable), size)):
            moves = covariance.with_outer(np.array(own)) / errors[own]
            tasks.append(Task(tuple(own), errors[own], moves, tuple(map(priors.get, own))))
    return tasks


def _linear(task: Task, profile: Profile) -> list[tuple[int, Outcome]]:
    assert task.errors is not None
    theta, mu = profile.best.theta.tolist(), profile.estimate
    columns = zip(task.positions, task.errors.tolist(), task.moves[0].tolist(), strict=True)
    return [
        (at, ((theta[at] - error, theta[at], theta[at] + error), (mu - shift, mu, mu + shift)))
        for at, error, shift in columns
    ]


def _covariance(analysis: Analysis, profile: Profile, kind: ImpactKind) -> Covariance:
    """Return the covariance, or raise an error if the parameter of interest has no error in it."""
    analysis.require_finite_fit(profile)
    covariance, poi = analysis.covariance(profile), analysis.model.poi
    if profile.estimate in profile.bounds:
        raise CalculationError(
            f"{poi} rests on its bound or is frozen, so it has no {kind} impacts. {_widen(poi)}"
        )
    if covariance.undetermined[0]:
        raise CalculationError(f"The data do not determine {poi}, so it has no {kind} impacts.")
    error = np.sqrt(covariance.variances()[0])
    if kind == "global" and min(abs(profile.estimate - end) for end in profile.bounds) < error:
        _note_bound(analysis)
    return covariance


def poi_interval(analysis: Analysis, profile: Profile) -> tuple[float, float]:
    """Return the 68% interval of the parameter of interest, and warn if it ends at a bound."""
    ends = interval(analysis, profile, ONE_SIGMA)
    if set(ends) & set(profile.bounds):
        _note_bound(analysis)
    return ends


def _note_bound(analysis: Analysis) -> None:
    poi = analysis.model.poi
    analysis.note(
        f"{poi} reaches its bound within one sigma, which cuts the shifts short. {_widen(poi)}"
    )


def _widen(poi: str) -> str:
    example = advice(
        f"model.bound({{{poi!r}: (-2, 4)}})",
        stc=f"--bound {poi}=-2,4",
        combine=f"--setParameterRanges {poi}=-2,4",
    )
    return f"Widen its bounds, as with {example}."
