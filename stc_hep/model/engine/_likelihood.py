"""What fitting and inference need from a model, whether binned or the user's own."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.model.spec import Constraint, Parameter

ToyKind: TypeAlias = Literal["frequentist", "hybrid", "statistical"]
"""What is drawn besides the counts: global observables, nuisances from their priors, nothing."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """A batch of datasets, one in each column: the counts and the global observables."""

    counts: Array
    observables: Array

    @property
    def size(self) -> int:
        """The number of datasets."""
        return int(self.counts.shape[1])

    def take(self, members: Array | Sequence[int]) -> "Dataset":
        """The chosen datasets, which may repeat."""
        return Dataset(self.counts.take(members, axis=1), self.observables.take(members, axis=1))

    def repeat(self, size: int) -> "Dataset":
        """A single dataset as a batch of ``size``."""
        return self if self.size == size else self.take(np.zeros(size, dtype=np.intp))

    @staticmethod
    def join(parts: Sequence["Dataset"]) -> "Dataset":
        """Several batches as one."""
        counts, observables = zip(*((p.counts, p.observables) for p in parts), strict=True)
        return Dataset(np.concatenate(counts, axis=1), np.concatenate(observables, axis=1))


class Profiled(NamedTuple):
    """The NLL with the inner parameters at their best, its outer gradient, and those values."""

    nll: Array
    gradient: Array
    inner: Array


class Likelihood(ABC):
    """An NLL over parameter vectors ``theta`` of shape (parameters, batch).

    The first ``outer`` parameters need a minimiser, and the first of all is the parameter of
    interest. `profile` fits the rest itself. A fixed parameter has ``low == high``.

    Attributes:
        data: The observed dataset, if there is one.
        width: About how many numbers one member of a batch puts in the largest work array.
    """

    data: Dataset | None
    width: int
    in_formulas: Sequence[int] = ()

    def __init__(self, names: Sequence[str], parameters: Mapping[str, Parameter], outer: int):
        self.names = tuple(names)
        self.index = {name: i for i, name in enumerate(names)}
        self.outer = outer
        self.parameters = tuple(parameters[name] for name in names)
        self.start = np.array([p.start for p in self.parameters], dtype=float)
        self.low = np.array([p.start if p.fixed else p.low for p in self.parameters], dtype=float)
        self.high = np.array([p.start if p.fixed else p.high for p in self.parameters], dtype=float)

    @abstractmethod
    def evaluate(self, theta: Array, data: Dataset) -> tuple[Array, Array]:
        """The NLL of each column of ``theta`` on that column of ``data``, and its gradient."""

    def nll(self, theta: Array, data: Dataset) -> Array:
        """The NLL alone."""
        return self.evaluate(theta, data)[0]

    def profile(self, outer: Array, data: Dataset, low: Array, high: Array) -> Profiled:
        """As `evaluate`, with the inner parameters fitted between the columns of bounds."""
        return Profiled(*self.evaluate(outer, data), outer[:0])

    def rounded(self, width: float) -> "Likelihood | None":
        """A copy whose kinks are rounded off over ``width`` standard deviations, if it has any."""
        return None

    def inner_curvature(self, theta: Array, data: Dataset) -> Iterator[tuple[Array, Array]]:
        """The positions and the Hessian of each independent block of inner parameters."""
        yield from ()

    @abstractmethod
    def asimov(self, theta: Array, *, refit_observables: bool) -> Dataset:
        """The expected dataset at one vector, with the observed global observables or its own."""

    @abstractmethod
    def draw(self, theta: Array, size: int, rng: np.random.Generator, kind: ToyKind) -> Dataset:
        """Toy datasets at one vector."""

    def constrained(self) -> Iterator[tuple[int, int, Constraint]]:
        """The position, the row of the global observables and the constraint of each nuisance."""
        yield from ()

    def unpack(self, data: Dataset) -> Array:
        """The datasets as users see them, one along the first axis for each member."""
        return data.counts.T

    def expected(self, theta: Array) -> Array:
        """The expected counts, of shape (bins, batch)."""
        raise InputError("This model has no expected counts: it was not built from histograms.")

    def saturated_nll(self, data: Dataset, low: float, high: float) -> Array:
        """The NLL of a model that matches all counts, with the signal strength in [low, high]."""
        raise InputError("This model has no saturated model: it was not built from histograms.")

    def signal_in_floors(self, mu: float) -> float:
        """About the chi-square that the signal's empty bins add at ``mu``, for being floored."""
        return 0.0

    def unexplained(self, theta: Array, data: Dataset) -> list[tuple[str, float]]:
        """The bins of one dataset that hold events where next to none, this many, are expected."""
        return []
