"""Profile-likelihood intervals."""

import math

from scipy.special import ndtri

from stc_hep.common import Array, CalculationError
from stc_hep.fitting import Profile

from ._analysis import Analysis

ONE_SIGMA = math.erf(math.sqrt(0.5))


def interval(
    analysis: Analysis, profile: Profile, cl: float, *, may_be_open: bool = False
) -> tuple[float, float]:
    """Where the profiled NLL has risen by half the chi-square quantile, or else the bounds.

    Call it within `Analysis.settled`. With ``may_be_open``, an infinite end is a warning and not
    an error.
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
    """Warn if any of these values is allowed by its NLL, although it is outside the interval."""
    is_outside = (values < ends[0]) | (values > ends[1])
    if (is_outside & (nll - profile.best.nll < 0.98 * _rise(cl))).any():
        analysis.note(
            f"The {100 * cl:.4g}% interval of {profile.name} is only the range around the best "
            "fit. The likelihood has a second minimum, which allows other values too. Scan widely."
        )


def _rise(cl: float) -> float:
    return float(ndtri((1 + cl) / 2)) ** 2 / 2
