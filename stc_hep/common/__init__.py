"""What every layer needs: errors and warnings, checks of arguments, safe files, and tables.

There are no statistical calculations here. Start with `_errors.py`. `_arguments.py` checks the
types of a public function's arguments, and `_numbers.py` checks the ranges that several functions
share, such as that of the confidence level. `_files.py` writes output without destroying an input,
`_text.py` reads text files in the common encodings, and `_patterns.py` selects names with globs.
`_kinds.py` turns an annotation into a check, `_advice.py` words advice for Python or for a command,
`_tables.py` prints tables, `_visible.py` spells out control characters, and `_types.py` has type
aliases.
"""

from ._advice import advice, current_program, speaking_as
from ._arguments import check_pairing, checked, shown
from ._errors import (
    ArgumentError,
    CalculationError,
    InputError,
    StcError,
    StcWarning,
    listed,
    nearest,
    readable,
    suggestion,
    warn,
)
from ._files import (
    atomic_path,
    check_name,
    check_writable,
    is_read_only,
    make_folder,
    note_input,
    protected_files,
    reserve_output,
    write_text,
)
from ._kinds import kind_of
from ._numbers import (
    BAND_QUANTILES,
    FIT_TIE,
    Criterion,
    check_level,
    check_strength,
    check_workers,
    resolve_seed,
    whole_number,
)
from ._patterns import names_matching, select
from ._tables import Printable, Table
from ._text import plain_typography, read_text
from ._types import Array, Index, Names, PathType
from ._visible import visible
