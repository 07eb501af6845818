"""Our answers for a card beside Combine's, and the tolerances that they must meet."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import stc_hep as stc

BANDS = ("2.5%", "16%", "50%", "84%", "97.5%")

TOLERANCES = {
    "parameter names": "the same",
    "likelihood": "0.001 + 0.01%",
    "likelihood with RooFit": "0.02 + 0.02%",
    "observed limit": "1%",
    "expected limit": "1%",
    "blind limit": "1%",
    "significance": "0.01 + 0.2%",
    "blind significance": "0.01 + 0.2%",
    "best fit": "2% of the interval",
    "68% interval": "2% of the interval",
}


@dataclass(frozen=True)
class Comparison:
    """One number from each program. ``quantity`` is a key of `TOLERANCES`."""

    quantity: str
    detail: str
    ours: float
    combine: float
    tolerance: float

    @property
    def deviation(self) -> float:
        """The difference in units of the tolerance."""
        return (self.ours - self.combine) / self.tolerance

    @property
    def agrees(self) -> bool:
        """Whether the difference is within the tolerance."""
        return abs(self.deviation) <= 1


def recorded_answers(card: Path) -> dict[str, Any] | None:
    """The contents of ``X.combine.json`` for the card ``X.txt``, if there is such a file."""
    path = card.with_name(card.name.removesuffix(".gz")).with_suffix(".combine.json")
    return json.loads(path.read_text()) if path.is_file() else None


def compare(model: stc.Model, answers: Mapping[str, Any]) -> list[Comparison]:
    """Compute every quantity that ``answers`` holds."""
    parts = (compare_likelihood, _limits, _significances, _fit)
    return [comparison for part in parts for comparison in part(model, answers)]


def compare_likelihood(model: stc.Model, answers: Mapping[str, Any]) -> Iterator[Comparison]:
    """The number of parameters that only one program has, and the NLL at the recorded points."""
    if "parameters" not in answers:
        return
    different = sorted(set(model.parameters) ^ set(answers["parameters"]))
    yield Comparison("parameter names", " ".join(different[:5]), len(different), 0, 0.5)
    for index, point in enumerate([] if different else answers.get("nll_points", [])):
        ours = model.nll(dict(zip(answers["parameters"], point["values"], strict=True)))
        theirs = point["delta_nll"]
        quantity, tolerance = "likelihood", 1e-3 + 1e-4 * abs(theirs)
        if "events" in answers:  # Only workspaces have this key. RooFit integrates numerically.
            quantity, tolerance = "likelihood with RooFit", 0.02 + 2e-4 * abs(theirs)
        yield Comparison(quantity, f"point {index}", ours - model.nll(), theirs, tolerance)


def _limits(model: stc.Model, answers: Mapping[str, Any]) -> Iterator[Comparison]:
    def band(quantity: str, result: stc.LimitResult, key: str) -> Iterator[Comparison]:
        for name, ours, theirs in zip(BANDS, result.expected, answers[key], strict=True):
            yield Comparison(quantity, name, ours, theirs, 0.01 * theirs)

    if answers.keys() & {"limit_observed", "limit_expected"}:
        result = stc.upper_limit(model)
        if theirs := answers.get("limit_observed"):
            yield Comparison("observed limit", "", result.observed, theirs, 0.01 * theirs)
        if "limit_expected" in answers:
            yield from band("expected limit", result, "limit_expected")
    if "limit_blind" in answers:
        yield from band("blind limit", stc.upper_limit(model, blind=True), "limit_blind")


def _significances(model: stc.Model, answers: Mapping[str, Any]) -> Iterator[Comparison]:
    for quantity, key in (
        ("significance", "significance"),
        ("blind significance", "significance_blind"),
    ):
        if key in answers:
            ours = stc.significance(model, blind=key.endswith("blind")).z
            yield Comparison(quantity, "", ours, answers[key], 0.01 + 0.002 * answers[key])


def _fit(model: stc.Model, answers: Mapping[str, Any]) -> Iterator[Comparison]:
    if "mu_hat" not in answers:
        return
    result = stc.fit(model, cl=0.68)
    low, high = answers.get("mu_interval", result.mu_interval)
    tolerance = 0.02 * (high - low)
    yield Comparison("best fit", "", result.mu_hat, answers["mu_hat"], tolerance)
    if "mu_interval" in answers:
        yield Comparison("68% interval", "low", result.mu_interval[0], low, tolerance)
        yield Comparison("68% interval", "high", result.mu_interval[1], high, tolerance)
