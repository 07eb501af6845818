"""The state of one calculation: its model, its dataset, its fits and its warnings."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from stc_hep.common import FIT_TIE, Array, CalculationError, InputError, warn
from stc_hep.fitting import (
    MOST_ROUNDS,
    BestFit,
    Covariance,
    Minima,
    Minimum,
    Objective,
    Profile,
    restless,
)
from stc_hep.model import BaseModel, Model, binned, blinded, likelihood_of, spec_of
from stc_hep.model.engine import Dataset, Likelihood, ToyKind
from stc_hep.model.spec import Gaussian

from ._statistics import Statistic, evaluate
from ._truth import Truth

_R = TypeVar("_R")

_MOST_OUTER = 10_000
"""The largest number of outer parameters, those that need a minimiser, that a model may have."""


class SingleFits:
    """The fits of one dataset, offered to test statistics as a batch of one (see `Fits`).

    There is one profile for each lower bound on the signal strength that a statistic asks for.
    """

    def __init__(self, likelihood: Likelihood, data: Dataset, start: Array | None = None) -> None:
        self.likelihood, self.data, self._start = likelihood, data, start
        self.profiles: dict[float, Profile] = {}
        self._asked: dict[tuple[float, float], None] = {}

    def profile(self, low: float = 0.0) -> Profile:
        """Return the profile likelihood in the signal strength, whose best fit has mu >= low."""
        if low not in self.profiles:
            objective = Objective(self.likelihood, {0: (low, math.inf)})
            self.profiles[low] = Profile(BestFit(objective, self.data, self._start))
        return self.profiles[low]

    def _at(self, low: float, mu: float) -> Minimum:
        """Return the fit at ``mu``, and remember it for `recheck`."""
        self._asked[low, mu] = None
        return self.profile(low).at(mu)

    def fixed(self, mu: float) -> Minima:
        return _as_batch(self._at(0.0, mu))

    def best(self, low: float, high: float) -> Minima:
        return _as_batch(self._at(low, min(self.profile(low).estimate, high)))

    def rise(self, mu: float, low: float, high: float) -> Array:
        fixed = self._at(low, mu).nll
        return np.maximum(fixed - self.best(low, high).nll, 0.0)

    def recheck(self) -> bool:
        """Search for lower minima at the latest statistic's fits, and return whether any exist."""
        lower = [self.profile(low).recheck(mu) for low, mu in self._asked]
        return any(lower)

    def statistic(self, statistic: Statistic, mu: float) -> tuple[float, float]:
        """Return a statistic's value, and the tolerance within which a toy's value ties with it.

        The fits that the statistic uses are searched for lower minima.
        """
        found = self.quick_statistic(statistic, mu)
        return self.quick_statistic(statistic, mu) if self.recheck() else found

    def quick_statistic(self, statistic: Statistic, mu: float) -> tuple[float, float]:
        """Return a statistic's value and its tolerance for ties, without seeking lower minima.

        This is meant for the intermediate steps of a root search.
        """
        self._asked = {}
        (value,), used_fits = evaluate(statistic, self, mu)
        if math.isnan(value):
            raise CalculationError(f"The statistic {statistic.name!r} is NaN at mu = {mu:g}.")
        return float(value), FIT_TIE * used_fits


def _as_batch(found: Minimum) -> Minima:
    return Minima(found.outer, np.array([found.nll]), found.gradient[:, None], np.array([True]))


class Analysis:
    """A model with the dataset of one calculation, the fits made so far, and their warnings.

    The dataset is the model's data. If the analysis is blind, or the model has no data, it is the
    pre-fit Asimov dataset at the signal strength ``injected``. The ``model`` of a blind analysis is
    a copy without the data, so that nothing can use them.
    """

    def __init__(self, model: BaseModel, *, blind: bool = False, injected: float | None = None):
        self._given = check_model(model)
        self.blind = blind or not model.has_data
        self.model = blinded(model) if self.blind else model
        self.likelihood = likelihood_of(self.model)
        is_free = self.likelihood.low < self.likelihood.high
        if (count := is_free[: self.likelihood.outer].sum()) > _MOST_OUTER:
            raise InputError(
                f"The model has {count:,} parameters that need a minimiser; the "
                f"most is {_MOST_OUTER:,}. Per-bin normal, control-region and MC-statistics "
                "parameters do not count: use those, or merge bins."
            )
        self._notes: dict[str, None] = {}
        self._bounded: list[Profile] = []
        self._others: dict[bytes, SingleFits] = {}
        if self.likelihood.data is None:
            truth = Truth.prefit(model, injected)
            self.start, self.data = truth.theta, self.prefit_asimov(injected)
            self.label = truth.label
        else:
            self.start, self.data = self.likelihood.start, self.likelihood.data
            self.label = spec_of(model).data_label
        self.fits = SingleFits(self.likelihood, self.data, self.start)

    @property
    def digest(self) -> str:
        """Return the hash of the model as it was given, which results and saved toys carry."""
        return self._given.digest

    def fitted(self, theta: Array) -> list[str]:
        """Return the free continuous parameters that act at the choices in ``theta``."""
        likelihood = self.likelihood
        unused = np.flatnonzero(likelihood.unused(theta[: likelihood.outer, None]))
        left_out = {likelihood.names[at] for at in (*unused, *likelihood.choices)}
        return [name for name in spec_of(self.model).free_names if name not in left_out]

    def in_bins(self, parts: int = 1) -> tuple[BaseModel, list[int]]:
        """Return the model with its functions integrated over bins, and its order of parameters.

        A vector ``theta`` of this analysis is ``theta[order]`` in that model.
        """
        spec = spec_of(self.model)
        view = Model(binned(spec, parts)) if spec.has_functions else self.model
        return view, [self.likelihood.index[name] for name in likelihood_of(view).names]

    def prefit(self, mu: float | None) -> Array:
        """Return the start values, with the signal strength at ``mu`` if that is given."""
        return np.append(self.likelihood.start[0] if mu is None else mu, self.likelihood.start[1:])

    def tested(self, mu: float, kind: ToyKind = "frequentist") -> Truth:
        """Return the parameter values that stand for the hypothesis ``mu`` in a test.

        For frequentist toys the nuisance parameters are fitted to this dataset at ``mu``. For other
        kinds they are at their start values.
        """
        if kind == "frequentist":
            return Truth(self.model, self.fits.profile().lowest_at(mu).theta, is_fitted=True)
        return Truth(self.model, self.prefit(mu), is_fitted=False)

    def prefit_asimov(self, mu: float | None) -> Dataset:
        """Return the Asimov dataset at the start values, and warn where it may be surprising."""
        truth = Truth.prefit(self._given, mu)
        data = truth.asimov()
        shifted = [
            p.name
            for p in self.likelihood.parameters
            if p.kind == "gmN" and p.constraint and p.start == p.constraint.observed + 1
        ]
        if shifted:
            self.note(
                f"As in Combine, gmN parameters ({', '.join(shifted[:3])}) start at N + 1, so the "
                "pre-fit Asimov dataset holds (N + 1)/N times their rate. Set them to N instead."
            )
        if moved := [
            self.likelihood.names[at]
            for at, row, constraint in self.likelihood.constrained()
            if isinstance(constraint, Gaussian)
            and data.observables[row, 0] != self.likelihood.start[at]
            and self.likelihood.low[at] < self.likelihood.high[at]
        ]:
            self.note(
                f"The start values of {', '.join(moved[:3])} are off their constraints' centres. "
                "As in Combine, the pre-fit Asimov counts follow them and the constraints do not."
            )
        return data

    def note_frozen_poi(self) -> None:
        """Warn if the signal strength is frozen, because hypothesis tests vary it regardless."""
        if self.likelihood.parameters[0].fixed:
            self.note(
                f"{self.model.poi} is frozen, but limits and significances have to vary it, so it "
                "floats from 0 up. Its frozen value has no effect."
            )

    def bounded_profile(self, bounds: Mapping[int, tuple[float, float]] | None = None) -> Profile:
        """Return a new profile in the signal strength, within the bounds that the model sets.

        ``bounds`` replaces those of the parameters at the given positions.
        """
        self._bounded.append(
            Profile(BestFit(Objective(self.likelihood, bounds or {}), self.data, self.start))
        )
        return self._bounded[-1]

    def asimov_fits(self, data: Dataset, truth: Array) -> SingleFits:
        """Return the fits of ``data``, the Asimov dataset at the parameter vector ``truth``.

        They are cached, and `settled` checks them for lower minima like the fits of the data.
        """
        return self._others.setdefault(truth.tobytes(), SingleFits(self.likelihood, data, truth))

    def _profiles(self) -> list[Profile]:
        every = (self.fits, *self._others.values())
        return [*self._bounded, *(profile for fits in every for profile in fits.profiles.values())]

    def settled(self, calculate: Callable[[], _R]) -> _R:
        """Return ``calculate()``, repeated until no minimum that it used gives way to a lower one.

        All numbers of one result then come from the same minima. Fits are cached between the
        attempts.
        """
        notes = self._notes
        for _ in range(MOST_ROUNDS):
            before, self._notes = self._revisions(), dict(notes)
            try:
                result = calculate()
            except CalculationError:
                if self._revisions() == before:
                    raise
                continue
            for profile in self._profiles():
                profile.review()
            if self._revisions() == before:
                return result
        raise restless()

    def _revisions(self) -> int:
        return sum(profile.fit.revision for profile in self._profiles())

    def require_finite_fit(self, profile: Profile) -> None:
        """Raise an error if the NLL keeps falling without end in the profile's parameter."""
        if profile.runs_away:
            raise CalculationError(_runaway(profile.name))

    def covariance(self, profile: Profile) -> Covariance:
        """Return the covariance at a profile's best fit, with a warning if that is on a kink."""
        covariance = Covariance(profile.objective, profile.best, self.data)
        if covariance.is_expected:
            self.note(
                "The best fit lies on a kink of the likelihood, as where a template meets its "
                "floor. Errors come from the expected curvature; intervals are not affected."
            )
        return covariance

    def check_explained(self, theta: Array, *, fatal: bool) -> None:
        """Warn of bins that have events although the parameters ``theta`` predict almost none.

        The result then depends on the floor, the smallest yield that the model allows. With
        ``fatal``, a bin that expects no events at all raises an error.
        """
        for where, mean in self.likelihood.unexplained(theta, self.data)[:3]:
            advice = "Merge the bin with a neighbour, or give it a background."
            if mean <= 0 and fatal:
                raise CalculationError(
                    f"{where} has events but no background, so the result is infinite. {advice}"
                )
            self.note(
                f"{where} has events, but at {self.model.poi} = {theta[0]:g} expects only "
                f"{mean:.2g}. The result rests on that floor. {advice}"
            )

    def note(self, text: str, *, quiet: bool = False) -> None:
        """Record a warning for the result and, unless it is ``quiet``, issue it too."""
        if text not in self._notes and not quiet:
            warn(text)
        self._notes[text] = None

    def provenance(self, method: str, seed: int | None = None, **settings: Any) -> dict[str, Any]:
        """Return the fields that all results share, including the warnings recorded so far."""
        self._note_minima()
        return {
            "method": method,
            "data": self.label,
            "model_hash": self.digest,
            "settings": settings,
            "seed": seed,
            "warnings": tuple(self._notes),
        }

    def _note_minima(self) -> None:
        """Warn if any fit met several minima, or a parameter without a finite best value."""
        fits = [profile.fit for profile in self._profiles()]
        if any(fit.valleys for fit in fits):
            self.note(
                "The likelihood has several minima, as one-sided systematics or a floating peak "
                "can cause. The lowest that was found is used; a single fit, as in other tools, "
                "may end in another."
            )
        if any(fit.is_exhausted for fit in fits):
            self.note(
                "The search for minima was stopped while it still found lower ones, so the result "
                "may be off. Symmetrise one-sided systematics, or merge bins with few MC events."
            )
        for at in sorted({at for fit in fits for at in fit.runaways}):
            self.note(_runaway(self.likelihood.names[at]))
        if spec_of(self.model).has_functions and fits:
            for text in self.likelihood.doubts(fits[0].minimum.theta, fits[0].data):
                self.note(text)


def _runaway(name: str) -> str:
    return (
        f"There is no best fit: the likelihood keeps rising as {name} grows without end. Other "
        "parameters cancel its effect, as large MC-statistics errors on a signal can. Constrain "
        f"those, or bound {name}."
    )


def check_model(model: BaseModel) -> BaseModel:
    """Return ``model``, or raise an error with the likely reason if it is not a model."""
    if not isinstance(model, BaseModel):
        hint = (
            "Call its build() first."
            if hasattr(model, "build")
            else "Use ModelBuilder or a reader."
        )
        raise InputError(f"Expected a model, got {type(model).__name__}. {hint}")
    return model
