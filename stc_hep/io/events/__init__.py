"""Histograms filled from events: trees in ROOT files, and awkward or NumPy arrays.

Start with `_filling.py`, which has `fill_templates`. `_chunks.py` reads the events a piece at a
time.
"""

from ._filling import fill_templates
