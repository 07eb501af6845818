"""The text of a datacard: parsing it into plain data, and printing it again.

Start with `_card.py`, which defines that data. `_header.py` parses the lines down to ``rate``.
`_parser.py` parses those below it, with `_edits.py` for ``nuisance edit``, `_mc_lines.py` for
``autoMCStats``, and `_definitions.py` for ``rateParam``, ``extArg`` and ``constr``. `_words.py`
tidies the words of a line, and `_fields.py` reads its numbers. `_format.py` turns a card back
into text.
"""

from ._card import (
    DATA,
    FAKE,
    LOG_KINDS,
    MASS,
    POI,
    Card,
    Column,
    Entry,
    Notes,
    Nuisance,
    Penalty,
    ShapeRule,
    Variable,
    describe_column,
    is_shape,
    located,
)
from ._edits import Editor, NoMatchError
from ._fields import is_number, number
from ._format import format_card, is_absolute, save_card
from ._parser import parse_card, parse_text
