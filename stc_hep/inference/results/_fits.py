"""The results of fits and of the diagnostics built on them."""

from collections.abc import Mapping
from dataclasses import field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from stc_hep.common import Array, InputError, Table, checked, nearest

from ._base import Result, interval_text, record
from ._cells import Number, exact, matching, measured, number
from ._export import plain_number

if TYPE_CHECKING:
    import hist


@record
class ParameterEstimate:
    """The fitted value of one parameter, as found in `FitResult.parameters`.

    Attributes:
        value: The best-fit value.
        error: The uncertainty from the curvature of the NLL at its minimum. It is None for a
            parameter that rests on a bound, or that the likelihood does not determine.
        at_bound: Whether the value lies on one of the parameter's bounds.
        prefit: The (low, centre, high) of the 68% interval from the constraint alone, or None for
            an unconstrained parameter.

    Examples:
        The second bin has no signal, so it measures the background and pulls it up.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [30, 0]).add_data([140, 110])
        >>> builder = builder.add_background("bkg", [100, 100])
        >>> model = builder.add_lognormal("norm", 1.1, processes="bkg").build()
        >>> norm = stc.fit(model).parameters["norm"]
        >>> print(f"pull {norm.pull:+.2f}, constraint {norm.constraint:.2f}")
        pull +0.49, constraint 0.72
    """

    value: float
    error: float | None
    at_bound: bool = False
    prefit: tuple[float, float, float] | None = None

    @property
    def pull(self) -> float | None:
        """The shift from the constraint's centre, in units of its width on that side.

        It is None for an unconstrained parameter.
        """
        if self.prefit is None:
            return None
        low, centre, high = self.prefit
        above = (self.value >= centre and high > centre) or low == centre
        return (self.value - centre) / (high - centre if above else centre - low)

    @property
    def constraint(self) -> float | None:
        """The post-fit error over the pre-fit one, or None if either is missing.

        A value well below 1 means that the data constrain the parameter.
        """
        if self.prefit is None or self.error is None:
            return None
        return 2 * self.error / (self.prefit[2] - self.prefit[0])


@record
class FitResult(Result):
    """The result of `fit`, a maximum-likelihood fit.

    Attributes:
        poi: The name of the first parameter of interest.
        mu_hat: Its best-fit value.
        mu_interval: Its profile-likelihood interval, as (low, high).
        cl: The confidence level of the intervals.
        intervals: The profile-likelihood interval of each parameter of interest. If an end is a
            bound of the parameter and not a crossing of the likelihood, ``warnings`` says so.
        parameters: The estimate of each free parameter, by name.
        covariance: The covariance matrix, in the order of ``covariance_names``.
        covariance_names: The parameters that the fit determines. If there are more than 2,000,
            those that belong to a single bin are left out.
        nll: The negative log-likelihood (NLL) at the minimum.
        edm: The estimated distance to the minimum, in NLL.
        choices: For each discrete parameter, the number and the name of the chosen shape. The
            parameters of the other shapes are left out, and the errors hold the choice fixed.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> model = builder.add_data(130).add_lognormal("norm", 1.1, processes="bkg").build()
        >>> result = stc.fit(model)
        >>> low, high = result.mu_interval
        >>> print(f"mu = {result.mu_hat:.2f}, from {low:.2f} to {high:.2f}")
        mu = 1.00, from 0.50 to 1.50
        >>> result.covariance_names, round(float(result.correlation[0, 1]), 2)
        (('mu', 'norm'), -0.64)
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
    choices: Mapping[str, tuple[int, str]] = field(default_factory=dict)

    @property
    def values(self) -> dict[str, float]:
        """The best-fit value of each free parameter, and of each discrete one."""
        chosen = {name: float(number) for name, (number, _) in self.choices.items()}
        return {name: estimate.value for name, estimate in self.parameters.items()} | chosen

    @property
    def correlation(self) -> Array:
        """The correlation matrix, in the order of ``covariance_names``."""
        errors = np.sqrt(np.diag(self.covariance))
        return np.asarray(self.covariance / np.outer(errors, errors))

    def _describe(self) -> list[Table]:
        def optional(value: float | None, style: str) -> str:
            return "" if value is None else format(value, style)

        values = {self.poi: self.mu_hat, **self.values}
        best: list[tuple[str, ...]]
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
        best += [(name, f"{label} ({at})", "") for name, (at, label) in self.choices.items()]
        return [
            Table("Best fit", best, ("", "value", f"{100 * self.cl:.4g}% interval")),
            Table("Parameters", rows, ("", "value", "error", "pull", "constraint")),
        ]

    def _published(self) -> list[Table]:
        values, blank = {self.poi: self.mu_hat, **self.values}, Number("")
        rows: list[tuple[str, ...]] = []
        for name in dict.fromkeys([*self.intervals, *self.parameters]):
            p = self.parameters.get(name, ParameterEstimate(value=values[name], error=None))
            ends = self.intervals.get(name)
            fitted = measured(ends[0], p.value, ends[1]) if ends else number(p.value, p.error)
            ratios = (Number("", ratio, last=-2) for ratio in (p.pull, p.constraint))
            rows.append((name, fitted, *ratios, "at a bound" * p.at_bound))
        rows += [(name, exact(at), blank, blank, text) for name, (at, text) in self.choices.items()]
        width = 4 + any(row[4] for row in rows)
        title = f"Best fit, with the {100 * self.cl:.4g}% interval of {', '.join(self.intervals)}"
        header = ("parameter", "value", "pull", "constraint", "note")[:width]
        return [Table(title, [row[:width] for row in rows], header)]


def most_correlated(result: FitResult, count: int) -> Array:
    """Return the places in the covariance of the POIs and the most correlated other parameters."""
    total = len(result.covariance_names)
    strength = np.abs(result.correlation - np.eye(total)).max(axis=1, initial=0.0)
    strength += [name in result.intervals for name in result.covariance_names]
    return np.sort(np.argsort(-strength, kind="stable")[:count])


@record
class ScanResult(Result):
    """The result of `likelihood_scan`: the profiled NLL on a grid of one or two parameters.

    Attributes:
        names: The names of the scanned parameters.
        axes: The grid of each scanned parameter.
        delta_nll: The profiled negative log-likelihood minus its minimum, with one axis for each of
            ``names``. A point whose fit failed is NaN, and is counted in ``warnings``.
        best_fit: The best-fit value of each scanned parameter.
        intervals: For each confidence level, the (low, high) interval of each scanned parameter on
            its own. An end is infinite if the likelihood never crosses that level.
        shapes: For a scan of one parameter in a model with a `shapes.choice`, the curve of each
            shape on its own, by name. It includes the penalty and is measured from the same
            minimum, so ``delta_nll`` is the envelope. It is empty if there are over 12 curves.
        profiled: For each tracked parameter, its fitted value at each point.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> scan = stc.likelihood_scan(builder.add_data(130).build(), {"mu": [0, 1, 2]})
        >>> scan.delta_nll.round(2).tolist()
        [4.11, 0.0, 3.01]
        >>> [round(end, 2) for end in scan.intervals[0.95][0]]
        [0.3, 1.79]
    """

    names: tuple[str, ...]
    axes: tuple[Array, ...]
    delta_nll: Array
    best_fit: tuple[float, ...]
    intervals: Mapping[float, tuple[tuple[float, float], ...]]
    shapes: Mapping[str, Array] = field(default_factory=dict)
    profiled: Mapping[str, Array] = field(default_factory=dict)

    def _describe(self) -> list[Table]:
        rows = [
            (name, number(best), *(interval_text(ends[i]) for ends in self.intervals.values()))
            for i, (name, best) in enumerate(zip(self.names, self.best_fit, strict=True))
        ]
        header = ("", "best fit", *(f"{100 * cl:.4g}% interval" for cl in self.intervals))
        return [Table(f"Likelihood scan of {self.delta_nll.size} points", rows, header)]

    def _published(self) -> list[Table]:
        rows = [
            (name, *(measured(ends[i][0], best, ends[i][1]) for ends in self.intervals.values()))
            if self.intervals
            else (name, number(best))
            for i, (name, best) in enumerate(zip(self.names, self.best_fit, strict=True))
        ]
        levels = [f"{100 * cl:.4g}% CL" for cl in self.intervals] or ["best fit"]
        return [
            Table("Best fit and intervals of the likelihood scan", rows, ("parameter", *levels))
        ]


@record
class Impact:
    """The effect of one nuisance parameter on the parameter of interest.

    Attributes:
        name: The name of the nuisance parameter.
        constraint: The type of its constraint, as Combine names it: ``"Gaussian"``, ``"Poisson"``,
            ``"AsymmetricGaussian"``, ``"Unconstrained"`` or ``"Unrecognised"``.
        groups: The groups to which it belongs.
        prefit: The (low, centre, high) of its 68% interval from the constraint alone, or None if it
            is unconstrained.
        fit: The (low, best, high) of its 68% interval after the fit.
        poi: The parameter of interest, refitted with the nuisance parameter fixed at each of the
            three values in ``fit``. For a global impact, its global observable is moved instead.

    Examples:
        Ten more background events leave a third less of a signal of 30 events.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> model = builder.add_data(130).add_lognormal("norm", 1.1, processes="bkg").build()
        >>> (norm,) = stc.impacts(model).impacts
        >>> [round(mu, 2) for mu in norm.poi], round(norm.impact, 2)
        ([1.3, 1.0, 0.67], 0.33)
    """

    name: str
    constraint: str
    groups: tuple[str, ...]
    prefit: tuple[float, float, float] | None
    fit: tuple[float, float, float]
    poi: tuple[float, float, float]

    @property
    def impact(self) -> float:
        """The larger of the two shifts of the parameter of interest, as an absolute value."""
        return max(abs(self.poi[0] - self.poi[1]), abs(self.poi[2] - self.poi[1]))


ImpactKind = Literal["full", "linear", "global"]


@record
class ImpactsResult(Result):
    """The result of `impacts`: the nuisance parameters, ranked by their effect on the fit.

    Attributes:
        poi: The name of the parameter of interest.
        poi_fit: The (low, best, high) of its 68% interval.
        impacts: The `Impact` of each nuisance parameter, the largest first.
        kind: ``"full"``, ``"linear"`` or ``"global"``, as in `impacts`. Unless it is the first, all
            intervals come from the covariance.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> builder = builder.add_data(130).add_lognormal("eff", 1.05, processes="sig")
        >>> model = builder.add_lognormal("norm", 1.1, processes="bkg").build()
        >>> [(item.name, round(item.impact, 2)) for item in stc.impacts(model).impacts]
        [('norm', 0.33), ('eff', 0.05)]
    """

    poi: str
    poi_fit: tuple[float, float, float]
    impacts: tuple[Impact, ...]
    kind: ImpactKind = "full"

    def _describe(self) -> list[Table]:
        low, _, high = self.poi_fit
        scale = min(max((i.impact for i in self.impacts), default=0.0), (high - low) / 20)
        rows = [
            (
                i.name,
                measured(*i.fit),
                *(_signed(i.poi[side] - i.poi[1], ".3g", scale) for side in (0, 2)),
            )
            for i in self.impacts
        ]
        title = f"{self.kind.title()} impacts on {self.poi} = {measured(*self.poi_fit)}"
        return [Table(title, rows, ("", "fit", "at low", "at high"))]

    def _published(self) -> list[Table]:
        best = plain_number(measured(*self.poi_fit))
        title = f"{self.kind.title()} impacts on {self.poi}, whose best fit is {best}"
        header = ("parameter", "fit", "shift at its low end", "shift at its high end")
        return [Table(title, self._describe()[0].rows, header)]


def _signed(value: float, style: str, *errors: float) -> Number:
    """Return a cell that shows its sign in a terminal, and is published to match the errors."""
    return Number(f"{value:+{style}}", value, last=matching(value, *errors).last)


@record
class BreakdownResult(Result):
    """The result of `uncertainty_breakdown`: the uncertainty, split by its sources.

    Groups of nuisance parameters are frozen one after another. The part of a group is the
    difference in quadrature between the uncertainties before and after it is frozen.

    Attributes:
        poi: The name of the parameter of interest.
        value: Its best-fit value.
        total: Its total uncertainty, as the (down, up) distances to the ends of the 68% interval.
        parts: The (down, up) uncertainty from each group. The last entry, ``"stat"``, is what
            remains when all groups are frozen.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> model = builder.add_data(130).add_lognormal("norm", 1.1, processes="bkg").build()
        >>> for name, (down, up) in stc.uncertainty_breakdown(model).parts.items():
        ...     print(f"{name}: -{down:.2f} +{up:.2f}")
        syst: -0.33 +0.31
        stat: -0.37 +0.39
    """

    poi: str
    value: float
    total: tuple[float, float]
    parts: Mapping[str, tuple[float, float]]

    def _describe(self) -> list[Table]:
        entries = [*self.parts.items(), ("total", self.total)]
        rows = [(name, f"-{down:.4g}", f"+{up:.4g}") for name, (down, up) in entries]
        return [Table(f"Uncertainty on {self.poi} = {self.value:.5g}", rows, ("", "down", "up"))]

    def _published(self) -> list[Table]:
        entries = [*self.parts.items(), ("total", self.total)]
        # One place serves all parts: that of the smallest, if it is a tenth of the total or more.
        least = max(min(max(widths) for _, widths in entries), max(self.total) / 10)
        rows = [(name, matching(-down, least), matching(up, least)) for name, (down, up) in entries]
        best = plain_number(matching(self.value, least))
        title = f"Uncertainty on {self.poi}, whose best fit is {best}"
        return [Table(title, rows, ("source", "down", "up"))]


@record
class Projection:
    """A channel's data and curves along one observable, as in `ChannelYields.projections`.

    Attributes:
        name: The name of the observable. Any other observable is summed over.
        label: The label of its axis.
        edges: The edges of its bins.
        data: The observed counts, or None if the calculation was blind or there are no data.
        total: The sum of all processes in each bin.
        total_error: The uncertainty of ``total``.
        fine_edges: The edges of the narrow intervals on which the curves are given.
        curve: The sum of all processes in each interval, in events per unit of the observable.
        curve_error: The uncertainty of ``curve``.
        curves: The curve of each process. That of a template is constant within each bin.

    Examples:
        A flat signal of 100 events over a range of 4 has 25 events per unit.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_observable("mass", range=(1, 5), bins=2)
        >>> model = builder.add_signal("s", stc.shapes.polynomial([]), rate=100).build()
        >>> (mass,) = stc.yields(model).channels["main"].projections
        >>> mass.total.round(1).tolist(), mass.curve[:3].round(1).tolist()
        ([50.0, 50.0], [25.0, 25.0, 25.0])
    """

    name: str
    label: str
    edges: Array
    data: Array | None
    total: Array
    total_error: Array
    fine_edges: Array
    curve: Array
    curve_error: Array
    curves: Mapping[str, Array]


@record
class ChannelYields:
    """The yields of one channel, bin by bin, as found in `YieldsResult.channels`.

    Attributes:
        edges: The bin edges. They are 0, 1, 2, ... if the histograms had none.
        label: The label of the axis.
        data: The observed counts, or None if the calculation was blind or there are no data.
        signals: The names of the processes that are signals.
        processes: The yield of each process in each bin.
        errors: The uncertainty of each process in each bin.
        integral_errors: The uncertainty of each process's sum over the bins, which takes the
            correlations between bins into account.
        total: The sum of all processes in each bin.
        total_error: The uncertainty of ``total`` in each bin.
        total_integral_error: The uncertainty of the sum of ``total`` over the bins, with the
            correlations.
        projections: If the channel has shapes that are functions, a `Projection` with the smooth
            curves for each observable.
        is_masked: Whether the channel is left out of fits, so that it is only predicted.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [2, 8]).add_background("bkg", [50, 20])
        >>> model = builder.add_normal("norm", 0.1, processes="bkg").build()
        >>> channel = stc.yields(model).channels["main"]
        >>> channel.total.round(1).tolist(), channel.total_error.round(1).tolist()
        ([52.0, 28.0], [5.0, 2.0])
        >>> round(channel.total_integral_error, 1)  # The two bins are fully correlated.
        7.0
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
    projections: tuple[Projection, ...] = ()
    is_masked: bool = False


@record
class YieldsResult(Result):
    """The result of `yields`: the expected yields before or after the fit, with uncertainties.

    Attributes:
        stage: ``"prefit"`` or ``"postfit"``.
        mu: The signal strength at which the yields are given.
        channels: The `ChannelYields` of each channel, by name.
        poi: The name of the signal strength.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> result = stc.yields(builder.add_data(145).build(), postfit=True)
        >>> round(result.mu, 2), result.channels["main"].processes["sig"].round(1).tolist()
        (1.5, [45.0])
    """

    stage: Literal["prefit", "postfit"]
    mu: float
    channels: Mapping[str, ChannelYields]
    poi: str = "mu"

    @checked
    def to_hist(
        self, process: str | None = None, *, channel: str | None = None
    ) -> "hist.Hist[Any]":
        """Return the yields of one process, or their total, as a ``hist`` histogram.

        Args:
            process: The name of a process. The default is the sum of all processes.
            channel: The name of the channel. It may be left out if there is only one.

        Returns:
            A histogram with ``Weight`` storage, whose variances are the squared uncertainties.

        Raises:
            InputError: If the process or the channel is unknown, or if there are several channels
                and none is named.

        Examples:
            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_signal("s", [2, 8]).add_background("b", [50, 20])
            >>> histogram = stc.yields(builder.add_normal("lumi", 0.1).build()).to_hist("b")
            >>> histogram.values().round(1).tolist(), histogram.variances().round(1).tolist()
            ([50.0, 20.0], [25.0, 4.0])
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
                rows.append(("data", exact(channel.data.sum())))
            stage = "masked, " * channel.is_masked + self.stage
            tables.append(Table(f"Yields in {name} ({stage}, {self.poi} = {self.mu:.4g})", rows))
        return tables

    def _published(self) -> list[Table]:
        channels, blank = self.channels.values(), Number("")
        rows = [
            (
                name,
                *(
                    number(own.processes[name].sum(), own.integral_errors[name])
                    if name in own.processes
                    else blank
                    for own in channels
                ),
            )
            for name in dict.fromkeys(name for own in channels for name in own.processes)
        ]
        rows.append(("total", *(number(c.total.sum(), c.total_integral_error) for c in channels)))
        if any(own.data is not None for own in channels):
            counts = (blank if own.data is None else exact(own.data.sum()) for own in channels)
            rows.append(("data", *counts))
        header = (name + " (masked)" * own.is_masked for name, own in self.channels.items())
        return [
            Table(f"Yields ({self.stage}, {self.poi} = {self.mu:.4g})", rows, ("process", *header))
        ]
