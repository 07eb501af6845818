"""The parameter values at which Combine makes pseudo-data.

They are the start values, unless ``--toysFrequentist`` first fits the nuisance parameters to the
data.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from stc_hep.common import InputError, warn
from stc_hep.inference.analysis import Analysis, Truth
from stc_hep.inference.parallel import single_threaded
from stc_hep.io.datacard.syntax import POI
from stc_hep.model import Model, likelihood_of, spec_of, with_parameters
from stc_hep.model.spec import Linear

from ._setup import Job, released, sets_r
from ._workspace import centred_on


@single_threaded
def truth_of(job: Job) -> tuple[Model, Truth]:
    """Return the model that analyses pseudo-data, and the `Truth` that makes them.

    The truth has all channels, since Combine's pseudo-data hold the masked ones too.
    """
    args, model = job.args, with_injected_signal(job)
    without_signal = _is_background_only(job)
    if args.toysFrequentist:
        model = _centred(job, model, without_signal)
        if args.toys == -1 or fits_data(job):
            model = released(model, model.pois, "--toysFrequentist")
    whole = model.unmask()
    if without_signal and not _has_only_r(job):
        return model, Truth.prefit(_without_signals(whole), None)
    truth = Truth.prefit(whole, None)
    if without_signal:
        truth.theta[likelihood_of(truth.model).index[POI]] = 0.0
    return model, truth


def fits_data(job: Job) -> bool:
    """Return whether the pseudo-data are made after a fit to the observed data."""
    return bool(job.args.toysFrequentist and not job.args.bypassFrequentistFit)


def check_data(job: Job) -> None:
    """Raise an error if the model has no observed data."""
    if not job.model.has_data:
        advice = "Leave out --toysFrequentist" if job.args.toys else "Use -t -1"
        raise InputError(f"The card has no observation line. {advice} for expected results.")


def _has_only_r(job: Job) -> bool:
    """Return whether the model has Combine's default physics, in which r scales all signals."""
    return job.original.pois == (POI,)


def _keeps_r(job: Job) -> bool:
    """Return whether r keeps the value that ``--setParameters`` or a snapshot gave it."""
    is_set = sets_r(job.args) or bool(getattr(job.args, "snapshotName", ""))
    return job.args.expectSignal is None and is_set


def with_injected_signal(job: Job) -> Model:
    """Return the model with r set to ``--expectSignal``, if r is a parameter of interest."""
    args, model = job.args, job.model
    if POI not in model.pois:
        if args.expectSignal is not None:
            warn("As in Combine, --expectSignal does not set r, since r is not among the POIs.")
        return model
    if _keeps_r(job):
        return model
    r, wanted = spec_of(model).parameters[POI], args.expectSignal or 0.0
    value = min(max(wanted, r.low), r.high)
    if value != wanted and args.expectSignal is not None:
        raise InputError(
            f"--expectSignal {wanted:g} is outside the range of r, [{r.low:g}, {r.high:g}]. "
            "Widen the range with --rMin, --rMax or --setParameterRanges."
        )
    return model.set({POI: value})


def _is_background_only(job: Job) -> bool:
    """Return whether Combine would make the pseudo-data without signal, whatever value r has.

    If the signal in the pseudo-data may surprise the user, a warning says what it is.
    """
    args, r = job.args, spec_of(job.model).parameters.get(POI)
    has_values = args.expectSignal is not None or bool(args.setParameters)
    without = not (
        has_values or job.workspace.for_fits or (args.toys == -1 and args.toysFrequentist)
    )
    how = "--setParameters r=VALUE"
    if r is None or (without and not _has_only_r(job)):
        signal, is_plain = "no signal processes", not without
        how = f"--setParameters {job.model.poi}=VALUE"
    elif POI in job.model.pois:
        value = r.start if _keeps_r(job) else min(max(0, r.low), r.high)
        signal = f"r = {0 if without else value:g}"
        is_zero = signal == "r = 0" and not _keeps_r(job)
        is_plain = is_zero or args.expectSignal is not None or sets_r(args)
    else:
        is_fitted = fits_data(job) and not r.fixed
        signal = "r = 0" if without else "r fitted to the data" if is_fitted else f"r = {r.start:g}"
        is_plain = sets_r(args) and not is_fitted
        how += " --freezeParameters r" * fits_data(job)
    if not is_plain:
        warn(
            f"As in Combine, the pseudo-data of -t have {signal} with these flags. To choose the "
            f"signal, give {how}."
        )
    return without


def _without_signals(model: Model) -> Model:
    """Return Combine's background-only model, in which no parameter brings a signal back."""
    spec, zero = spec_of(model), Linear(model.poi, 0.0, 0.0)
    channels = (
        replace(
            channel,
            samples=tuple(
                replace(s, factors=(*s.factors, zero)) if s.is_signal else s
                for s in channel.samples
            ),
        )
        for channel in spec.channels
    )
    return Model(replace(spec, channels=tuple(channels)))


def _centred(job: Job, model: Model, without_signal: bool) -> Model:
    """Return the model as ``--toysFrequentist`` leaves it, with fitted values as pre-fit ones.

    The fitted nuisance parameters become the start values, and the global observables are moved so
    that the constraints are centred on them. ``--bypassFrequentistFit`` skips the fit, and centres
    the constraints on the start values.
    """
    likelihood = likelihood_of(model)
    theta = likelihood.start
    if fits_data(job):
        check_data(job)
        warn(
            "--toysFrequentist fits the nuisances to the observed data and takes them as the "
            "pre-fit values, so this result is not blind. For a blind one, add "
            "--bypassFrequentistFit."
        )
        fitted = model
        if without_signal and _has_only_r(job):
            fitted = model.bound({POI: (-math.inf, math.inf)}).freeze({POI: 0.0})
        elif without_signal:
            fitted = _without_signals(model)
        own = likelihood_of(fitted)
        theta = Truth.postfit(fitted, Analysis(fitted).data, own.start[0]).theta
        theta = theta[[own.index[name] for name in likelihood.names]]
    observables = likelihood.observables_at(theta)[:, 0].tolist()
    rows = {at: row for at, row, _ in likelihood.constrained()}
    parameters, observed = dict(spec_of(model).parameters), {}
    for at, parameter in enumerate(likelihood.parameters):
        if parameter.name in model.pois or (parameter.name == POI and without_signal):
            continue
        if at in rows:
            observed[parameter.name] = observables[rows[at]]
        start = min(max(float(theta[at]), parameter.low), parameter.high)
        parameters[parameter.name] = replace(parameter, start=start)
    return with_observed(with_parameters(model, parameters), observed)


def with_observed(model: Model, values: Mapping[str, float]) -> Model:
    """Return the model with these global observables as the constraints' own observed values."""
    parameters = dict(spec_of(model).parameters)
    for name, value in values.items():
        constraint = centred_on(parameters[name].constraint, value)
        parameters[name] = replace(parameters[name], constraint=constraint)
    return with_parameters(model, parameters)
