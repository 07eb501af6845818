"""The look-elsewhere effect: how often the background gives as large an excess at any mass.

Each background-only toy is fitted at every mass, and the global p-value is the fraction of toys
whose largest q0 is at least that of the data, c. The same toys give the mean number N(c0) of times
that q0 rises through a low level c0 along the masses, and so the bound

    p_global <= p_local + N(c0) exp(-(c - c0) / 2),

which needs few toys however large c is. It holds where the asymptotic formulas do.

Reference: E. Gross and O. Vitells, "Trial factors for the look elsewhere effect in high energy
physics", Eur. Phys. J. C 70 (2010) 525, arXiv:1005.1891.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stc_hep.common import FIT_TIE, Array, CalculationError, InputError, listed
from stc_hep.formulas import normal_cdf, normal_quantile
from stc_hep.inference.analysis import Analysis
from stc_hep.inference.results import GlobalSignificanceResult, ToyDistribution
from stc_hep.inference.toys import tail_of
from stc_hep.model import BaseModel, Model, likelihood_of, spec_of
from stc_hep.model.engine import Dataset
from stc_hep.model.spec import Gaussian, Usage, digest_of

from ._refits import Refit, Study, check_same_bins

_LEVEL = 1.0
"""The level c0, a local significance of one sigma, unless the data's own c is lower."""

_MOST_FAILED = 0.05

_OWN_DATA = "A global significance needs one dataset that all masses share"


def check_shared_data(models: Mapping[float, BaseModel], *, blind: bool) -> dict[float, Model]:
    """Return the models with their channels in one order, if they describe the same data."""
    found = {mass: model for mass, model in models.items() if isinstance(model, Model)}
    if len(found) < len(models):
        raise InputError("A global significance needs models that were built from histograms.")
    if blind or not all(model.has_data for model in found.values()):
        raise InputError("A global significance is that of an excess in data, so it is not blind.")
    (first, reference), *others = found.items()
    for mass, model in others:
        if model.channels != reference.channels and set(model.channels) == set(reference.channels):
            by_name = {channel.name: channel for channel in spec_of(model).channels}
            channels = tuple(by_name[name] for name in reference.channels)
            model = found[mass] = Model(replace(spec_of(model), channels=channels))
        both = f"the masses {first:g} and {mass:g}"
        check_same_bins(reference, model, f"{_OWN_DATA}, so {both}")
        for one, other in zip(spec_of(reference).channels, spec_of(model).channels, strict=True):
            pairs = [(one.data, other.data)]
            if one.events is not None and other.events is not None:
                pairs += zip(vars(one.events).values(), vars(other.events).values(), strict=True)
            if not all(_is_same(a, b) for a, b in pairs):
                raise InputError(
                    f"{_OWN_DATA}, but {both} have different data in channel {one.name!r}. If the "
                    "selection changes with the mass, toys cannot know how the events overlap."
                )
        ours, theirs = _measurements(reference), _measurements(model)
        for name in sorted(_on_background(reference) & _on_background(model)):
            if ours[name] != theirs[name]:
                raise InputError(
                    f"{_OWN_DATA}, but {both} have different auxiliary measurements of {name!r}. "
                    "Give it the same constraint at all masses."
                )
    return found


def _is_same(first: Any, second: Any) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(first, second, rtol=1e-6, atol=0)


def _measurements(model: Model) -> dict[str, tuple[type, str]]:
    """Return the kind of each constraint and its global observable, by its parameter's name."""
    own = likelihood_of(model)
    values = own.observables if own.data is None else own.data.observables
    return {own.names[at]: (type(c), f"{values[row, 0]:.6g}") for at, row, c in own.constrained()}


def _on_background(model: Model) -> set[str]:
    """Return the free, constrained parameters that change a background."""
    spec = spec_of(model)
    used: list[Any] = []
    for channel in spec.channels:
        samples = {sample.name: sample for sample in channel.samples if not sample.is_signal}
        used += [m.parameter for s in samples.values() for m in (*s.factors, *s.shapes)]
        used += [part for s in samples.values() if s.function for part in s.function.walk()]
        used += [term.parameter for term in channel.mc_terms if term.process in (None, *samples)]
    return Usage(spec).behind(used) & _measurements(model).keys() & set(spec.free_names)


def global_significance(
    models: Mapping[float, Model],
    statistics: Sequence[float],
    toys: int,
    seed: int,
    workers: int,
    client: Any,
) -> GlobalSignificanceResult:
    """Return the global significance of the largest of the ``statistics``, the q0 of each mass."""
    mass, largest = max(zip(models, statistics, strict=True), key=lambda pair: pair[1])
    analysis = Analysis(models[mass])
    truth, known = analysis.tested(0.0), _measurements(models[mass])
    # Constraints on a signal alone may differ from mass to mass, and have next to no effect on q0.
    refits = tuple(
        Refit(
            truth, model, (0.0, 0.0), frozenset(dict(_measurements(model).items() - known.items()))
        )
        for model in models.values()
    )
    _note_other_backgrounds(analysis, models, mass)
    level = min(_LEVEL, largest)
    maxima, crossings = Study(refits, _Measure(max(level, FIT_TIE)), seed).run(
        toys, workers, client
    )
    if (failed := int(np.isnan(maxima).sum())) > _MOST_FAILED * toys:
        raise CalculationError(
            f"{failed} of {toys} toys have a fit that failed at some mass. Bound the parameters "
            "that the data cannot determine."
        )
    if failed:
        analysis.note(
            f"{failed} of {toys} toys failed to fit. The error is widened by their share."
        )
    tail = tail_of(ToyDistribution(mu=0.0, values=maxima, failed=failed), largest, FIT_TIE)
    if tail.count < 10:
        analysis.note(
            f"Only {tail.count:g} of {toys} toys have so large an excess at any mass. Use more "
            "toys, or quote the Gross-Vitells bound."
        )
    crossings = crossings[~np.isnan(maxima)]
    fall = math.exp(-(largest - level) / 2)
    bound = min(float(normal_cdf(-math.sqrt(largest)) + crossings.mean() * fall), 1.0)
    bound = 1.0 if largest <= FIT_TIE else bound  # Every toy has at least no excess.
    bound_error = float(crossings.std()) / math.sqrt(len(crossings)) * fall * (bound < 1)
    if tail.p - bound > 3 * math.hypot(tail.error, bound_error):
        analysis.note(
            "The toys give a larger p-value than the Gross-Vitells bound, which assumes many "
            "events. Quote that of the toys."
        )
    z = max(0.0, -normal_quantile(tail.reported))
    about = analysis.provenance("frequentist toys", seed, toys=toys, failed=failed)
    about["model_hash"] = digest_of([model.digest for model in models.values()])
    return GlobalSignificanceResult(
        mass=mass,
        local_z=math.sqrt(largest),
        p_value=tail.reported,
        p_value_error=tail.error,
        z=z,
        z_error=tail.error * math.sqrt(2 * math.pi) * math.exp(z**2 / 2) if z else None,
        is_bound=tail.is_bound,
        upcrossings=float(crossings.mean()),
        level=level,
        gross_vitells_p_value=bound,
        gross_vitells_error=bound_error,
        gross_vitells_z=max(0.0, -normal_quantile(bound)),
        maxima=maxima,
        **about,
    )


def _note_other_backgrounds(analysis: Analysis, models: Mapping[float, Model], mass: float) -> None:
    """Warn if the background is not the same model at all masses, since toys come from one."""

    def background(model: Model) -> tuple[Array, dict[str, float]]:
        constraints = {
            name: spec_of(model).parameters[name].constraint for name in _on_background(model)
        }
        widths = {n: c.sigma if isinstance(c, Gaussian) else 0.0 for n, c in constraints.items()}
        return np.concatenate(list(model.expected({model.poi: 0.0}).values())), widths

    counts, widths = background(models[mass])
    others = [
        f"{other:g}"
        for other, model in models.items()
        if not (_is_same((own := background(model))[0], counts) and own[1] == widths)
    ]
    if others:
        analysis.note(
            f"The toys are drawn from the background of the mass {mass:g}, but that of "
            f"{listed(others)} is another model. The global significance is then only as good as "
            "those models agree."
        )


class _Measure:
    """Gives each toy's largest q0, and how often its q0 rises through a level along the masses."""

    def __init__(self, level: float) -> None:
        self._level = level

    def __call__(self, refits: tuple[Refit, ...], data: Dataset) -> Array:
        rows = []
        for refit in refits:
            fits = refit.fits(data)
            statistic = 2 * fits.rise(0.0, 0.0, math.inf)
            rows.append(np.where(fits.failed, np.nan, statistic))
        above = np.array(rows) > self._level
        return np.array([np.max(rows, axis=0), (above[1:] & ~above[:-1]).sum(axis=0)])
