"""Formulas that users type, such as ``sqrt(@0) * exp(x)``, with their derivatives.

Start with `_expression.py`, which parses and evaluates them. Each operator and function is one row
of the table in `_operations.py`. `_root_syntax.py` translates formulas to and from ROOT, where they
follow the rules of C++.
"""

from ._expression import Expression, parse_expression
from ._root_syntax import from_root, to_root
