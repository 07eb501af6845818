"""What every model offers: its parameters, and copies with those set, frozen or bounded."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, Protocol, Self, TypeVar

from stc_hep.common import Array, InputError, Names, Printable, Table, checked, nearest, select
from stc_hep.model.engine import Dataset, Likelihood, column
from stc_hep.model.spec import Parameter, Spec, Usage

_L = TypeVar("_L", bound=Likelihood, covariant=True)
_M = TypeVar("_M", bound="BaseModel")


class _Compiled(Protocol[_L]):
    """Any model, seen by the type of its likelihood, so that `likelihood_of` keeps that type."""

    @property
    def _likelihood(self) -> _L: ...


class BaseModel(Printable, ABC):
    """The base class of all models. A model is immutable: its methods return changed copies.

    Where a method takes patterns for parameters, each is a name, a glob or ``rgx{...}``.
    """

    _spec: Spec

    @abstractmethod
    def _with_parameters(self, parameters: Mapping[str, Parameter]) -> Self: ...

    @abstractmethod
    def _with_dataset(self, data: Dataset, label: str) -> Self:
        """Return a copy whose data are one dataset, including its global observables."""

    @abstractmethod
    def _without_data(self) -> Self:
        """Return a copy without the counts, or the global observables that came with them."""

    @property
    @abstractmethod
    def _likelihood(self) -> Likelihood: ...

    @property
    @abstractmethod
    def digest(self) -> str:
        """A hash of the model and its data, which saved results and toys carry."""

    @cached_property
    def _blinded(self) -> Self:
        """The model without its data, from which all blind results and pre-fit datasets come."""
        return self._without_data()

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, without the cached properties, which a worker recomputes."""
        return {key: value for key, value in vars(self).items() if not hasattr(type(self), key)}

    @property
    def pois(self) -> tuple[str, ...]:
        """The names of the parameters of interest."""
        return self._spec.pois

    @property
    def poi(self) -> str:
        """The name of the parameter that significances and limits test: the first of `pois`."""
        return self.pois[0]

    @property
    def groups(self) -> Mapping[str, tuple[str, ...]]:
        """The names of the parameters in each group, by the name of the group."""
        return dict(self._spec.groups)

    @cached_property
    def parameters(self) -> Mapping[str, Parameter]:
        """The free parameters by name. HistFactory models list the fixed ones too, as pyhf does.

        Discrete parameters are left out, and so are those of the shapes that they do not choose at
        their start values. All of them can still be set, frozen and bounded.
        """
        everything = self._spec.convention == "histfactory"
        listed = {n: p for n, p in self._spec.parameters.items() if everything or not p.fixed}
        usage = Usage(self._spec)
        starts = {index: self._spec.parameters[index].start for index in usage.optional}
        hidden = usage.unused(starts) | starts.keys()
        return MappingProxyType({name: p for name, p in listed.items() if name not in hidden})

    @property
    def frozen(self) -> Mapping[str, Parameter]:
        """The frozen (fixed) parameters by name."""
        return {name: p for name, p in self._spec.parameters.items() if p.fixed}

    @property
    def has_data(self) -> bool:
        """Whether the model has data. Without data, all results are expected ones."""
        return self._likelihood.data is not None

    @checked
    def nll(self, values: Mapping[str, float] | None = None) -> float:
        """Return the negative log-likelihood (NLL) at the given parameter values.

        A model without data uses its Asimov dataset at the start values. Constant terms are
        dropped, so compare only differences of the NLL with other tools.

        Args:
            values: Parameter values by name. Omitted parameters are at their start values.

        Returns:
            The NLL, including the constraint terms. Nothing is fitted.

        Raises:
            InputError: If a name is unknown, or if the likelihood is undefined at these values.

        Examples:
            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
            >>> model = builder.add_data(130).build()
            >>> round(2 * (model.nll({"mu": 0}) - model.nll({"mu": 1})), 1)  # This is q0.
            8.2
        """
        likelihood = likelihood_of(self if self.has_data else self._blinded)
        data = likelihood.data or likelihood.asimov(likelihood.start, refit_observables=False)
        value = float(likelihood.nll(column(self._vector(values)), data)[0])
        if math.isnan(value):
            raise InputError(f"The likelihood is undefined at {dict(values or {})}.")
        return value

    def _vector(self, values: Mapping[str, float] | None) -> Array:
        """Return the parameter vector with these values, and the start values for the rest."""
        index, theta = self._likelihood.index, self._likelihood.start.copy()
        for name, value in (values or {}).items():
            if name not in index:
                raise InputError(f"There is no parameter {name!r}. {nearest(name, index)}")
            theta[index[name]] = value
        return theta

    @checked
    def set(self, values: Mapping[str, float]) -> Self:
        """Return a copy with other start values. A frozen parameter stays frozen at its new value.

        Args:
            values: The new start values, by name or pattern (a glob or ``rgx{...}``).

        Returns:
            The changed copy of the model.

        Raises:
            InputError: If a pattern matches no parameter, or a value is outside its bounds.

        Examples:
            >>> import stc_hep as stc
            >>> model = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100).build()
            >>> model.set({"mu": 2}).expected()["main"].round(1).tolist()
            [160.0]
        """
        return self._edit(values, lambda p, value: replace(p, start=float(value)))

    @checked
    def freeze(self, parameters: Names | Mapping[str, float] = (), *, groups: Names = ()) -> Self:
        """Return a copy in which some parameters are fixed, so that fits do not vary them.

        Args:
            parameters: Names or patterns of parameters to fix at their start values, or a mapping
                from those to the values at which to fix them.
            groups: Names or patterns of groups whose parameters are all to be fixed.

        Returns:
            The changed copy of the model.

        Raises:
            InputError: If a pattern matches nothing, or a value is outside its bounds.

        Examples:
            Freezing the nuisance parameters gives the significance without systematics.

            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
            >>> model = builder.add_data(130).add_lognormal("norm", 1.1, processes="bkg").build()
            >>> [round(stc.significance(m).z, 1) for m in (model, model.freeze("norm"))]
            [2.0, 2.9]
        """
        if isinstance(parameters, Mapping):
            return self.set(parameters).freeze(list(parameters), groups=groups)
        patterns = [parameters] if isinstance(parameters, str) else list(parameters)
        for group in select(groups, self.groups, "group"):
            patterns += self.groups[group]
        return self._edit(dict.fromkeys(patterns), lambda p, _: replace(p, fixed=True))

    @checked
    def release(self, parameters: Names) -> Self:
        """Return a copy in which frozen parameters are free again.

        Args:
            parameters: Names or patterns of the parameters to free.

        Returns:
            The changed copy of the model.

        Raises:
            InputError: If a pattern matches no parameter.
        """
        names = select(parameters, self._spec.parameters, "parameter")
        return self._edit(dict.fromkeys(names), lambda p, _: replace(p, fixed=False))

    @checked
    def bound(self, bounds: Mapping[str, tuple[float, float]]) -> Self:
        """Return a copy with other bounds on some parameters.

        A start value outside the new bounds moves to the nearer one. Significances and limits
        ignore the bounds of the signal strength, but fits, scans and impacts respect them.

        Args:
            bounds: The new (low, high) bounds, by name or pattern. A bound may be infinite.

        Returns:
            The changed copy of the model.

        Raises:
            InputError: If a pattern matches no parameter, or ``low`` is not below ``high``.

        Examples:
            Allow a negative signal strength, to fit a deficit.

            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
            >>> model = builder.add_data(85).build()
            >>> round(stc.fit(model.bound({"mu": (-3, 3)})).mu_hat, 2)
            -0.5
        """

        def change(parameter: Parameter, ends: tuple[float, float]) -> Parameter:
            low, high = map(float, ends)
            if not low < high:
                raise InputError(
                    f"Parameter {parameter.name!r}: the bounds [{low:g}, {high:g}] must rise. "
                    "To fix it, freeze it."
                )
            start = min(max(parameter.start, low), high)
            return replace(parameter, start=start, low=low, high=high)

        return self._edit(bounds, change)

    def _edit(
        self, edits: Mapping[str, Any], change: Callable[[Parameter, Any], Parameter]
    ) -> Self:
        """Return a copy with ``change(parameter, argument)`` applied for each pattern's matches."""
        parameters = dict(self._spec.parameters)
        for pattern, argument in edits.items():
            for name in select(pattern, parameters, "parameter"):
                parameters[name] = change(parameters[name], argument)
        return self._with_parameters(parameters)

    def _parameter_table(self, most: int = 40) -> Table:
        rows = [
            (
                p.name,
                p.kind,
                f"{p.start:g}",
                "frozen" if p.fixed else f"[{p.low:.4g}, {p.high:.4g}]",
            )
            for p in list(self._spec.parameters.values())[:most]
        ]
        if (rest := len(self._spec.parameters) - most) > 0:
            rows.append((f"... and {rest} more", "", "", ""))
        return Table("Parameters", rows, ("", "kind", "start", "bounds"))


# Users see only a model's public methods. The rest of the package goes through these functions.


def likelihood_of(model: _Compiled[_L]) -> _L:
    """Return the model's compiled likelihood, which is what fits and toys work with."""
    return model._likelihood  # noqa: SLF001


def spec_of(model: BaseModel) -> Spec:
    """Return the model's description. That of a `CustomModel` has no channels."""
    return model._spec  # noqa: SLF001


def blinded(model: _M) -> _M:
    """Return the model without its data, from which all blind results are computed."""
    return model._blinded  # noqa: SLF001


def with_dataset(model: _M, data: Dataset, label: str) -> _M:
    """Return a copy whose data are one dataset of its likelihood, with its global observables."""
    return model._with_dataset(data, label)  # noqa: SLF001


def with_parameters(model: _M, parameters: Mapping[str, Parameter]) -> _M:
    """Return a copy with other start values, bounds or constraints for the same parameters."""
    return model._with_parameters(parameters)  # noqa: SLF001
