"""Histograms filled from events: trees in ROOT files, and awkward or NumPy arrays.

Start with `_filling.py`, which has `fill_templates`. `_chunks.py` reads the events in chunks, so
that a large file need not fit in memory.
"""

from ._filling import fill_templates
