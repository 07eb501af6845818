"""Models in which some nuisance parameters are integrated out, and not profiled.

    L(mu, other nuisances) = integral of L(counts | mu, other nuisances, x) * prior(x) dx

The integrals themselves are computed in `stc_hep.model.marginal`.
"""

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

    The prior is the parameter's constraint, normalised between its bounds. It is the distribution
    that hybrid toys draw from, and toys of the new model always draw these parameters from it. The
    other nuisance parameters are still profiled.

    A control-region (gamma) uncertainty on single bins has a closed form for counts up to 500: a
    Poisson distribution convolved with a negative binomial. Everything else is integrated by
    adaptive quadrature.

    Args:
        model: A model built from histograms.
        parameters: Names or patterns of the parameters to integrate out. Up to three may be linked
            by the bins that they act on, and any number may act on separate bins.
        analytic: Whether to use the closed form where it applies. If False, always use quadrature.

    Returns:
        A model without these parameters, for fits, scans, significances, limits and intervals.

    Raises:
        InputError: If the model was not built from histograms, if a parameter is unknown, frozen,
            of interest or without a prior, or if more than three are linked.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> model = builder.add_data(130).add_lognormal("norm", 1.1, processes="bkg").build()
        >>> marginal = stc.marginalize(model, "norm")
        >>> list(marginal.parameters)
        ['mu']
        >>> round(stc.significance(marginal).z, 1)
        2.1
    """
    if not isinstance(model, Model):
        raise InputError(
            f"marginalize needs a Model built from histograms, not a {type(model).__name__}. "
            "Name all the parameters in one call."
        )
    if spec_of(model).has_functions:
        raise InputError(
            "marginalize takes only templates, not shapes that are functions. To average over the "
            "priors, use Toys(kind='hybrid')."
        )
    if spec_of(model).penalties:
        raise InputError("marginalize cannot take a card with constr lines. Use param lines.")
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
    # Compile the likelihood here, so that an impossible integral raises its error at once.
    likelihood_of(marginal)
    return marginal


class MarginalModel(BaseModel):
    """A model with some nuisance parameters integrated out, as `marginalize` returns it.

    It works with fits, scans, significances, limits and intervals. Its expected counts and Asimov
    datasets have the integrated parameters at their start values.
    """

    def __init__(self, model: Model, integrated: tuple[str, ...], analytic: bool) -> None:
        self._model, self._integrated, self._analytic = model, integrated, analytic
        full = spec_of(model)
        kept = {name: p for name, p in full.parameters.items() if name not in integrated}
        groups = {g: tuple(n for n in names if n in kept) for g, names in full.groups.items()}
        self._spec = replace(full, parameters=kept, groups=groups)

    def _around(self, model: Model) -> Self:
        """Return ``model`` with the same parameters integrated out as in this one."""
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
        """Return a copy with other data.

        Args:
            data: A mapping from each channel to its histogram, a single histogram if there is only
                one channel, or None for no data.

        Returns:
            The changed copy, with the same parameters integrated out.

        Raises:
            InputError: If the data do not fit the model, as for `Model.with_data`.
        """
        return self._around(self._model.with_data(data))

    def _tables(self) -> list[Table]:
        title = f"With {', '.join(self._integrated)} integrated out of this model:"
        return [Table(title), *self._model._tables()]  # noqa: SLF001


def parts_of(model: MarginalModel) -> tuple[Model, tuple[str, ...], bool]:
    """Return the arguments of `marginalize` that make this model."""
    return model._model, model._integrated, model._analytic  # noqa: SLF001
