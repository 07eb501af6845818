"""The results of fits and of the diagnostics built on them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from stc_hep.common import Array, InputError, Table, checked, nearest

from ._base import Result, interval_text, number, record

if TYPE_CHECKING:
    import hist


@record
class ParameterEstimate:
    """A fitted parameter.

    ``error`` comes from the curvature at the minimum, and is None for a parameter that rests
    on a bound or that the likelihood does not determine.
    ``prefit`` is the constraint's own [low, centre, high].
    """

    value: float
    error: float | None
    at_bound: bool = False
    prefit: tuple[float, float, float] | None = None

    @property
    def pull(self) -> float | None:
        """The shift from the constraint's centre, in units of its width on that side."""
        if self.prefit is None:
            return None
        low, centre, high = self.prefit
        above = (self.value >= centre and high > centre) or low == centre
        return (self.value - centre) / (high - centre if above else centre - low)

    @property
    def constraint(self) -> float | None:
        """The fitted error over the constraint's width."""
        if self.prefit is None or self.error is None:
            return None
        return 2 * self.error / (self.prefit[2] - self.prefit[0])


@record
class FitResult(Result):
    """A maximum-likelihood fit.

    ``intervals`` holds the profile-likelihood interval of each parameter of interest at ``cl``.
    An end that is a bound, not a crossing, is named in ``warnings``. ``covariance`` is in the
    order of ``covariance_names``: all determined parameters or, above 2,000, those that do not
    belong to a single bin. ``edm`` is the estimated distance to the minimum.
    """

    poi: str
    mu_hat: float
    mu_interval: tuple[float, float]
    cl: float
    intervals: Mapping[str, tuple[float, float]]
    parameters: Mapping[str, ParameterEstimate]
    covariance: Array
    covariance_names: tuple[str, ...]
    nll: float
    edm: float

    @property
    def values(self) -> dict[str, float]:
        """The best-fit value of each free parameter."""
        return {name: estimate.value for name, estimate in self.parameters.items()}

    @property
    def correlation(self) -> Array:
        """The correlation matrix, in the order of ``covariance_names``."""
        errors = np.sqrt(np.diag(self.covariance))
        return np.asarray(self.covariance / np.outer(errors, errors))

    def _describe(self) -> list[Table]:
        def optional(value: float | None, style: str) -> str:
            return "" if value is None else format(value, style)

        values = {self.poi: self.mu_hat, **self.values}
        best = [(n, number(values[n]), interval_text(ends)) for n, ends in self.intervals.items()]
        rows = [
            (
                name,
                number(p.value) + " (at bound)" * p.at_bound,
                optional(p.error, ".4g"),
                optional(p.pull, "+.2f"),
                optional(p.constraint, ".2f"),
            )
            for name, p in self.parameters.items()
        ]
        return [
            Table("Best fit", best, ("", "value", f"{100 * self.cl:.4g}% interval")),
            Table("Parameters", rows, ("", "value", "error", "pull", "constraint")),
        ]


@record
class ScanResult(Result):
    """The profiled NLL, less its minimum, on a grid of one or two parameters.

    ``delta_nll`` has one axis for each of ``names``, whose grids are in ``axes``. A point whose
    fit failed is NaN and counted in ``warnings``. ``intervals`` maps a confidence level to the
    interval of each scanned parameter on its own. An end is infinite where the likelihood never
    crosses that level.
    """

    names: tuple[str, ...]
    axes: tuple[Array, ...]
    delta_nll: Array
    best_fit: tuple[float, ...]
    intervals: Mapping[float, tuple[tuple[float, float], ...]]

    def _describe(self) -> list[Table]:
        rows = [
            (name, number(best), *(interval_text(ends[i]) for ends in self.intervals.values()))
            for i, (name, best) in enumerate(zip(self.names, self.best_fit, strict=True))
        ]
        header = ("", "best fit", *(f"{100 * cl:.4g}% interval" for cl in self.intervals))
        return [Table(f"Likelihood scan of {self.delta_nll.size} points", rows, header)]


@record
class Impact:
    """One nuisance's effect on the parameter of interest.

    ``fit`` and ``prefit`` are [low, best, high]; an unconstrained parameter has no ``prefit``.
    ``poi`` holds the parameter of interest refitted with the nuisance fixed at each of ``fit``.
    ``constraint`` is Gaussian, Poisson, AsymmetricGaussian, Unconstrained or Unrecognised.
    """

    name: str
    constraint: str
    groups: tuple[str, ...]
    prefit: tuple[float, float, float] | None
    fit: tuple[float, float, float]
    poi: tuple[float, float, float]

    @property
    def impact(self) -> float:
        """The larger of the two shifts, as an absolute value."""
        return max(abs(self.poi[0] - self.poi[1]), abs(self.poi[2] - self.poi[1]))


@record
class ImpactsResult(Result):
    """The impacts on ``poi``, largest first. ``poi_fit`` is its [low, best, high]."""

    poi: str
    poi_fit: tuple[float, float, float]
    impacts: tuple[Impact, ...]

    def _describe(self) -> list[Table]:
        def fitted(low: float, best: float, high: float) -> str:
            return f"{best:.4g} {low - best:+.3g}/{high - best:+.3g}"

        rows = [
            (i.name, fitted(*i.fit), f"{i.poi[0] - i.poi[1]:+.3g}", f"{i.poi[2] - i.poi[1]:+.3g}")
            for i in self.impacts
        ]
        title = f"Impacts on {self.poi} = {fitted(*self.poi_fit)}"
        return [Table(title, rows, ("", "fit", "at low", "at high"))]


@record
class BreakdownResult(Result):
    """The uncertainty of ``poi`` as (down, up) widths: the ``total`` and its ``parts``.

    Groups are frozen one after another, and each part is the difference in quadrature. What
    remains at the end is ``"stat"``.
    """

    poi: str
    value: float
    total: tuple[float, float]
    parts: Mapping[str, tuple[float, float]]

    def _describe(self) -> list[Table]:
        entries = [*self.parts.items(), ("total", self.total)]
        rows = [(name, f"-{down:.4g}", f"+{up:.4g}") for name, (down, up) in entries]
        return [Table(f"Uncertainty on {self.poi} = {self.value:.5g}", rows, ("", "down", "up"))]


@record
class ChannelYields:
    """The yields of one channel, bin by bin.

    ``errors`` and ``total_error`` are the uncertainties in each bin. ``integral_errors`` and
    ``total_integral_error`` are those of the sums over bins, with their correlations.
    """

    edges: Array
    label: str
    data: Array | None
    signals: tuple[str, ...]
    processes: Mapping[str, Array]
    errors: Mapping[str, Array]
    integral_errors: Mapping[str, float]
    total: Array
    total_error: Array
    total_integral_error: float


@record
class YieldsResult(Result):
    """Yields before or after the fit (``stage`` is ``"prefit"`` or ``"postfit"``) at ``mu``."""

    stage: Literal["prefit", "postfit"]
    mu: float
    channels: Mapping[str, ChannelYields]

    @checked
    def to_hist(
        self, process: str | None = None, *, channel: str | None = None
    ) -> "hist.Hist[Any]":
        """One process, or the total, with the squared uncertainties as variances.

        ``channel`` may be left out if there is only one.
        """
        import hist

        if channel is None and len(self.channels) == 1:
            channel = next(iter(self.channels))
        if channel is None or channel not in self.channels:
            raise InputError(f"Name a channel. {nearest(channel or '', self.channels)}")
        found = self.channels[channel]
        if process is None:
            values, errors = found.total, found.total_error
        elif process in found.processes:
            values, errors = found.processes[process], found.errors[process]
        else:
            raise InputError(f"No process {process!r}. {nearest(process, found.processes)}")
        axis = hist.axis.Variable(found.edges, name="x", label=found.label, flow=False)
        result: hist.Hist[Any] = hist.Hist(axis, storage=hist.storage.Weight())
        result[...] = np.column_stack([values, errors**2])
        return result

    def _describe(self) -> list[Table]:
        tables = []
        for name, channel in self.channels.items():
            rows = [
                (process, number(values.sum(), channel.integral_errors[process]))
                for process, values in channel.processes.items()
            ]
            rows.append(("total", number(channel.total.sum(), channel.total_integral_error)))
            if channel.data is not None:
                rows.append(("data", f"{channel.data.sum():.10g}"))
            tables.append(Table(f"Yields in {name} ({self.stage}, mu = {self.mu:.4g})", rows))
        return tables
