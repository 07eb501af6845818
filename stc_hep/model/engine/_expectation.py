"""The expected yields, and their gradient, for a batch of parameter vectors.

The yield of a bin is a sum over the samples of its channel:

    nu[bin] = sum over samples of normalisation * morphed template[bin] * factors on that bin

If a sample's shape is a function, its share in each bin takes the place of the morphed template.
MC statistics add shifts to it, as in Combine's ``autoMCStats``. The yield is linear in the inner
parameters, so it is computed in the form

    nu[bin] = base[bin] + sum over the bin's inner parameters of slope[i] * inner[i]

where the bases and slopes depend on the outer parameters alone. This form is our own. The gradient
comes from reverse-mode differentiation: each step returns its value and its pullback.

Arrays have one column for each member of the batch, so that every operation runs over long
contiguous rows.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stc_hep.common import Array
from stc_hep.expressions import Formulas
from stc_hep.model.shapes import with_named_formulas
from stc_hep.model.spec import Events, Spec

from ._factors import FactorProduct, Pullback
from ._functions import Functions
from ._layout import Layout
from ._matrix import Matrix, as_index, column
from ._morphing import FLOOR, Morphing


class Terms(NamedTuple):
    """The yields at a batch of parameter vectors.

    Attributes:
        values: The bases, stacked on top of the slopes.
        back: Takes the gradient of the Poisson terms in ``values``. It returns their gradient in
            the outer parameters, plus that of ``nll``.
        nll: What the functions among the shapes and the penalties add to the NLL, if anything.
    """

    values: Array
    back: Callable[[Array], Array]
    nll: Array | None


class Expectation:
    """The expected yields of a model, compiled into matrices.

    Cells whose content is constant are folded into one matrix, which acts on the normalisations of
    the samples. Only the *varying* cells, which are morphed or have outer factors of their own, are
    computed one by one.

    Attributes:
        floor: The least expected yield of each bin: `FLOOR` under MC statistics, and otherwise 0.
        penalties: The rows of the formulas that are added to the NLL.
        width: About how many numbers one member of a batch puts in the largest work array.
    """

    def __init__(self, spec: Spec) -> None:
        self.layout = layout = Layout(spec)
        self.bins, self.outer = layout.bins, len(layout.outer)
        index = {name: i for i, name in enumerate(layout.outer)}
        given = {at: c.sample.function for at, c in enumerate(layout.columns) if c.sample.function}
        shapes, parts = with_named_formulas(given.values())
        formulas = [*spec.formulas, *parts]
        index |= {f.name: i for i, f in enumerate(formulas, self.outer)}
        # Only a model with functions is compiled anew when its parameters are frozen or released.
        frozen = set(layout.outer) - {*spec.free_names, *spec.pois} if spec.has_functions else ()
        self._formulas = Formulas(formulas, index, sorted(frozen))
        self._fineness, self.penalties = 1, [index[name] for name in spec.penalties]
        self._norms = FactorProduct(layout.column_factors, index, spec.convention)
        self.functions = None
        if spec.has_functions:
            with np.errstate(all="ignore"):
                start = self.inputs(column([spec.parameters[name].start for name in layout.outer]))
            own = dict(zip(given, shapes, strict=True))
            self.functions = Functions(spec, own, layout, index, self._formulas.constants, start)
        self._compile_cells(spec, index)
        self._compile_sums()
        self.floor = np.zeros((self.bins, 1))
        for channel in spec.channels:
            if channel.mc_stats is not None:
                self.floor[layout.channel_bins[channel.name]] = FLOOR
        lognormals = sum(map(len, layout.column_factors)) * (spec.convention == "histfactory")
        sizes = (self.bins, self.outer, len(layout.inner), len(layout.columns), lognormals)
        self.width: int = max(*sizes, len(self._varying))
        if len(spec.formulas) > 100:
            self.width = max(self.width, self.outer + len(spec.formulas))

    def _compile_cells(self, spec: Spec, index: dict[str, int]) -> None:
        """Find the varying cells, and compile their morphing and their own factors."""
        layout = self.layout
        morphed = [i for i, item in enumerate(layout.columns) if item.shapes]
        morphed.sort(key=lambda i: layout.columns[i].is_log)
        self.morphing = Morphing([layout.columns[i] for i in morphed], index) if morphed else None
        cells = [j for i in morphed for j in range(layout.first_cell[i], layout.first_cell[i + 1])]
        shaped = self.functions.cells if self.functions else []
        unmorphed = [*shaped, *sorted(layout.cell_factors.keys() - {*cells, *shaped})]
        self._shaped = slice(len(cells), len(cells) + len(shaped))
        self._unmorphed = column(layout.nominal[unmorphed])
        self._varying = np.array(cells + unmorphed, dtype=np.intp)
        self._owner = layout.cell_column[self._varying]
        self._to_norms = Matrix.of(
            (len(layout.columns), len(self._owner)), self._owner, range(len(self._owner))
        )
        self._cell_factors = None
        if layout.cell_factors:
            rows = [layout.cell_factors.get(cell, []) for cell in self._varying.tolist()]
            self._cell_factors = FactorProduct(rows, index, spec.convention)

    def _compile_sums(self) -> None:
        """Build the matrices that sum the cells and normalisations into the bases and slopes."""
        layout = self.layout
        count, height = len(layout.nominal), self.bins + len(layout.inner)
        scaled, slot = layout.scalings.T[:2].astype(int)
        weights = np.ones(count)
        weights[scaled] = layout.scalings[:, 2]
        rows = np.concatenate([layout.cell_bin, self.bins + slot])
        cells = np.concatenate([np.arange(count), scaled])
        weights = np.concatenate([weights, layout.scalings[:, 3]])
        position = np.full(count, -1)
        position[self._varying] = np.arange(len(self._varying))
        varies = position[cells] >= 0
        self._from_cells = Matrix.of(
            (height, len(self._varying)), rows[varies], position[cells[varies]], weights[varies]
        )
        shifted, slot = layout.shifts.T
        self._from_norms = Matrix.of(
            (height, len(layout.columns)),
            np.concatenate([rows[~varies], self.bins + slot]),
            layout.cell_column[np.concatenate([cells[~varies], shifted])],
            np.concatenate([(weights * layout.nominal[cells])[~varies], layout.errors[shifted]]),
        )
        self._pooled = as_index(self.bins + layout.pooled) if len(layout.pooled) else None
        pool_of_bin = np.full(self.bins, -1)
        pool_of_bin[layout.inner_bins[layout.pooled]] = np.arange(len(layout.pooled))
        self._pool_cells = np.flatnonzero(pool_of_bin[layout.cell_bin] >= 0)
        self._pool_of_cell = pool_of_bin[layout.cell_bin[self._pool_cells]]
        self._variances = Matrix.of(
            (len(layout.pooled), len(layout.columns)),
            self._pool_of_cell,
            layout.cell_column[self._pool_cells],
            layout.errors[self._pool_cells] ** 2,
        )

    def rounded(self, width: float) -> "Expectation | None":
        """Return a copy with the kinks at the floors rounded off, or None if there are none."""
        twin = copy.copy(self)
        twin.morphing = self.morphing and self.morphing.rounded(width)
        return twin if twin.morphing else None

    def finer(self) -> "Expectation":
        """Return a copy whose numerical integrals have three times as many nodes."""
        twin = copy.copy(self)
        vars(twin).update(_fineness=3)
        return twin

    def inputs(self, outer: Array) -> tuple[Array, Array]:
        """Return the parameters with the formulas' values, and the samples' normalisations."""
        x = self._formulas(outer)[0]
        return x, self._norms(x)[0]

    def terms(self, outer: Array, events: Sequence[Events] = ()) -> Terms:
        """Evaluate the yields and, if there are ``events``, the terms of the unbinned channels."""
        return self.with_leftovers(outer, events)[0]

    def with_leftovers(
        self, outer: Array, events: Sequence[Events] = ()
    ) -> tuple[Terms, list[tuple[slice, Array]]]:
        """Return the `terms`, and the bins and leftover of each channel that has a leftover."""
        x, formulas_back = self._formulas(outer)
        norms, norms_back = self._norms(x)
        terms, shapes = self._from_norms(norms), None
        if has_cells := bool(len(self._varying) or self.functions):
            contents, contents_back = self._contents(x)
            if self.functions:
                shapes = self.functions(x, norms, events, self._fineness)
                contents, even = contents.copy(), contents[self._shaped]
                contents[self._shaped] *= shapes.factors
            own_norms = norms[self._owner]
            terms += self._from_cells(contents * own_norms)
        if self._pooled is not None:
            terms[self._pooled] = errors = np.sqrt(self._variances(norms * norms))

        def back(gradient: Array) -> Array:
            in_x = np.zeros(x.shape)
            if self.penalties:
                in_x[self.penalties] = 1.0
            in_norms = self._from_norms.back(gradient)
            if self._pooled is not None:
                weights = gradient[self._pooled] / np.maximum(errors, 1e-100)
                in_norms += norms * self._variances.back(weights)
            if has_cells:
                in_cells = self._from_cells.back(gradient)
                in_norms += self._to_norms(in_cells * contents)
                in_cells *= own_norms
                if shapes:
                    shapes.pullback(in_cells[self._shaped] * even, in_x, in_norms)
                    in_cells[self._shaped] *= shapes.factors
                contents_back(in_cells, in_x)
            norms_back(in_norms, in_x)
            return formulas_back(in_x)

        nll = shapes.nll if shapes else None
        if self.penalties:
            nll = x[self.penalties].sum(axis=0) + (0.0 if nll is None else nll)
        return Terms(terms, back, nll), shapes.leftovers if shapes else []

    def samples(self, outer: Array) -> tuple[Array, Array]:
        """Return the normalisation of each sample, and the content of each cell without it."""
        x, norms = self.inputs(outer)
        contents = np.repeat(column(self.layout.nominal), x.shape[1], axis=1)
        if len(self._varying):
            contents[self._varying] = self._contents(x)[0]
        if self.functions:
            contents[self.functions.cells] *= self.functions(x, norms, ()).factors
        return norms, contents

    def cells(self, theta: Array) -> Array:
        """Return the yield of every cell, including the effects of the inner parameters.

        An MC-statistics shift of a whole bin is shared among its samples in proportion to their
        variances.
        """
        layout, inner = self.layout, theta[self.outer :]
        norms, yields = self.samples(theta[: self.outer])
        yields *= norms[layout.cell_column]
        errors = column(layout.errors) * norms[layout.cell_column]
        scaled, slot = layout.scalings.T[:2].astype(int)
        yields[scaled] *= layout.scalings[:, 2:3] + layout.scalings[:, 3:] * inner[slot]
        shifted, slot = layout.shifts.T
        yields[shifted] += errors[shifted] * inner[slot]
        pulls = inner[layout.pooled] / np.maximum(np.sqrt(self._variances(norms**2)), 1e-100)
        yields[self._pool_cells] += errors[self._pool_cells] ** 2 * pulls[self._pool_of_cell]
        return yields

    def _contents(self, x: Array) -> tuple[Array, Pullback]:
        """Return the varying cells' morphed contents times their own factors, and the pullback."""
        contents = np.broadcast_to(self._unmorphed, (len(self._unmorphed), x.shape[1]))
        if self.morphing is not None:
            morphed, morphing_back = self.morphing(x)
            if not len(contents) and self._cell_factors is None:
                return morphed, morphing_back
            contents = np.concatenate([morphed, contents])
        if self._cell_factors is None:
            size = len(contents) - len(self._unmorphed)
            return contents, lambda g, out: morphing_back(g[:size], out) if size else None
        factors, factors_back = self._cell_factors(x)

        def pullback(gradient: Array, out: Array) -> None:
            factors_back(gradient * contents, out)
            if self.morphing is not None:
                size = self.morphing.size
                morphing_back(gradient[:size] * factors[:size], out)

        return contents * factors, pullback
