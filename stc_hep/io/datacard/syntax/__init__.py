"""The text of a datacard: parsing it into plain data, and printing it again.

Start with `_card.py`, which defines that data. `_header.py` parses the lines down to ``rate``.
`_parser.py` parses those below it, with `_edits.py` for ``nuisance edit``, `_mc_lines.py` for
``autoMCStats``, and `_definitions.py` for ``rateParam``, ``extArg`` and ``constr``. `_words.py`
tidies the words of a line, and `_fields.py` reads its numbers. `_format.py` turns a card back
into text.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
