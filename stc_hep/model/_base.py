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
from stc_hep.model.spec import Parameter, Spec

_L = TypeVar("_L", bound=Likelihood, covariant=True)
_M = TypeVar("_M", bound="BaseModel")


class _Compiled(Protocol[_L]):
    @property
    def _likelihood(self) -> _L: ...


class BaseModel(Printable, ABC):
    """An immutable model. Patterns for parameters are names, globs or ``rgx{...}``."""

    _spec: Spec

    @abstractmethod
    def _with_parameters(self, parameters: Mapping[str, Parameter]) -> Self: ...

    @abstractmethod
    def _with_dataset(self, data: Dataset, label: str) -> Self:
        """The model with one dataset, global observables included, as its data."""

    @abstractmethod
    def _without_data(self) -> Self:
        """A copy with neither counts nor the global observables that came with them."""

    @property
    @abstractmethod
    def _likelihood(self) -> Likelihood: ...

    @property
    @abstractmethod
    def digest(self) -> str:
        """A hash of the model and its data, which saved results and toys carry."""

    @cached_property
    def _blinded(self) -> Self:
        """The model that all blind results and pre-fit datasets come from."""
        return self._without_data()

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is compiled or cached: a worker derives it again."""
        return {key: value for key, value in vars(self).items() if not hasattr(type(self), key)}

    @property
    def pois(self) -> tuple[str, ...]:
        """The parameters of interest."""
        return self._spec.pois

    @property
    def poi(self) -> str:
        """The parameter that significances and limits test: the first of `pois`."""
        return self.pois[0]

    @property
    def groups(self) -> Mapping[str, tuple[str, ...]]:
        """The named groups of parameters."""
        return dict(self._spec.groups)

    @cached_property
    def parameters(self) -> Mapping[str, Parameter]:
        """The free parameters by name. HistFactory models list the fixed ones too, as pyhf does."""
        everything = self._spec.convention == "histfactory"
        listed = {n: p for n, p in self._spec.parameters.items() if everything or not p.fixed}
        return MappingProxyType(listed)

    @property
    def frozen(self) -> Mapping[str, Parameter]:
        """The fixed parameters by name."""
        return {name: p for name, p in self._spec.parameters.items() if p.fixed}

    @property
    def has_data(self) -> bool:
        """Whether there are data. Without them, results are expected ones."""
        return self._likelihood.data is not None

    @checked
    def nll(self, values: Mapping[str, float] | None = None) -> float:
        """The negative log-likelihood, with omitted parameters at their start values.

        Without data it is that of the Asimov dataset at the start values.
        """
        likelihood = likelihood_of(self if self.has_data else self._blinded)
        data = likelihood.data or likelihood.asimov(likelihood.start, refit_observables=False)
        value = float(likelihood.nll(column(self._vector(values)), data)[0])
        if math.isnan(value):
            raise InputError(f"The likelihood is undefined at {dict(values or {})}.")
        return value

    def _vector(self, values: Mapping[str, float] | None) -> Array:
        index, theta = self._likelihood.index, self._likelihood.start.copy()
        for name, value in (values or {}).items():
            if name not in index:
                raise InputError(f"There is no parameter {name!r}. {nearest(name, index)}")
            theta[index[name]] = value
        return theta

    @checked
    def set(self, values: Mapping[str, float]) -> Self:
        """A copy with other start values, which for frozen parameters are their values."""
        return self._edit(values, lambda p, value: replace(p, start=float(value)))

    @checked
    def freeze(self, parameters: Names | Mapping[str, float] = (), *, groups: Names = ()) -> Self:
        """A copy with parameters, or whole groups, fixed at their start or the given values."""
        if isinstance(parameters, Mapping):
            return self.set(parameters).freeze(list(parameters), groups=groups)
        patterns = [parameters] if isinstance(parameters, str) else list(parameters)
        for group in select(groups, self.groups, "group"):
            patterns += self.groups[group]
        return self._edit(dict.fromkeys(patterns), lambda p, _: replace(p, fixed=True))

    @checked
    def release(self, parameters: Names) -> Self:
        """A copy in which frozen parameters are free again."""
        names = select(parameters, self._spec.parameters, "parameter")
        return self._edit(dict.fromkeys(names), lambda p, _: replace(p, fixed=False))

    @checked
    def bound(self, bounds: Mapping[str, tuple[float, float]]) -> Self:
        """A copy with other (low, high) bounds. A start value outside them moves to the nearer."""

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
