"""Our own results, to and from versioned JSON files.

Start with `_results.py`. `_result_checks.py` refuses a damaged file. Files of toys are written
while the toys run, so their format is in `stc_hep.inference.toys`.
"""

from ._results import load_result, save_result
