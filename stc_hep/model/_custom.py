"""A model made of the user's own likelihood and sampler."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from stc_hep.common import Array, InputError, Table, checked, nearest
from stc_hep.model.engine import Dataset, Likelihood, ToyKind
from stc_hep.model.spec import Parameter, Spec, digest_of

from ._base import BaseModel


@checked
class CustomModel(BaseModel):
    """A model made of your own likelihood, for fits, significances, limits, scans and intervals.

    The likelihood may be binned or unbinned. Its gradient is taken numerically.

    Args:
        nll: The negative log-likelihood, ``nll(values, data)``, where ``values`` maps the names of
            the parameters to numbers. It must include any constraint terms, and the auxiliary
            measurements are part of the data.
        parameters: All parameters, including the parameter of interest.
        data: The observed dataset, which is any object that ``nll`` understands.
        sample: A function ``sample(values, rng)`` that returns one toy dataset, drawn with the
            NumPy generator ``rng``. Toys need it.
        asimov: A function ``asimov(values)`` that returns the expected dataset. Asymptotic CLs and
            blind results need it.
        poi: The name of the signal strength.
        vectorized: Whether the functions handle many datasets at once, which must then be arrays of
            one shape. ``nll`` gets an array for each value, and the datasets stacked along the
            first axis. ``sample(values, rng, size)`` returns ``size`` datasets.

    Raises:
        InputError: If two parameters have the same name, if none is named ``poi``, or if one has a
            constraint, which belongs in ``nll``.

    Examples:
        A control region with a quarter of the signal region's background ``b`` counts 25 events.

        >>> import numpy as np
        >>> import stc_hep as stc
        >>> def nll(values, counts):
        ...     means = np.array([30 * values["mu"] + values["b"], 0.25 * values["b"]])
        ...     return np.sum(means - counts * np.log(means))
        >>> parameters = [stc.Parameter("mu", 1, low=0), stc.Parameter("b", 100, low=1e-6)]
        >>> model = stc.CustomModel(nll=nll, parameters=parameters, data=np.array([130, 25]))
        >>> round(stc.significance(model).z, 2)
        1.24
    """

    def __init__(
        self,
        *,
        nll: Callable[..., Any],
        parameters: Sequence[Parameter],
        data: Any = None,
        sample: Callable[..., Any] | None = None,
        asimov: Callable[..., Any] | None = None,
        poi: str = "mu",
        vectorized: bool = False,
    ) -> None:
        if not all(isinstance(parameter, Parameter) for parameter in parameters):
            raise InputError("parameters must be a list of stc_hep.Parameter.")
        by_name = {parameter.name: parameter for parameter in parameters}
        if len(by_name) < len(parameters):
            raise InputError("Two parameters have the same name. Rename one.")
        if poi not in by_name:
            raise InputError(f"poi={poi!r} is not among the parameters. {nearest(poi, by_name)}")
        for parameter in parameters:
            if parameter.constraint is not None:
                raise InputError(f"Parameter {parameter.name!r}: put its constraint into nll.")
        self._functions, self._vectorized = (nll, sample, asimov), vectorized
        self._spec, self._data = Spec((), by_name, (poi,)), copy.deepcopy(data)

    def _copy(self, data: Any, **changes: Any) -> Self:
        model = copy.copy(self)
        vars(model).update(_data=data, _spec=replace(self._spec, **changes))
        return model

    def _with_parameters(self, parameters: Mapping[str, Parameter]) -> Self:
        return self._copy(self._data, parameters=dict(parameters))

    def _with_dataset(self, data: Dataset, label: str) -> Self:
        own = data.counts.T[0] if self._vectorized else data.counts[0, 0]
        return self._copy(own, data_label=label)

    def _without_data(self) -> Self:
        return self._copy(None, data_label="observed")

    @cached_property
    def _likelihood(self) -> Likelihood:
        return _CustomLikelihood(self._spec, self._functions, self._vectorized, self._data)

    @property
    def data(self) -> Any:
        """The observed dataset, or None if there is none."""
        return self._data

    @cached_property
    def digest(self) -> str:
        """A hash of the parameters, the data and the functions' names."""
        return digest_of(self._functions, self._spec.parameters, self.poi, self._data)

    def _tables(self) -> list[Table]:
        return [Table(f"Custom model; signal strength {self.poi}"), self._parameter_table()]


class _CustomLikelihood(Likelihood):
    """The user's functions behind the `Likelihood` interface.

    If they are vectorized, each dataset is flattened into one column of ``Dataset.counts``.
    Otherwise ``counts`` is a single row that holds the user's objects.
    """

    def __init__(self, spec: Spec, functions: Sequence[Any], vectorized: bool, data: Any) -> None:
        names = sorted(spec.parameters, key=lambda name: name not in spec.pois)
        super().__init__(names, spec.parameters, len(names))
        self._nll, self._sample, self._asimov = functions
        self._vectorized = vectorized
        self._shape: tuple[int, ...] = ()
        self.data = None if data is None else self._pack([data])
        self.width = 64 if self._vectorized else 16384
        if self._vectorized and self.data is None and self._asimov is not None:
            self.asimov(self.start, refit_observables=False)  # Learns the datasets' shape.

    def _pack(self, datasets: Any) -> Dataset:
        """Turn a sequence of the user's datasets into a `Dataset`."""
        if self._vectorized:
            stacked = np.asarray(datasets, dtype=float)
            self._shape = stacked.shape[1:]
            counts = np.ascontiguousarray(stacked.reshape(len(stacked), -1).T)
        else:
            counts = np.fromiter(datasets, dtype=object)[None]
        return Dataset(counts, np.empty((0, counts.shape[1])))

    def unpack(self, data: Dataset) -> Array:
        return data.counts.T.reshape(-1, *self._shape) if self._vectorized else data.counts[0]

    def _values(self, theta: Array) -> dict[str, Any]:
        return dict(zip(self.names, theta if theta.ndim > 1 else theta.tolist(), strict=True))

    def nll(self, theta: Array, data: Dataset) -> Array:
        with np.errstate(all="ignore"):
            if self._vectorized:
                result = self._nll(self._values(theta), self.unpack(data))
            else:
                pairs = zip(theta.T, self.unpack(data), strict=True)
                result = [self._nll(self._values(vector), one) for vector, one in pairs]
        values = np.array(result, dtype=float)
        if values.shape != (data.size,):
            raise InputError(
                f"nll must return one number for each dataset: for {data.size} it returned the "
                f"shape {values.shape}. Sum over the bins or events."
            )
        return values

    def evaluate(self, theta: Array, data: Dataset) -> tuple[Array, Array]:
        """Return the NLL and its gradient, which is taken by central differences.

        A difference becomes one-sided at a bound, or where the NLL is not finite on the other side.
        """
        value, gradient = self.nll(theta, data), np.zeros(theta.shape)
        for row in np.flatnonzero(self.low < self.high):
            step = 1e-5 * np.maximum(np.abs(theta[row]), 0.1 * abs(self.start[row]) or 0.1)
            ends = []
            for sign in (-1, 1):
                moved = theta.copy()
                moved[row] += sign * step
                outside = (moved[row] < self.low[row]) & (theta[row] >= self.low[row])
                outside |= (moved[row] > self.high[row]) & (theta[row] <= self.high[row])
                moved[row, outside] = theta[row, outside]
                there = self.nll(moved, data)
                usable = np.isfinite(there)
                ends.append(
                    (np.where(usable, moved[row], theta[row]), np.where(usable, there, value))
                )
            with np.errstate(all="ignore"):
                gradient[row] = (ends[1][1] - ends[0][1]) / (ends[1][0] - ends[0][0])
        return value, gradient

    def asimov(self, theta: Array, *, refit_observables: bool) -> Dataset:
        if self._asimov is None:
            raise InputError(
                "This result needs the expected dataset: give CustomModel an asimov function, or "
                "give it data and use toys."
            )
        return self._pack([self._asimov(self._values(theta))])

    def draw(self, theta: Array, size: int, rng: np.random.Generator, kind: ToyKind) -> Dataset:
        if self._sample is None:
            raise InputError("Toys need a sampler: give CustomModel a sample function.")
        if not self._vectorized:
            return self._pack([self._sample(self._values(theta), rng) for _ in range(size)])
        data = self._pack(self._sample(self._values(theta), rng, size))
        if data.size != size:
            raise InputError(
                f"sample must stack {size} datasets on the first axis, not {data.size}."
            )
        return data
