"""Limits and p-values against mass."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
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
    nearest,
    resolve_seed,
    warn,
    whole_number,
)
from stc_hep.inference.analysis import check_model
from stc_hep.inference.parallel import executor, single_threaded, with_progress
from stc_hep.inference.results import LimitResult, MassScanResult, SignificanceResult
from stc_hep.inference.toys import Toys, stored_files
from stc_hep.model import BaseModel, spec_of
from stc_hep.model.spec import Usage, digest_of

from ._hypotest import significance
from ._limit import upper_limit
from ._methods import Method, resolve_method


@checked
@single_threaded
def mass_scan(
    models: Mapping[Any, BaseModel] | BaseModel,
    cl: float = 0.95,
    *,
    masses: Iterable[float] | None = None,
    parameter: str = "MH",
    method: Method | None = None,
    criterion: Criterion = "cls",
    blind: bool = False,
    global_toys: int | None = None,
    seed: int | None = None,
    workers: int = 1,
    client: Any = None,
) -> MassScanResult:
    """Return an upper limit and a local significance for each mass hypothesis.

    Args:
        models: The model for each mass, as ``{mass: model}``, or one model whose shapes and rates
            depend on a mass parameter.
        cl: The confidence level of the limits.
        masses: For one model, the masses to test.
        parameter: For one model, the name of the parameter to fix at each mass.
        method: `Asymptotic` (the default) or `Toys`. All masses use the same seed. The workers or
            client of a `Toys` share out the toys of each mass, and are ignored if the masses
            themselves run in parallel.
        criterion: ``"cls"`` for CLs, or ``"clsb"`` for CLs+b.
        blind: Whether to ignore the data and give only expected results.
        global_toys: The number of background-only toys from which to find the global significance
            of the largest excess. Each is fitted at every mass, so the masses must share the data.
        seed: The seed of those toys. By default it is that of ``method``, or else a random one.
        workers: The number of local processes among which the masses, and those toys, are shared.
        client: A Dask client to run the masses on, in place of local processes.

    Returns:
        The results of `upper_limit` and `significance` for each mass, in order of rising mass.
        Those p-values are local. With ``global_toys``, the look-elsewhere effect is in the result's
        ``global_significance``.

    Raises:
        InputError: If ``models`` is empty or does not map finite numbers to models, if a mass is
            given twice, if one model lacks ``masses`` or ``parameter``, if only some models have
            data and the scan is not blind, if ``method`` reads or writes a file of toys, or if
            ``global_toys`` is given for a blind scan or for masses with different data.
        CalculationError: If the calculation fails at any mass. The message names the mass.

    Examples:
        >>> import stc_hep as stc
        >>> def counting(background, observed):
        ...     builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", background)
        ...     return builder.add_data(observed).build()
        >>> scan = stc.mass_scan({125: counting(100, 130), 200: counting(50, 50)})
        >>> for mass, limit, excess in zip(scan.masses, scan.limits, scan.significances):
        ...     print(f"{mass:g}: mu < {limit.observed:.2f}, Z = {excess.z:.2f}")
        125: mu < 1.66, Z = 2.87
        200: mu < 0.51, Z = 0.00
    """
    if isinstance(models, Mapping) == (masses is not None):
        raise InputError("Give either a dict {mass: model}, or one model and masses=[...].")
    remarks = []
    if isinstance(models, Mapping):
        pairs = zip(_checked_masses(models), map(check_model, models.values()), strict=True)
        by_mass = dict(sorted(pairs))
    else:
        values = sorted(_checked_masses(() if masses is None else masses))
        if not _acts(models, parameter):
            remarks.append(f"No shape or rate depends on {parameter}, so all masses are the same.")
        by_mass = {mass: models.freeze({parameter: mass}) for mass in values}
    if not blind and len({model.has_data for model in by_mass.values()}) > 1:
        raise InputError("Some masses have data and others none. Give all data, or scan blind.")
    method, workers = resolve_method(method), check_workers(workers)
    if global_toys is not None:
        from stc_hep.inference.diagnostics import check_shared_data, global_significance

        global_toys = whole_number("global_toys", global_toys, 10, 10**7)
        shared = check_shared_data(by_mass, blind=blind)
        seed = resolve_seed(method.seed if seed is None and isinstance(method, Toys) else seed)
    elif seed is not None:
        raise InputError("seed is for global_toys. Toys at each mass take Toys(n, seed=...).")
    pool_of_toys = workers, client
    if isinstance(method, Toys) and workers == 1 and client is None:
        pool_of_toys = method.workers, method.client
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
    listed = (*remarks, *(f"Mass {', '.join(where)}: {text}" for text, where in notes.items()))
    for text in listed:
        warn(text)
    excess = None
    if global_toys is not None and seed is not None:
        statistics = [test.statistic for test in tests]
        excess = global_significance(shared, statistics, global_toys, seed, *pool_of_toys)
        listed += tuple(text for text in excess.warnings if not any(text in x for x in listed))
    return MassScanResult(
        global_significance=excess,
        masses=tuple(by_mass),
        limits=limits,
        significances=tests,
        method=limits[0].method,
        data=limits[0].data,
        seed=seed if limits[0].seed is None else limits[0].seed,
        settings={k: v for k, v in limits[0].settings.items() if k in ("statistic", "toys")},
        model_hash=digest_of([limit.model_hash for limit in limits]),
        warnings=listed,
    )


def _checked_masses(given: Iterable[Any]) -> list[float]:
    """Return the masses as numbers, or raise an error unless they are finite and distinct."""
    try:
        masses = [float(mass) for mass in given]
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"Give a number for each distinct mass ({error})") from None
    if not masses or not all(map(math.isfinite, masses)):
        raise InputError("Give a model for at least one mass, and only finite masses.")
    ((mass, count),) = Counter(masses).most_common(1)
    if count > 1:
        raise InputError(f"The mass {mass:g} is given {count} times. Give each distinct mass once.")
    return masses


def _acts(model: BaseModel, parameter: str) -> bool:
    """Return whether any shape or rate may depend on the mass parameter, which must exist."""
    spec = spec_of(model)
    if parameter not in spec.parameters:
        raise InputError(
            f"The model has no mass parameter {parameter!r}. {nearest(parameter, spec.parameters)}"
        )
    if parameter == model.poi:
        raise InputError(f"{parameter!r} is the parameter that is tested, so it is not the mass.")
    samples = [sample for channel in spec.channels for sample in channel.samples]
    used = [m.parameter for s in samples for m in (*s.factors, *s.shapes)]
    parts = [part for s in samples if s.function for part in s.function.walk()]
    return not samples or parameter in Usage(spec).behind([*used, *parts])


def _one_mass(
    options: tuple[Method, float, Criterion, bool], point: tuple[float, BaseModel]
) -> tuple[LimitResult, SignificanceResult]:
    """Return the limit and significance at one mass. The caller issues their warnings."""
    (method, cl, criterion, blind), (mass, model) = options, point
    try:
        with warnings.catch_warnings(action="ignore", category=StcWarning):
            limit = upper_limit(model, cl, method=method, criterion=criterion, blind=blind)
            return limit, significance(model, method=method, blind=blind)
    except StcError as error:
        raise type(error)(f"Mass {mass:g}: {error}") from None
