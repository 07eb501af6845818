"""The interface through which fits and toys use a model, whether binned or the user's own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from stc_hep.common import Array, InputError
from stc_hep.model.spec import Constraint, Events, Parameter

ToyKind: TypeAlias = Literal["frequentist", "hybrid", "statistical"]
"""What toys draw besides the counts.

Frequentist toys draw the global observables, hybrid toys draw the nuisance parameters from their
priors, and statistical toys draw nothing else.
"""


@dataclass(frozen=True, eq=False)
class Dataset:
    """A batch of datasets, one in each column: the counts and the global observables.

    Each unbinned channel has its total among the counts, and its ``events``.
    """

    counts: Array
    observables: Array
    events: tuple[Events, ...] = ()

    @property
    def size(self) -> int:
        """The number of datasets."""
        return int(self.counts.shape[1])

    def take(self, members: Array | Sequence[int]) -> "Dataset":
        """Return the datasets at the given positions, which may repeat."""
        counts, observables = (x.take(members, axis=1) for x in (self.counts, self.observables))
        return Dataset(counts, observables, tuple(own.take(members) for own in self.events))

    def repeat(self, size: int) -> "Dataset":
        """Return a single dataset as a batch of ``size`` copies."""
        return self if self.size == size else self.take(np.zeros(size, dtype=np.intp))

    @staticmethod
    def join(parts: Sequence["Dataset"]) -> "Dataset":
        """Concatenate several batches into one."""
        counts, observables = zip(*((p.counts, p.observables) for p in parts), strict=True)
        events = tuple(map(Events.join, zip(*(part.events for part in parts), strict=True)))
        return Dataset(np.concatenate(counts, axis=1), np.concatenate(observables, axis=1), events)


class Profiled(NamedTuple):
    """The profiled NLL, its gradient in the outer parameters, and the fitted inner parameters."""

    nll: Array
    gradient: Array
    inner: Array


class Likelihood(ABC):
    """A negative log-likelihood (NLL) of parameter vectors ``theta``, shaped (parameters, batch).

    The first ``outer`` parameters need a minimiser, and the very first is the parameter of
    interest. `profile` fits the remaining, inner, parameters itself. A frozen parameter has
    ``low == high``.

    Attributes:
        data: The observed dataset, if there is one.
        width: About how many numbers one member of a batch puts in the largest work array. Callers
            choose the size of their batches from it.
        in_formulas: The positions of the parameters that can have distant minima: the arguments of
            formulas, and the free parameters of a signal's shape.
        in_peaks: Those of a signal's shape, whose minima can be as narrow as its peak.
        choices: For the position of each discrete parameter, a table of which outer parameters
            (columns) each of its values (rows) brings in.
    """

    data: Dataset | None
    width: int
    in_formulas: Sequence[int] = ()
    in_peaks: Sequence[int] = ()
    choices: Mapping[int, Array] = MappingProxyType({})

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
        """Return the NLL of each column of ``theta`` on its own dataset, and the gradient."""

    def nll(self, theta: Array, data: Dataset) -> Array:
        """Return the NLL of each column of ``theta``, without the gradient."""
        return self.evaluate(theta, data)[0]

    def profile(self, outer: Array, data: Dataset, low: Array, high: Array) -> Profiled:
        """Return the NLL and its gradient at ``outer``, with the inner parameters profiled.

        ``low`` and ``high`` are columns that hold the bounds of the inner parameters.
        """
        return Profiled(*self.evaluate(outer, data), outer[:0])

    def profile_at(
        self, outer: Array, low: Array, high: Array
    ) -> Callable[[Dataset], Profiled] | None:
        """Return a faster `profile` of many datasets at the one column ``outer``, or None."""
        return None

    def sampling_nll(self, theta: Array, data: Dataset) -> Array:
        """Return minus the log of the density that toys are drawn from, up to a constant."""
        return self.nll(theta, data)

    def unused(self, outer: Array) -> Array:
        """Return which outer parameters belong only to shapes that each column has not chosen."""
        optional, used = np.zeros((len(outer), 1), dtype=bool), np.zeros(outer.shape, dtype=bool)
        for at, table in self.choices.items():
            optional[:, 0] |= table.any(axis=0)
            used |= table[outer[at].astype(int)].T
        return np.asarray(optional & ~used)

    def doubts(self, theta: Array, data: Dataset) -> Iterator[str]:
        """Yield a warning for each reason not to trust the NLL at a best fit."""
        yield from ()

    def rounded(self, width: float) -> "Likelihood | None":
        """Return a copy whose kinks are rounded off, or None if it has no kinks.

        The rounding extends over ``width`` standard deviations of the shape parameters.
        """
        return None

    def quick(self) -> "Likelihood":
        """Return a copy that morphs in single precision, if that is faster, or else itself."""
        return self

    def inner_curvature(self, theta: Array, data: Dataset) -> Iterator[tuple[Array, Array]]:
        """Yield the positions and the Hessian of each independent block of inner parameters."""
        yield from ()

    @abstractmethod
    def asimov(self, theta: Array, *, refit_observables: bool) -> Dataset:
        """Return the Asimov dataset at one parameter vector.

        With ``refit_observables``, the global observables move so that ``theta`` is their best fit.
        Otherwise they keep their observed values.
        """

    @abstractmethod
    def draw(self, theta: Array, size: int, rng: np.random.Generator, kind: ToyKind) -> Dataset:
        """Draw ``size`` toy datasets at one parameter vector."""

    def constrained(self) -> Iterator[tuple[int, int, Constraint]]:
        """Yield (position, row of global observables, constraint) of each constrained parameter."""
        yield from ()

    def unpack(self, data: Dataset) -> Array:
        """Return the datasets as users see them, with the batch along the first axis."""
        return data.counts.T

    def expected(self, theta: Array) -> Array:
        """Return the expected counts, of shape (bins, batch)."""
        raise InputError("This model has no expected counts: it was not built from histograms.")

    def saturated_nll(self, data: Dataset, low: float, high: float) -> Array:
        """Return the NLL of a model that matches all counts, with mu within [low, high]."""
        raise InputError("This model has no saturated model: it was not built from histograms.")

    def signal_in_floors(self, mu: float) -> float:
        """Estimate the chi-square that the floors of the signal templates contribute at ``mu``.

        An empty bin of a signal template is raised to a tiny floor. A very large signal strength
        turns that floor into a noticeable yield, which then affects the limit.
        """
        return 0.0

    def unexplained(self, theta: Array, data: Dataset) -> list[tuple[str, float]]:
        """Return the bins of one dataset that hold events although next to none are expected.

        Each is given as a description for messages, and its expected yield at ``theta``.
        """
        return []
