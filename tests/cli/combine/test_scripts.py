"""Whole Combine scripts, against the files that Combine v10.6.0 wrote for them.

bash runs each script. To save the start-up of Python at each line, the programs are functions that
hand their arguments to this process. `test_stand_ins.py` tries the real files.
"""

import contextlib
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import uproot

from stc_hep.cli.combine import STAND_INS, run_stand_in
from tests.reference import ANALYSIS

SCRIPTS = sorted((ANALYSIS.parent / "scripts").glob("*.sh"))
CALL = '{}() {{ printf "%s\\t" {} "$@" >&{}; echo >&{}; read -r s <&{}; cat .printed; return $s; }}'


def run_script(text):
    calls, statuses = os.pipe(), os.pipe()
    functions = [CALL.format(n, n, calls[1], calls[1], statuses[0]) for n in STAND_INS]
    shell = subprocess.Popen(
        ["bash", "-ec", "\n".join([*functions, text])],
        pass_fds=(calls[1], statuses[0]),
        stdout=subprocess.DEVNULL,
    )
    os.close(calls[1]), os.close(statuses[0])
    with shell, open(calls[0]) as lines, open(statuses[1], "w", buffering=1) as replies:
        for line in lines:
            with open(".printed", "w") as printed, contextlib.redirect_stdout(printed):
                status = run_stand_in(line.split("\t")[:-1])
            print(status, file=replies)
    return shell.returncode


def stored(name, key):
    """The numbers under one key of the recorded answers."""
    if name.endswith(".json"):
        with open(name) as stream:
            node = json.load(stream)
        for step in key.split("/")[1:]:
            node = {item["name"]: item for item in node}[step] if type(node) is list else node[step]
        return np.atleast_1d(node)
    with uproot.open(name) as file:
        path, _, remark = key.partition(" ")
        if remark == "is a RooFitResult":
            assert file.classname_of(path) == "RooFitResult"
            return []
        if not key.startswith("shapes_"):
            return file[key if "/" in key else f"limit/{key}"].array(library="np")
        if path.endswith("data"):
            return file[path].values()[1]
        return file[path].errors() if remark else file[path].values()


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_a_script_writes_what_combine_wrote(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(ANALYSIS, tmp_path / "analysis"))
    text = script.read_text()
    assert run_script(text) == 0, capsys.readouterr().err
    tolerance = float((re.findall(r"# tolerance: (\S+)", text) or [0.01])[0])
    for name, held in json.loads(script.with_suffix(".expected.json").read_text()).items():
        assert os.path.getsize(name)
        for key, values in held.items():
            relative = absolute = 0.2 if key.endswith("sampled errors") else tolerance
            absolute /= 4 if "/impact_" in key else 1
            if ".Significance." in name and key == "limit" and max(values) < 0.05:
                relative, absolute = 0.03, 0
            ours = stored(name, key)
            assert len(ours) == len(values), (name, key)
            assert np.allclose(ours, values, relative, absolute), (name, key, ours, values)
