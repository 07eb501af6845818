"""Profile-likelihood intervals.

By Wilks' theorem, twice the rise of the profiled NLL above its minimum follows a chi-square
distribution with one degree of freedom. The interval at the confidence level cl thus ends where

    Delta NLL = Phi^-1((1 + cl) / 2)^2 / 2,

with Phi the standard normal distribution function. That is 0.5 for 68.27%, and 1.92 for 95%.

Reference: S. S. Wilks, Ann. Math. Statist. 9 (1938) 60.
"""

import math

from stc_hep.common import Array, CalculationError
from stc_hep.fitting import Profile
from stc_hep.formulas import normal_quantile

from ._analysis import Analysis

ONE_SIGMA = math.erf(math.sqrt(0.5))
"""The confidence level of one standard deviation, 68.27%."""


def interval(
    analysis: Analysis, profile: Profile, cl: float, *, may_be_open: bool = False
) -> tuple[float, float]:
    """Return the ends of the profile-likelihood interval at the confidence level ``cl``.

    Where the NLL does not rise far enough, the end is the parameter's bound. An infinite end raises
    an error or, with ``may_be_open``, gives a warning. Call this within `Analysis.settled`.
    """
    rise, name = _rise(cl), profile.name
    if not may_be_open:
        analysis.require_finite_fit(profile)
    ends = [profile.crossing(rise, direction) for direction in (-1.0, 1.0)]
    for side, (value, crosses) in zip(("lower", "upper"), ends, strict=True):
        if math.isinf(value) and may_be_open:
            analysis.note(
                f"The {100 * cl:.4g}% interval of {name} has no {side} end: the likelihood never "
                "crosses that level."
            )
        elif math.isinf(value):
            raise CalculationError(
                f"The data do not determine {name}: the likelihood has no {side} {100 * cl:.4g}% "
                "crossing. Constrain, bound or freeze the parameters that it trades off against."
            )
        elif not crosses and profile.bounds[0] < profile.bounds[1]:
            analysis.note(
                f"The {100 * cl:.4g}% interval of {name} ends at its {side} bound, {value:g}.",
                quiet=value == 0,
            )
    found = ends[0][0], ends[1][0]
    for fits in profile.fit.seen if profile.position < len(profile.best.outer) else ():
        note_islands(analysis, profile, cl, found, fits.outer[profile.position], fits.nll)
    return found


def note_islands(
    analysis: Analysis,
    profile: Profile,
    cl: float,
    ends: tuple[float, float],
    values: Array,
    nll: Array,
) -> None:
    """Warn if any of ``values`` lies outside the interval although its ``nll`` is low enough.

    Such a value belongs to a second allowed region, around another minimum.
    """
    is_outside = (values < ends[0]) | (values > ends[1])
    if (is_outside & (nll - profile.best.nll < 0.98 * _rise(cl))).any():
        analysis.note(
            f"The {100 * cl:.4g}% interval of {profile.name} is only the range around the best "
            "fit. The likelihood has a second minimum, which allows other values too. Scan widely."
        )


def _rise(cl: float) -> float:
    return normal_quantile((1 + cl) / 2) ** 2 / 2
