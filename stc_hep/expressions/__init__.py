"""Formulas that users type, such as ``sqrt(@0) * exp(x)``, with their derivatives.

Start with `_expression.py`, which parses and evaluates them. Each operator and function is one row
of the table in `_operations.py`. `_root_syntax.py` translates formulas to and from ROOT, where they
follow the rules of C++. `_traced.py` carries gradients back through any
calculation, `_functions.py` has splines and Python functions, and `_peaks.py` the line shapes.
`_graph.py` evaluates all formulas of a model together, and `_smoothing.py` rounds off their steps.
"""

from ._expression import Expression, names_in, parse_expression
from ._functions import Function, PythonFunction, Spline
from ._graph import Formula, Formulas
from ._root_syntax import from_root, to_root
from ._smoothing import with_smooth_steps
from ._traced import Traced, Value, apply, derived, gradients, linear, plain, row_sum
