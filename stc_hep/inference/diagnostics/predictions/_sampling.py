"""The spread of yields when the parameters are drawn at random, as by Combine's FitDiagnostics.

Unlike linear error propagation, this follows the curvature of the yields in the parameters, and
their bounds. With N draws, an error is itself uncertain by a fraction of about 1 / sqrt(2 N).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array, CalculationError, warn
from stc_hep.model.engine import column

from ._estimates import Estimate


@dataclass(frozen=True, eq=False)
class Moments:
    """The central ``values`` of some rows, and the means of their deviations d from those.

    Attributes:
        mean: The mean of d.
        square: The mean of d^2.
        cube: The mean of d^3.
        products: For each block of rows that was asked for, the matrix of the means of d_i d_j.
    """

    values: Array
    mean: Array
    square: Array
    cube: Array
    products: list[Array]


def sampled(
    rows: Callable[[Array], Array],
    estimate: Estimate,
    count: int,
    rng: np.random.Generator,
    blocks: Sequence[Array] = (),
) -> Moments:
    """Return the moments of ``rows(theta)`` over that many draws. With none, they are 0."""
    values = rows(column(estimate.theta))
    powers, used = np.zeros((3, len(values))), 0
    products = [np.zeros((len(block), len(block))) for block in blocks]
    step = 4 * estimate.batch_size(len(values))
    for first in range(0, count, step):
        deviations = rows(estimate.draw(min(step, count - first), rng)) - values
        if not (is_finite := np.isfinite(deviations.sum(axis=0))).all():
            deviations = deviations[:, is_finite]
        squares, used = np.square(deviations), used + deviations.shape[1]
        powers += deviations.sum(1), squares.sum(1), np.einsum("ij,ij->i", squares, deviations)
        for total, part in zip(products, (deviations[block] for block in blocks), strict=True):
            total += part @ part.T
    if 2 * used < count:
        raise CalculationError(
            f"The yields are not finite in {count - used} of {count} draws of the parameters. "
            "Bound the parameters of the formulas and shapes to where those are defined."
        )
    if used < count:
        warn(f"The errors leave out {count - used} of {count} draws, whose yields are not finite.")
    mean, square, cube = powers / max(used, 1)
    return Moments(values[:, 0], mean, square, cube, [total / max(used, 1) for total in products])
