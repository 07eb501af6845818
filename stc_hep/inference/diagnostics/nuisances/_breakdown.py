"""The uncertainty of the parameter of interest, split among groups of nuisance parameters.

The groups are frozen at their best-fit values, one after another. With sigma_k the error on mu once
k groups are frozen, the k-th group contributes

    sqrt(sigma_(k-1)^2 - sigma_k^2),

separately downwards and upwards. What remains at the end is the statistical uncertainty. This
follows the practice of Combine (CMS Collaboration, arXiv:2404.06614).
"""

import math
from collections.abc import Mapping

from stc_hep.common import Names, checked, select
from stc_hep.fitting import BestFit, Profile
from stc_hep.inference.analysis import ONE_SIGMA, Analysis, interval
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import BreakdownResult
from stc_hep.model import BaseModel, spec_of

from ._impacts import poi_interval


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
    low, high = poi_interval(analysis, profile)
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
