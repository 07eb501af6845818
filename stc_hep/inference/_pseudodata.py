"""Models whose data are Asimov or toy datasets, for expected results and bias studies."""

from collections.abc import Iterator
from typing import TypeVar

import numpy as np

from stc_hep.common import InputError, check_strength, checked, resolve_seed, whole_number
from stc_hep.inference.analysis import Analysis, Truth, check_model
from stc_hep.inference.toys import MOST_TOYS
from stc_hep.model import BaseModel, with_dataset
from stc_hep.model.engine import ToyKind

_M = TypeVar("_M", bound=BaseModel)


@checked
def asimov(model: _M, mu: float = 0.0, *, postfit: bool = False) -> _M:
    """Return a copy of the model whose data are the Asimov dataset at the signal strength ``mu``.

    In an Asimov dataset every count equals its expectation, so a calculation on it gives the median
    expected result. Any further parameters of interest are at their start values.

    Args:
        model: The model.
        mu: The signal strength to inject.
        postfit: Whether to fit the nuisance parameters to the data first, with all parameters of
            interest held fixed. The global observables then follow the fit, as with Combine's
            ``-t -1 --toysFrequentist``. By default the nuisance parameters are at their start
            values, and the data are not used.

    Returns:
        A model of the same kind, which every calculation accepts.

    Raises:
        InputError: If ``mu`` is not finite, if ``postfit`` is set for a model without data, or if a
            `CustomModel` has no ``asimov`` function.
        CalculationError: If the fit to the data fails.

    Examples:
        This is the expected significance of a signal twice as strong as the nominal one.

        >>> import stc_hep as stc
        >>> model = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100).build()
        >>> round(stc.significance(stc.asimov(model, mu=2)).z, 2)
        5.51
    """
    analysis = Analysis(model, blind=not postfit, injected=check_strength(mu))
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
    """Return an iterator over ``n`` copies of the model, each with a toy dataset as its data.

    Use it for studies of bias and coverage. Any further parameters of interest are at their start
    values. The results computed from each copy name the seed and the toy's number.

    Args:
        model: The model.
        n: The number of toys.
        mu: The signal strength to inject.
        seed: The seed of the random numbers. By default a random one is chosen.
        kind: What is drawn besides the counts. ``"frequentist"`` toys draw the global observables,
            after a fit of the nuisance parameters to the model's data, if it has any. ``"hybrid"``
            toys draw the nuisance parameters from their priors, and ``"statistical"`` toys keep
            them at their start values. Neither of those two uses the data.

    Returns:
        An iterator of models of the same kind. Each toy is drawn when it is asked for.

    Raises:
        InputError: If ``n``, ``mu``, ``seed`` or ``kind`` is invalid, or if a custom model or
            constraint cannot draw toys of this kind.
        CalculationError: If the fit to the data fails.

    Examples:
        The fitted signal strengths scatter around the injected one.

        >>> import numpy as np
        >>> import stc_hep as stc
        >>> model = stc.ModelBuilder().add_signal("sig", 300).add_background("bkg", 100).build()
        >>> fitted = [stc.fit(toy).mu_hat for toy in stc.toy_datasets(model, 10, mu=2, seed=1)]
        >>> print(f"{np.mean(fitted):.1f} +- {np.std(fitted):.1f}")
        2.0 +- 0.1
    """
    if kind not in ("frequentist", "hybrid", "statistical"):
        raise InputError(f"kind must be 'frequentist', 'hybrid' or 'statistical', not {kind!r}.")
    count, mu = whole_number("The number of toys", n, 1, MOST_TOYS), check_strength(mu)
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
