"""GoodnessOfFit, ChannelCompatibilityCheck and the collecting methods, against Combine v10.6.0."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import uproot

import stc_hep as stc
from stc_hep.cli.combine import main
from stc_hep.io.root import new_root_file, write_columns
from tests.reference import ROOT

MASKS = "mask_ggtag={0},mask_vbftag={0}"


@pytest.fixture(scope="module")
def card(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cards")
    shutil.copytree(ROOT / "tests/data/analysis", folder, dirs_exist_ok=True)
    cards = {name: folder / f"{name}.txt" for name in ("ggtag", "vbftag", "control")}
    stc.combine_cards(cards, mass=300, output=folder / "all.txt")
    return folder / "all.txt"


@pytest.mark.parametrize(
    ("flags", "combine"),
    [
        ("KS", {"limit": 0.069951, "ggtag": 0.021506, "control": 0.010484}),
        ("AD", {"limit": 1.72108, "ggtag": 0.66154, "vbftag": 0.61554}),
        ("KS --setParameters mask_ggtag=1", {"limit": 0.0687152}),
        ("AD --fixedSignalStrength 0", {"limit": 3.956}),
        ("saturated --setParametersForEval mask_ggtag=1", {"limit": 14.013}),
        ("saturated --setParametersForEval lumi=1,r=2", {"limit": 19.5976}),
        (
            f"saturated --setParametersForFit {MASKS.format(1)} --freezeParameters r "
            f"--setParametersForEval {MASKS.format(0)} --setParameters r=0",
            {"limit": 25.4607},
        ),
    ],
)
def test_goodness_of_fit(run, card, flags, combine):
    # Combine's KS and AD are from a card in alphabetical order, whose channels it pairs rightly.
    _, tree = run(f"-M GoodnessOfFit -m 300 --algo {flags}", card)
    assert {name: tree[name][0] for name in combine} == pytest.approx(combine, rel=0.01)


def test_compatibility(run, card):
    out, tree = run("-M ChannelCompatibilityCheck -m 300 --rMin -3 --rMax 8 --saveFitResult", card)
    assert tree["limit"] == pytest.approx([0.453761], abs=1e-4)
    printed = re.search(r"Alternate fit: r = +(\S+)  (\S+)/(\S+)   in channel ggtag", out).groups()
    assert list(map(float, printed)) == pytest.approx([1.7054, -0.7752, 0.8295], abs=2e-3)
    with uproot.open(run.files[0]) as file:
        assert file.classnames(cycle=False)["fit_alternate"] == "RooFitResult"
    _, tree = run("-M ChannelCompatibilityCheck -m 300 -g tag=0,1 --runMinos 0", card)
    assert tree["limit"] == pytest.approx([-0.370468], abs=1e-3)
    assert "negative" in run.errors


def test_batched_toys_of_the_compatibility_equal_single_fits(run, card):
    flags = "-M ChannelCompatibilityCheck -m 300 -t 2 --expectSignal 1 --fixedSignalStrength 1"
    alone = run(f"{flags} --saveFitResult", card)[1]["limit"]
    assert run(flags, card)[1]["limit"] == pytest.approx(alone, abs=1e-3)


def write(name, toys, limits, quantile=-1.0, **channels):
    usual = {"limit": limits, "limitErr": 0.0, "mh": 125.0, "iToy": toys}
    columns = usual | {"quantileExpected": quantile} | channels
    with new_root_file(name) as file:
        write_columns(file, "limit", {k: np.resize(v, len(toys)) for k, v in columns.items()})


def test_collect_goodness_of_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write("data.root", [0], [2.0], a=[0.5], b=[1.5])
    write("toys.root", [1, 2, 3], [1.5, -0.7, 3.0], a=[0.5, -1, 0.25], b=[1.0, 0.3, 2.75])
    collect = ["-M", "CollectGoodnessOfFit", "-m", "125", "--input", "data.root"]
    assert main([*collect, "toys.root", "lost.root"]) == 0
    assert json.loads(Path("gof.json").read_text())["125.0"] == {
        "a": {"obs": [0.5], "toy": [0.5, 0.25], "p": 0.5},
        "b": {"obs": [1.5], "toy": [1.0, 2.75], "p": 0.5},
    }
    errors = capsys.readouterr().err
    assert "1 toys of toys.root" in errors
    assert "lost.root" in errors
    write("saturated.root", [1], [7.0])
    assert main([*collect, "saturated.root"]) == main(collect) == 2


def test_collect_limits_of_toys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("data.root", [0], [7.0])
    write("toys.root", np.arange(1, 101), np.arange(100.0, 0, -1))
    assert main(["-M", "CollectLimits", "--toys", "-i", "data.root", "toys.root"]) == 0
    found = json.loads(Path("limits.json").read_text())["125.0"]
    assert len(found.pop("toys")["obs"]) == 100
    assert found == {"obs": 7, "exp-2": 3, "exp-1": 16, "exp0": 50, "exp+1": 84, "exp+2": 98}
