"""One interface for running tasks: in this process, on the local cores or on a Dask cluster.

Running a task means calling ``function(payload, task)``. The *payload* is what all tasks share,
above all the model. It is sent to each worker only once.
"""

import functools
import itertools
import os
import queue
import signal
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

from stc_hep.common import CalculationError, InputError, advice, current_program, speaking_as

from ._threads import single_threaded

_R = TypeVar("_R")
_T = TypeVar("_T")

_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
_PAYLOADS: dict[str, Any] = {}
"""A worker's cache of the latest payload, keyed by a token that is unique to its executor."""


class Executor:
    """Runs tasks one after another in this process. Its subclass runs them in parallel.

    Attributes:
        slots: The number of tasks that can run at the same time.
    """

    def __init__(self, payload: Any) -> None:
        self._payload, self.slots = payload, 1

    def run(
        self, function: Callable[[Any, _T], _R], tasks: Iterable[_T]
    ) -> Iterator[tuple[_T, _R]]:
        """Yield each task with its result, in the order in which they finish."""
        for task in tasks:
            yield task, function(self._payload, task)


class _Remote(Executor):
    """Runs tasks in other processes.

    Only a few tasks for each slot are submitted at a time, so that results never pile up. With
    ``helps``, this process is one of the slots, and already works while the others start.
    """

    def __init__(
        self, payload: Any, source: Any, slots: int, submit: Callable[..., Any], *, helps: bool
    ) -> None:
        self._payload, self.slots, self._helps = payload, slots, helps
        self._submit = functools.partial(submit, _work, current_program(), uuid.uuid4().hex, source)

    def run(
        self, function: Callable[[Any, _T], _R], tasks: Iterable[_T]
    ) -> Iterator[tuple[_T, _R]]:
        waiting, running, finished = iter(tasks), dict[Any, _T](), queue.SimpleQueue[Any]()
        others = self.slots - self._helps
        try:
            while True:
                for task in itertools.islice(waiting, 3 * others - len(running)):
                    future = self._submit(function, task)
                    running[future] = task
                    future.add_done_callback(finished.put)
                if not running:
                    return
                own = list(itertools.islice(waiting, self._helps and finished.empty()))
                if self._helps and finished.empty() and not own and len(running) > others:
                    future, task = running.popitem()  # Take back a task that is only queued.
                    future.cancel()
                    own = [task]
                if own:
                    yield own[0], function(self._payload, own[0])
                elif (future := finished.get()) in running:
                    yield running.pop(future), future.result()
        finally:
            for future in running:
                future.cancel()


@single_threaded
def _work(
    program: str, token: str, source: bytes | str, function: Callable[[Any, _T], _R], task: _T
) -> _R:
    """Run one task in a worker, after loading the payload if it is not cached.

    ``source`` is the payload as this package pickled it in the calling process, or the name of a
    file that holds it.
    """
    import cloudpickle

    payload = _PAYLOADS.get(token)
    if payload is None:
        try:
            payload = cloudpickle.loads(
                Path(source).read_bytes() if isinstance(source, str) else source
            )
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"A worker cannot load the model or the statistic: {error}. Install that module on "
                "the workers, or define your function in the script or notebook itself."
            ) from None
        _PAYLOADS.clear()
        _PAYLOADS[token] = payload
    with speaking_as(program):
        return function(payload, task)


def _start_worker(parent: int) -> None:
    """Make a new worker ignore Ctrl-C, which its parent handles, and exit if the parent dies."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _pickled(payload: Any) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(payload))
    except Exception as error:
        raise InputError(
            f"The model or the statistic cannot be sent to workers: {error}. Keep open files, "
            "locks and connections out of your own functions, or use one process."
        ) from error


@contextmanager
def executor(payload: Any, workers: int = 1, client: Any = None) -> Iterator[Executor]:
    """Open an executor for ``payload``: on the Dask ``client`` if given, else on ``workers``."""
    if client is not None:
        yield from _dask(payload, client)
    elif workers > 1:
        yield from _local(payload, workers)
    else:
        yield Executor(payload)


def _local(payload: Any, workers: int) -> Iterator[Executor]:
    """Yield an executor that uses ``workers`` local processes, including this one."""
    # Unlike multiprocessing, loky does not run the user's script again in each worker.
    import loky

    with ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="stc-"))) / "payload"
        path.write_bytes(_pickled(payload))
        pool = loky.get_reusable_executor(
            workers - 1,
            timeout=30,
            env=_ONE_THREAD,
            initializer=_start_worker,
            initargs=(os.getpid(),),
        )
        try:
            yield _Remote(payload, str(path), workers, pool.submit, helps=True)
        except loky.BrokenProcessPool as error:
            raise CalculationError(
                "A worker process died, perhaps for lack of memory. Use fewer workers. "
                + advice(
                    "A run with Toys(output=...) resumes where it stopped.",
                    stc="A run with --save-toys resumes where it stopped.",
                )
            ) from error
        except KeyboardInterrupt:
            pool.shutdown(wait=False, kill_workers=True)
            raise


def _dask(payload: Any, client: Any) -> Iterator[Executor]:
    """Yield an executor that submits its tasks to a Dask client."""
    if not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    import distributed

    submit = functools.partial(client.submit, pure=False)
    # Send the payload as the result of a task. Unlike scattered data, Dask can then recompute it if
    # the worker that holds it is lost.
    source = submit(bytes, _pickled(payload))
    # A batch system may deliver its workers later, so keep work queued for them.
    slots = max(sum(client.nthreads().values()), 16)
    try:
        yield _Remote(payload, source, slots, submit, helps=False)
    except (distributed.KilledWorker, CancelledError) as error:
        raise CalculationError(f"Dask gave up on a task: {error}") from error
