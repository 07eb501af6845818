"""Limits and p-values against mass."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from stc_hep.common import (
    Criterion,
    InputError,
    StcError,
    StcWarning,
    check_level,
    check_workers,
    checked,
    resolve_seed,
    warn,
)
from stc_hep.inference.analysis import check_model
from stc_hep.inference.parallel import executor, single_threaded, with_progress
from stc_hep.inference.results import LimitResult, MassScanResult, SignificanceResult
from stc_hep.inference.toys import Toys, stored_files
from stc_hep.model import BaseModel
from stc_hep.model.spec import digest_of

from ._hypotest import significance
from ._limit import upper_limit
from ._methods import Method, resolve_method


@checked
@single_threaded
def mass_scan(
    models: Mapping[Any, BaseModel],
    cl: float = 0.95,
    *,
    method: Method | None = None,
    criterion: Criterion = "cls",
    blind: bool = False,
    workers: int = 1,
    client: Any = None,
) -> MassScanResult:
    """An upper limit and a local significance for each of ``{mass: model}``.

    ``workers`` or ``client`` spread the masses; those of a `Toys` method spread each mass's toys.
    All masses use the same seed. The other arguments are those of `upper_limit`.
    """
    try:
        by_mass = dict(sorted((float(mass), check_model(model)) for mass, model in models.items()))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"Give a dict of a model for each distinct mass ({error})") from None
    if not by_mass or not all(map(math.isfinite, by_mass)):
        raise InputError("Give a model for at least one mass, and only finite masses.")
    if not blind and len({model.has_data for model in by_mass.values()}) > 1:
        raise InputError("Some masses have data and others none. Give all data, or scan blind.")
    method, workers = resolve_method(method), check_workers(workers)
    if isinstance(method, Toys):
        if method.output is not None or stored_files(method):
            raise InputError("A file of toys belongs to one model: run each mass on its own.")
        method = replace(method, seed=resolve_seed(method.seed))
        if workers > 1 or client is not None:
            method = replace(method, workers=1, client=None, progress=False)
    with executor((method, check_level(cl), criterion, blind), workers, client) as pool:
        done = with_progress(pool.run(_one_mass, by_mass.items()), len(by_mass), "masses")
        found = {mass: pair for (mass, _), pair in done}
    limits, tests = zip(*(found[mass] for mass in by_mass), strict=True)
    notes: dict[str, list[str]] = {}
    for mass, pair in sorted(found.items()):
        for text in dict.fromkeys(pair[0].warnings + pair[1].warnings):
            notes.setdefault(text, []).append(f"{mass:g}")
    listed = tuple(f"Mass {', '.join(masses)}: {text}" for text, masses in notes.items())
    for text in listed:
        warn(text)
    return MassScanResult(
        masses=tuple(by_mass),
        limits=limits,
        significances=tests,
        method=limits[0].method,
        data=limits[0].data,
        seed=limits[0].seed,
        settings={k: v for k, v in limits[0].settings.items() if k in ("statistic", "toys")},
        model_hash=digest_of([limit.model_hash for limit in limits]),
        warnings=listed,
    )


def _one_mass(
    options: tuple[Method, float, Criterion, bool], point: tuple[float, BaseModel]
) -> tuple[LimitResult, SignificanceResult]:
    (method, cl, criterion, blind), (mass, model) = options, point
    try:
        with warnings.catch_warnings(action="ignore", category=StcWarning):
            limit = upper_limit(model, cl, method=method, criterion=criterion, blind=blind)
            return limit, significance(model, method=method, blind=blind)
    except StcError as error:
        raise type(error)(f"Mass {mass:g}: {error}") from None
