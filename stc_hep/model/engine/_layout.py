"""Where each bin, cell and parameter of a model sits in the engine's arrays.

The bins of all channels are numbered end to end, and so are the cells. A *cell* is one bin of one
sample.

An *inner* parameter acts linearly on a single bin, and has a Gaussian or Poisson constraint. Its
best fit therefore follows from the other, *outer*, parameters without a minimiser. A parameter
vector holds the outer parameters, starting with those of interest, and then the inner ones.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from stc_hep.common import Array
from stc_hep.model.spec import Factor, Gaussian, Linear, Poisson, Spec

from ._morphing import Column, columns_of


@dataclass(frozen=True)
class _Use:
    """One place where a linear factor acts: a sample, and a bin within its channel."""

    column: int
    bin: int
    factor: Linear


class Layout:
    """Numbers the bins, cells and parameters, and sorts the modifiers by how they are applied.

    Attributes:
        columns: The samples, channel by channel.
        channel_bins: The slice of bins that belongs to each channel.
        first_cell: The first cell of each sample, followed by the total number of cells.
        cell_column: The sample of each cell.
        cell_bin: The bin of each cell.
        nominal: The nominal content of each cell.
        errors: The MC error of each cell.
        outer: The names of the outer parameters.
        inner: The names of the inner parameters. First come the Gaussian ones that are alone in
            their bin, then the Gaussian and the Poisson ones that share a bin, and last the Poisson
            ones that are alone.
        inner_bins: The bin of each inner parameter.
        column_factors: For each sample, the factors that act on all its bins.
        cell_factors: The outer factors that act on single cells, by cell.
        scalings: A row (cell, inner parameter, offset, slope) for each inner factor.
        shifts: A row (cell, inner parameter) for each shift of a cell by its own MC error.
        pooled: The inner parameters that shift a whole bin by the MC error of its summed samples.
    """

    def __init__(self, spec: Spec) -> None:
        self.columns: list[Column] = columns_of(spec)
        edges = np.cumsum([0, *(channel.size for channel in spec.channels)]).tolist()
        self.bins: int = edges[-1]
        self.channel_bins = {
            channel.name: slice(start, stop)
            for channel, start, stop in zip(spec.channels, edges, edges[1:], strict=False)
        }
        sizes = [c.channel.size for c in self.columns]
        self.first_cell: list[int] = np.cumsum([0, *sizes]).tolist()
        self._first_bin = [self.channel_bins[c.channel.name].start for c in self.columns]
        self.cell_column = np.repeat(np.arange(len(sizes)), sizes)
        offsets = np.subtract(self._first_bin, self.first_cell[:-1])
        self.cell_bin = np.arange(sum(sizes)) + offsets[self.cell_column]
        self.nominal = np.concatenate([c.nominal() for c in self.columns])
        self.errors = np.concatenate([_errors(c) for c in self.columns])
        self._sort(spec)

    def _sort(self, spec: Spec) -> None:
        """Decide which parameters are inner, and fill the tables of factors and shifts."""
        position = {(c.channel.name, c.sample.name): i for i, c in enumerate(self.columns)}
        factors = [list(c.factors()) for c in self.columns]
        shifts, pooled, home = {}, [], {}
        for channel in spec.channels:
            for term in channel.mc_terms:
                if term.process is not None and term.count is not None:
                    factor = Linear(term.parameter, 0.0, 1 / term.count, term.bin)
                    factors[position[channel.name, term.process]].append(factor)
                    continue
                home[term.parameter] = self.channel_bins[channel.name].start + term.bin
                if term.process is None:
                    pooled.append(term.parameter)
                else:
                    owner = position[channel.name, term.process]
                    shifts[term.parameter] = self.first_cell[owner] + term.bin
        scaling = dict(self._inner_factors(spec, factors))
        home |= {name: self._first_bin[u[0].column] + u[0].bin for name, u in scaling.items()}
        self._order(spec, home)
        slot = {name: i for i, name in enumerate(self.inner)}
        self.pooled = np.array([slot[name] for name in pooled], dtype=np.intp)
        self.shifts = _table([(cell, slot[name]) for name, cell in shifts.items()], 2).astype(int)
        self.scalings = _table(
            [
                (self.first_cell[u.column] + u.bin, slot[name], u.factor.offset, u.factor.slope)
                for name, uses in scaling.items()
                for u in uses
            ],
            4,
        )
        self.column_factors: list[list[Factor]] = [[] for _ in factors]
        self.cell_factors: dict[int, list[Factor]] = defaultdict(list)
        for owner, own in enumerate(factors):
            for item in (item for item in own if item.parameter not in scaling):
                if item.bin is None:
                    self.column_factors[owner].append(item)
                else:
                    cell = self.first_cell[owner] + item.bin
                    self.cell_factors[cell].append(replace(item, bin=None))

    def _inner_factors(
        self, spec: Spec, factors: list[list[Factor]]
    ) -> Iterator[tuple[str, list[_Use]]]:
        """Yield each parameter of a linear factor that can be inner, with the places where it acts.

        A cell can have only one inner factor, because a product of two would not be linear.
        """
        excluded = {*spec.pois, *(name for f in spec.formulas for name in (f.name, *f.arguments))}
        uses: dict[str, list[_Use]] = defaultdict(list)
        for owner, (item, own) in enumerate(zip(self.columns, factors, strict=True)):
            excluded.update(shape.parameter for shape in item.shapes)
            # Under MC statistics a factor on a whole sample scales its errors too.
            single = item.channel.size == 1 and not (item.channel.mc_terms or item.channel.domain)
            if item.sample.function is not None:
                excluded.update(a for a in item.sample.function.walk() if isinstance(a, str))
            for factor in own:
                if isinstance(factor, Linear) and (factor.bin is not None or single):
                    uses[factor.parameter].append(_Use(owner, factor.bin or 0, factor))
                else:
                    excluded.add(factor.parameter)
        taken: set[tuple[int, int]] = set()
        for name, places in uses.items():
            cells = {(use.column, use.bin) for use in places}
            if (
                name not in excluded
                and type(spec.parameters[name].constraint) in (Gaussian, Poisson)
                and len({self._first_bin[owner] + j for owner, j in cells}) == 1
                and len(cells) == len(places)
                and taken.isdisjoint(cells)
            ):
                taken |= cells
                yield name, places

    def _order(self, spec: Spec, home: dict[str, int]) -> None:
        """Put the inner and outer parameters in order. ``home`` gives the bin of each inner one."""
        crowd = Counter(home.values())

        def rank(name: str) -> tuple[int, int]:
            shared = crowd[home[name]] > 1
            gaussian = isinstance(spec.parameters[name].constraint, Gaussian)
            return (shared if gaussian else 3 - shared), home[name]

        self.inner = sorted(home, key=rank)
        self.inner_bins = np.array([home[name] for name in self.inner], dtype=np.intp)
        others = (name for name in spec.parameters if name not in home and name not in spec.pois)
        self.outer = [*spec.pois, *others]


def _table(rows: list[tuple[float, ...]], width: int) -> Array:
    return np.array(rows, dtype=float).reshape(-1, width)


def _errors(item: Column) -> Array:
    """Return a sample's MC errors, which are ``sqrt(|content|)`` if it has no variances."""
    template = item.sample.template
    return np.sqrt(np.abs(template.values) if template.variances is None else template.variances)
