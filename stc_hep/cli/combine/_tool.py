"""The stand-in for ``combineTool.py``, which turns one command line into several and runs them."""

import contextlib
import io
import os
import shlex
import sys
from collections.abc import Sequence

from stc_hep.cli.combine.tools import PROGRAMS
from stc_hep.cli.console import run_reporting
from stc_hep.common import atomic_path, visible
from stc_hep.inference.parallel import executor

from ._main import main
from ._plans import Command, Plan, plan

_NAME = "combineTool.py (stc-hep)"


def combine_tool(words: Sequence[str]) -> int:
    """Run all commands of a call, and return the highest of their exit codes."""
    found: list[Plan] = []
    if status := run_reporting("stc-combine", lambda: found.append(_planned(words)), name=_NAME):
        return status
    jobs, workers, codes = found[0].jobs, found[0].args.parallel, [0]
    if workers < 2 or len(jobs) < 2:
        for job in jobs:
            codes.append(_run(job))
            if codes[-1] > 128:  # It was interrupted.
                break
    else:

        def run_all() -> None:
            with executor(os.getcwd(), min(workers, len(jobs))) as pool:
                for _, (code, out, errors) in pool.run(_run_quietly, jobs):
                    codes.append(code)
                    sys.stdout.write(out)
                    sys.stderr.write(errors)

        codes.append(run_reporting("stc-combine", run_all, name=_NAME))
    if len(jobs) > 1 and (failed := sum(map(bool, codes))):
        print(f"{_NAME}: error: {failed} of {len(jobs)} jobs failed.", file=sys.stderr)
    return max(codes)


def _planned(words: Sequence[str]) -> Plan:
    """Return the jobs to run now, which are none if they are only to be printed or written down."""
    args, jobs = found = plan(words)
    if args.job_mode == "script":
        os.makedirs(args.job_dir or ".", exist_ok=True)
        for number, first in enumerate(range(0, len(jobs), max(args.merge, 1))):
            lines = [_line(c) for job in jobs[first : first + max(args.merge, 1)] for c in job]
            path = os.path.join(args.job_dir, f"job_{args.task_name}_{number}.sh")
            with atomic_path(path) as scratch:
                head = ["#!/bin/sh", "set -e", shlex.join(["cd", os.getcwd()])]
                scratch.write_bytes(os.fsencode("\n".join([*head, *lines, ""])))
                scratch.chmod(scratch.stat().st_mode | 0o100)
            print(f"Created job script: {path}")
    elif args.dry_run:
        print("\n".join(f"[DRY-RUN]: {_line(command)}" for job in jobs for command in job))
    else:
        return found
    return Plan(args, [])


def _line(command: Command) -> str:
    line = shlex.join(command.words)
    return line if command.folder == "." else f"(cd {shlex.quote(command.folder)} && {line})"


def _run(job: tuple[Command, ...]) -> int:
    """Run the commands of one job until one fails, and return its exit code."""
    for command in job:
        print(visible(f">> {_line(command)}"), flush=True)
        if status := _run_command(command):
            return status
    return 0


def _run_command(command: Command) -> int:
    name, *words = command.words
    if not os.path.isdir(command.folder):
        print(visible(f"{_NAME}: error: There is no folder {command.folder}."), file=sys.stderr)
        return 2
    with contextlib.chdir(command.folder):
        if name == "combine":
            return main(words)
        return run_reporting("stc-combine", lambda: PROGRAMS[name](words), name=f"{name} (stc-hep)")


def _run_quietly(folder: str, job: tuple[Command, ...]) -> tuple[int, str, str]:
    """Run a job, and return its exit code with what it printed, so that jobs do not mix lines."""
    out, errors = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(errors),
        contextlib.chdir(folder),
    ):
        return _run(job), out.getvalue(), errors.getvalue()
