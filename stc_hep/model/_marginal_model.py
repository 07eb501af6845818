"""Models in which some nuisance parameters are integrated out, not profiled."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

from stc_hep.common import InputError, Names, Table, checked, select
from stc_hep.model.engine import Dataset, Likelihood
from stc_hep.model.marginal import MarginalLikelihood
from stc_hep.model.spec import FLAT_KINDS, Parameter, digest_of

from ._base import BaseModel, blinded, likelihood_of, spec_of, with_dataset, with_parameters
from ._model import Model


@checked
def marginalize(model: Model, parameters: Names, *, analytic: bool = True) -> "MarginalModel":
    """Integrate nuisance parameters out of the likelihood, each over its prior.

    The prior is the parameter's constraint, normalised between its bounds: the distribution that
    hybrid toys draw from. Toys of the new model always draw these parameters from it. The other
    nuisances are profiled as before.

    A control-region (gamma) uncertainty on single bins has a closed form for counts up to 500, a
    Poisson convolved with a negative binomial. All else is integrated by adaptive quadrature.

    Args:
        model: A model built from histograms.
        parameters: Names or patterns. Up to three parameters may be linked by the bins that they
            act on, and any number may act on separate bins.
        analytic: With False, always use quadrature.

    >>> from stc_hep import ModelBuilder
    >>> builder = ModelBuilder().add_signal("sig", 30).add_background("bkg", 100).add_data(130)
    >>> model = builder.add_control_region("eff", 25, processes="sig").build()
    >>> list(marginalize(model, "eff").parameters)
    ['mu']
    """
    if not isinstance(model, Model):
        raise InputError(
            f"marginalize needs a Model built from histograms, not a {type(model).__name__}. "
            "Name all the parameters in one call."
        )
    names = tuple(select(parameters, spec_of(model).parameters, "parameter"))
    if not names:
        raise InputError("Name at least one parameter to integrate out.")
    for name in names:
        parameter = spec_of(model).parameters[name]
        if name in model.pois or parameter.fixed:
            role = "frozen" if parameter.fixed else "a parameter of interest"
            raise InputError(f"{name!r} is {role}, so it cannot be integrated out.")
        if parameter.constraint is None and parameter.kind not in FLAT_KINDS:
            raise InputError(f"{name!r} has no prior to integrate over. Give it a constraint.")
    marginal = MarginalModel(model, names, analytic)
    likelihood_of(marginal)  # Compiling refuses what cannot be integrated.
    return marginal


class MarginalModel(BaseModel):
    """What `marginalize` returns: a model for fits, scans, significances, limits and intervals.

    Its expected counts and Asimov data have the integrated parameters at their start values.
    """

    def __init__(self, model: Model, integrated: tuple[str, ...], analytic: bool) -> None:
        self._model, self._integrated, self._analytic = model, integrated, analytic
        full = spec_of(model)
        kept = {name: p for name, p in full.parameters.items() if name not in integrated}
        groups = {g: tuple(n for n in names if n in kept) for g, names in full.groups.items()}
        self._spec = replace(full, parameters=kept, groups=groups)

    def _around(self, model: Model) -> Self:
        return type(self)(model, self._integrated, self._analytic)

    def _with_parameters(self, parameters: Mapping[str, Parameter]) -> Self:
        every = {**spec_of(self._model).parameters, **parameters}
        return self._around(with_parameters(self._model, every))

    def _with_dataset(self, data: Dataset, label: str) -> Self:
        return self._around(with_dataset(self._model, data, label))

    def _without_data(self) -> Self:
        return self._around(blinded(self._model))

    @cached_property
    def _likelihood(self) -> Likelihood:
        spec, full = spec_of(self._model), likelihood_of(self._model)
        return MarginalLikelihood(spec, full, self._integrated, self._analytic)

    @cached_property
    def digest(self) -> str:
        """A hash of the model, its data and the names of the integrated parameters."""
        return digest_of(self._model.digest, sorted(self._integrated))

    @checked
    def with_data(self, data: Any) -> Self:
        """A copy with other data, as `Model.with_data`."""
        return self._around(self._model.with_data(data))

    def _tables(self) -> list[Table]:
        title = f"With {', '.join(self._integrated)} integrated out of this model:"
        return [Table(title), *self._model._tables()]  # noqa: SLF001
