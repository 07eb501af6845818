"""The `StatTestCalculator` class of the paper, as a thin wrapper around the rest of the package.

Start with `_calculator.py`. `_inputs.py` turns the calculator's arguments into a model, and
`_grid_result.py` collects its hypothesis tests on a grid of mu into the result of a limit.
"""

from ._calculator import StatTestCalculator
