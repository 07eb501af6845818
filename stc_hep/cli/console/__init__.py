"""The parsing of flags and the reporting of errors, which ``stc`` and ``stc-combine`` share.

`_parser.py` reads flags and suggests what a mistyped one may have meant. `_reporting.py` turns
errors and warnings into plain messages and an exit code.
"""

from ._parser import Parser
from ._reporting import run_reporting, seen
