"""The `StatTestCalculator` class of the paper, a thin front on the layers below.

Start with `_calculator.py`. `_inputs.py` turns its arguments into a model, and `_grid_result.py`
turns its tests along a grid into a limit.
"""

from ._calculator import StatTestCalculator
