"""What both programs share in talking to the user.

`_parser.py` reads flags and suggests what a mistyped one may have meant. `_reporting.py` turns
errors and warnings into plain messages and an exit code.
"""

from ._parser import Parser
from ._reporting import run_reporting, seen
