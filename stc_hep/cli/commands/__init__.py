"""The commands of ``stc``.

Start with `_parser.py`, which collects them. `_inference.py` has ``limit``, ``significance`` and
the other tests, `_diagnostics.py` has the studies of a fit, `_studies.py` has ``f-test`` and
``bias``, and `_convert.py` has the conversions between file formats. `_demo.py`, `_formula.py` (the
closed forms) and `_inspect.py` have one command each. `_values.py` reads the numbers that flags
take. The flags that the commands share are in `_model_arguments.py` (which model), `_options.py`
(which method) and `_output.py` (where the result goes).
"""

from ._output import check_outputs
from ._parser import build_parser
