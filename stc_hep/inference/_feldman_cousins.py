"""Feldman-Cousins intervals: the Neyman construction with the likelihood-ratio ordering."""

import math

import numpy as np
from scipy.special import ndtri

from stc_hep.common import CalculationError, check_level, checked
from stc_hep.inference.analysis import BUILT_IN, Analysis
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import IntervalResult
from stc_hep.inference.toys import FEW_TOYS, StoredToys, Tail, ToyRunner, Toys, plain_toys, tail_of
from stc_hep.model import BaseModel

DEFAULT_TOYS = 50_000
_COARSE_POINTS = 13
_RESOLUTION = 1e-3
"""An end is located to this share of the coarse grid's length, unless the toys' noise is larger."""


@checked
@single_threaded
def feldman_cousins(
    model: BaseModel, cl: float = 0.9, *, method: Toys | None = None, blind: bool = False
) -> IntervalResult:
    """The signal strengths that the two-sided statistic with mu >= 0 does not reject.

    For few events the p-value is a saw-tooth in mu; the interval then runs between the outermost
    accepted points, as in the tables of Feldman and Cousins.

    Args:
        model: The model.
        cl: The confidence level.
        method: The toys at each tested mu, by default 50,000.
        blind: Use the Asimov dataset at the start values, and never the data.
    """
    cl, analysis = check_level(cl), Analysis(model, blind=blind)
    method = plain_toys(method or Toys(DEFAULT_TOYS), "A Feldman-Cousins interval")
    analysis.require_finite_fit(analysis.fits.profile())
    return analysis.settled(lambda: _interval(analysis, method, cl))


def _interval(analysis: Analysis, method: Toys, cl: float) -> IntervalResult:
    with ToyRunner(analysis, BUILT_IN["ttilde"], method) as runner:

        def attempt() -> tuple[_Belt, float]:
            belt = _Belt(runner, 1 - cl)
            belt.explore()
            (low, low_error), (high, high_error) = belt.end(-1), belt.end(1)
            return belt, max(low_error, high_error) / (high - low or 1.0)

        belt = runner.to_precision(attempt)
        (low, low_error), (high, high_error) = belt.end(-1), belt.end(1)
        strengths = sorted(belt.tails)
        if min(tail.size for tail in belt.tails.values()) * (1 - cl) < FEW_TOYS:
            analysis.note(f"Fewer than {FEW_TOYS} toys decide each end of the interval. Use more.")
        return IntervalResult(
            poi=analysis.model.poi,
            cl=cl,
            interval=(low, high),
            interval_error=(low_error, high_error),
            mu=np.array(strengths),
            p_values=np.array([belt.tails[mu].p for mu in strengths]),
            p_value_errors=np.array([belt.tails[mu].error for mu in strengths]),
            **runner.provenance(),
        )


class _Belt:
    """The p-values at the tested strengths."""

    def __init__(self, runner: ToyRunner, alpha: float) -> None:
        self.runner, self.alpha = runner, alpha
        self.tails: dict[float, Tail] = {}

    def test(self, strengths: list[float]) -> None:
        runner = self.runner
        new = sorted({float(f"{mu:.6g}") for mu in strengths} - self.tails.keys())
        observed = [runner.analysis.fits.statistic(runner.statistic, mu) for mu in new]
        toys = runner.draw(
            [runner.hypothesis(mu, q, mu) for mu, (q, _) in zip(new, observed, strict=True)]
        )
        self.tails |= {mu: tail_of(t, *q) for mu, t, q in zip(new, toys, observed, strict=True)}

    def outwards(self, side: int) -> list[float]:
        """The outermost accepted strength on one side, and the rejected ones beyond it."""
        ordered = sorted(self.tails)[::side]
        accepted = [i for i, mu in enumerate(ordered) if self.tails[mu].p > self.alpha]
        if not accepted:
            raise CalculationError("No tested mu is accepted. Use more toys, or a higher cl.")
        return ordered[accepted[-1] :]

    def explore(self) -> None:
        if isinstance(self.runner.source, StoredToys):
            self.test(self.runner.source.strengths)
            return
        profile = self.runner.analysis.fits.profile()
        rise = (float(ndtri(1 - self.alpha / 2)) + 0.7) ** 2 / 2
        low, high = (profile.crossing(rise, direction)[0] for direction in (-1.0, 1.0))
        if math.isinf(high):
            raise CalculationError("The likelihood does not bound the signal strength from above.")
        self.test([*np.linspace(low, high, _COARSE_POINTS), profile.estimate])
        for _ in range(30):
            wanted = [mu for side in (-1, 1) for mu in self._next_points(side, high - low)]
            if not wanted:
                return
            self.test(wanted)

    def _next_points(self, side: int, length: float) -> list[float]:
        edge = self.outwards(side)
        if len(edge) == 1:
            return (
                [max(edge[0] + side * length * k / 6, 0.0) for k in (1, 2, 3)]
                if edge[0] or side > 0
                else []
            )
        inner, outer = (self.tails[mu] for mu in edge[:2])
        noisy = inner.p - outer.p < 3 * math.hypot(inner.error, outer.error)
        if noisy or abs(edge[1] - edge[0]) < _RESOLUTION * length:
            return []
        # The next cell is searched too: it may hide another tooth of the saw.
        return [
            *np.linspace(edge[0], edge[1], 4)[1:-1],
            *np.linspace(edge[1], edge[:3][-1], 4)[1:-1],
        ]

    def end(self, side: int) -> tuple[float, float]:
        """One end of the interval and its error."""
        edge = self.outwards(side)
        if edge == [0.0] and side < 0:
            return 0.0, 0.0
        if len(edge) == 1:
            raise CalculationError(
                f"The interval is not bracketed: mu = {edge[0]:g} is still accepted."
            )
        inner, outer = (self.tails[mu] for mu in edge[:2])
        width, drop = edge[1] - edge[0], inner.p - outer.p
        noise = min(max(inner.error, outer.error) / drop, 1.0)
        return edge[0] + width * (inner.p - self.alpha) / drop, abs(width) * math.hypot(noise, 0.3)
