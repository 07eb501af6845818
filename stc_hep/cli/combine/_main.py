"""The entry point of the program ``stc-combine``."""

import secrets
import sys
import time
from collections.abc import Sequence

from stc_hep.cli.console import run_reporting
from stc_hep.common import InputError

from ._flags import METHODS, parse


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``stc-combine``. Return 0 for success, 1 for a failed calculation, 2 for bad input."""
    return run_reporting("stc-combine", lambda: _dispatch(sys.argv[1:] if argv is None else argv))


def _dispatch(argv: Sequence[str]) -> None:
    args = parse(argv)
    method = METHODS[args.method]()
    if not method.takes_card:
        method.run(args)
        return
    if not -(2**31) <= args.seed < 2**31:
        raise InputError(f"The seed must fit the tree's 32-bit integer, but is {args.seed}.")
    if args.seed == -1:
        args.seed = secrets.randbits(31)
    started = time.process_time(), time.perf_counter()
    method.run(args)
    cpu, real = time.process_time() - started[0], time.perf_counter() - started[1]
    print(f"Done in {cpu / 60:.2f} min (cpu), {real / 60:.2f} min (real)")
