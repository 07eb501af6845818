"""A run of toys: the hypotheses at which they are drawn, their number, and the notes on them."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self, TypeVar

from stc_hep.common import CalculationError, InputError, advice
from stc_hep.inference.analysis import Analysis, Statistic
from stc_hep.inference.results import ToyDistribution
from stc_hep.model.spec import FLAT_KINDS

from ._file import Header
from ._goal import Goal, grown
from ._importance import knows_ratio, mixture_towards_data
from ._job import Hypothesis, chunk_size
from ._method import Toys, most_toys, stored_files
from ._sources import FreshToys, StoredToys

_R = TypeVar("_R")

_MOST_FAILED = 0.05
"""The largest fraction of failed toys that gives a warning and not an error."""


class ToyRunner:
    """Supplies the toys for one analysis and test statistic. Use it as a context manager.

    Attributes:
        source: The object that draws the toys, or reads them from files.
        size: The number of toys that `draw` currently returns for each hypothesis.
        goal: The error at which to stop, or None for a fixed number of toys. Unless it is given, it
            is the method's ``precision``.
        most: The cap on ``size``.
    """

    def __init__(
        self,
        analysis: Analysis,
        statistic: Statistic,
        method: Toys,
        goal: Goal | None = None,
        *,
        varies_poi: bool = True,
    ) -> None:
        if varies_poi:
            analysis.note_frozen_poi()
        self.analysis, self.statistic, self.method = analysis, statistic, method
        self.goal = goal or (None if method.precision is None else Goal(method.precision))
        self.most = most_toys(method)
        self.size = self.most if self.goal is None else min(self.goal.first, self.most)
        self._tally: dict[tuple[float, float], tuple[int, int, int]] = {}

    def __enter__(self) -> Self:
        analysis, method = self.analysis, self.method
        about = (analysis.digest, analysis.label, str(self.statistic.name), method.kind)
        header = Header(*about, method.importance, chunk_size(analysis.likelihood))
        with ExitStack() as stack:
            self.source = (
                StoredToys(stored_files(method), header, stack)
                if stored_files(method)
                else FreshToys(analysis.model, self.statistic, method, header, stack)
            )
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *problem: Any) -> None:
        self._stack.__exit__(*problem)
        if isinstance(problem[1], KeyboardInterrupt) and (output := self.method.output):
            problem[1].add_note(f"The finished toys are in {output}; run again to resume.")

    def hypothesis(self, mu: float, observed: float, truth: float) -> Hypothesis:
        """Return the hypothesis whose toys test ``mu`` and are drawn at the strength ``truth``.

        Importance sampling applies only to the toys of the tested hypothesis, ``truth == mu``.
        """
        analysis, kind = self.analysis, self.method.kind
        tested, hybrid = analysis.tested(truth, kind), kind == "hybrid"
        theta = tested.theta
        try:
            typical = tested.typical(kind)
        # A custom model may have no Asimov dataset.
        except InputError:
            typical = analysis.data
        weighted = self.method.importance and truth == mu
        mixture = mixture_towards_data(analysis, theta, hybrid=hybrid) if weighted else None
        return Hypothesis(mu, observed, theta, typical, mixture)

    def both_hypotheses(self, mu: float, observed: float) -> list[Hypothesis]:
        """Return the hypotheses with and without signal whose toys test ``mu``.

        In a run to a precision they share their toys where they can. A file has no place for the
        weights that this takes, so toys that are saved are never shared.
        """
        both, method = [self.hypothesis(mu, observed, truth) for truth in (mu, 0.0)], self.method
        pair = both[0].truth, both[1].truth
        is_plain = method.kind == "frequentist" and not method.importance and method.output is None
        if self.goal and is_plain and knows_ratio(self.analysis.likelihood, *pair):
            return [replace(hypothesis, pair=pair) for hypothesis in both]
        return both

    def draw(self, hypotheses: Sequence[Hypothesis]) -> list[ToyDistribution]:
        """Return the toys of each hypothesis, or raise an error if too many of them failed.

        If the previous call had the same hypothesis, its toys are extended and not drawn again.
        """
        distributions = self.source.collect(hypotheses, self.size)
        for hypothesis, toys in zip(hypotheses, distributions, strict=True):
            self._tally[hypothesis.key] = len(toys.values), toys.failed, toys.fallbacks
            if toys.failed > _MOST_FAILED * len(toys.values):
                raise CalculationError(
                    f"{toys.failed} of {len(toys.values)} toys at mu = {toys.mu:g} have a fit that "
                    "failed or a statistic that is NaN. Bound the parameters that the data cannot "
                    "determine, or check the statistic."
                )
        return distributions

    def to_precision(self, attempt: Callable[[], tuple[_R, float]]) -> _R:
        """Like `to_goal`, for an ``attempt`` that returns a result and its relative error."""

        def scaled() -> tuple[_R, float, float]:
            result, error = attempt()
            return result, 1.0, error

        return self.to_goal(scaled)

    def to_goal(self, attempt: Callable[[], tuple[_R, float, float]]) -> _R:
        """Repeat ``attempt`` with ever more toys until it is precise enough, and return its result.

        ``attempt`` returns a result, the number in it that matters, and the error of that number.
        It runs once if there is no goal.
        """
        while True:
            result, value, error = attempt()
            if self.goal is None or (excess := self.goal.excess(value, error)) <= 1:
                return result
            if self.size >= self.most:
                self.note_missed_goal()
                return result
            self.size = min(grown(self.size, excess), self.most)

    def note_missed_goal(self, what: str = "", *, on_grid: bool = False) -> None:
        """Warn that the requested precision was not reached, for the results named in ``what``."""
        more = advice("Allow more", stc="Allow more with --toys", combine="Raise -T for more")
        self.analysis.note(
            f"The precision of {self.goal} was not reached{what and f' for the {what}'} with at "
            f"most {self.most:,} toys. {more}{', or use a finer grid' * on_grid}."
        )

    def provenance(self, **settings: Any) -> dict[str, Any]:
        """Return the fields that all results share, after adding any warnings about the toys."""
        method, source = self.method, self.source
        sizes, failed, fallbacks = zip(*self._tally.values(), strict=True)
        if sum(failed):
            self.analysis.note(
                f"{sum(failed)} of {sum(sizes)} toys failed to fit. They are left out of the "
                "p-values, whose errors are widened by their share."
            )
        if method.kind == "hybrid":
            self._note_free_parameters()
        size = max(sizes) if isinstance(source, StoredToys) or self.goal else self.size
        settings |= {
            "statistic": self.statistic.name,
            "toys": size,
            "importance": method.importance,
        }
        settings |= {"failed": sum(failed), "fallbacks": sum(fallbacks)}
        if method.precision is not None:
            settings |= {"precision": method.precision, "most_toys": self.most}
        if isinstance(source, StoredToys):
            settings["seeds"] = source.seeds
        seed = source.seed if isinstance(source, FreshToys) else None
        return self.analysis.provenance(f"{method.kind} toys", seed, **settings)

    def _note_free_parameters(self) -> None:
        """Warn that hybrid toys do not vary the free parameters that have no prior."""
        pois = self.analysis.model.pois
        free = [
            p.name
            for p in self.analysis.likelihood.parameters[1:]
            if not p.fixed
            and (p.name in pois or (p.constraint is None and p.kind not in FLAT_KINDS))
        ]
        if free:
            self.analysis.note(
                f"Parameters without a prior ({', '.join(free[:3])}) stay at their start values in "
                "hybrid toys, as in Combine. Frequentist toys fit them to the data."
            )
