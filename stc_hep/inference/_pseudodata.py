"""Models whose data are Asimov or toy datasets, for expected results and bias studies."""

import math
from collections.abc import Iterator
from typing import TypeVar

import numpy as np

from stc_hep.common import InputError, checked, resolve_seed, whole_number
from stc_hep.inference.analysis import Analysis, Truth, check_model
from stc_hep.inference.toys import MOST_TOYS
from stc_hep.model import BaseModel, with_dataset
from stc_hep.model.engine import ToyKind

_M = TypeVar("_M", bound=BaseModel)


def _check_strength(mu: float) -> float:
    if not math.isfinite(mu):
        raise InputError(f"The injected mu must be finite, not {mu}.")
    return float(mu)


@checked
def asimov(model: _M, mu: float = 0.0, *, postfit: bool = False) -> _M:
    """The model with its expected counts at the signal strength ``mu`` as data.

    Any further parameters of interest are at their start values. With ``postfit`` the nuisances
    are first fitted to the data with all these held, and the global observables follow the fit
    (Combine's ``-t -1 --toysFrequentist``).
    """
    analysis = Analysis(model, blind=not postfit, injected=_check_strength(mu))
    if not postfit:
        return with_dataset(model, analysis.data, analysis.label)
    if analysis.blind:
        raise InputError("A post-fit Asimov dataset needs a model with data.")
    truth = Truth.postfit(model, analysis.data, mu)
    return with_dataset(model, truth.asimov(), truth.label)


@checked
def toy_datasets(
    model: _M, n: int, *, mu: float = 0.0, seed: int | None = None, kind: ToyKind = "frequentist"
) -> Iterator[_M]:
    """``n`` copies of the model, each with a toy dataset at the signal strength ``mu`` as data.

    ``kind`` is as for `Toys`, or ``"statistical"`` to draw only the counts, at the start values.
    Only frequentist toys use the model's data, to which the nuisances are first fitted. Any further
    parameters of interest are at their start values. The results of each copy name the seed and
    the toy's number.
    """
    if kind not in ("frequentist", "hybrid", "statistical"):
        raise InputError(f"kind must be 'frequentist', 'hybrid' or 'statistical', not {kind!r}.")
    count, mu = whole_number("The number of toys", n, 1, MOST_TOYS), _check_strength(mu)
    used = resolve_seed(seed)
    if check_model(model).has_data and kind == "frequentist":
        truth = Truth.postfit(model, Analysis(model).data, mu)
    else:
        truth = Truth.prefit(model, mu)
    rng = np.random.default_rng(used)
    return (
        with_dataset(
            model, truth.toy(rng, kind), f"toy {number} of seed {used}, {model.poi} = {mu:g}"
        )
        for number in range(1, count + 1)
    )
