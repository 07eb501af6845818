"""The command line, which turns arguments into calls of the library and prints text or JSON.

`_stc.py` starts the program ``stc``, whose commands are in the folder `commands`. The folder
`combine` is the program ``stc-combine``, and `console` holds what the two programs share.
"""

from ._stc import main
