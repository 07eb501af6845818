"""The stand-ins for Combine's programs: the files that ``stc shims`` writes, and what they run."""

import os
import shlex
import stat
import sys
from collections.abc import Sequence
from pathlib import Path

from stc_hep.cli.combine.tools import PROGRAMS
from stc_hep.cli.console import run_reporting
from stc_hep.common import InputError, PathType, atomic_path, check_name

from ._main import main
from ._tool import combine_tool

STAND_INS = ("combine", "combineTool.py", *PROGRAMS)
"""The names of the programs that we stand in for."""

_MARK = "# A stand-in from stc-hep."
_SCRIPT = f"""#!/bin/sh
{_MARK} Both sh and Python can run this file. coding: utf-8
''':'
unset PYTHONHOME
PYTHONPATH={{path}} exec {{python}} -P -m stc_hep stand-in {{name}} "$@"
'''
import os, sys
os.execv("/bin/sh", ["sh", __file__] + sys.argv[1:])
"""


def write_stand_ins(folder: PathType) -> Path:
    """Write the stand-ins, and return their folder.

    They run this Python with the module path that it has now, whatever environment calls them.
    """
    folder = check_name(folder).absolute()
    entries = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    path = os.pathsep.join(map(os.path.abspath, entries))
    if os.name != "posix" or any(odd in sys.executable + path for odd in ("\\", "''", "\n")):
        raise InputError(
            "The stand-ins need a POSIX shell, and a Python whose path has no backslash or line "
            "break. Call stc-combine directly instead."
        )
    if os.pathsep in str(folder):
        raise InputError(f"A folder on the PATH cannot have {os.pathsep!r} in its name: {folder}.")
    for target in (folder / name for name in STAND_INS):
        if target.is_symlink() or (target.exists() and not _is_stand_in(target)):
            raise InputError(f"{target} exists and is not a stand-in. Choose a folder of its own.")
    folder.mkdir(parents=True, exist_ok=True)
    quoted = {"python": shlex.quote(sys.executable), "path": shlex.quote(path) if path else ""}
    for name in STAND_INS:
        with atomic_path(folder / name) as scratch:
            scratch.write_bytes(os.fsencode(_SCRIPT.format(name=name, **quoted)))
            mode = stat.S_IMODE(scratch.stat().st_mode)
            scratch.chmod(mode | (mode & 0o444) >> 2)  # Whoever may read it may run it.
    return folder


def _is_stand_in(path: Path) -> bool:
    with open(path, "rb") as stream:
        return _MARK.encode() in stream.read(100)


def run_stand_in(argv: Sequence[str]) -> int:
    """Run the program that the first argument names, and return its exit code."""
    name, words = "".join(argv[:1]), list(argv[1:])
    if name == "combine":
        return main(words)
    if name == "combineTool.py":
        return combine_tool(words)

    def run() -> None:
        if name not in PROGRAMS:
            raise InputError(f"There is no stand-in for {name!r}. Run 'stc shims FOLDER' again.")
        PROGRAMS[name](words)

    return run_reporting("stc-combine", run, name=f"{name} (stc-hep)")
