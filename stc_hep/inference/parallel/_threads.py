"""The settings of BLAS and of the memory allocator under which calculations run."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

_P = ParamSpec("_P")
_R = TypeVar("_R")


@functools.cache
def _thread_pools() -> Any:
    """Return the controller of the BLAS thread pools, which is created on first use."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@functools.cache
def _keep_memory() -> None:
    """Make the C library keep the memory of large work arrays between the steps of a fit.

    glibc hands a large block back to the system when it is freed, and the page faults of using the
    next one can cost several times the arithmetic. It stops doing so for all blocks up to the size
    of the largest that it has freed, if that is below 32 MB. This block is never touched.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


def single_threaded(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Decorate a function so that BLAS uses only one thread while it runs.

    The matrices here are too small to gain from threads, and rounding must not depend on their
    number.
    """

    @functools.wraps(function)
    def limited(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        _keep_memory()
        with _thread_pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited
