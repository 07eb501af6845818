"""Saving our own results as versioned JSON files, and loading them again.

Start with `_results.py`. `_result_checks.py` has the checks that refuse a damaged file. Files of
toys are written while the toys run, so their format is in `stc_hep.inference.toys`.
"""

from ._results import load_result, save_result
