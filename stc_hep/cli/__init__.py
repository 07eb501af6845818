"""The command line: arguments in, text or JSON out.

`_stc.py` starts the program ``stc``, whose commands are in `commands`. `combine` is the program
``stc-combine``. `console` has what the two share.
"""

from ._stc import main
