"""Vertical morphing: the templates as functions of the shape parameters.

Each shape uncertainty changes every bin of the nominal template H by

    delta = x/2 * (U - D + S(x/q) * (U + D - 2H))

U and D are the up and down templates, x is the parameter times the shape's ``scale``, and S is the
smooth sign function of `_interpolation.py`. q is the smallest scale among the sample's shapes, but
at most 1. The deltas of all shapes add up. For ``shapeN``, they are changes of ln(content).

Under Combine's convention, U and D are normally first scaled to the sum of H, and their change of
normalisation becomes a lognormal factor. The morphed contents are raised to a floor and, without MC
statistics, scaled back to the sum of H. These rules follow Combine's source. HistFactory's
convention uses the equation alone, which is then pyhf's interpolation code 4p. So do signed
templates.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stc_hep.common import Array
from stc_hep.model.engine.matrices import Matrix, as_index, column, of_blocks
from stc_hep.model.spec import (
    Channel,
    Factor,
    LogNormal,
    Sample,
    Shape,
    Spec,
    unmasked,
    variations_of,
)

from ._interpolation import rounded_abs

FLOOR = 1e-9
"""The least content that Combine allows in a bin of a template.

It is a fraction of the template's sum or, in a channel with MC statistics, a number of events.
"""


class Cells(NamedTuple):
    """The contents of some samples, at a batch of parameter vectors.

    Attributes:
        contents: The cells of the samples, end to end.
        scales: A factor on each sample that its contents still lack, or None if all are 1.
        pullback: Takes the gradients in these two, which it may overwrite, and adds the gradient in
            the parameters to its third argument.
    """

    contents: Array
    scales: Array | None
    pullback: Callable[[Array, Array, Array], None]


@dataclass(frozen=True, eq=False)
class Column:
    """One sample (a column of a datacard), with the morphing rules that apply in its channel.

    Attributes:
        base: The contents to which the shapes' deltas are added. Logarithmic shapes multiply them.
        floor: The least content of a bin after morphing.
        keeps_total: Whether the nominal sum is restored after morphing and flooring.
        rescales: Whether the variations are scaled to the nominal sum, which moves their change of
            normalisation into a lognormal factor.
    """

    channel: Channel
    sample: Sample
    shapes: tuple[Shape, ...]
    base: Array
    floor: float
    keeps_total: bool
    rescales: bool

    @property
    def is_log(self) -> bool:
        """Whether the logarithm of the contents is morphed."""
        return bool(self.shapes) and self.shapes[0].log

    def nominal(self) -> Array:
        """Return the contents with all shape parameters at 0, after flooring."""
        floored = np.maximum(self.base, self.floor)
        return floored * (self.sample.template.total / floored.sum() if self.keeps_total else 1.0)

    def factors(self) -> Iterator[Factor]:
        """Yield the sample's own factors, and then the normalisation effects of its shapes."""
        yield from self.sample.factors
        if not (self.rescales and self.shapes):
            return
        ratios = variations_of(self.shapes).sum(axis=2) / self.sample.template.total
        # Combine drops a change below 1e-3, and prints the others with six decimals.
        kept = np.flatnonzero(np.abs(ratios - 1).max(axis=1) >= 1e-3)
        for at, (down, up) in zip(kept.tolist(), ratios[kept].tolist(), strict=True):
            shape = self.shapes[at]
            down, up = round(down**shape.scale, 6), round(up**shape.scale, 6)
            yield LogNormal(shape.parameter, max(down, 1e-6), max(up, 1e-6))

    def deltas(self, shape: Shape) -> tuple[Array, Array]:
        """Return the (down, up) changes of the contents, or of their logarithm."""
        down, up = self.all_deltas([shape])
        return down[0], up[0]

    def all_deltas(self, shapes: Sequence[Shape]) -> tuple[Array, Array]:
        """Return the same for several shapes, with a row for each."""
        nominal = self.sample.template.values
        varied = np.reshape([(s.down, s.up) for s in shapes], (-1, 2, len(nominal)))
        if self.rescales:
            varied = varied * (nominal.sum() / varied.sum(axis=2, keepdims=True))
        if self.is_log:
            positive = (varied > 0) & (nominal > 0)
            varied = np.log(np.divide(varied, nominal, out=np.ones(varied.shape), where=positive))
        else:
            varied = varied - nominal
        return varied[:, 0], varied[:, 1]


def columns_of(spec: Spec) -> list[Column]:
    """Return all samples of a model with their morphing rules, channel by channel."""
    widest = max(channel.size for channel in unmasked(spec).channels)
    return [
        _column(spec, channel, sample, narrow=channel.size < widest)
        for channel in spec.channels
        for sample in channel.samples
    ]


def _column(spec: Spec, channel: Channel, sample: Sample, *, narrow: bool) -> Column:
    """Choose the morphing rules of one sample.

    ``narrow`` says that its channel has fewer bins than the model's largest. Combine then floors
    the nominal template before it adds the deltas, as well as after.
    """
    values, shapes = sample.template.values, sample.shapes
    if spec.convention == "histfactory" or sample.is_signed:
        return Column(channel, sample, shapes, values, -np.inf, False, False)
    if not values.any() or sample.function is not None:
        return Column(channel, sample, (), values, 0.0, False, False)
    log = bool(shapes) and shapes[0].log
    if channel.mc_stats is not None:
        base = np.maximum(values, FLOOR) if log else values
        return Column(channel, sample, shapes, base, FLOOR, log, channel.mc_stats.mode == 1)
    floor = FLOOR * sample.template.total
    if log:
        return Column(channel, sample, shapes, np.maximum(values, 0.0), 0.0, True, True)
    base = np.maximum(values, floor) if narrow else values
    return Column(channel, sample, shapes, base, floor, True, True)


class Morphing:
    """Computes the morphed contents of the given samples, end to end.

    The samples that are morphed logarithmically must come last. The factor that restores a sample's
    total is returned apart from its contents, to be applied with its normalisation.
    """

    def __init__(self, columns: Sequence[Column], index: Mapping[str, int]) -> None:
        sizes = [len(c.base) for c in columns]
        self.size = sum(sizes)
        first_log = sum(size for size, c in zip(sizes, columns, strict=True) if not c.is_log)
        self._plain, self._log = slice(0, first_log), slice(first_log, self.size)
        self._base = column(np.concatenate([c.base for c in columns]))
        self._floor = column(np.repeat([c.floor for c in columns], sizes))
        self._has_floor = bool(np.isfinite(self._floor).any())
        self._ceiling = self._floor
        self._owner = np.repeat(np.arange(len(columns)), sizes)
        self._sum = Matrix.of((len(columns), self.size), self._owner, np.arange(self.size))
        self._totals = column([c.sample.template.total for c in columns])
        self._kept = np.array([c.keeps_total for c in columns])[:, None]
        self._any_kept = bool(self._kept.any())
        # Linear deltas sum to zero, so the other samples need rescaling only if a bin is floored.
        self._always_rescale = any(
            c.is_log or (c.keeps_total and c.base.sum() != c.sample.template.total) for c in columns
        )
        self._compile_deltas(columns, index)
        self.rounding: Array | None = None

    def rounded(self, width: float) -> "Morphing | None":
        """Return a copy with the kinks at the floors rounded off, or None if there are no kinks.

        Each kink is replaced by a parabola that extends ``width`` standard deviations of the shape
        parameters to either side.
        """
        if not self._spread.any():
            return None
        twin = copy.copy(self)
        rounding = np.maximum(width * self._spread, 1e-300)
        vars(twin).update(rounding=rounding, _ceiling=self._floor + width * self._spread)
        return twin

    def quick(self) -> "Morphing":
        """Return a copy that sums the deltas in single precision, or itself if they are few."""
        if self._deltas.single is None:
            return self
        twin = copy.copy(self)
        vars(twin).update(_deltas=self._deltas.single)
        return twin

    def _compile_deltas(self, columns: Sequence[Column], index: Mapping[str, int]) -> None:
        """Build the matrix that gives the summed deltas of all cells.

        A delta is linear in the two *features* ``x`` and ``x * S(x/q)``, so the matrix has two
        columns for each shape parameter and value of q.
        """
        features: dict[tuple[int, float], int] = {}
        blocks, variances, moves = [], [], []
        for item in columns:
            scales = column([shape.scale for shape in item.shapes])
            smallest = min(1.0, float(scales.min()))
            keys = ((index[shape.parameter], shape.scale / smallest) for shape in item.shapes)
            own = 2 * np.array([features.setdefault(key, len(features)) for key in keys])
            down, up = (delta * (scales / 2) for delta in item.all_deltas(item.shapes))
            blocks.append(
                (np.concatenate([own, own + 1]), np.concatenate([up - down, up + down]).T)
            )
            moves.append(blocks[-1][1].any(axis=1))
            has_floor = not item.is_log and np.isfinite(item.floor)
            variances.append(2 * (up**2 + down**2).sum(axis=0) * has_floor)
        # A bin that nothing moves is raised to its floor once and for all.
        is_stuck = ~np.concatenate(moves)[:, None] & (self._base < self._floor)
        self._base = np.where(is_stuck, self._floor, self._base)
        self._always_rescale |= bool((is_stuck & self._kept[self._owner]).any())
        # Variations that differ from the nominal template only by rounding do not move a bin.
        self._spread = column(np.sqrt(np.concatenate(variances)))
        self._spread[self._spread < np.abs(self._floor)] = 0.0
        parameters = [parameter for parameter, _ in features]
        self._parameters = as_index(parameters)
        self._sharpness = column([sharpness for _, sharpness in features])
        self._deltas = of_blocks(2 * len(features), blocks)
        self._scatter = None
        if len(set(parameters)) < len(parameters):
            count = len(parameters)
            self._scatter = Matrix.of((len(index), count), parameters, range(count))

    def __call__(self, x: Array) -> Cells:
        x = x[self._parameters]
        features = np.empty((2 * len(x), x.shape[1]))
        features[::2] = x
        features[1::2], slope = rounded_abs(x, self._sharpness)
        contents = self._deltas(features)
        contents[self._plain] += self._base[self._plain]
        if has_logs := self._plain.stop < self.size:
            contents[self._log] = np.exp(contents[self._log]) * self._base[self._log]
        low, slopes = self._raise_to_floors(contents)
        scales = None
        if self._always_rescale or (len(low) and self._any_kept):
            sums = np.where(self._kept, self._sum(contents), np.inf)
            scales = np.where(self._kept, self._totals / sums, 1.0)

        def pullback(gradient: Array, in_scales: Array, out: Array) -> None:
            if scales is not None:
                gradient -= (in_scales * scales / sums).take(self._owner, axis=0)
            if len(low):
                gradient.put(low, gradient.take(low) * slopes)
            if has_logs:
                gradient[self._log] *= contents[self._log]
            in_features = self._deltas.back(gradient)
            in_x = in_features[1::2] * slope
            in_x += in_features[::2]
            if self._scatter is None:
                out[self._parameters] += in_x
            else:
                out += self._scatter(in_x)

        return Cells(contents, scales, pullback)

    def _raise_to_floors(self, contents: Array) -> tuple[Array, Array | float]:
        """Floor the contents in place. Return the flat positions of such cells, and the slopes."""
        low = (contents < self._ceiling).ravel().nonzero()[0] if self._has_floor else np.arange(0)
        if not len(low):  # Few cells are that low, so only those are worked on.
            return low, 0.0
        cells = low // contents.shape[1]
        floor, slopes = self._floor.take(cells), np.zeros(1)
        if self.rounding is not None:
            width = self.rounding.take(cells)
            slopes = np.maximum((contents.take(low) - floor) / (2 * width) + 0.5, 0.0)
            floor += width * slopes * slopes
        contents.put(low, floor)
        return low, slopes
