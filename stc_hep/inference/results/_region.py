"""The joint confidence region of several parameters."""

from collections.abc import Mapping

from stc_hep.common import Array, Table

from ._base import Result, interval_text, record
from ._cells import measured, number


@record
class RegionResult(Result):
    """The result of `confidence_region`.

    Attributes:
        cl: The probability that the region holds the true values of all its parameters at once.
        best_fit: The best-fit value of each parameter.
        ranges: The lowest and the highest value of each parameter within the region.
        contour: For two parameters, the points around the region in order, with the shape (points,
            2). Where the region meets a bound, they follow that. Otherwise there are no points.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> region = stc.confidence_region(builder.add_data(130).build(), cl=0.95)
        >>> [round(end, 2) for end in region.ranges["mu"]]
        [0.3, 1.79]
    """

    cl: float
    best_fit: Mapping[str, float]
    ranges: Mapping[str, tuple[float, float]]
    contour: Array

    def _describe(self) -> list[Table]:
        rows = [(n, number(self.best_fit.get(n)), interval_text(r)) for n, r in self.ranges.items()]
        return [
            Table(f"Joint {100 * self.cl:.4g}% confidence region", rows, ("", "best fit", "range"))
        ]

    def _published(self) -> list[Table]:
        rows = [
            (n, measured(low, self.best_fit[n], high)) for n, (low, high) in self.ranges.items()
        ]
        return [Table(self._describe()[0].title, rows, ("parameter", "best fit and range"))]
