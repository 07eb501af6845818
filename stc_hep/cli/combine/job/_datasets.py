"""The datasets that ``-t`` and its related flags select, following Combine's rules.

Without ``-t``, the observed data are used, or the dataset of ``-D`` in their place. ``-t -1`` is
the Asimov dataset, and ``-t N`` is N toy datasets. Both are generated, unless ``--toysFile`` has
them, and ``--saveToys`` puts them into the output file.

Global observables are saved only with ``--toysFrequentist``, and applied only by ``--toysFile``
together with that flag. Reading fits nothing, so the parameters keep their start values.
"""

import argparse
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stc_hep.common import InputError, warn, whole_number
from stc_hep.inference.analysis import Analysis, Truth
from stc_hep.inference.toys import MOST_TOYS
from stc_hep.io.stored import NamedDatasets, encode_datasets, signature
from stc_hep.model import Model, likelihood_of, spec_of
from stc_hep.model.engine import ToyKind

from ._saved_toys import ASIMOV, TOYS, read_toys, with_dataset_named
from ._setup import Job
from ._truth import check_data, fits_data, truth_of, with_injected_signal, with_observed

_AT_ONCE, _NUMBERS_AT_ONCE = 256, 2**18
"""The most toys that are drawn at once, and about the most numbers that they may hold."""


class PseudoData(NamedTuple):
    """The datasets of ``-t``.

    Attributes:
        model: The model that analyses them. Its own data, if it has any, are not to be used.
        batches: The datasets, in the order of `toy_numbers`. The method ``batch`` of each gives the
            arrays for a model, which may also be a binned view of ``model``.
    """

    model: Model
    batches: Iterable[NamedDatasets]


def datasets(job: Job) -> Iterator[tuple[int, Model]]:
    """Yield Combine's number ``iToy`` and the model for each dataset."""
    if job.args.toys == 0:
        yield 0, _observed(job)
        return
    model, batches = pseudo_data(job)
    models = (each for batch in batches for each in batch.models(model))
    if job.args.toysFrequentist and _expects_prefit(job.args):
        # Combine's pre-fit Asimov dataset keeps the global observables of the toy.
        models = (with_observed(each, spec_of(each).observables) for each in models)
    yield from zip(toy_numbers(job), models, strict=True)


def _expects_prefit(args: argparse.Namespace) -> bool:
    """Return whether the method is AsymptoticLimits with a pre-fit Asimov dataset."""
    if not hasattr(args, "noFitAsimov"):
        return False
    return bool(args.noFitAsimov or args.bypassFrequentistFit or args.run == "blind")


def toy_numbers(job: Job) -> range:
    """Return the number of each dataset: 0 for the data, -1 for the Asimov one, and toys from 1."""
    toys, pick = job.args.toys, job.args.pickToy
    if toys <= 0:
        return range(toys, toys + 1)
    last = whole_number("The number of toys", toys, 1, MOST_TOYS)
    if pick > last:
        raise InputError(f"--pickToy {pick} is not among the {last} toys of -t.")
    return range(pick or 1, (pick or last) + 1)


def pseudo_data(job: Job) -> PseudoData:
    """Return the datasets of ``-t``, read or generated, and save them if the flags say so.

    Every method must take its pseudo-data from here, directly or through `datasets`.
    """
    args, numbers = job.args, toy_numbers(job)
    job = with_replaced_data(job)
    # Saved toys are known by their position, so those before --pickToy are saved too.
    first = 1 if args.saveToys else numbers[0]
    wanted = range(first, numbers[-1] + 1) if args.toys > 0 else None
    batches: Iterable[NamedDatasets]
    if args.toysFile:
        model = with_injected_signal(job)
        batches = [_from_file(job, wanted)]
    else:
        model, truth = truth_of(job)
        batches = [_asimov(job, model, truth)] if wanted is None else _toys(job, truth, wanted)
    if args.saveToys:
        joined = NamedDatasets.join(list(batches))
        job.parcels[ASIMOV if wanted is None else TOYS] = [encode_datasets(joined)]
        batches = [joined.part(len(joined) - len(numbers), len(joined))]
    return PseudoData(model, batches)


def _observed(job: Job) -> Model:
    job = with_replaced_data(job)
    model = job.model
    if getattr(job.args, "run", None) != "blind":
        check_data(job)
    if job.args.saveToys and model.has_data:  # Combine saves the data under this name too.
        whole = model.unmask()
        saved = NamedDatasets.of_model(whole if whole.has_data else model)
        job.parcels[ASIMOV] = [encode_datasets(saved.without_observables())]
    return model


def with_replaced_data(job: Job) -> Job:
    """Return the job with the dataset of ``-D`` as its observed data, and without that flag."""
    args = job.args
    model = with_dataset_named(job.model, args.dataset, str(args.card or args.datacard))
    if model is job.model:
        return job
    return replace(
        job, args=argparse.Namespace(**vars(args) | {"dataset": "data_obs"}), model=model
    )


def _from_file(job: Job, numbers: range | None) -> NamedDatasets:
    """Return the datasets of ``--toysFile``, with their global observables if those apply."""
    path, parameters = job.args.toysFile, spec_of(job.model).parameters
    saved = read_toys(path, numbers, job.model)
    if not job.args.toysFrequentist:
        if saved.constraints:
            warn(
                f"{path} was made with --toysFrequentist. As in Combine, its global observables "
                "are left out unless that flag is given here too."
            )
        return saved.without_observables()
    if not saved.constraints and any(parameter.constraint for parameter in parameters.values()):
        raise InputError(
            f"{path} has no global observables for this model. Give --toysFrequentist both when "
            "the datasets are made and when they are read, or at neither time."
        )
    saved.check(job.model, path)
    return saved


def _with_observables(job: Job, made: NamedDatasets) -> NamedDatasets:
    """Return datasets with global observables only if the flags have moved those."""
    if not job.args.toysFrequentist:
        return made.without_observables()
    own = {
        n: signature(p.constraint) for n, p in spec_of(job.model).parameters.items() if p.constraint
    }
    return replace(made, constraints={name: own[name] for name in made.constraints})


def _asimov(job: Job, model: Model, truth: Truth) -> NamedDatasets:
    Analysis(model, blind=True)  # This issues the warnings about the start values.
    stage = "post-fit" if fits_data(job) else "pre-fit"
    label = f"{stage} Asimov, {model.poi} = {truth.theta[0]:g}"
    assert isinstance(truth.model, Model)
    return _with_observables(job, NamedDatasets.of_batch(truth.model, truth.asimov(), [label]))


def _toys(job: Job, truth: Truth, numbers: range) -> Iterator[NamedDatasets]:
    """Draw toys in batches. Each batch is drawn in full, so a toy depends only on its number."""
    assert isinstance(truth.model, Model)
    args, likelihood = job.args, likelihood_of(truth.model)
    kind: ToyKind = "frequentist" if args.toysFrequentist else "hybrid"
    kind = "statistical" if args.toysNoSystematics else kind
    size = min(max(_NUMBERS_AT_ONCE // likelihood.width, 1), _AT_ONCE)
    for at in range((numbers[0] - 1) // size * size + 1, numbers.stop, size):
        data = likelihood.draw(truth.theta, size, np.random.default_rng([job.seed, at]), kind)
        labels = [f"toy {number} of seed {job.seed}" for number in range(at, at + size)]
        made = _with_observables(job, NamedDatasets.of_batch(truth.model, data, labels))
        yield made.part(max(numbers[0] - at, 0), numbers.stop - at)
