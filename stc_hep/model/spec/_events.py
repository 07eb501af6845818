"""The observables of a channel whose shapes are functions, and its unbinned data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stc_hep.common import Array
from stc_hep.model.shapes import Grid, Observable, Points


@dataclass(frozen=True, eq=False)
class Domain:
    """The observables of a channel, and how its shapes meet its data.

    Attributes:
        is_unbinned: Whether the data are `Events`. The channel then has one bin, for their total.
        at_centres: Whether to follow Combine, which takes a density at the centre of a bin and does
            not integrate it. With unbinned data, this affects only the Asimov dataset.
    """

    observables: tuple[Observable, ...]
    is_unbinned: bool = False
    at_centres: bool = False

    @property
    def grid(self) -> Grid:
        """The edges of the bins along each observable."""
        return {axis: observable.edges for axis, observable in enumerate(self.observables)}

    @property
    def size(self) -> int:
        """The number of the channel's bins."""
        return 1 if self.is_unbinned else math.prod(len(o.edges) - 1 for o in self.observables)


@dataclass(frozen=True, eq=False)
class Events:
    """A batch of unbinned datasets. Shorter ones are filled up with events of weight 0.

    Attributes:
        values: The observables, with the shape (observables, events, batch).
        weights: The weights, with the shape (events, batch). A batch of 1 is shared by all members.
    """

    values: Array
    weights: Array

    @property
    def points(self) -> Points:
        """The values along each axis."""
        return dict(enumerate(self.values))

    def take(self, members: Array | Sequence[int]) -> "Events":
        """Return the datasets at the given positions."""
        if self.weights.shape[1] == 1:
            return self
        weights = self.weights.take(members, axis=1)
        used = np.flatnonzero(weights.any(axis=1)).max(initial=0) + 1
        return Events(self.values[:, :used].take(members, axis=2), weights[:used])

    @staticmethod
    def join(parts: Sequence["Events"]) -> "Events":
        """Concatenate batches that have a column for each member."""
        longest = max(len(part.weights) for part in parts)
        pads = [((0, longest - len(part.weights)), (0, 0)) for part in parts]
        values = [
            np.pad(p.values, ((0, 0), *pad), "edge") for p, pad in zip(parts, pads, strict=True)
        ]
        weights = [np.pad(part.weights, pad) for part, pad in zip(parts, pads, strict=True)]
        return Events(np.concatenate(values, axis=2), np.concatenate(weights, axis=1))

    def histogram(self, grid: Grid) -> Array:
        """Return the sum of the first dataset's weights in each cell of a grid."""
        sample, weights = self.values[:, :, 0].T, self.weights[:, 0]
        return np.histogramdd(sample, list(grid.values()), weights=weights)[0].ravel()
