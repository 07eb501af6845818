"""What an analysis note needs, made from results: the HTML report, and tables for HEPData.

Start with `_report.py`, which has `write_report`. `_study.py` makes its calculations, and keeps
going when one fails, and `_minima.py` looks for second minima. `_findings.py` says what a reviewer
would raise about them, and `_template_findings.py` about the templates. `_sections.py` draws the
figures and writes the tables and the page, whose markup, style and script are in the folder
``page``. `_hepdata.py` writes a HEPData submission.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
