"""The results of a mass scan: limits against mass, and the look-elsewhere effect."""

import math
from collections.abc import Iterable, Mapping
from itertools import pairwise

import numpy as np

from stc_hep.common import Array, InputError, Table, checked
from stc_hep.formulas import normal_cdf

from ._base import Result, record
from ._cells import exact, number
from ._hypotheses import LimitResult, SignificanceResult


@record
class GlobalSignificanceResult(Result):
    """The largest excess of a mass scan, corrected for the look-elsewhere effect.

    Attributes:
        mass: The mass at which the discovery statistic q0 is largest.
        local_z: The asymptotic significance there, which is the square root of q0.
        p_value: The global p-value: the fraction of background-only toys that have so large an
            excess at any of the masses.
        p_value_error: Its Monte Carlo error.
        z: The global significance, ``Phi^-1(1 - p_value)``, but not below 0.
        z_error: Its Monte Carlo error, or None if ``z`` is 0.
        is_bound: Whether no toy had so large an excess. ``p_value`` is then a 95% upper bound.
        upcrossings: How often a toy's q0 rises through ``level`` along the masses, on average.
        level: The value of q0 at which the upcrossings are counted.
        gross_vitells_p_value: The upper bound on the global p-value that follows from the
            upcrossings. It needs few toys, however large the excess.
        gross_vitells_error: Its Monte Carlo error.
        gross_vitells_z: The significance of that bound.
        maxima: The largest q0 of each toy, or NaN if one of its fits failed.

    Examples:
        An excess could have appeared in either bin, which about doubles its p-value.

        >>> import stc_hep as stc
        >>> def model(signal):
        ...     builder = stc.ModelBuilder().add_signal("sig", signal).add_data([1000, 1064])
        ...     return builder.add_background("bkg", [1000, 1000]).build()
        >>> models = {200: model([30, 0]), 300: model([0, 30])}
        >>> found = stc.mass_scan(models, global_toys=20_000, seed=1).global_significance
        >>> found.mass, round(found.local_z, 1), round(found.z, 1), round(found.trial_factor)
        (300.0, 2.0, 1.7, 2)
    """

    mass: float
    local_z: float
    p_value: float
    p_value_error: float
    z: float
    z_error: float | None
    is_bound: bool
    upcrossings: float
    level: float
    gross_vitells_p_value: float
    gross_vitells_error: float
    gross_vitells_z: float
    maxima: Array

    @property
    def local_p_value(self) -> float:
        """The asymptotic p-value of the largest excess, at its own mass alone."""
        return normal_cdf(-self.local_z)

    @property
    def trial_factor(self) -> float:
        """The global p-value over the local one. If no toy reached the data, it is a bound."""
        global_p = min(self.p_value, self.gross_vitells_p_value) if self.is_bound else self.p_value
        return global_p / self.local_p_value if self.local_p_value else math.inf

    def _describe(self) -> list[Table]:
        below, above = "<" * self.is_bound, ">" * self.is_bound
        rows = [
            ("local", number(self.local_p_value), number(self.local_z)),
            (
                f"global, from {len(self.maxima):,} toys",
                number(self.p_value, self.p_value_error, below),
                number(self.z, self.z_error, above),
            ),
            (
                "global, Gross-Vitells bound",
                number(self.gross_vitells_p_value, self.gross_vitells_error),
                number(self.gross_vitells_z),
            ),
        ]
        return [Table(f"The largest excess, at the mass {self.mass:g}", rows, ("", "p-value", "Z"))]


@record
class MassScanResult(Result):
    """The result of `mass_scan`: an upper limit and a local significance for each mass.

    Attributes:
        masses: The masses, in increasing order.
        limits: The `LimitResult` at each mass.
        significances: The `SignificanceResult` at each mass.
        global_significance: The `GlobalSignificanceResult` of the largest excess, or None if the
            scan was made without ``global_toys``.

    Examples:
        >>> import stc_hep as stc
        >>> def model(signal):
        ...     builder = stc.ModelBuilder().add_signal("sig", signal).add_data([100, 130])
        ...     return builder.add_background("bkg", [100, 100]).build()
        >>> scan = stc.mass_scan({200: model([30, 0]), 300: model([0, 30])})
        >>> for mass, limit, test in zip(scan.masses, scan.limits, scan.significances):
        ...     print(f"{mass:g}: mu < {limit.observed:.2f}, Z = {test.z:.1f}")
        200: mu < 0.70, Z = 0.0
        300: mu < 1.66, Z = 2.9
    """

    masses: tuple[float, ...]
    limits: tuple[LimitResult, ...]
    significances: tuple[SignificanceResult, ...]
    global_significance: GlobalSignificanceResult | None = None

    @checked
    def excluded(
        self,
        *,
        expected: bool = False,
        scale: float | Mapping[float, float] = 1.0,
        theory: Mapping[float, float] | None = None,
    ) -> list[tuple[float, float]]:
        """Return the ranges of mass in which the limit lies below the theory.

        Between the masses, the logarithms of the limit and of the theory are taken as straight
        lines. A range ends where the scan or the theory does, although it may really go on.

        Args:
            expected: Whether to use the median expected limit in place of the observed one.
            scale: The cross section of the signal at a strength of 1, or one for each mass.
            theory: The predicted cross section at some masses. By default it is ``scale``, so that
                the signal is excluded where the limit on its strength is below 1.

        Returns:
            The (lowest, highest) mass of each excluded range.

        Raises:
            InputError: If a cross section is missing or not positive, a limit is missing, or the
                theory lies outside the scan.

        Examples:
            >>> import stc_hep as stc
            >>> def model(signal):
            ...     builder = stc.ModelBuilder().add_signal("sig", signal).add_data(100)
            ...     return builder.add_background("bkg", 100).build()
            >>> scan = stc.mass_scan({200: model(42), 300: model(10.5)})
            >>> [(low, round(high)) for low, high in scan.excluded()]
            [(200.0, 250)]
        """
        factors = scale_factors(self.masses, scale)
        limits = [own.expected[2] if expected else own.observed for own in self.limits]
        if None in limits:
            raise InputError("The scan lacks some of those limits. If blind, give expected=True.")
        curve = dict(sorted((factors if theory is None else theory).items()))
        if not curve or not all(math.isfinite(m) and 0 < x < math.inf for m, x in curve.items()):
            raise InputError("theory must hold a positive cross section for each of its masses.")
        first, last = max(self.masses[0], min(curve)), min(self.masses[-1], max(curve))
        if first > last:
            raise InputError(
                f"The theory has masses from {min(curve):g} to {max(curve):g}, which miss those "
                f"of the scan, {self.masses[0]:g} to {self.masses[-1]:g}. Give both in one unit."
            )
        points = sorted({float(m) for m in (*self.masses, *curve) if first <= m <= last})
        logs = np.log(np.maximum(np.array(limits, dtype=float) * list(factors.values()), 1e-300))
        gaps = np.interp(points, self.masses, logs)
        gaps -= np.interp(points, list(curve), np.log(list(curve.values())))
        ends = [points[0]] if len(gaps) and gaps[0] < 0 else []
        for (left, before), (right, after) in pairwise(zip(points, gaps.tolist(), strict=True)):
            if (before < 0) != (after < 0):
                ends.append(left + (right - left) * before / (before - after))
        return list(zip(ends[::2], [*ends[1::2], *points[-1:]], strict=False))

    def _describe(self) -> list[Table]:
        rows = [
            (
                exact(mass),
                *map(number, (limit.observed, *limit.expected)),
                number(test.p_value, bound="<" * test.is_bound),
                number(test.z, bound=">" * test.is_bound),
            )
            for mass, limit, test in zip(self.masses, self.limits, self.significances, strict=True)
        ]
        bands = ("-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma")
        first = self.limits[0]
        title = f"Upper limits on {first.poi} at {100 * first.cl:g}% CL and local p-values"
        title += f", as expected for a signal at {first.poi} = 1" * (first.observed is None)
        more = self.global_significance._describe() if self.global_significance else []  # noqa: SLF001
        return [Table(title, rows, ("mass", "observed", *bands, "p-value", "Z")), *more]

    def _published(self) -> list[Table]:
        limits, *more = self._describe()
        header = [f"expected {x}" if 2 <= at <= 6 else x for at, x in enumerate(limits.header)]
        return [Table(limits.title, limits.rows, header), *more]


def scale_factors(
    masses: Iterable[float], scale: float | Mapping[float, float]
) -> dict[float, float]:
    """Return the factor on the limit at each mass, from one number or from one for each."""
    factors = {m: scale.get(m, 0.0) if isinstance(scale, Mapping) else scale for m in masses}
    if lacking := [m for m, factor in factors.items() if not 0 < factor < math.inf]:
        raise InputError(f"scale must have a positive value at the mass {lacking[0]:g}.")
    return factors
