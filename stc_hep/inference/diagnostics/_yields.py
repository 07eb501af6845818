"""Yields before and after the fit, with their uncertainties.

The variance of a yield y is summed over independent one-sigma shifts d_k of the parameters theta:

    pre-fit:   sum_k ((y(theta + d_k,up) - y(theta))^2 + (y(theta + d_k,down) - y(theta))^2) / 2
    post-fit:  sum_k (d_k . grad y)^2

Before the fit, each shift moves one nuisance parameter to an end of its constraint's 68% interval.
After it, the shifts are those that make up the fit's covariance (see `Covariance`), so the second
line is standard linear error propagation.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stc_hep.common import Array, InputError, check_strength, checked
from stc_hep.fitting import WORK_SIZE
from stc_hep.inference.analysis import Analysis, check_model, prior_intervals
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import ChannelYields, YieldsResult
from stc_hep.model import Model, likelihood_of, spec_of
from stc_hep.model.engine import column

from ._curves import Curves

_LINEAR = 1e-3
"""The fraction of a one-sigma shift over which the post-fit derivatives are taken."""


@checked
@single_threaded
def yields(
    model: Model, *, postfit: bool = False, mu: float | None = None, blind: bool = False
) -> YieldsResult:
    """Return the yields of each process and their total, bin by bin, with their uncertainties.

    Before the fit, the uncertainty is the sum in quadrature of each constrained nuisance
    parameter's effect at one sigma. After it, the fit's covariance is propagated linearly.

    Args:
        model: A model from `ModelBuilder` or a file. Functions are integrated over the bins, and
            unbinned events are filled into them.
        postfit: Whether to fit the data first. By default the parameters are at their start values.
        mu: A value at which to fix the signal strength, such as 0 for the background-only fit. The
            default is its start value before the fit, and its best-fit value after it.
        blind: Whether to leave the data out of the result, and to fit the Asimov dataset at the
            start values in their place.

    Returns:
        The yields and their uncertainties, as a `ChannelYields` for each channel. A channel with
        functions also gets the smooth curves that `plot.curves` draws.

    Raises:
        InputError: If the model is not a `Model`.
        CalculationError: If the fit fails.

    Examples:
        The background-only fit pulls the background towards the data, and reduces its uncertainty.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> model = builder.add_normal("norm", 0.1, processes="bkg").add_data(120).build()
        >>> for postfit in (False, True):
        ...     (channel,) = stc.yields(model, postfit=postfit, mu=0).channels.values()
        ...     print(f"{channel.total[0]:.1f} +- {channel.total_error[0]:.1f}")
        100.0 +- 10.0
        109.5 +- 7.1
    """
    if not isinstance(check_model(model), Model):
        raise InputError("Yields need a model from ModelBuilder or a file.")
    analysis, mu = Analysis(model, blind=blind), mu and check_strength(mu)
    batches: Iterator[Array]
    view, order = analysis.in_bins()
    assert isinstance(view, Model)
    sums, curves = _Sums(view), Curves(view)
    cells = len(likelihood_of(view).expectation.layout.nominal) + curves.cells
    if postfit:
        profile = analysis.bounded_profile(None if mu is None else {0: (mu, mu)})
        theta = profile.best.theta
        covariance = analysis.covariance(profile)
        if loose := [
            name
            for name in analysis.fitted(theta)
            if covariance.undetermined[analysis.likelihood.index[name]]
        ]:
            analysis.note(
                f"The errors hold {', '.join(loose[:5])} fixed: at a bound, or undetermined.",
                quiet=loose == [model.poi],
            )
        batches = (s * sign for s in covariance.shifts(cells) for sign in (-_LINEAR, _LINEAR))
    else:
        theta = analysis.prefit(mu)
        batches = _prior_shifts(analysis, cells)

    def rows(points: Array) -> Array:
        return np.concatenate([sums(points[order]), curves(points[order])])

    values = rows(column(theta))
    variances = np.zeros(len(values))
    for shifts in batches:
        variances += np.square(rows(column(theta) + shifts) - values).sum(axis=1) / 2
    errors = np.sqrt(variances) / (_LINEAR if postfit else 1.0)
    end, with_data = sums.size, not analysis.blind
    channels = sums.by_channel(values[:end, 0], errors[:end], with_data=with_data)
    for name, own in curves.by_channel(values[end:, 0], errors[end:], with_data=with_data).items():
        channels[name] = replace(channels[name], projections=own)
    return YieldsResult(
        stage="postfit" if postfit else "prefit",
        mu=float(theta[0]),
        channels=channels,
        **analysis.provenance("maximum likelihood" if postfit else "start values"),
    )


def _prior_shifts(analysis: Analysis, cells: int) -> Iterator[Array]:
    """Yield, in batches, the one-sigma shifts down and up of each free constrained parameter."""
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
    """Computes all reported yields as the rows of one array, so that errors propagate at once.

    The rows are, in order: the *cells* (one process in one bin), the integral of each process, the
    total of each bin, and the integral of each channel.
    """

    def __init__(self, model: Model) -> None:
        self._likelihood, self._channels = likelihood_of(model), spec_of(model).channels
        self._layout = self._likelihood.expectation.layout
        sizes = len(self._layout.nominal), len(self._layout.columns), self._layout.bins
        self._ends = np.cumsum(sizes)
        self.size = sum(sizes) + len(self._channels)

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
        """Split the rows of values and errors into the yields of each channel."""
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
