"""What a reviewer would raise about the results of a report, in plain sentences."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from stc_hep.common import listed
from stc_hep.inference.results import FitResult, measured, number, plain_number

from ._study import TITLES, Study, quoted

_STRONG_PULL = 2.0
_TIGHT_CONSTRAINT = 0.5
_POOR_FIT = 0.01

_OPEN_CLOSURE = 0.1
"""The most that an Asimov fit may miss the injected strength by, in units of its error."""

_LIMIT_SHIFT, _Z_SHIFT = 0.05, 0.2
"""The differences between toys and asymptotics that matter: relative in a limit, and in Z."""

_MINIMA = ("several minima", "second minimum", "search for minima")
"""Words of the warnings that tell of more than one minimum."""


@dataclass(frozen=True)
class Finding:
    """One thing that a reviewer would raise, as found in `Report.findings`.

    Attributes:
        kind: What it is about: ``"one-sided"``, ``"noisy"``, ``"empty"``, ``"identical"``,
            ``"negative"``, ``"few simulated events"``, ``"pull"``, ``"constraint"``, ``"bound"``,
            ``"several minima"``, ``"goodness of fit"``, ``"injection"`` or ``"asymptotics"``.
        text: A sentence that says what was found.
        advice: A sentence that says what to do.
        cases: Each template or parameter concerned, the most important first.

    Examples:
        >>> import stc_hep as stc
        >>> print(stc.Finding("pull", "jes is pulled by 2.5 sigma.", "Find the bins that pull it."))
        jes is pulled by 2.5 sigma. Find the bins that pull it.
    """

    kind: str
    text: str
    advice: str
    cases: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.text} {self.advice}"


def about(kind: str, cases: Sequence[str], what: tuple[str, str], advice: str) -> Iterator[Finding]:
    """Yield one finding for all cases, if there are any. ``what`` is for one, and for several."""
    if cases:
        subject = f"{len(cases)} {what[1]}" if cases[1:] else f"One {what[0]}"
        more = f"; and {len(cases) - 3} more" * (len(cases) > 3)
        yield Finding(kind, f"{subject}: {'; '.join(cases[:3])}{more}.", advice, tuple(cases))


def of_results(study: Study) -> Iterator[Finding]:
    """Yield the findings about the fits and the toys."""
    yield from _of_toys(study)
    yield from _of_injections(study)
    results = study.results
    yield from _of_minima(study)
    if (test := results.get("goodness_of_fit")) and (test.p_value or 1) < _POOR_FIT:
        p_value = plain_number(number(test.p_value, test.p_value_error, "<" * test.is_bound))
        yield Finding(
            "goodness of fit",
            f"The fit describes the data poorly: its p-value is {p_value}.",
            "Look in the post-fit ratios for the bins that disagree, and ask what is missing.",
        )
    if study.free_fit is not None:
        yield from _of_nuisances(results.get("fit", study.free_fit), study.free_fit)


def _of_minima(study: Study) -> Iterator[Finding]:
    cases = [
        f"one at {own.parameter} = {own.value:.3g} in place of {own.best_value:.3g}, which is "
        f"{own.delta_nll:.2f} higher in NLL and has {study.model.poi} = {own.mu:.3g}"
        for own in study.minima
    ]
    if parts := [
        TITLES[key].replace("The", "the")
        for key, result in study.results.items()
        if any(words in text for text in result.warnings for words in _MINIMA)
    ]:
        cases.append(f"fits for {listed(parts, 2)} ended in a higher one at first")
    if cases:
        yield Finding(
            "several minima",
            f"The likelihood has several minima: {'; '.join(cases[:3])}.",
            "The lowest is used, but another tool may end in another. Scan the parameters that "
            "differ, and symmetrise or smooth their templates if those are one-sided or noisy.",
            tuple(cases),
        )


def _of_nuisances(best: FitResult, free: FitResult) -> Iterator[Finding]:
    """Yield the pulls of the best fit, and the constraints of the one whose strength is free."""
    own = {name: p for name, p in best.parameters.items() if name not in best.intervals}
    pulls = sorted(((p.pull or 0.0, name) for name, p in own.items()), key=lambda x: -abs(x[0]))
    yield from about(
        "pull",
        [f"{name} by {pull:+.1f} sigma" for pull, name in pulls if abs(pull) > _STRONG_PULL],
        ("nuisance parameter is strongly pulled", "nuisance parameters are strongly pulled"),
        "Find the bins that pull, by masking channels, and check that the uncertainty is meant to "
        "cover that difference and is not too small.",
    )
    ratios = sorted((p.constraint or 1.0, n) for n, p in free.parameters.items() if n in own)
    yield from about(
        "constraint",
        [
            f"{name} to {ratio:.0%} of its width"
            for ratio, name in ratios
            if ratio < _TIGHT_CONSTRAINT
        ],
        (
            "nuisance parameter is tightly constrained",
            "nuisance parameters are tightly constrained",
        ),
        "Check that the data can really measure this. Noise in a template, or one parameter for "
        "effects that are independent, gives a false constraint: smooth it, or split it.",
    )
    yield from about(
        "bound",
        [f"{name} at {p.value:.3g}" for name, p in own.items() if p.at_bound],
        ("nuisance parameter ends at a bound", "nuisance parameters end at a bound"),
        "Widen the bound, unless it is a physical one. Errors assume that it is far away.",
    )


def _of_injections(study: Study) -> Iterator[Finding]:
    cases = []
    for key, mu in study.injected.items():
        given = f"{study.model.poi} = {mu:g}"
        if (found := study.results.get(key)) is None:
            cases.append(f"the fit for {given} fails")
            continue
        low, high = found.mu_interval
        error = max(high - found.mu_hat, found.mu_hat - low)
        if abs(found.mu_hat - mu) > _OPEN_CLOSURE * error:
            cases.append(f"{given} is fitted as {plain_number(measured(low, found.mu_hat, high))}")
    yield from about(
        "injection",
        cases,
        (
            "Asimov fit does not return the injected signal",
            "Asimov fits do not return the injected signal",
        ),
        "Look for start values off the centres of their constraints (a gmN starts at N + 1), for a "
        "bound on the strength, and for a free background that can imitate the signal.",
    )


def _of_toys(study: Study) -> Iterator[Finding]:
    results, cases = study.results, []
    if toys := results.get("toy_limit"):
        exact, formula = quoted(toys), quoted(results["limit"])
        error = toys.expected_error[2] if toys.observed is None else toys.observed_error
        if (
            exact
            and formula
            and abs(exact - formula) > max(_LIMIT_SHIFT * formula, 2 * (error or 0))
        ):
            cases.append(
                f"the {'expected ' * (toys.observed is None)}limit is "
                f"{plain_number(number(exact, error))} from toys, but {formula:.3g} asymptotically"
            )
    elif "toy_limit" in study.failures and not (test := results["toy_test"]).bounds:
        cls = plain_number(number(test.cls, test.cls_error))
        cases.append(f"CLs at the asymptotic limit is {cls} from toys, and not {1 - study.cl:.2g}")
    if toys := results.get("toy_significance"):
        shift = toys.z - results["significance"].z
        error = toys.z_error or toys.p_value_error * math.sqrt(2 * math.pi)
        if abs(shift) > max(_Z_SHIFT, 3 * error) and (shift > 0 or not toys.is_bound):
            z = plain_number(number(toys.z, toys.z_error, ">" * toys.is_bound))
            cases.append(f"Z is {z} from toys, but {toys.z - shift:.2f} asymptotically")
    if cases:
        yield Finding(
            "asymptotics",
            f"The asymptotic formulas disagree with toys: {'; '.join(cases)}.",
            "Quote the results from toys. The formulas need many events in the sensitive bins.",
            tuple(cases),
        )
