"""The programs that read the fits in ``fitDiagnostics.root``.

`_diff_nuisances.py` has ``diffNuisances.py``, with its numbers in `_pulls.py` and its tables in
`_formats.py`. `_shapes.py` has CombineHarvester's ``PostFitShapesFromWorkspace``.
"""

from stc_hep.cli.combine.job import Program

from ._diff_nuisances import diff_nuisances
from ._shapes import post_fit_shapes

PROGRAMS: dict[str, Program] = {
    "diffNuisances.py": diff_nuisances,
    "PostFitShapesFromWorkspace": post_fit_shapes,
}
