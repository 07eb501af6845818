"""The result of the test of whether channels agree on the signal strength."""

from collections.abc import Mapping

from stc_hep.common import Table

from ._base import Result, interval_text, record
from ._cells import exact, measured, number
from ._hypotheses import ToyDistribution


@record
class CompatibilityResult(Result):
    """The result of `channel_compatibility`: a signal strength for each channel, and their test.

    Attributes:
        poi: The name of the signal strength.
        common: The (low, best, high) of its 68.27% interval from all channels together. The three
            are equal if it was fixed.
        strengths: The (low, best, high) for each channel or group of channels that has a signal.
        statistic: Twice the fall of the NLL from the common strength to the separate ones.
        p_value: The probability of a statistic at least as large, if one strength is true for all.
        p_value_error: The Monte Carlo error of the p-value, or None without toys.
        is_bound: Whether no toy reached the observed statistic. ``p_value`` is then a 95% upper
            bound.
        toys: The statistics of the toys, or None without toys.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> result = stc.channel_compatibility(builder.add_data(160).build(), mu=1)
        >>> [round(x, 2) for x in result.strengths["main"]], result.settings["degrees_of_freedom"]
        ([1.59, 2.0, 2.43], 1)
    """

    poi: str
    common: tuple[float, float, float]
    strengths: Mapping[str, tuple[float, float, float]]
    statistic: float
    p_value: float
    p_value_error: float | None = None
    is_bound: bool = False
    toys: ToyDistribution | None = None

    def _describe(self) -> list[Table]:
        rows = [
            (name, number(best), interval_text((low, high)) if low < high else "fixed")
            for name, (low, best, high) in (*self.strengths.items(), ("all channels", self.common))
        ]
        test = [
            ("statistic", number(self.statistic)),
            ("degrees of freedom", exact(self.settings.get("degrees_of_freedom") or 0)),
            ("p-value", number(self.p_value, self.p_value_error, "<" * self.is_bound)),
        ]
        return [
            Table(f"{self.poi} in each channel", rows, ("", "best fit", "68.27% interval")),
            Table("Compatibility", test),
        ]

    def _published(self) -> list[Table]:
        fits = (*self.strengths.items(), ("all channels", self.common))
        each, test = self._describe()
        return [
            Table(each.title, [(n, measured(*fit)) for n, fit in fits], ("channel", self.poi)),
            test,
        ]
