"""Yields before and after the fit, with their uncertainties.

The variance of a yield y is summed over independent one-sigma shifts d_k of the parameters theta:

    pre-fit:   sum_k ((y(theta + d_k,up) - y(theta))^2 + (y(theta + d_k,down) - y(theta))^2) / 2
    post-fit:  sum_k (d_k . grad y)^2

Before the fit, each shift moves one nuisance parameter to an end of its constraint's 68% interval.
After it, the shifts are those that make up the fit's covariance (see `Covariance`), so the second
line is standard linear error propagation.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from stc_hep.common import Array, InputError, check_strength, checked, listed
from stc_hep.inference.analysis import Analysis, check_model
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import ChannelYields, YieldsResult
from stc_hep.model import Model, spec_of
from stc_hep.model.engine import column

from ._curves import Curves
from ._estimates import Estimate, Postfit, Prefit, data_of, view_of
from ._sums import TOTAL, Sums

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

    The channels that `Model.mask` has left out are predicted from the fit of the others. A
    parameter that only they use keeps its pre-fit value and uncertainty. Their data are shown.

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
    assert isinstance(analysis.model, Model)
    view, names = view_of(analysis.model), analysis.likelihood.names
    estimate: Estimate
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
        values = dict(zip(names, theta.tolist(), strict=True))
        estimate = Postfit(view, values, names, covariance.shifts(0), unfitted(analysis))
    else:
        estimate = Prefit(view, {} if mu is None else {model.poi: mu})
    return YieldsResult(
        stage="postfit" if postfit else "prefit",
        poi=model.poi,
        mu=float(estimate.theta[0]),
        channels=channel_yields(estimate, data_of(analysis.model), model.masked),
        **analysis.provenance("maximum likelihood" if postfit else "start values"),
    )


def unfitted(analysis: Analysis) -> tuple[str, ...]:
    """Return the parameters that a mask keeps out of the fit, and warn of those without a width."""
    spec = spec_of(analysis.model)
    names = spec.mask.frozen if spec.mask else ()
    if free := [name for name in names if spec.parameters[name].constraint is None]:
        analysis.note(
            f"Only masked channels depend on {listed(free)}, and there is no constraint. The "
            "prediction uses the start values, and has no uncertainty from these parameters."
        )
    return names


def channel_yields(
    estimate: Estimate, data: Mapping[str, Array], masked: Iterable[str]
) -> dict[str, ChannelYields]:
    """Return the yields of each channel at an estimate, with their uncertainties."""
    sums, curves = Sums(estimate.view), Curves(estimate.view)
    theta, step = column(estimate.theta), _LINEAR if isinstance(estimate, Postfit) else 1.0

    def rows(points: Array) -> Array:
        return np.concatenate([sums(points), curves(points)])

    centre = rows(theta)
    values, variances = centre[:, 0], np.zeros(len(centre))
    for sides in estimate.sides(sums.size + curves.cells):
        for shifts in sides:
            variances += np.square(rows(theta + step * shifts) - centre).sum(axis=1) / 2
    errors, found = np.sqrt(variances) / step, {}
    projections = curves.by_channel(values[sums.size :], errors[sums.size :], data)
    for channel in spec_of(estimate.view).channels:
        bins, integrals = sums.bins[channel.name], errors[sums.integrals[channel.name]].tolist()
        lines = {sample.name: line for line, sample in enumerate(channel.samples)}
        found[channel.name] = ChannelYields(
            edges=np.arange(channel.size + 1.0) if channel.edges is None else channel.edges,
            label=channel.label,
            data=data.get(channel.name),
            signals=tuple(sample.name for sample in channel.samples if sample.is_signal),
            processes={name: values[bins[line]] for name, line in lines.items()},
            errors={name: errors[bins[line]] for name, line in lines.items()},
            integral_errors={name: integrals[line] for name, line in lines.items()},
            total=values[bins[TOTAL]],
            total_error=errors[bins[TOTAL]],
            total_integral_error=integrals[TOTAL],
            projections=projections.get(channel.name, ()),
            is_masked=channel.name in masked,
        )
    return found
