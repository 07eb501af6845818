"""The file of CombineHarvester's ``PostFitShapesFromWorkspace``: shapes for a fit made earlier.

Its histograms hold events, not densities. Before the fit, an error is the sum in quadrature over
the parameters of half the difference between the yields at plus and minus one sigma. After it, the
error is the standard deviation over random draws from the fit's covariance.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from stc_hep.common import Array, InputError, PathType, listed, nearest, warn
from stc_hep.inference.diagnostics.predictions import (
    BACKGROUND,
    SIGNAL,
    TOTAL,
    Estimate,
    Postfit,
    Prefit,
    Sums,
    data_of,
    sampled,
    view_of,
)
from stc_hep.inference.parallel import single_threaded
from stc_hep.io.roofit.results import RooFitResult
from stc_hep.io.root import Stored, histogram, new_root_file, write_objects
from stc_hep.model import Model, spec_of
from stc_hep.model.engine import column
from stc_hep.model.spec import DISCRETE

from ._binning import Binning, binnings, check_names

_SUMS = {BACKGROUND: "TotalBkg", SIGNAL: "TotalSig", TOTAL: "TotalProcs"}


@dataclass(frozen=True)
class HarvestOptions:
    """What the file holds.

    Attributes:
        prefit: Whether it has the shapes before the fit.
        draws: The number of draws for the post-fit errors. With 0, correlations are ignored.
        held: Parameters that keep their start values, whatever the fit says.
        edges: The edges of the bins of some channels, in place of Combine's numbered bins.
        reverse: The channels whose bins are put in reverse order.
        totals: Whether it has the sums over all channels, bin by bin.
        covariance: Whether it has the covariance and correlation of each channel's processes.
        process_errors: Whether single processes get errors.
    """

    prefit: bool = True
    draws: int = 2000
    held: Sequence[str] = ()
    edges: Mapping[str, Array] = field(default_factory=dict)
    reverse: Sequence[str] = ()
    totals: bool = False
    covariance: bool = False
    process_errors: bool = True


Integrals = dict[str, dict[str, tuple[float, float]]]
"""For each channel, the yield and the error of each of its histograms."""


@single_threaded
def harvest(
    model: Model, fit: RooFitResult | None, path: PathType, options: HarvestOptions
) -> dict[str, Integrals]:
    """Write the shapes before the fit and after it, and return the yields of both stages."""
    view = view_of(model.freeze(options.held), like_combine=True)
    maker, found, objects = _Maker(view, data_of(model), options), {}, dict[str, Stored]()
    stages: dict[str, Estimate] = {"prefit": Prefit(view, {})}
    if fit is not None:
        stages["postfit"] = _estimate(view, fit, options)
    for stage, estimate in stages.items():
        values, errors, products = maker.spread(estimate)
        found[stage] = maker.integrals(values, errors)
        if stage == "postfit" or options.prefit:
            objects |= dict(maker.histograms(stage, values, errors))
            objects |= dict(maker.covariances(products))
    with new_root_file(path) as file:
        write_objects(file, objects)
    return found


def _estimate(view: Model, fit: RooFitResult, options: HarvestOptions) -> Postfit:
    """Return the parameters of a stored fit, which are matched to the model's by name.

    Of those that were constant in the fit, only the choices among shapes are taken.
    """
    parameters = spec_of(view).parameters
    usable = parameters.keys() - set(options.held)
    places = [at for at, v in enumerate(fit.final) if v.name in usable]
    names = [fit.final[at].name for at in places]
    constant = {v.name: v.value for v in fit.constant if v.name in usable}
    stored = {fit.final[at].name: fit.final[at].value for at in places}
    stored |= {name: x for name, x in constant.items() if parameters[name].kind == DISCRETE}
    for name in stored.keys() - names:
        if stored[name] not in range(int(parameters[name].high) + 1):
            raise InputError(
                f"The fit result has {name} = {stored[name]:g}, which the model lacks."
            )
    if other := [
        f"{name}={value:g}"
        for name, value in constant.items()
        if name not in stored and not np.isclose(value, parameters[name].start)
    ]:
        warn(
            f"The fit held {listed(other)}. As in CombineHarvester, the post-fit shapes have the "
            f"model's values instead. To use the fit's, give them as in --freeze {other[0]}."
        )
    missing = [n for n in spec_of(view).free_names if n not in stored and n not in constant]
    if missing:
        warn(
            f"The fit result lacks {listed(missing)}. Such a parameter keeps its start value and "
            "its pre-fit uncertainty."
        )
    errors = np.sqrt(np.maximum(np.diag(fit.covariance)[places], 0.0))
    root = np.diag(errors)
    if options.draws:
        sizes, vectors = np.linalg.eigh(fit.correlation[np.ix_(places, places)])
        if sizes.min(initial=0.0) < -1e-6:
            raise InputError("The fit's covariance is not positive definite. Repeat the fit.")
        root = errors[:, None] * vectors * np.sqrt(np.maximum(sizes, 0.0))
    # The fit may have had wider ranges than the model, so its own apply.
    ranges = {v.name: (v.low, v.high) for v in fit.final if v.name in usable}
    return Postfit(view.release(names).bound(ranges), stored, names, [root], missing)


class _Maker:
    """Makes the histograms. The rows of the sums over all channels follow those of `Sums`."""

    def __init__(self, view: Model, data: Mapping[str, Array], options: HarvestOptions) -> None:
        check_names(view, ("data_obs", *_SUMS.values()))
        self._options, self._data, self._axes = options, data, binnings(view)
        if flat := [name for name in view.channels if name not in self._axes]:
            raise InputError(
                f"The channel {listed(flat)} has several observables, and so no histograms. "
                "'stc yields' gives its projections."
            )
        for name in options.reverse:
            if name not in self._axes:
                raise InputError(
                    f"There is no channel {name!r} to reverse. {nearest(name, self._axes)}"
                )
        self._sums = Sums(view, like_combine=True)
        for name, table in self._sums.bins.items():
            if len(edges := options.edges.get(name, self._axes[name].edges)) <= table.shape[1]:
                raise InputError(
                    f"The card gives {name!r} {len(edges) - 1} bin(s), but the model has "
                    f"{table.shape[1]}. Give the card that the model was made from."
                )
            self._axes[name] = Binning(self._axes[name].observable, edges)
        self._widest = max(self._axes.values(), key=lambda axis: len(axis.edges))
        tables, width = self._sums.bins.values(), len(self._widest.edges) - 1
        self._overall = np.arange(3 * width).reshape(3, width)
        rows = np.concatenate([self._overall[:, : table.shape[1]].ravel() for table in tables])
        parts = np.concatenate([table[SIGNAL:].ravel() for table in tables])
        shape = 3 * width, self._sums.size
        self._add = sparse.csr_array((np.ones(len(rows)), (rows, parts)), shape)
        if options.totals and not all(_is_alike(a, self._widest) for a in self._axes.values()):
            warn("The channels differ in their bins, so the totals add bins by their number.")

    def _rows(self, theta: Array) -> Array:
        rows = self._sums(theta)
        return np.concatenate([rows, self._add @ rows])

    def spread(self, estimate: Estimate) -> tuple[Array, Array, dict[str, Array]]:
        """Return all rows, their errors, and the covariance of each channel's processes."""
        options, theta = self._options, column(estimate.theta)
        if isinstance(estimate, Postfit) and options.draws:
            blocks = {n: r[:SIGNAL] for n, r in self._sums.integrals.items() if options.covariance}
            rng = np.random.default_rng(0)
            found = sampled(self._rows, estimate, options.draws, rng, list(blocks.values()))
            errors = np.sqrt(np.maximum(found.square - found.mean**2, 0.0))
            return found.values, errors, dict(zip(blocks, found.products, strict=True))
        values = self._rows(theta)[:, 0]
        variances = np.zeros(len(values))
        for down, up in estimate.sides(len(values)):
            variances += np.square(self._rows(theta + up) - self._rows(theta + down)).sum(1) / 4
        return values, np.sqrt(variances), {}

    def _lines(self, channel: str) -> dict[str, int]:
        processes = {sample.name: at for at, sample in enumerate(self._sums.samples[channel])}
        return dict(sorted((processes | {name: at for at, name in _SUMS.items()}).items()))

    def integrals(self, values: Array, errors: Array) -> Integrals:
        """Return the yields and errors of all histograms."""
        rows = self._sums.integrals
        return {
            name: {
                k: (values[rows[name][at]], errors[rows[name][at]])
                for k, at in self._lines(name).items()
            }
            for name in self._axes
        }

    def histograms(self, stage: str, values: Array, errors: Array) -> Iterator[tuple[str, Stored]]:
        """Yield the path and the object of each histogram of a stage."""
        options = self._options

        def stored(
            folder: str, axis: Binning, key: str, *numbers: Array, step: int = 1
        ) -> tuple[str, Stored]:
            padded = (axis.padded(each)[::step] for each in numbers)
            return f"{folder}/{key}", histogram(key, key, axis.edges, *padded, axis=axis.observable)

        for name, axis in self._axes.items():
            folder, step = f"{name}_{stage}", -1 if name in options.reverse else 1
            for key, line in self._lines(name).items():
                rows, scale = self._sums.bins[name][line], line < 0 or options.process_errors
                yield stored(folder, axis, key, values[rows], errors[rows] * scale, step=step)
            if (data := self._data.get(name)) is not None:
                yield stored(folder, axis, "data_obs", data, np.sqrt(np.abs(data)), step=step)
        if options.totals:
            for line, key in _SUMS.items():
                rows = self._sums.size + self._overall[line]
                yield stored(stage, self._widest, key, values[rows], errors[rows])
            if len(self._data) == len(self._axes):
                data = np.sum([self._widest.padded(each) for each in self._data.values()], axis=0)
                yield stored(stage, self._widest, "data_obs", data, np.sqrt(np.abs(data)))

    def covariances(self, products: Mapping[str, Array]) -> Iterator[tuple[str, Stored]]:
        """Yield the covariance and the correlation of the yields of each channel's processes."""
        for name, matrix in products.items():
            labels = [sample.name for sample in self._sums.samples[name]]
            edges, errors = np.arange(len(labels) + 1.0), np.sqrt(np.diag(matrix))
            scales = np.outer(errors, errors)
            correlation = matrix / np.where(scales > 0, scales, np.inf)
            for key, title, each in (
                ("cov", "covariance", matrix),
                ("cor", "correlation", correlation),
            ):
                yield (
                    f"{name}_{key}",
                    histogram(title, title, edges, each, labels=labels, flips=True),
                )


def _is_alike(first: Binning, second: Binning) -> bool:
    return len(first.edges) == len(second.edges) and np.allclose(first.edges, second.edges)
