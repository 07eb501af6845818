"""Feldman-Cousins intervals: the Neyman construction with the likelihood-ratio ordering.

Each signal strength mu is tested with toys drawn at that mu, using the two-sided statistic

    t(mu) = -2 ln(L(mu) / L(mu_hat)),    mu_hat >= 0,

with the nuisance parameters profiled in both likelihoods. The strength is *accepted*, and belongs
to the interval, if

    p(mu) = P(t >= t_observed | mu) > 1 - cl.

The tests begin on a coarse grid that covers the asymptotic interval. The grid is then refined
around each end, and the end is interpolated linearly in p. This search is our own.

Reference: G. J. Feldman and R. D. Cousins, "A unified approach to the classical statistical
analysis of small signals", arXiv:physics/9711021 (1997).
"""

import math

import numpy as np

from stc_hep.common import CalculationError, check_level, checked
from stc_hep.formulas import normal_quantile
from stc_hep.inference.analysis import BUILT_IN, Analysis
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import IntervalResult
from stc_hep.inference.toys import FEW_TOYS, StoredToys, Tail, ToyRunner, Toys, plain_toys, tail_of
from stc_hep.model import BaseModel

DEFAULT_TOYS = 50_000
"""The number of toys at each tested signal strength, unless the user chooses another."""

_COARSE_POINTS = 13

_RESOLUTION = 1e-3
"""Each end is located to this fraction of the coarse grid's length, or to the toys' noise."""


@checked
@single_threaded
def feldman_cousins(
    model: BaseModel, cl: float = 0.9, *, method: Toys | None = None, blind: bool = False
) -> IntervalResult:
    """Return the Feldman-Cousins confidence interval of the signal strength, computed with toys.

    The interval holds the values of mu that the two-sided profile likelihood ratio, with mu >= 0,
    does not reject. It turns smoothly from an upper limit into a two-sided interval as an excess
    grows. With few events the p-value is a saw-tooth in mu. The interval then runs between the
    outermost accepted points, as in the tables of Feldman and Cousins.

    Args:
        model: The model. Without data, the Asimov dataset at the start values is used.
        cl: The confidence level.
        method: The `Toys` to draw at each tested mu. The default is 50,000 with a random seed.
        blind: Whether to use the Asimov dataset at the start values in place of the data.

    Returns:
        The interval, the Monte Carlo errors of its ends, and the p-value at each tested mu.

    Raises:
        InputError: If ``cl`` is not between 0 and 1, or ``method`` uses importance sampling.
        CalculationError: If a fit fails, the likelihood does not bound mu from above, or the tested
            strengths do not bracket the interval.

    Examples:
        For 8 events over a known background of 3, Feldman and Cousins give [1.51, 10.99].

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 1).add_background("bkg", 3)
        >>> model = builder.add_data(8).build()
        >>> low, high = stc.feldman_cousins(model, method=stc.Toys(20_000, seed=1)).interval
        >>> print(f"{low:.1f} to {high:.1f}")
        1.5 to 11.0
    """
    cl, analysis = check_level(cl), Analysis(model, blind=blind)
    method = plain_toys(method or Toys(DEFAULT_TOYS), "A Feldman-Cousins interval")
    analysis.require_finite_fit(analysis.fits.profile())
    return analysis.settled(lambda: _interval(analysis, method, cl))


def _interval(analysis: Analysis, method: Toys, cl: float) -> IntervalResult:
    """Construct the interval, with more toys if ``method`` asks for a higher precision."""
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
    """The confidence belt at the observed data: the p-value of each tested signal strength.

    In its methods, ``side`` is -1 for the lower end of the interval and +1 for the upper end.
    """

    def __init__(self, runner: ToyRunner, alpha: float) -> None:
        self.runner, self.alpha = runner, alpha
        self.tails: dict[float, Tail] = {}

    def test(self, strengths: list[float]) -> None:
        """Draw toys and store the p-value for each strength that has not been tested yet."""
        runner = self.runner
        new = sorted({float(f"{mu:.6g}") for mu in strengths} - self.tails.keys())
        observed = [runner.analysis.fits.statistic(runner.statistic, mu) for mu in new]
        toys = runner.draw(
            [runner.hypothesis(mu, q, mu) for mu, (q, _) in zip(new, observed, strict=True)]
        )
        self.tails |= {mu: tail_of(t, *q) for mu, t, q in zip(new, toys, observed, strict=True)}

    def outwards(self, side: int) -> list[float]:
        """Return the outermost accepted strength on one side, then the rejected ones beyond it."""
        ordered = sorted(self.tails)[::side]
        accepted = [i for i, mu in enumerate(ordered) if self.tails[mu].p > self.alpha]
        if not accepted:
            raise CalculationError("No tested mu is accepted. Use more toys, or a higher cl.")
        return ordered[accepted[-1] :]

    def explore(self) -> None:
        """Test a coarse grid and refine it around both ends, or test the points of saved toys."""
        if isinstance(self.runner.source, StoredToys):
            self.test(self.runner.source.strengths)
            return
        profile = self.runner.analysis.fits.profile()
        rise = (normal_quantile(1 - self.alpha / 2) + 0.7) ** 2 / 2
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
        """Return the strengths to test next on one side, or none if that end is precise enough."""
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
        # The p-value can rise again (it is a saw-tooth), so refine the next grid cell too.
        return [
            *np.linspace(edge[0], edge[1], 4)[1:-1],
            *np.linspace(edge[1], edge[:3][-1], 4)[1:-1],
        ]

    def end(self, side: int) -> tuple[float, float]:
        """Return one end of the interval and its error, from the toys and the grid's spacing."""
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
