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
from stc_hep.model.engine.matrices import CellSums, Matrix, as_index, column
from stc_hep.model.shapes import with_named_formulas
from stc_hep.model.spec import Events, Spec

from ._factors import FactorProduct
from ._functions import Evaluated, Functions
from ._layout import Layout
from ._morphing import FLOOR, Cells, Morphing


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
        others = sorted(layout.cell_factors.keys() - {*cells, *shaped})
        self._morphed = slice(len(cells)), as_index(morphed)
        rows = self.functions.samples if self.functions else []
        self._shaped = slice(len(cells), len(cells) + len(shaped)), as_index(rows)
        self._constant = column(layout.nominal[others])
        self._varying = np.array([*cells, *shaped, *others], dtype=np.intp)
        self._cell_factors = None
        if layout.cell_factors:
            own = [layout.cell_factors.get(cell, []) for cell in self._varying.tolist()]
            self._cell_factors = FactorProduct(own, index, spec.convention)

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
        self._from_cells = CellSums(
            layout.cell_column[self._varying],
            (height, len(layout.columns)),
            (rows[varies], position[cells[varies]], weights[varies]),
        )
        shifted, slot = layout.shifts.T
        self._has_constants = bool(len(shifted) or not varies.all())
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
        shapes = self.functions(x, norms, events, self._fineness) if self.functions else None
        if self._has_constants:
            terms = self._from_norms(norms)
        else:
            terms = np.zeros((self.bins + len(self.layout.inner), x.shape[1]))
        if has_cells := bool(len(self._varying) or shapes):
            contents, scales, contents_back = self._contents(x, shapes)
            scaled = norms if scales is None else norms * scales
            sums_back = self._from_cells.add_to(terms, contents, scaled)
        if self._pooled is not None:
            terms[self._pooled] = errors = np.sqrt(self._variances(norms * norms))

        def back(gradient: Array) -> Array:
            in_x = np.zeros(x.shape)
            if self.penalties:
                in_x[self.penalties] = 1.0
            if has_cells:
                in_cells, in_norms = sums_back(gradient)
                in_scales = in_norms
                if scales is not None:
                    in_scales, in_norms = in_norms * norms, in_norms * scales
                contents_back(in_cells, in_scales, in_x)
                if shapes:
                    cells, samples = self._shaped
                    shapes.pullback(in_cells[cells], in_scales[samples], in_x, in_norms)
                if self._has_constants:
                    in_norms += self._from_norms.back(gradient)
            else:
                in_norms = self._from_norms.back(gradient)
            if self._pooled is not None:
                weights = gradient[self._pooled] / np.maximum(errors, 1e-100)
                in_norms += norms * self._variances.back(weights)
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
            found = self._contents(x, self.functions(x, norms, ()) if self.functions else None)
            contents[self._varying] = found.contents
            if found.scales is not None:
                contents *= found.scales[self.layout.cell_column]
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

    def _contents(self, x: Array, shapes: Evaluated | None) -> Cells:
        """Return the varying cells with their own factors, and the scales of all samples.

        The pullback leaves the gradient in the ``shapes``' contents in their rows.
        """
        morphed, size = self.morphing(x) if self.morphing else None, x.shape[1]
        parts, scales = [], None
        for found, (_, samples) in ((morphed, self._morphed), (shapes, self._shaped)):
            if found:
                parts.append(found.contents)
            if found and found.scales is not None:
                scales = np.ones((len(self.layout.columns), size)) if scales is None else scales
                scales[samples] = found.scales
        if len(self._constant):
            parts.append(np.broadcast_to(self._constant, (len(self._constant), size)))
        contents = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if self._cell_factors is not None:
            factors, factors_back = self._cell_factors(x)

        def pullback(gradient: Array, in_scales: Array, out: Array) -> None:
            if self._cell_factors is not None:
                factors_back(gradient * contents, out)
                gradient *= factors
            if morphed:
                cells, samples = self._morphed
                morphed.pullback(gradient[cells], in_scales[samples], out)

        return Cells(
            contents if self._cell_factors is None else contents * factors, scales, pullback
        )
