"""The bias study: toys are drawn from one model, and fitted with another.

Each toy gives a best fit mu_hat, and the interval in which the profiled NLL rises by less than 0.5.
With sigma the distance from mu_hat to the end of that interval on the side of the true mu,

    pull = (mu_hat - mu) / sigma

So a pull lies within +-1 exactly if the interval holds the truth.

Reference: P. D. Dauncey, M. Kenzie, N. Wardle and G. J. Davies, arXiv:1408.6865.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from stc_hep.common import (
    Array,
    CalculationError,
    check_strength,
    check_workers,
    checked,
    listed,
    resolve_seed,
    whole_number,
)
from stc_hep.inference.analysis import Analysis, Truth
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.results import BiasResult
from stc_hep.model import Model, binned, blinded, likelihood_of, spec_of
from stc_hep.model.engine import Dataset
from stc_hep.model.spec import digest_of

from ._refits import Refit, Study, check_same_bins
from ._toy_fits import interval_ends, typical_step


@checked
@single_threaded
def bias_study(
    truth: Model,
    fitted: Model,
    *,
    mu: float = 0.0,
    toys: int = 1000,
    seed: int | None = None,
    blind: bool = False,
    workers: int = 1,
    client: Any = None,
) -> BiasResult:
    """Draw toys from one model, fit them with another, and measure the bias of the signal strength.

    The toys are frequentist. They are drawn after a fit of ``truth`` to its data with the signal
    strength fixed at ``mu``. Their global observables go to the constraints of the same names in
    ``fitted``. The fitted strength may be negative, whatever its bounds in the model.

    Args:
        truth: The model to draw from. Without data, its start values are the truth.
        fitted: The model to fit, with the same channels and bins. It may hold a `shapes.choice`.
            Its data are not used.
        mu: The signal strength to inject.
        toys: The number of toys. The mean pull has an error of about ``1 / sqrt(toys)``.
        seed: The random seed. If it is None, one is drawn and reported in the result.
        blind: Whether to draw at the start values of ``truth``, and leave its data unused.
        workers: The number of local processes.
        client: A Dask client to run on, in place of local processes.

    Returns:
        The best fit, its errors and the pull of each toy, the mean, median and width of the pulls,
        and the coverage of the 68.3% interval.

    Raises:
        InputError: If the models differ in their channels or bins, or a number is out of range.
        CalculationError: If the fit to the data fails, or those of nearly all toys do.

    Examples:
        A background that is 16 events too low fakes a signal of half the error, sqrt(1000).

        >>> import stc_hep as stc
        >>> def counting(background):
        ...     builder = stc.ModelBuilder().add_signal("sig", 30)
        ...     return builder.add_background("bkg", background).build()
        >>> result = stc.bias_study(counting(1000), counting(984), toys=5000, seed=1)
        >>> round(result.mean_pull, 1)
        0.5
    """
    mu, count = check_strength(mu), whole_number("toys", toys, 2, 10**7)
    seed, workers = resolve_seed(seed), check_workers(workers)
    check_same_bins(truth, fitted, "The true and the fitted model")
    analysis = Analysis(truth, blind=blind)
    source = Truth.prefit(truth, mu) if analysis.blind else Truth.postfit(truth, analysis.data, mu)
    refit = Refit(source, blinded(fitted), (-math.inf, math.inf))
    if unmatched := refit.unmatched():
        analysis.note(
            f"The true model has no constraint on {listed(unmatched)}. The toys do not vary these "
            "measurements, which makes the pulls narrower."
        )
    found = Study((refit,), _measure, seed).run(count, workers, client)
    is_good = np.isfinite(found).all(axis=0)
    found[:, ~is_good] = np.nan
    if (failed := count - int(is_good.sum())) > count - 2:
        raise CalculationError(
            f"The fits of {failed} of {count} toys failed. Check that the fitted model determines "
            f"{fitted.poi} when it may be negative."
        )
    if failed:
        analysis.note(
            f"The fits of {failed} of {count} toys failed. They are left out, which can itself "
            "bias the pulls. With few events, inject a signal, so that no yield turns negative."
        )
    mu_hat, down, up, is_negative = found
    if negative := int(np.nansum(is_negative)):
        analysis.note(
            f"In {negative} of {count} toys a negative signal takes the density down to zero, "
            "which stops the fit and distorts its pull. Inject more signal."
        )
    pulls = (mu_hat - mu) / np.where(mu_hat > mu, down, up)
    about = analysis.provenance("frequentist toys", seed, toys=count)
    about["model_hash"] = digest_of([truth.digest, fitted.digest])
    about["data"] = (
        f"toys at the {'start values' if analysis.blind else 'fit to ' + analysis.label}"
    )
    return BiasResult(
        poi=fitted.poi,
        mu=mu,
        mu_hat=mu_hat,
        errors=found[1:3],
        pulls=pulls,
        failed=failed,
        **_summary(pulls[is_good]),
        **about,
    )


def _summary(pulls: Array) -> dict[str, Any]:
    """Return the summaries of the pulls, with errors that do not assume a Gaussian."""
    root, width, coverage = math.sqrt(len(pulls)), pulls.std(ddof=1), np.mean(abs(pulls) <= 1)
    # The number of toys below the true median is binomial, with a deviation of sqrt(n) / 2.
    below, above = np.quantile(pulls, [0.5 - 0.5 / root, 0.5 + 0.5 / root])
    numbers = {
        "mean_pull": pulls.mean(),
        "mean_pull_error": width / root,
        "median_pull": np.median(pulls),
        "median_pull_error": (above - below) / 2,
        "pull_width": width,
        "pull_width_error": width and np.square(pulls - pulls.mean()).std() / (2 * width * root),
        "coverage": coverage,
        "coverage_error": math.sqrt(coverage * (1 - coverage)) / root,
    }
    return {name: float(value) for name, value in numbers.items()}


def _measure(refits: tuple[Refit, ...], data: Dataset) -> Array:
    """Return each toy's best fit, its errors down and up or NaN, and `_is_negative`."""
    (refit,) = refits
    fits = refit.fits(data)
    best, step = fits.best(*refit.bounds), typical_step(refit.guide, refit.bounds)
    errors = [interval_ends(fits, best, side * step) for side in (-1, 1)]
    return np.array([best.outer[0], *errors, _is_negative(refit.model, best.outer)])


def _is_negative(model: Model, outer: Array) -> Array:
    """Return for each fit whether an unbinned channel's density is negative in one of its bins.

    The unbinned likelihood stops a negative signal only just after that has happened.
    """
    spec, own = spec_of(model), likelihood_of(model)
    found = np.zeros(outer.shape[1], dtype=bool)
    if channels := tuple(channel for channel in spec.channels if channel.is_unbinned):
        view = likelihood_of(Model(binned(replace(spec, channels=channels))))
        theta = np.vstack([outer, np.repeat(own.start[own.outer :, None], len(found), axis=1)])
        with np.errstate(all="ignore"):
            cells = view.expectation.cells(theta[[own.index[name] for name in view.names]])
        totals = np.zeros((view.expectation.layout.bins, len(found)))
        np.add.at(totals, view.expectation.layout.cell_bin, cells)
        found |= (totals < -1e-6).any(axis=0)
    return found
