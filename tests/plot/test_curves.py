import matplotlib.pyplot as plt
import numpy as np
import pytest

import stc_hep as stc
from stc_hep import shapes
from tests.bumps import bump_hunt


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(("edges", "height"), [([0, 2, 4], 20), ([0, 1, 4], 10)])
def test_curves_and_residuals_are_in_the_units_of_the_data(edges, height):
    """A flat background of 40 events has 20 in each equal bin, and 10 per unit."""
    builder = stc.ModelBuilder().add_data(([12, 33], edges))
    builder.add_signal("s", shapes.gaussian(3, 0.2), rate=5)
    model = builder.add_background("b", shapes.polynomial([]), rate=40).build()
    main, below = stc.plot.curves(stc.yields(model)).axes
    assert main.lines[0].get_ydata() == pytest.approx(height)
    points = np.array([12, 33]) / np.diff(edges) * height / 10
    assert below.containers[0][0].get_ydata().astype(float) == pytest.approx(points - height)


def test_saved_yields_of_events_can_be_drawn(tmp_path):
    stc.save_result(stc.yields(bump_hunt("choice", unbinned=True), postfit=True), tmp_path / "y")
    result = stc.load_result(tmp_path / "y")
    for draw in (stc.plot.curves, stc.plot.stack):
        assert draw(result).axes[1].get_xlim() == (100, 160)
    with pytest.raises(stc.InputError, match="no observable 'm'"):
        stc.plot.curves(result, observable="m")


def test_blind_curves_show_no_data():
    assert not stc.plot.curves(stc.yields(bump_hunt(), blind=True)).axes[0].containers
