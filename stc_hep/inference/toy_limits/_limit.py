"""The upper limit and its expected band from toys.

The limit is the signal strength that solves

    CLs(mu) = 1 - cl        (or CLs+b(mu) = 1 - cl)

where each value of CLs comes from toys with and without signal. The expected limit at a quantile
solves the same equation for that quantile of CLs over the background-only toys, as with Combine's
``HybridNew --expectedFromGrid``. For CLs, see A. L. Read, J. Phys. G 28 (2002) 2693.
"""

import itertools
from collections.abc import Sequence

from stc_hep.common import CalculationError, Criterion
from stc_hep.inference.analysis import Analysis, Statistic
from stc_hep.inference.asymptotics import note_artefacts
from stc_hep.inference.results import LimitResult
from stc_hep.inference.toys import FEW_TOYS, Goal, StoredToys, ToyRunner, Toys, stored_files

from ._points import TestedPoints
from ._precision import refine
from ._search import explore, first_guesses


def toy_limit(
    analysis: Analysis,
    statistic: Statistic,
    method: Toys,
    cl: float,
    criterion: Criterion,
    quantiles: tuple[float, ...],
    grid: Sequence[float] | None,
    *,
    observed: bool = True,
    goal: Goal | None = None,
) -> LimitResult:
    """Return the limits from stored toys, from toys on the user's grid, or from a search in mu.

    Without ``observed``, only the expected limits are sought, so a grid need bracket only those.
    A ``goal`` takes the place of the method's precision.
    """
    guesses: list[float] = []
    if not (grid or stored_files(method)):
        analysis.require_finite_fit(analysis.fits.profile())
        guesses = analysis.settled(lambda: first_guesses(analysis, cl, criterion, quantiles))

    def calculate() -> LimitResult:
        with ToyRunner(analysis, statistic, method, goal) as runner:
            return _toy_limit(runner, cl, criterion, quantiles, grid, guesses, observed)

    return analysis.settled(calculate)


def _toy_limit(
    runner: ToyRunner,
    cl: float,
    criterion: Criterion,
    quantiles: tuple[float, ...],
    grid: Sequence[float] | None,
    guesses: Sequence[float],
    observed: bool,
) -> LimitResult:
    """Test points until the limits have the requested precision, and build the result."""
    analysis = runner.analysis
    if grid is None and isinstance(runner.source, StoredToys):
        grid = runner.source.grid()
    points = TestedPoints(runner, cl, criterion, quantiles, observed and not analysis.blind)
    names = ["observed limit", *(f"{100 * p:.3g}% expected limit" for p in quantiles)]
    missed: list[int] = []
    if runner.goal is not None:
        missed = refine(points, runner.goal, grid, guesses)
    elif grid:
        points.test(grid, pool=True)
    else:
        explore(points, guesses)
    limits = _limits(points, names)
    if missed:
        runner.note_missed_goal(" and the ".join(names[at] for at in missed), on_grid=bool(grid))
    values, errors = ([None if pair is None else pair[i] for pair in limits] for i in (0, 1))
    note_artefacts(analysis, values)
    return LimitResult(
        observed=values[0],
        observed_error=errors[0],
        expected=tuple(values[1:]),
        expected_error=tuple(errors[1:]),
        quantiles=quantiles,
        cl=cl,
        criterion=criterion,
        poi=analysis.model.poi,
        scan=points.scan(),
        **runner.provenance(grid=grid and tuple(grid)),
    )


def _limits(points: TestedPoints, names: Sequence[str]) -> list[tuple[float, float] | None]:
    """Return each target's limit and error, and warn of those that are missing or unreliable."""
    analysis = points.runner.analysis
    limits: list[tuple[float, float] | None] = [None] * len(names)
    if points.limit(points.main) is None:
        raise CalculationError(
            f"The {names[points.main]} is not bracketed: {points.why_not(points.main)}"
        )
    for target in points.targets:
        limits[target] = found = points.limit(target)
        if found is None:
            analysis.note(f"The {names[target]} is missing: {points.why_not(target)}")
        elif (counts := points.tail_counts(target, found[0]))[0] < FEW_TOYS:
            analysis.note(f"The {names[target]} rests on fewer than {FEW_TOYS} toys. Use more.")
        elif counts[1] < FEW_TOYS / 2:
            analysis.note(
                f"The {names[target]} may be biased by more than its error, because each tested mu "
                "has too few toys of its own. Use fewer points with more toys, or give all jobs "
                "the same grid."
            )
        elif found[0] and found[1] > 0.1 * found[0]:
            analysis.note(f"The {names[target]} is uncertain by over 10%. Use more toys or points.")
    # Noise can put neighbouring quantiles of the band out of order. The one nearer the median is
    # the better measured, so the outer one is moved to it.
    order = sorted(range(1, len(names)), key=lambda target: points.quantiles[target - 1])
    middle = order.index(points.median)
    for side, pick in ((order[middle::-1], min), (order[middle:], max)):
        for inner, outer in itertools.pairwise(side):
            if (near := limits[inner]) and (far := limits[outer]):
                limits[outer] = pick(near[0], far[0]), far[1]
    return limits
