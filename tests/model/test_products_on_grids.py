"""A product on a grid, which is taken line by line, equals that taken point by point."""

import numpy as np
import pytest

from stc_hep.expressions import Traced, gradients
from stc_hep.model.shapes import Context, Coordinate, Product, Standard, centres


def test_values_and_gradients():
    grid = {0: np.linspace(-2, 2, 41), 1: np.linspace(0, 3, 31)}
    points, mean = centres(grid)[0], Traced(np.array([[0.1, 0.7]]))
    shape = Product(
        (
            Standard((Coordinate(0), "mean", 1.0), "gaussian"),
            Standard((Coordinate(1), -0.5), "exponential"),
        )
    )
    at = Context({axis: edges[[0, -1]] for axis, edges in grid.items()}, lambda _: mean, {})
    found, offset = at.value(shape, points), points[0] - mean.value
    exact = np.exp(-(offset**2) / 2 - points[1] / 2)
    assert found.value == pytest.approx(exact)
    slope = gradients([(found, np.ones(exact.shape))])[mean]
    assert slope[0] == pytest.approx((exact * offset).sum(axis=0))
