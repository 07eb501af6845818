"""The calculations of a report. Each may fail without stopping the others."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

from stc_hep.common import Names, StcError, StcWarning
from stc_hep.inference import asimov, fit, hypotest, significance, upper_limit
from stc_hep.inference.diagnostics import (
    goodness_of_fit,
    impacts,
    likelihood_scan,
    uncertainty_breakdown,
    yields,
)
from stc_hep.inference.parallel import with_progress
from stc_hep.inference.results import FitResult, HypotestResult, LimitResult
from stc_hep.inference.toys import Toys
from stc_hep.model import Model, likelihood_of, spec_of

from ._minima import OtherMinimum, other_minima

_T = TypeVar("_T")

ImpactsKind = Literal["auto", "full", "linear"]

TITLES = {
    "limit": "The upper limit",
    "significance": "The significance",
    "fit": "The best fit",
    "signed_fit": "The fit with a signal that may be negative",
    "scan": "The likelihood scan",
    "prefit": "The pre-fit yields",
    "postfit": "The post-fit yields",
    "impacts": "The impacts",
    "breakdown": "The uncertainty by group",
    "goodness_of_fit": "The goodness of fit",
    "asimov_background": "The Asimov fit without signal",
    "asimov_signal": "The Asimov fit with signal",
    "toy_test": "The test of the limit with toys",
    "toy_limit": "The limit from toys",
    "toy_significance": "The significance from toys",
    "mass_scan": "The mass scan",
    "other_minima": "The search for other minima",
    "templates": "The check of the templates",
    "hepdata": "The HEPData submission",
}
"""The parts of a report, by their keys in ``results.json``."""

_FULL_IMPACTS = 10**7
"""Full impacts are made up to this product of the nuisances and the size of the likelihood."""

_PRECISION = 0.05
"""The relative error on a p-value at which the toys of a check stop."""


@dataclass
class Study:
    """A model, the settings of its report, and what has been calculated so far.

    Attributes:
        results: The result of each part that has succeeded.
        failures: The reason why each other part has failed.
        injected: The signal strength in the Asimov dataset of each part that fits one.
        minima: The minima other than the best fit.
    """

    model: Model
    cl: float
    toys: int
    seed: int
    workers: int
    groups: Names | Mapping[str, Names] | None
    impacts_kind: ImpactsKind
    results: dict[str, Any] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    injected: dict[str, float] = field(default_factory=dict)
    minima: list[OtherMinimum] = field(default_factory=list)

    def attempt(self, key: str, work: Callable[[], _T]) -> _T | None:
        """Return what ``work`` returns, or record why it failed. Results carry their warnings."""
        try:
            with warnings.catch_warnings(action="ignore", category=StcWarning):
                return work()
        except StcError as error:
            self.failures[key] = str(error)
        except Exception as error:
            self.failures[key] = f"{type(error).__name__}: {error!s:.300}. Please report this."
        return None

    def run(self) -> None:
        """Make all calculations, in an order in which each can use those before it."""
        steps = [self._main, self._shapes, self._nuisances, self._injections, self._with_toys]
        for step in with_progress(iter(steps), len(steps), "parts"):
            for key, work in step():
                if (result := self.attempt(key, work)) is not None:
                    self.results[key] = result
        if best := self.results.get("fit"):
            self.minima = self.attempt("other_minima", lambda: other_minima(self.model, best)) or []

    @property
    def free_fit(self) -> FitResult | None:
        """The fit in which the signal strength is not held by its bound, if there is one."""
        return self.results.get("signed_fit") or self.results.get("fit")

    def _main(self) -> Iterator[tuple[str, Callable[[], Any]]]:
        yield "limit", lambda: upper_limit(self.model, self.cl)
        yield "significance", lambda: significance(self.model)
        yield "fit", lambda: fit(self.model)
        if self._signed() is not self.model:
            yield "signed_fit", lambda: fit(self._signed())

    def _signed(self) -> Model:
        """Return the model with room below 0, if that bound is within one sigma of the best fit."""
        best, own = self.results.get("fit"), spec_of(self.model).parameters[self.model.poi]
        if best is None or own.fixed or not best.mu_interval[0] == own.low == 0:
            return self.model
        return self.model.bound({own.name: (-20 * best.mu_interval[1], own.high)})

    def _shapes(self) -> Iterator[tuple[str, Callable[[], Any]]]:
        yield "scan", lambda: likelihood_scan(self.model, points=31)
        yield "prefit", lambda: yields(self.model)
        yield "postfit", lambda: yields(self.model, postfit=True)

    def _nuisances(self) -> Iterator[tuple[str, Callable[[], Any]]]:
        model = self._signed() if "signed_fit" in self.results else self.model
        if count := len(spec_of(model).free_names) - 1:
            is_small = count * likelihood_of(model).width <= _FULL_IMPACTS
            kind = self.impacts_kind
            chosen: Any = ("full" if is_small else "linear") if kind == "auto" else kind
            yield "impacts", lambda: impacts(model, kind=chosen, workers=self.workers)
        yield "breakdown", lambda: uncertainty_breakdown(model, self.groups)

    def _injections(self) -> Iterator[tuple[str, Callable[[], Any]]]:
        """Inject no signal, and one of strength 1 or, if that is far off, of the expected limit."""
        median = self.results["limit"].expected[2] if "limit" in self.results else None
        strength = 1.0 if not median or 0.1 < median < 5 else float(f"{median:.1g}")
        for key, mu in (("asimov_background", 0.0), ("asimov_signal", strength)):
            self.injected[key] = mu
            yield key, lambda mu=mu: fit(asimov(self.model, mu))  # type: ignore[misc]

    def _method(self, most: int, precision: float | None, **options: Any) -> Toys:
        shared: dict[str, Any] = {"seed": self.seed, "workers": self.workers, "progress": False}
        return Toys(most, precision=precision, **shared, **options)

    def _with_toys(self) -> Iterator[tuple[str, Callable[[], Any]]]:
        model, method = self.model, self._method(self.toys, _PRECISION) if self.toys else None
        if model.has_data:
            yield "goodness_of_fit", lambda: goodness_of_fit(model, method=method)
        if method is None:
            return
        if "limit" in self.results and (mu := quoted(self.results["limit"])):
            yield "toy_test", lambda: hypotest(model, mu, method=method)
            if "toy_test" in self.results and self._is_off(self.results["toy_test"]):
                finer = self._method(5 * self.toys, 0.015)
                yield "toy_limit", lambda: upper_limit(model, self.cl, method=finer)
        if (test := self.results.get("significance")) and 1 < test.z < 8:
            weighted = self._method(self.toys, _PRECISION, importance=test.z > 2)
            yield "toy_significance", lambda: significance(model, method=weighted)

    def _is_off(self, test: HypotestResult) -> bool:
        """Return whether CLs from toys is so far from its level that the limit may be 5% off."""
        found = test.cls if self.model.has_data else test.expected[2]
        error = (test.cls_error or 0.0) / test.cls
        return bool(test.bounds) or abs(math.log(found / (1 - self.cl))) > max(0.12, 2 * error)


def quoted(limit: LimitResult) -> float | None:
    """Return the observed limit or, for a blind one, the median expected limit."""
    return limit.expected[2] if limit.observed is None else limit.observed
