"""Yields before and after the fit, with their uncertainties."""

from collections.abc import Iterator

import numpy as np

from stc_hep.common import Array, InputError, checked
from stc_hep.fitting import WORK_SIZE
from stc_hep.inference.analysis import Analysis, check_model, prior_intervals
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import ChannelYields, YieldsResult
from stc_hep.model import Model, likelihood_of, spec_of
from stc_hep.model.engine import column

_LINEAR = 1e-3
"""The share of a one-sigma shift at which the post-fit derivative is taken."""


@checked
@single_threaded
def yields(
    model: Model, *, postfit: bool = False, mu: float | None = None, blind: bool = False
) -> YieldsResult:
    """The yields of each process and their total, bin by bin.

    Before the fit, the uncertainty is the sum in quadrature of each constrained nuisance's effect
    at one sigma. After it, the fit's covariance is propagated linearly.

    Args:
        model: A model built from histograms.
        postfit: Fit the data first.
        mu: Fix the signal strength, as at 0 for the background-only fit. The default is its start
            value before the fit, and the best fit after it.
        blind: Leave the data out, and fit the Asimov dataset at the start values.
    """
    if not isinstance(check_model(model), Model):
        raise InputError("Yields need a model built from histograms.")
    analysis = Analysis(model, blind=blind)
    batches: Iterator[Array]
    cells = len(likelihood_of(model).expectation.layout.nominal)
    if postfit:
        profile = analysis.bounded_profile(None if mu is None else {0: (mu, mu)})
        theta = profile.best.theta
        covariance = analysis.covariance(profile)
        if loose := [
            likelihood_of(model).names[i] for i in np.flatnonzero(covariance.undetermined)
        ]:
            analysis.note(
                f"The errors hold {', '.join(loose[:5])} fixed: at a bound, or undetermined.",
                quiet=loose == [model.poi],
            )
        batches = (s * sign for s in covariance.shifts(cells) for sign in (-_LINEAR, _LINEAR))
    else:
        theta = analysis.prefit(mu)
        batches = _prior_shifts(analysis, cells)
    sums = _Sums(model)
    values = sums(column(theta))
    variances = np.zeros(len(values))
    for shifts in batches:
        variances += np.square(sums(column(theta) + shifts) - values).sum(axis=1) / 2
    errors = np.sqrt(variances) / (_LINEAR if postfit else 1.0)
    return YieldsResult(
        stage="postfit" if postfit else "prefit",
        mu=float(theta[0]),
        channels=sums.by_channel(values[:, 0], errors, with_data=not analysis.blind),
        **analysis.provenance("maximum likelihood" if postfit else "start values"),
    )


def _prior_shifts(analysis: Analysis, cells: int) -> Iterator[Array]:
    """Each constrained nuisance's shifts by one sigma down and up, in batches."""
    likelihood = analysis.likelihood
    moves = [
        (at, end - centre)
        for at, (low, centre, high) in prior_intervals(likelihood, analysis.data).items()
        for end in (low, high)
        if likelihood.low[at] < likelihood.high[at]
    ]
    step = max(16, WORK_SIZE // max(cells, len(likelihood.names)))
    for first in range(0, len(moves), step):
        rows, sizes = zip(*moves[first : first + step], strict=True)
        shifts = np.zeros((len(likelihood.names), len(rows)))
        shifts[rows, range(len(rows))] = sizes
        yield shifts


class _Sums:
    """All reported quantities as rows: cells, processes' integrals, bins, channels' integrals."""

    def __init__(self, model: Model) -> None:
        self._likelihood, self._channels = likelihood_of(model), spec_of(model).channels
        self._layout = self._likelihood.expectation.layout
        sizes = len(self._layout.nominal), len(self._layout.columns), self._layout.bins
        self._ends = np.cumsum(sizes)

    def __call__(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            cells = self._likelihood.expectation.cells(theta)
        bins = self._likelihood.expected(theta)
        processes = np.add.reduceat(cells, self._layout.first_cell[:-1])
        channels = np.add.reduceat(bins, [at.start for at in self._layout.channel_bins.values()])
        return np.concatenate([cells, processes, bins, channels])

    def by_channel(
        self, values: Array, errors: Array, *, with_data: bool
    ) -> dict[str, ChannelYields]:
        cells, _, bins, _ = np.split(values, self._ends)
        cell_errors, process_errors, bin_errors, channel_errors = np.split(errors, self._ends)
        layout, found, first = self._layout, {}, 0
        for channel, total_error in zip(self._channels, channel_errors, strict=True):
            owners = {sample.name: i for i, sample in enumerate(channel.samples, first)}
            rows = {name: slice(*layout.first_cell[i : i + 2]) for name, i in owners.items()}
            found[channel.name] = ChannelYields(
                edges=np.arange(channel.size + 1.0) if channel.edges is None else channel.edges,
                label=channel.label,
                data=channel.data if with_data else None,
                signals=tuple(sample.name for sample in channel.samples if sample.is_signal),
                processes={name: cells[at] for name, at in rows.items()},
                errors={name: cell_errors[at] for name, at in rows.items()},
                integral_errors={name: float(process_errors[i]) for name, i in owners.items()},
                total=bins[layout.channel_bins[channel.name]],
                total_error=bin_errors[layout.channel_bins[channel.name]],
                total_integral_error=float(total_error),
            )
            first += len(owners)
        return found
