"""The datasets that ``-t`` and its related flags select, following Combine's rules.

Without ``-t``, the observed data are used. ``-t -1`` is the Asimov dataset, and ``-t N`` is N toy
datasets. Both are made at the start values of the parameters, unless ``--toysFrequentist`` first
fits the nuisance parameters to the data.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stc_hep.common import InputError, warn, whole_number
from stc_hep.inference.analysis import Analysis, Truth
from stc_hep.inference.parallel import single_threaded
from stc_hep.inference.toys import MOST_TOYS
from stc_hep.io.datacard.syntax import POI
from stc_hep.model import Model, likelihood_of, spec_of, with_dataset, with_parameters
from stc_hep.model.engine import ToyKind

from ._setup import Job, released, sets_r


def datasets(job: Job) -> Iterator[tuple[int, Model]]:
    """Yield Combine's number ``iToy`` and the model for each dataset.

    The number is 0 for the observed data and -1 for the Asimov dataset, and counts toys from 1.
    """
    args = job.args
    if args.toys == 0:
        if getattr(args, "run", None) != "blind":
            _check_data(job)
        yield 0, job.model
        return
    model, truth, kind = source(job)
    if args.toys == -1:
        Analysis(model, blind=True)  # This issues the warnings about the start values.
        stage = "post-fit" if _fits_data(job) else "pre-fit"
        label = f"{stage} Asimov, {model.poi} = {truth.theta[0]:g}"
        yield -1, with_dataset(model, truth.asimov(), label)
        return
    rng = np.random.default_rng(job.seed)
    for toy in range(1, whole_number("The number of toys", args.toys, 1, MOST_TOYS) + 1):
        yield toy, with_dataset(model, truth.toy(rng, kind), f"toy {toy} of seed {job.seed}")


@single_threaded
def source(job: Job) -> tuple[Model, Truth, ToyKind]:
    """Return the model that analyses pseudo-data, the `Truth` that makes them, and the toy kind."""
    args, model = job.args, _with_injected_signal(job)
    without_signal = _is_background_only(job)
    if args.toysFrequentist:
        model = _centred(job, model, without_signal)
        if args.toys == -1 or _fits_data(job):
            model = released(model, model.pois, "--toysFrequentist")
    truth = Truth.prefit(model, None)
    if without_signal:
        truth.theta[likelihood_of(model).index[POI]] = 0.0
    kind: ToyKind = "frequentist" if args.toysFrequentist else "hybrid"
    return model, truth, "statistical" if args.toysNoSystematics else kind


def _fits_data(job: Job) -> bool:
    """Return whether the pseudo-data are made after a fit to the observed data."""
    return bool(job.args.toysFrequentist and not job.args.bypassFrequentistFit)


def _check_data(job: Job) -> None:
    if not job.model.has_data:
        advice = "Leave out --toysFrequentist" if job.args.toys else "Use -t -1"
        raise InputError(f"The card has no observation line. {advice} for expected results.")


def _with_injected_signal(job: Job) -> Model:
    """Return the model with r set to ``--expectSignal``, if r is a parameter of interest."""
    args, model = job.args, job.model
    if POI not in model.pois:
        if args.expectSignal is not None:
            warn("As in Combine, --expectSignal does not set r, since r is not among the POIs.")
        return model
    if args.expectSignal is None and sets_r(args):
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
    args, r = job.args, spec_of(job.model).parameters[POI]
    has_values = args.expectSignal is not None or bool(args.setParameters)
    without = not (has_values or (args.toys == -1 and args.toysFrequentist))
    how = "--setParameters r=VALUE"
    if POI in job.model.pois:
        signal = f"r = {0 if without else min(max(0, r.low), r.high):g}"
        is_plain = signal == "r = 0" or args.expectSignal is not None or sets_r(args)
    else:
        is_fitted = _fits_data(job) and not r.fixed
        signal = "r = 0" if without else "r fitted to the data" if is_fitted else f"r = {r.start:g}"
        is_plain = sets_r(args) and not is_fitted
        how += " --freezeParameters r" * _fits_data(job)
    if not is_plain:
        warn(
            f"As in Combine, the pseudo-data of -t have {signal} with these flags. To choose the "
            f"signal, give {how}."
        )
    return without


def _centred(job: Job, model: Model, without_signal: bool) -> Model:
    """Return the model as ``--toysFrequentist`` leaves it, with fitted values as pre-fit ones.

    The fitted nuisance parameters become the start values, and the global observables are moved so
    that the constraints are centred on them. ``--bypassFrequentistFit`` skips the fit, and centres
    the constraints on the start values.
    """
    likelihood = likelihood_of(model)
    theta = likelihood.start
    if _fits_data(job):
        _check_data(job)
        warn(
            "--toysFrequentist fits the nuisances to the observed data and takes them as the "
            "pre-fit values, so this result is not blind. For a blind one, add "
            "--bypassFrequentistFit."
        )
        fitted = model
        if without_signal:
            fitted = model.bound({POI: (-math.inf, math.inf)}).freeze({POI: 0.0})
        theta = Truth.postfit(fitted, Analysis(fitted).data, likelihood_of(fitted).start[0]).theta
    observables = likelihood.observables_at(theta)[:, 0].tolist()
    rows = {at: row for at, row, _ in likelihood.constrained()}
    parameters = dict(spec_of(model).parameters)
    for at, parameter in enumerate(likelihood.parameters):
        if parameter.name in model.pois or (parameter.name == POI and without_signal):
            continue
        constraint = copy.copy(parameter.constraint)
        if constraint is not None:
            object.__setattr__(constraint, "observed", observables[rows[at]])
        start = min(max(float(theta[at]), parameter.low), parameter.high)
        parameters[parameter.name] = replace(parameter, start=start, constraint=constraint)
    return with_parameters(model, parameters)
