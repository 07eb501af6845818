"""The compatibility of the signal strengths that the channels prefer.

The model is fitted once with one signal strength, and once with a strength of its own in each
channel or group of channels. The nuisance parameters are shared in both fits. The statistic is

    q = 2 (NLL(one strength) - NLL(a strength for each group)).

By Wilks' theorem it follows a chi-square with as many degrees of freedom as the second fit has more
parameters, unless a strength is near a bound. This follows Combine's ``ChannelCompatibilityCheck``.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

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
)
from stc_hep.formulas import chi_square_tail
from stc_hep.inference.analysis import ONE_SIGMA, Analysis, check_model, interval
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import CompatibilityResult
from stc_hep.inference.toys import Toys, plain_toys
from stc_hep.model import Model, likelihood_of, spec_of, with_dataset
from stc_hep.model.engine import Dataset, ToyKind
from stc_hep.model.spec import Channel, Spec, Usage, used_by

from ._transfer import ToyFitter, centre_of, data_for, range_of, take_notes, toy_fields


@checked
@single_threaded
def channel_compatibility(
    model: Model,
    groups: Mapping[str, Names] | None = None,
    *,
    mu: float | None = None,
    method: Toys | None = None,
    blind: bool = False,
) -> CompatibilityResult:
    """Fit a signal strength in each channel, and test whether one strength describes them all.

    Channels without signal get no strength, but still constrain the nuisance parameters. Each
    strength has the bounds of the model's own. Let that go negative with `Model.bound`, or use
    toys: the chi-square p-value does not hold near a bound.

    Args:
        model: A model from `ModelBuilder` or a file.
        groups: For the name of each group, the names or patterns of the channels that share its
            strength. Every other channel has a strength of its own.
        mu: A value to compare the channels with, in place of their common best fit.
        method: The `Toys` for the p-value, which are drawn at the fit with one strength. By
            default it comes from a chi-square.
        blind: Whether to fit the Asimov dataset at the start values in place of the data.

    Returns:
        The strengths with their 68.27% intervals, the statistic and its p-value.

    Raises:
        InputError: If a channel is in two groups, there is only one strength and no ``mu``, or a
            shape depends on the signal strength.
        CalculationError: If a fit fails.

    Examples:
        The channels see 1 and 2 times the expected signal, with errors of about 0.4.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder()
        >>> for name, count in (("ee", 130), ("mumu", 160)):
        ...     builder = builder.add_signal("sig", 30, channel=name).add_data(count, channel=name)
        ...     builder = builder.add_background("bkg", 100, channel=name)
        >>> result = stc.channel_compatibility(builder.build())
        >>> {name: round(best, 2) for name, (low, best, high) in result.strengths.items()}
        {'ee': 1.0, 'mumu': 2.0}
        >>> round(result.statistic, 2), round(result.p_value, 2)
        (3.11, 0.08)
    """
    if not isinstance(check_model(model), Model):
        raise InputError("The channel compatibility needs a model from ModelBuilder or a file.")
    toys = method and plain_toys(method, "The channel compatibility")
    analysis = Analysis(model, blind=blind)
    assert isinstance(analysis.model, Model)
    test = CompatibilityTest(
        analysis.model, _owners(model, groups or {}), mu and check_strength(mu)
    )
    if not test.degrees_of_freedom:
        raise InputError(
            f"Only {next(iter(test.names))!r} has a signal, so there is nothing to compare. "
            "Give a fixed signal strength, or a model with more channels."
        )
    return test.result(analysis, toys)


def _owners(model: Model, groups: Mapping[str, Names]) -> dict[str, str]:
    """Return the name of each channel's group, which is its own name if it is in none."""
    owners: dict[str, str] = {}
    for group, patterns in groups.items():
        for name in select(patterns, model.channels, "channel"):
            if owners.setdefault(name, group) != group:
                raise InputError(f"Channel {name!r} is in {owners[name]!r} and in {group!r}.")
    if taken := [name for name in model.channels if name in groups and name not in owners]:
        raise InputError(f"The group {taken[0]!r} is named like a channel outside it. Rename it.")
    return {name: owners.get(name, name) for name in model.channels}


class CompatibilityTest:
    """A model, and its twin with a signal strength for each group of channels.

    ``owners`` gives the group of each channel, and ``prefix`` starts the names of the strengths.
    ``bounds`` holds the ranges of those that are not to have the range of the model's strength.

    Attributes:
        model: The model with one strength.
        split: The twin, whose first parameters of interest are the new strengths.
        names: The name of the strength of each group that has a signal.
    """

    def __init__(
        self,
        model: Model,
        owners: Mapping[str, str],
        mu: float | None = None,
        prefix: str | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        spec, prefix = spec_of(model), prefix or f"{model.poi} in "
        acting = [c.name for c in spec.channels if model.poi in used_by(spec, [c])]
        if not acting:
            raise InputError(f"No channel that is fitted depends on {model.poi}.")
        self.names = {owners[channel]: prefix + owners[channel] for channel in acting}
        split = Model(_split(spec, {channel: self.names[owners[channel]] for channel in acting}))
        ranges = {self.names[g]: ends for g, ends in (bounds or {}).items() if g in self.names}
        self.split, self.model, self._bounds = split.bound(ranges), model, range_of(model, mu)
        # Saved toys are known by the statistic's name, so that has to tell groupings apart.
        grouped = [
            f"{channel} in {owners[channel]}" for channel in acting if owners[channel] != channel
        ]
        self._grouping = f" ({', '.join(grouped)})" * bool(grouped)
        self._fitters: tuple[ToyFitter, ToyFitter] | None = None

    @property
    def degrees_of_freedom(self) -> int:
        """The number of free parameters that the twin adds."""
        return len(self.names) - (self._bounds[0] < self._bounds[1])

    def _spread(self, theta: Array) -> Array:
        """Return the twin's parameter vector with all strengths at the model's one."""
        twin, index = likelihood_of(self.split), likelihood_of(self.model).index
        return np.asarray(
            np.clip(theta[[index.get(n, 0) for n in twin.names]], twin.low, twin.high)
        )

    def _fitters_at(self, theta: Array, kind: ToyKind) -> tuple[ToyFitter, ToyFitter]:
        twin = ToyFitter(self.split, self._spread(theta), range_of(self.split, None), kind)
        return ToyFitter(self.model, theta, self._bounds, kind), twin

    @single_threaded
    def of_toys(self, data: Dataset) -> Array:
        """Fit a batch of the model's toys, and return a row of their statistics, or NaN."""
        if self._fitters is None:
            centre = centre_of(self.model, data, self._bounds)
            self._fitters = self._fitters_at(centre, "frequentist")
        common, twin = self._fitters
        fall = common(data).nll - twin(data_for(self.split, self.model, data)).nll
        return np.asarray(2 * fall[None])

    def result(self, analysis: Analysis, toys: Toys | None) -> CompatibilityResult:
        """Return the test of the dataset of an analysis of the model."""
        profile = analysis.bounded_profile({0: self._bounds})
        low, high = analysis.settled(lambda: interval(analysis, profile, ONE_SIGMA))
        theta = profile.best.theta
        analysis.check_explained(theta, fatal=True)
        nll, strengths = self._fit_twin(analysis, theta)
        value = max(2 * (profile.best.nll - nll), 0.0)
        settings: dict[str, Any] = {
            "statistic": "compatibility" + self._grouping + f" with mu = {low:g}" * (low == high),
            "degrees_of_freedom": self.degrees_of_freedom,
        }
        if toys is None:
            self._note_bounds(analysis, strengths)
            about = analysis.provenance("asymptotic", None, **settings)
            about["p_value"] = chi_square_tail(self.degrees_of_freedom, value)
        else:
            truth = theta if toys.kind == "frequentist" else analysis.prefit(float(theta[0]))
            self._fitters = self._fitters_at(truth, toys.kind)
            about = toy_fields(analysis, toys, truth, self.of_toys, (value, FIT_TIE), **settings)
        return CompatibilityResult(
            poi=self.model.poi,
            common=(low, float(theta[0]), high),
            strengths=strengths,
            statistic=value,
            **about,
        )

    def _fit_twin(
        self, analysis: Analysis, theta: Array
    ) -> tuple[float, dict[str, tuple[float, float, float]]]:
        """Return the twin's lowest NLL, and the (low, best, high) of each strength."""
        data = data_for(self.split, self.model, analysis.data)
        twin = Analysis(with_dataset(self.split, data, analysis.label))
        twin.start = self._spread(theta)  # The fit can then only improve on that of one strength.
        profile = twin.bounded_profile()
        lines = {g: profile.along(twin.likelihood.index[name]) for g, name in self.names.items()}
        ends = twin.settled(
            lambda: {g: interval(twin, x, ONE_SIGMA, may_be_open=True) for g, x in lines.items()}
        )
        take_notes(analysis, twin)
        found = {g: (low, lines[g].estimate, high) for g, (low, high) in ends.items()}
        return profile.best.nll, found

    def _note_bounds(
        self, analysis: Analysis, strengths: Mapping[str, tuple[float, float, float]]
    ) -> None:
        own = spec_of(self.model).parameters[self.model.poi]
        if near := [g for g, x in strengths.items() if x[0] <= own.low or x[2] >= own.high]:
            analysis.note(
                f"The interval of {listed(near)} reaches a bound of {own.name}, so the chi-square "
                "p-value is too large. Widen the bounds, or use toys."
            )


def _split(spec: Spec, strengths: Mapping[str, str]) -> Spec:
    """Return the description in which each named channel has the given strength for the first POI.

    Each strength gets its own copy of the formulas that depend on the old one.
    """
    old, new = spec.pois[0], list(dict.fromkeys(strengths.values()))
    _check_splittable(spec, new)
    names = {strength: {old: strength} for strength in new}
    formulas = []
    for formula in spec.formulas:
        if names[new[0]].keys().isdisjoint(formula.arguments):
            formulas.append(formula)
            continue
        for strength, own in names.items():
            own[formula.name] = f"{formula.name} of {strength}"
            arguments = tuple(own.get(argument, argument) for argument in formula.arguments)
            formulas.append(replace(formula, name=own[formula.name], arguments=arguments))

    def renamed(channel: Channel) -> Channel:
        own = names[strengths[channel.name]] if channel.name in strengths else {}
        samples = []
        for sample in channel.samples:
            factors = (
                replace(f, parameter=own.get(f.parameter, f.parameter)) for f in sample.factors
            )
            samples.append(replace(sample, factors=tuple(factors)))
        return replace(channel, samples=tuple(samples))

    parameters = {name: replace(spec.parameters[old], name=name, fixed=False) for name in new}
    return replace(
        spec,
        channels=tuple(map(renamed, spec.channels)),
        parameters=parameters | {n: p for n, p in spec.parameters.items() if n != old},
        pois=(*new, *spec.pois[1:]),
        formulas=tuple(formulas),
        groups={},
        mask=None,
    )


def _check_splittable(spec: Spec, new: list[str]) -> None:
    """Raise an error unless the first POI only scales yields, and the new names are free."""
    samples, old = [s for channel in spec.channels for s in channel.samples], spec.pois[0]
    others = [
        *spec.penalties,
        *(shape.parameter for sample in samples for shape in sample.shapes),
        *(part for sample in samples if sample.function for part in sample.function.walk()),
    ]
    if spec.parameters[old].constraint or old in Usage(spec).behind(others):
        raise InputError(
            f"{old} is constrained or changes a shape, so it cannot be fitted in each channel on "
            "its own. Choose a parameter of interest that only scales yields."
        )
    if taken := [name for name in new if name in spec.parameters]:
        raise InputError(f"There is a parameter {taken[0]!r} already. Rename it, or the channel.")
