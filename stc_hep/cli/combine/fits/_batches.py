"""The toys of ``-t N``, fitted in batches, for the methods that need only a statistic of each."""

import math
from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

from stc_hep.cli.combine.job import Job, pseudo_data, toy_numbers
from stc_hep.common import Array, CalculationError, InputError, listed, warn
from stc_hep.inference.toys import chunk_size
from stc_hep.model import Model, likelihood_of
from stc_hep.model.engine import Dataset


class _Test(Protocol):
    model: Model

    def of_toys(self, data: Dataset) -> Array: ...


_T = TypeVar("_T", bound=_Test)


def fitted_toys(
    job: Job, make_test: Callable[[Job, Model], _T]
) -> Iterator[tuple[int, _T, list[float]]]:
    """Yield the number of each toy, the test, and the toy's statistic followed by any terms of it.

    A toy whose fit fails is left out with a warning. It is an error if all fail.
    """
    model, batches = pseudo_data(job)
    test, numbers, failed = make_test(job, model), iter(toy_numbers(job)), 0
    size = chunk_size(likelihood_of(test.model))
    for batch in batches:
        if missing := [name for name in test.model.channels if name not in batch.channels]:
            raise InputError(f"The toys have no data for the masked channel {listed(missing)}.")
        for start in range(0, len(batch), size):
            for values in test.of_toys(
                batch.part(start, start + size).batch(test.model)
            ).T.tolist():
                print(f"Generate toy {(toy := next(numbers))}/{job.args.toys}")
                if math.isfinite(values[0]):
                    yield toy, test, values
                else:
                    failed += 1
    if failed == (total := len(toy_numbers(job))):
        raise CalculationError("No toy could be fitted. Bound the parameters that have no limits.")
    if failed:
        warn(f"{failed} of {total} toys failed to fit, and are not in the tree.")
