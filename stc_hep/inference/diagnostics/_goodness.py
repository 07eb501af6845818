"""The goodness of fit, by the saturated, Kolmogorov-Smirnov or Anderson-Darling statistic.

The saturated model predicts exactly the observed count n in every bin. With nu the best-fit
expected counts, its statistic is

    -2 ln(L / L_saturated) = 2 sum_bins (nu - n + n ln(n / nu)) + 2 sum_constraints Delta NLL,

where Delta NLL is a constraint term's excess over the lowest value that it can take. The other two
are sums over the channels of the distances in `_distances.py`. The p-value is the fraction of toys,
drawn at the best fit, whose statistic is at least as large.

This follows Combine's ``GoodnessOfFit``. For the Poisson term, see S. Baker and R. D. Cousins,
Nucl. Instrum. Meth. 221 (1984) 437.
"""

from collections.abc import Collection, Mapping
from typing import Literal, TypeAlias, get_args

import numpy as np

from stc_hep.common import (
    FIT_TIE,
    Array,
    InputError,
    Names,
    check_strength,
    checked,
    listed,
    select,
    warn,
)
from stc_hep.fitting import Objective
from stc_hep.inference.analysis import Analysis, check_model
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import GoodnessOfFitResult
from stc_hep.inference.toys import Toys, plain_toys
from stc_hep.model import Model, binned, likelihood_of, spec_of
from stc_hep.model.engine import Dataset, column
from stc_hep.model.spec import used_by

from ._distances import binned_distance, unbinned_distance
from ._transfer import (
    ToyFitter,
    centre_of,
    data_for,
    events_by_channel,
    range_of,
    take_notes,
    toy_fields,
    values_for,
)

Kind: TypeAlias = Literal["saturated", "KS", "AD"]

_DISTANCE_TIE = 1e-3
"""Distances that differ by less than this fraction count as equal. Fits are about that precise."""


@checked
@single_threaded
def goodness_of_fit(
    model: Model,
    *,
    statistic: Kind = "saturated",
    method: Toys | None = None,
    mu: float | None = None,
    channels: Names | None = None,
) -> GoodnessOfFitResult:
    """Test how well the fitted model describes the data.

    The saturated statistic is ``-2 ln(L / L_saturated)``, where the saturated model matches the
    data exactly in every bin. With many events it behaves like a chi-square. Both models have the
    same constraints, so the constraint of a frozen parameter adds nothing.

    The Kolmogorov-Smirnov and Anderson-Darling statistics compare the cumulative distributions of
    the data and the fit in each channel, and are summed over the channels. They test only the
    shapes, and their p-values cannot be looked up in tables.

    Args:
        model: A model from `ModelBuilder` or a file, with data. For the saturated statistic,
            unbinned events are filled into their channel's bins.
        statistic: ``"saturated"``, ``"KS"`` or ``"AD"``.
        method: The `Toys` for a p-value, which are drawn at the best fit. Without them, only the
            statistic is computed.
        mu: A value at which to fix the signal strength, such as 0 to test the background-only
            model. By default the signal strength is fitted.
        channels: Names or patterns of the channels to compare with the fit, by default those that
            are fitted. Name a masked channel to test how well the others predict it.

    Returns:
        The statistic and, with toys, its p-value. For the saturated statistic, the result's
        ``settings`` hold the number of degrees of freedom.

    Raises:
        InputError: If the model has no data or is not a `Model`, if ``method`` uses importance
            sampling, or if KS or AD find no shape along one observable to test.
        CalculationError: If the fit fails, or a bin has events where the fit expects none.

    Examples:
        Three bins and one fitted parameter leave two degrees of freedom, for which a chi-square
        gives p = exp(-statistic / 2).

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [5, 30, 5])
        >>> model = builder.add_background("bkg", [100, 80, 60]).add_data([117, 112, 56]).build()
        >>> result = stc.goodness_of_fit(model, method=stc.Toys(5000, seed=1))
        >>> round(result.statistic, 2), round(result.p_value, 1)
        (2.65, 0.3)

        Without signal, the first two bins should hold 180/240 of the events, but hold 229/285.

        >>> round(stc.goodness_of_fit(model, statistic="KS", mu=0).statistic, 4)
        0.0535
    """
    if not (isinstance(check_model(model), Model) and model.has_data):
        raise InputError(
            "The goodness of fit needs a model from ModelBuilder or a file, with data."
        )
    toys = method and plain_toys(method, "The goodness of fit")
    return GoodnessTest(model, statistic, mu and check_strength(mu), channels).result(toys)


class GoodnessTest:
    """A statistic that compares the fit of a model with the data of some channels.

    ``after_fit`` holds values that replace the fitted ones before the comparison.

    Attributes:
        model: The model whose datasets the test takes. It has the fitted and the tested channels.
        channels: The names of the tested channels.
    """

    def __init__(
        self,
        model: Model,
        statistic: Kind,
        mu: float | None = None,
        channels: Names | None = None,
        after_fit: Mapping[str, float] | None = None,
    ) -> None:
        if statistic not in get_args(Kind):
            raise InputError(f"statistic must be 'saturated', 'KS' or 'AD', not {statistic!r}.")
        self._statistic, self._after_fit = statistic, dict(after_fit or {})
        known = model.channels if channels is None else model.unmask().channels
        self.channels = select(channels, known, "channel")
        self._name = statistic + ("" if mu is None else f" at mu = {mu:g}")
        self._tests_fitted = set(self.channels) == set(model.channels)
        self.model = self._fitted = self._tested = self._in_form(model)
        if not self._tests_fitted:
            self._name += f" in {', '.join(self.channels)}"
            subsets = ({*model.channels, *self.channels}, model.channels, self.channels)
            views = (self._in_form(_with_channels(model, names)) for names in subsets)
            self.model, self._fitted, self._tested = views
        self._bounds, self._note = range_of(self._fitted, mu), ""
        if not self._tests_fitted and self._bounds[0] < self._bounds[1] and _is_unseen(model):
            start = spec_of(model).parameters[model.poi].start
            self._bounds = start, start
            self._note = (
                f"No fitted channel depends on {model.poi}, so it stays at {start:g}. Fix it at "
                "the value that you want to test."
            )
            warn(self._note)
        if self._after_fit:
            self._tested = self._tested.freeze(self._after_fit)
        if statistic != "saturated":
            self._tested = _with_shapes(self._tested, statistic)
        self._fitter: ToyFitter | None = None

    def _in_form(self, model: Model) -> Model:
        """Return the model with its events filled into bins, if the statistic needs that."""
        spec = spec_of(model)
        if self._statistic == "saturated" and any(c.is_unbinned for c in spec.channels):
            return Model(binned(spec, keeps_centres=True))
        return model

    def _parts(self, theta: Array, data: Dataset) -> Array:
        """Return the terms of the statistic at the fits ``theta``, with a column for each dataset.

        KS and AD have a row for each channel, which is NaN if that has no events.
        """
        tested, theta = likelihood_of(self._tested), values_for(self._tested, self._fitted, theta)
        for name, value in self._after_fit.items():
            theta[tested.index[name]] = value
        if self._statistic == "saturated":
            own = data_for(self._tested, self.model, data)
            mu = self._after_fit.get(self._tested.poi)
            least = tested.saturated_nll(own, *(self._bounds if mu is None else (mu, mu)))
            return np.asarray(2 * (tested.nll(theta, own) - least)[None])
        expected, events = tested.expected(theta), events_by_channel(self.model, data)
        bins, rows = likelihood_of(self.model).expectation.layout.channel_bins, []
        for channel in spec_of(self._tested).channels:
            name, kind = channel.name, self._statistic
            means = expected[tested.expectation.layout.channel_bins[name]]
            if name in events:
                rows.append(unbinned_distance(kind, events[name], np.asarray(channel.edges), means))
            else:
                rows.append(binned_distance(kind, data.counts[bins[name]], means))
        return np.array(rows)

    @single_threaded
    def of_toys(self, data: Dataset) -> Array:
        """Fit a batch of toys, and return a row of their statistics, with NaN for a failed fit.

        KS and AD have a further row for each channel, which is NaN where that has no events.
        """
        own = data_for(self._fitted, self.model, data)
        if self._fitter is None:
            centre = centre_of(self._fitted, own, self._bounds)
            self._fitter = ToyFitter(self._fitted, centre, self._bounds)
        best = self._fitter(own)
        inner = Objective(likelihood_of(self._fitted), {0: self._bounds})(best.outer, own).inner
        parts = self._parts(np.vstack([best.outer, inner]), data)
        total = parts[0] if self._statistic == "saturated" else np.nansum(parts, axis=0)
        return np.vstack([np.where(np.isnan(best.nll), np.nan, total), parts])

    @single_threaded
    def result(self, toys: Toys | None = None) -> GoodnessOfFitResult:
        """Return the statistic of the model's data and, with toys, its p-value."""
        if not self.model.has_data:
            raise InputError("The masked channels have no data to test. Mask after giving data.")
        analysis = Analysis(self.model)
        fitting = analysis if self._fitted is self.model else Analysis(self._fitted)
        profile = fitting.bounded_profile({0: self._bounds})
        theta = fitting.settled(lambda: profile.best.theta)
        fitting.check_explained(theta, fatal=True)
        take_notes(analysis, fitting)
        if self._note:
            analysis.note(self._note, quiet=True)
        if fitting is not analysis:
            analysis.check_explained(values_for(self.model, self._fitted, theta), fatal=True)
        parts = self._parts(column(theta), analysis.data)[:, 0]
        value, by_channel = float(parts[0]), {}
        settings: dict[str, object] = {"statistic": self._name}
        if self._statistic != "saturated":
            by_channel = self._by_channel(analysis, parts)
            value = sum(by_channel.values())
        elif self._tests_fitted:
            settings["degrees_of_freedom"] = self._degrees(fitting, theta)
        if toys is None:
            about = analysis.provenance("maximum likelihood", None, **settings)
            return GoodnessOfFitResult(statistic=value, channels=by_channel, **about)
        theta = theta if toys.kind == "frequentist" else fitting.prefit(float(theta[0]))
        self._fitter = ToyFitter(self._fitted, theta, self._bounds, toys.kind)
        tie = FIT_TIE if self._statistic == "saturated" else _DISTANCE_TIE * value
        truth = values_for(self.model, self._fitted, theta)
        about = toy_fields(analysis, toys, truth, self.of_toys, (value, tie), **settings)
        return GoodnessOfFitResult(statistic=value, channels=by_channel, **about)

    def _by_channel(self, analysis: Analysis, parts: Array) -> dict[str, float]:
        found = {n: float(x) for n, x in zip(self.channels, parts, strict=True) if not np.isnan(x)}
        if not found:
            raise InputError(f"There are no events, so {self._statistic} has no shape to test.")
        if empty := [name for name in self.channels if name not in found]:
            analysis.note(f"{self._statistic} is not defined without events: {listed(empty)}.")
        return found

    def _degrees(self, fitting: Analysis, theta: Array) -> int:
        """Return the number of bins less that of the free parameters without a constraint."""
        (first, *others), fitted = fitting.likelihood.parameters, set(fitting.fitted(theta))
        free = sum(p.constraint is None and p.name in fitted for p in others)
        free += self._bounds[0] < self._bounds[1] and first.constraint is None
        return len(fitting.data.counts) - free


def _is_unseen(model: Model) -> bool:
    """Return whether nothing in the likelihood depends on the signal strength."""
    spec = spec_of(model)
    is_used = model.poi in used_by(spec, spec.channels, spec.penalties)
    return not is_used and spec.parameters[model.poi].constraint is None


def _with_channels(model: Model, names: Collection[str]) -> Model:
    """Return the model with all other channels masked.

    Their parameters for MC statistics stay free, so that they follow a toy's global observables.
    """
    whole = model.unmask()
    view = whole.mask([name for name in whole.channels if name not in names])
    return view.release(
        [n for n, p in whole.parameters.items() if p.constraint and n in view.frozen]
    )


def _with_shapes(model: Model, statistic: str) -> Model:
    """Return the model with its functions integrated over bins, if KS and AD can test it."""
    spec = spec_of(model)
    for channel in spec.channels:
        if channel.domain is not None and len(channel.domain.observables) > 1:
            raise InputError(
                f"Channel {channel.name!r} has several observables, but {statistic} is defined "
                "along one. Use the saturated statistic."
            )
    view = Model(binned(spec)) if spec.has_functions else model
    if all(channel.size == 1 for channel in spec_of(view).channels):
        raise InputError(
            f"{statistic} tests shapes, but no channel has two bins. Use the saturated statistic."
        )
    return view
