"""No command loses a file."""

import os
import stat
from pathlib import Path

import numpy as np
import pytest
import uproot

import stc_hep as stc
from stc_hep.cli import main
from stc_hep.cli.combine import main as combine
from stc_hep.cli.commands import _inference
from tests.models import lognormal

CARD = """imax 1
jmax 1
kmax *
shapes * * shapes$MASS.root $PROCESS
bin a
observation -1
bin a a
process sig top
process 0 1
rate -1 -1
norm lnN - 1.1
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("card.txt").write_text(CARD)
    with uproot.recreate("shapes1.root") as file:
        for name, values in {"sig": [2, 6], "top": [12, 8], "data_obs": [15, 14]}.items():
            file[name] = np.array(values, float), np.arange(3.0)
    Path("link.json").symlink_to("shapes1.root")
    os.link("card.txt", "hard.json")
    Path("sub").mkdir()
    stc.write_histfactory(lognormal(), "workspace.json")
    Path("patch.json").write_text("[]")


def contents():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "limit card.txt --mass 1 -o shapes1.root",
        "limit card.txt --mass 1 -o link.json",
        "limit card.txt --mass 1 -o hard.json",
        "limit card.txt --mass 1 -o sub/../card.txt",
        "limit card.txt --mass 1 --toys 10 --save-toys shapes1.root",
        "limit card.txt --mass 1 --toys 10 --save-toys new -o ./new",
        "limit --signal sig --background top shapes1.root -o shapes1.root",
        "limit workspace.json --patch patch.json -o patch.json",
        "fit card.txt --mass 1 --plot a.png --correlation-plot sub/../a.png",
        "mass-scan 1=card.txt -o shapes1.root",
        "export card.txt --mass 1 -o link.json",
        "export workspace.json -o workspace.json",
        "combine-cards a=card.txt -o hard.json",
        "combine-cards a=card.txt -o shapes1.root",
    ],
)
def test_a_clash_is_refused_before_the_calculation(command, capsys, monkeypatch):
    for name in ("upper_limit", "fit", "mass_scan"):
        monkeypatch.setattr(_inference, name, None)
    before = contents()
    assert main(command.split()) == 2
    assert "would be overwritten" in capsys.readouterr().err
    assert contents() == before


@pytest.mark.parametrize("victim", ["card.txt", "shapes1.root"])
def test_stc_combine_keeps_its_inputs(victim):
    before = contents()
    assert combine(f"-M Impacts -d card.txt -m 1 --rMin -2 -o {victim}".split()) == 2
    assert contents() == before


def test_an_exported_card_does_not_replace_the_shapes_that_it_came_from():
    assert main(["export", "card.txt", "--mass", "1", "-o", "out.txt"]) == 0
    before = contents()
    assert main(["export", "out.txt", "--freeze", "norm", "-o", "out.card"]) == 2
    assert contents() == before


def test_toys_are_extended_and_merged_in_place_unless_read_only(capsys):
    run = ["significance", "workspace.json", "--save-toys"]
    for name, toys, seed in (("a", 10, 1), ("a", 20, 1), ("b", 5, 2)):
        assert main([*run, name, f"--toys={toys}", f"--seed={seed}"]) == 0
    assert main(["significance", "workspace.json", "--from-toys", "a", "-o", "a"]) == 2
    assert main(["merge", "a", "b", "-o", "a"]) == 0
    assert "25 toys are in a" in capsys.readouterr().out
    Path("b").chmod(0o444)
    with pytest.raises(stc.InputError, match="read-only"):
        stc.significance(stc.read_histfactory("workspace.json"), method=stc.Toys(9, output="b"))


def test_python_may_replace_what_it_has_read_and_the_permissions_stay():
    Path("workspace.json").chmod(0o640)
    stc.write_histfactory(stc.read_histfactory("workspace.json").set({"mu": 2}), "workspace.json")
    assert stc.read_histfactory("workspace.json").parameters["mu"].start == 2
    assert stat.S_IMODE(Path("workspace.json").stat().st_mode) == 0o640


@pytest.mark.parametrize("write", [stc.write_histfactory, stc.write_datacard])
@pytest.mark.parametrize("name", ["shapes1.root", "link.json"])
def test_a_read_only_file_stays(write, name):
    Path("shapes1.root").chmod(0o444)
    before = contents()
    with pytest.raises(stc.InputError, match="read-only"):
        write(lognormal(), name)
    assert contents() == before


@pytest.mark.parametrize("name", ["a" * 300 + ".json", "a\0.json", "\ud800.json", "loop"], ids=len)
def test_impossible_names(name):
    Path("loop").symlink_to("loop")
    for function in (stc.load_result, stc.read_datacard, stc.Toys.from_files):
        with pytest.raises(stc.InputError):
            function(name)
    with pytest.raises(stc.InputError):
        stc.write_histfactory(lognormal(), name)
    assert main(["limit", "workspace.json", "-o", name]) == 2
    assert main(["inspect", name]) == 2


def test_a_device_is_written_to_and_not_replaced():
    assert main(["limit", "workspace.json", "-o", os.devnull]) == 0
    assert stat.S_ISCHR(os.stat(os.devnull).st_mode)
    with pytest.raises(stc.InputError, match="plain file"):
        stc.significance(lognormal(), method=stc.Toys(9, output=os.devnull))
