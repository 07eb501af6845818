"""Models in which some nuisance parameters are integrated out, not profiled."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

from stc_hep._arguments import checked
from stc_hep._errors import InputError
from stc_hep._tables import Table
from stc_hep._types import Names
from stc_hep.model._base import BaseModel
from stc_hep.model._digest import digest_of
from stc_hep.model._likelihood import Dataset, Likelihood
from stc_hep.model._marginal_likelihood import MarginalLikelihood
from stc_hep.model._model import Model
from stc_hep.model._selection import select
from stc_hep.model._spec import FLAT_KINDS, Convention, Parameter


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
    names = tuple(select(parameters, model._all_parameters, "parameter"))
    if not names:
        raise InputError("Name at least one parameter to integrate out.")
    for name in names:
        parameter = model._all_parameters[name]
        if name in model.pois or parameter.fixed:
            role = "frozen" if parameter.fixed else "a parameter of interest"
            raise InputError(f"{name!r} is {role}, so it cannot be integrated out.")
        if parameter.constraint is None and parameter.kind not in FLAT_KINDS:
            raise InputError(f"{name!r} has no prior to integrate over. Give it a constraint.")
    marginal = MarginalModel(model, names, analytic)
    marginal._likelihood  # noqa: B018  # Compiling refuses what cannot be integrated.
    return marginal


class MarginalModel(BaseModel):
    """What `marginalize` returns: a model for fits, scans, significances, limits and intervals.

    Its expected counts and Asimov data have the integrated parameters at their start values.
    """

    def __init__(self, model: Model, integrated: tuple[str, ...], analytic: bool) -> None:
        self._model, self._integrated, self._analytic = model, integrated, analytic

    def _around(self, model: Model) -> Self:
        return type(self)(model, self._integrated, self._analytic)

    @cached_property
    def _all_parameters(self) -> Mapping[str, Parameter]:
        return {n: p for n, p in self._model._all_parameters.items() if n not in self._integrated}

    def _with_parameters(self, parameters: Mapping[str, Parameter]) -> Self:
        return self._around(
            self._model._with_parameters({**self._model._all_parameters, **parameters})
        )

    def _with_dataset(self, data: Dataset, label: str) -> Self:
        return self._around(self._model._with_dataset(data, label))

    def _without_data(self) -> Self:
        return self._around(self._model._blinded)

    def _compile(self) -> Likelihood:
        return MarginalLikelihood(self._model, self._integrated, self._analytic)

    @property
    def _convention(self) -> Convention:
        return self._model._convention

    @property
    def _data_label(self) -> str:
        return self._model._data_label

    @property
    def pois(self) -> tuple[str, ...]:
        """The parameters of interest."""
        return self._model.pois

    @property
    def groups(self) -> Mapping[str, tuple[str, ...]]:
        """The named groups, without the integrated parameters."""
        kept = self._all_parameters.__contains__
        return {group: tuple(filter(kept, names)) for group, names in self._model.groups.items()}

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
        return [Table(title), *self._model._tables()]
