"""The branches that ``--trackParameters`` and ``--trackErrors`` add to the ``limit`` tree."""

import functools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from stc_hep.common import InputError, names_matching, nearest, warn
from stc_hep.inference import fit
from stc_hep.inference.results import ParameterEstimate
from stc_hep.io.datacard.syntax import MASS
from stc_hep.model import Model, spec_of
from stc_hep.model.spec import Usage

from ._setup import Job, split
from ._tree import Row


def values_at(model: Model, values: Mapping[str, float], names: Sequence[str]) -> list[float]:
    """Return named parameters or formulas. A parameter that ``values`` lacks is at its start."""
    spec = spec_of(model)
    is_plain = all(name in spec.parameters for name in names)
    wanted = names if is_plain else spec.parameters
    known = {name: float(values.get(name, spec.parameters[name].start)) for name in wanted}
    for formula in () if is_plain else spec.formulas:
        with np.errstate(all="ignore"):
            found = formula.expression.evaluate(
                [np.full((1, 1), known[a]) for a in formula.arguments]
            )
        known[formula.name] = float(np.ravel(found)[0])
    return [known[name] for name in names]


def tracked_names(job: Job, flag: str) -> list[str]:
    """Return what a flag names. As in Combine, ``rgx{...}`` matches only parameters."""
    spec, found = spec_of(job.model), []
    formulas = [formula.name for formula in spec.formulas] * (flag == "trackParameters")
    for pattern in split(getattr(job.args, flag)):
        is_known = pattern in formulas or (pattern == MASS and flag == "trackParameters")
        names = [pattern] if is_known else names_matching(pattern, spec.parameters)
        if not names and not re.match(r"rgx\{", pattern):
            hint = nearest(pattern, [*spec.parameters, *formulas])
            raise InputError(f"--{flag}: there is no {pattern!r}. {hint}")
        found += names
    return list(dict.fromkeys(found))


def with_tracked(job: Job, rows: list[Row], *, can_fit: bool = True) -> list[Row]:
    """Return the rows with the tracked values and errors ahead of their other branches.

    A row of a method that has no parameter values of its own gets those of the best fit to the
    job's dataset. Without ``can_fit``, only what no fit moves can be tracked in such a row.
    """
    names, with_errors = tracked_names(job, "trackParameters"), tracked_names(job, "trackErrors")
    if not (names or with_errors):
        return rows
    spec, best = spec_of(job.model), functools.cache(lambda: fit(job.model))
    moves = not Usage(spec).behind(names).isdisjoint(spec.free_names)
    is_lacking = moves and any(row.values is None for row in rows)
    if not can_fit and (is_lacking or with_errors):
        raise InputError(f"With -t, -M {job.args.method} can track only frozen parameters.")
    if is_lacking:
        warn(
            f"With -M {job.args.method}, the tracked values are those of the best fit. Combine "
            "stores those of whichever fit it did last."
        )
    errors = {f"trackedError_{name}": _error(best().parameters.get(name)) for name in with_errors}
    own = [name for name in names if name != MASS or name in spec.parameters]

    def tracked(row: Row) -> Row:
        values = best().values if row.values is None and moves else row.values or {}
        found = dict(zip(own, values_at(job.model, values, own), strict=True))
        branches = {f"trackedParam_{name}": found.get(name, job.args.mass) for name in names}
        return replace(row, extra={**branches, **errors, **row.extra})

    return [tracked(row) for row in rows]


def _error(estimate: ParameterEstimate | None) -> float:
    """Return a fitted parameter's error, 0 for a frozen one, or NaN where the fit has warned."""
    return 0.0 if estimate is None else math.nan if estimate.error is None else estimate.error
