"""``python -m stc_hep`` is ``stc``."""

import sys

from stc_hep.cli import main

if __name__ == "__main__":
    sys.exit(main())
