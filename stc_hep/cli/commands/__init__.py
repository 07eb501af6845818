"""The commands of ``stc``.

Start with `_parser.py`, which collects them. `_inference.py` has ``limit``, ``significance`` and
the other tests, `_diagnostics.py` has the studies of a fit, `_studies.py` has ``f-test`` and
``bias``, and `_convert.py` has the conversions between file formats. `_demo.py`,
`_fit_diagnostics.py`, `_formula.py` (the closed forms), `_generate.py`, `_inspect.py` and
`_report.py` have one command each. The flags that the commands share are in the folder `options`.
"""

from stc_hep.cli.commands.options import check_outputs

from ._parser import build_parser
