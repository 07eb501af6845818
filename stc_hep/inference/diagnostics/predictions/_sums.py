"""All reported yields as the rows of one array, so that their errors are propagated at once."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from stc_hep.common import Array
from stc_hep.model import Model, likelihood_of, spec_of
from stc_hep.model.engine import column
from stc_hep.model.spec import Channel, Sample

SIGNAL, BACKGROUND, TOTAL = -3, -2, -1
"""The places of a channel's three sums, which follow its processes."""


class Sums:
    """Computes the yields of the processes of a binned model, their sums and their integrals.

    With ``like_combine``, a total has no floor, and a function that is taken at the centres of its
    bins is scaled to its whole yield. Only the processes that ``keeps`` accepts count.

    Attributes:
        samples: The processes of each channel.
        bins: For each channel, a table of rows. It has a column for each bin, and a line for each
            process and then for `SIGNAL`, `BACKGROUND` and `TOTAL`.
        integrals: For each channel, the row of each such line's sum over the bins.
        size: The number of rows.
    """

    def __init__(
        self,
        view: Model,
        *,
        like_combine: bool = False,
        keeps: Callable[[Channel, Sample], bool] = lambda _channel, _sample: True,
    ) -> None:
        self._likelihood, self._like_combine = likelihood_of(view), like_combine
        layout = self._likelihood.expectation.layout
        owners = {(c.channel.name, c.sample.name): at for at, c in enumerate(layout.columns)}
        self.samples: dict[str, list[Sample]] = {}
        self.bins: dict[str, Array] = {}
        rows, cells, end = [], [], 0
        for channel in spec_of(view).channels:
            if not (samples := [sample for sample in channel.samples if keeps(channel, sample)]):
                continue
            table = end + np.arange((len(samples) + 3) * channel.size).reshape(-1, channel.size)
            self.samples[channel.name], self.bins[channel.name] = samples, table
            end += table.size
            for line, sample in enumerate(samples):
                first = layout.first_cell[owners[channel.name, sample.name]]
                rows.append(
                    table[[line, SIGNAL if sample.is_signal else BACKGROUND, TOTAL]].ravel()
                )
                cells.append(np.tile(first + np.arange(channel.size), 3))
        places = np.concatenate(rows), np.concatenate(cells)
        self._add = sparse.csr_array((np.ones(len(places[0])), places), (end, len(layout.nominal)))
        self._starts = np.concatenate([table[:, 0] for table in self.bins.values()])
        self.integrals = {
            name: end + np.searchsorted(self._starts, table[:, 0])
            for name, table in self.bins.items()
        }
        self.size = end + len(self._starts)
        self._centred = [
            (at, item.sample.template.total)
            for at, item in enumerate(layout.columns)
            if like_combine and item.sample.function and item.channel.domain
            if item.channel.domain.at_centres and all(f.bin is None for f in item.sample.factors)
        ]

    def __call__(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            bins = self._add @ self._cells(theta)
        if not self._like_combine:
            totals = np.concatenate([table[TOTAL] for table in self.bins.values()])
            bins[totals] = self._likelihood.expected(theta)
        return np.concatenate([bins, np.add.reduceat(bins, self._starts)])

    def _cells(self, theta: Array) -> Array:
        expectation = self._likelihood.expectation
        cells = expectation.cells(theta)
        if self._centred:
            (owners, totals), layout = (
                map(list, zip(*self._centred, strict=True)),
                expectation.layout,
            )
            wanted = expectation.inputs(theta[: expectation.outer])[1][owners] * column(totals)
            sums = np.add.reduceat(cells, layout.first_cell[:-1])
            scales = np.ones(sums.shape)
            scales[owners] = np.where(sums[owners] == 0, 1.0, wanted / sums[owners])
            cells *= scales[layout.cell_column]
        return cells
