"""What the parts of the benchmark share: timing a program on one core, and tables."""

import math
import os
import resource
import subprocess
import tempfile
from typing import NamedTuple

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Run(NamedTuple):
    seconds: float
    is_cut_off: bool
    output: str


def run(command, folder, patience=3600):
    """Run a program on one core, for at most ``patience`` CPU seconds."""

    def confine():
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        resource.setrlimit(resource.RLIMIT_CPU, (patience, patience))
        most = resource.getrlimit(resource.RLIMIT_STACK)[1]
        if "text2workspace" in str(command[0]):  # It overflows the usual stack on large cards.
            resource.setrlimit(resource.RLIMIT_STACK, (most, most))

    with tempfile.TemporaryFile("w+", errors="replace") as log:
        options = {"cwd": folder, "env": os.environ | _ONE_THREAD, "stdout": log, "stderr": log}
        process = subprocess.Popen(command, preexec_fn=confine, **options)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        log.seek(0)
        seconds, output = usage.ru_utime + usage.ru_stime, log.read()
    if process.returncode and seconds < 0.98 * patience:
        raise RuntimeError(f"{command} failed:\n{output[-2000:]}")
    return Run(seconds, bool(process.returncode), output)


def figure(value):
    if math.isnan(value):
        return "not run"
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def table(header, rows):
    return ["| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)] + [""]
