"""The files of ``stc shims``, and how the stand-ins translate their flags."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

import stc_hep as stc
from stc_hep.cli import main
from stc_hep.cli.combine import run_stand_in
from stc_hep.cli.combine._plans import plan
from stc_hep.cli.combine.job._physics import physics_from
from stc_hep.io.datacard.syntax import parse_card
from tests.reference import ANALYSIS, CARDS, ROOT

MULTI = "HiggsAnalysis.CombinedLimit.PhysicsModel:multiSignalModel"


@pytest.fixture
def call(tmp_path, monkeypatch, capsys):
    """Runs a stand-in in a copy of the small analysis, and returns all that it printed."""
    monkeypatch.chdir(shutil.copytree(ANALYSIS, tmp_path / "analysis"))

    def call(line, status=0):
        code = run_stand_in(line.split())
        text = "".join(capsys.readouterr())
        assert code == status, text
        return text

    return call


def branch(path, name):
    with uproot.open(path) as file:
        return file["limit"][name].array(library="np")


@pytest.mark.skipif(os.name != "posix", reason="needs a POSIX shell")
def test_the_files_run_in_a_foreign_environment(call, tmp_path):
    folder = tmp_path / "my stand-ins"
    assert main(["shims", str(folder)]) == main(["shims", str(folder)]) == 0
    (tmp_path / "analysis" / "numpy.py").write_text("raise SystemExit(9)")
    environment = {"PATH": f"{folder}:/usr/bin:/bin", "PYTHONPATH": ".", "PYTHONHOME": "/nowhere"}
    subprocess.run(["text2workspace.py", "counting.txt"], env=environment, check=True)
    assert stc.load_model("counting.root").digest == stc.read_datacard("counting.txt").digest
    done = subprocess.run(
        [sys.executable, folder / "combineCards.py", "no.txt"], capture_output=True
    )
    assert (done.returncode, done.stderr[:26]) == (2, b"combineCards.py (stc-hep):")


def test_a_real_program_is_never_replaced(tmp_path, capsys):
    (tmp_path / "hadd").write_text("real")
    assert main(["shims", str(tmp_path)]) == 2
    assert "is not a stand-in" in capsys.readouterr().err
    assert os.listdir(tmp_path) == ["hadd"]


def commands(line):
    return [(c.folder, " ".join(c.words)) for job in plan(line.split()).jobs for c in job]


def test_the_loops_of_combine_tool():
    """The names and values are those of the real program's --dry-run."""
    found = commands("-M HybridNew -d w.root --singlePoint 0.5:1.0:0.25,3 -s -1:2 -T 9")
    assert [line.split("--name=")[1].split() for _, line in found] == [
        [f".Test.POINT.{point}", f"--singlePoint={point}", "--seed=-1"]
        for point in ("0.50", "0.75", "1.00", "3")
        for _ in range(2)
    ]
    assert commands("-d a/200/w.root b/300/w.root --there -n .x") == [
        ("a/200", "combine --datacard=w.root --mass=200 --name=.x"),
        ("b/300", "combine --datacard=w.root --mass=300 --name=.x"),
    ]
    found = commands("-M MultiDimFit w.root --points 5 --split-points 3 --generate P;n;;a,A")
    assert found[1][1].endswith("--name=.Test.A.POINTS.3.4 -P a --firstPoint=3 --lastPoint=4")
    assert "rgx{a.*}" in plan(["w.root", "--freezeParameters", "'rgx{a.*}'"]).jobs[0][0].words


def test_combine_tool_makes_workspaces_and_runs_there(call):
    os.mkdir("300")
    for name in ("ggtag.txt", "control.txt", "shapes.root"):
        shutil.copy(name, "300")
    call("combineTool.py -M T2W -i 300 -o ws.root --channel-masks")
    assert stc.load_model("300/ws.root").channels == ("control", "ggtag")
    assert "Dask" in call("combineTool.py -M Significance -d 300/ws.root --there --job-mode condor")
    assert branch("300/higgsCombine.Test.Significance.mH300.root", "limit") > 1
    assert "1 of 2 jobs failed" in call("combineTool.py -M Significance ggtag.txt -m 1,300", 2)
    call("combineTool.py -M Significance counting.txt -m 1:3:1 --job-mode script --merge 2")
    assert sorted(name for name in os.listdir() if name.startswith("job_"))[1:] == [
        "job_combine_task_1.sh"
    ]


def test_old_names(call):
    assert "old name" in call("combine -M Asymptotic counting.txt --freezeNuisances eff,norm")
    call("combine counting.txt -S 0")
    old, new = (f"higgsCombineTest.Asymptotic{end}.mH120.root" for end in ("", "Limits"))
    assert branch(old, "limit") == pytest.approx(branch(new, "limit"))
    call("combine -M ProfileLikelihood --signif counting.txt")
    call("combine -M MaxLikelihoodFit counting.txt")
    assert "mlfit.root" in os.listdir()


def test_the_mass_of_a_saved_model_follows_combine(call):
    card = CARDS / "roofit" / "splines_of_mass.txt"
    call(f"text2workspace.py {card} -m 125 -o ws.root")
    assert "MH is set to 120" in call("combine -M Significance ws.root")
    direct = stc.significance(stc.read_datacard(card, mass=120)).z
    assert branch("higgsCombineTest.Significance.mH120.root", "limit") == pytest.approx([direct])


def test_the_nll_and_the_index_of_discrete_profiling(call):
    """As in Combine's manual, the envelope is the lowest nll0 + nll + deltaNLL of the functions."""
    card = CARDS / "roofit" / "discrete_profiling.txt"
    (index,) = parse_card(card).discretes
    curves, chosen = [], None
    for flags in ("", *(f"--setParameters {index}={n} --freezeParameters {index}" for n in "012")):
        scan = f"--algo grid --points 3 --rMax 3 --saveNLL --saveSpecifiedIndex {index}"
        call(f"combine -M MultiDimFit {card} -m 125 {scan} {flags}")
        path = "higgsCombineTest.MultiDimFit.mH125.root"
        order = branch(path, "r")[1:].argsort() + 1
        curves.append(sum(branch(path, name) for name in ("nll0", "nll", "deltaNLL"))[order])
        chosen = branch(path, index)[order] if not flags else chosen
    assert curves[0] == pytest.approx(np.min(curves[1:], axis=0), abs=1e-3)
    assert chosen.tolist() == np.argmin(curves[1:], axis=0).tolist()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("text2workspace.py counting.txt -P My.Model:model", "My.Model:model is Python code"),
        ("text2workspace.py counting.txt --X-rescale-nuisance a 2", "could change the result"),
        ("text2workspace.py ggtag.txt -m 300 -o shapes.root", "is also an input"),
        (f"text2workspace.py counting.txt -P {MULTI} --PO map=.*/sig:k", "'k', which is not"),
        (f"text2workspace.py counting.txt -P {MULTI} --PO map=.*:k[1,x]", "k takes [VALUE,LOW"),
        (f"combine {ROOT}/tests/data/roofit_cards.root", "run our text2workspace.py"),
        ("combine shapes.root", "holds no model named 'w'"),
        ("combine counting.txt --snapshotName MultiDimFit", "has no snapshot"),
        ("combine counting.txt --setParameters mask_b=1", "no channel has the mask"),
        ("combine counting.txt --trackParameters ef", "there is no 'ef'"),
        ("combine -M ProfileLikelihood counting.txt", "only with --significance"),
        ("combineTool.py -M HybridNewGrid x.json", "once for each point"),
        ("combineTool.py -d counting.txt ggtag.txt", "would write the same output files"),
        ("combineTool.py counting.txt -m 1:1e9:1", "must stand for 1 to"),
    ],
)
def test_refusals(call, line, message):
    assert message in call(line, status=2)


PIECES = [
    "map=",
    ".*/sig",
    ":",
    "k",
    "[",
    "1",
    ",",
    "]",
    "=",
    "expr;;",
    "prod;;",
    "f",
    "(",
    ")",
    '"',
    "@0",
    "*",
    "turnoff=",
    "higgsMassRange=",
    "-",
]


@pytest.mark.filterwarnings("ignore::stc_hep.StcWarning")
@given(st.lists(st.sampled_from(PIECES), max_size=14), st.integers(0, 30))
def test_a_mangled_physics_option_gives_a_model_or_our_error(pieces, place):
    sound = 'map=.*/sig:f=expr;;f("@0*@0",k)'
    option = sound[:place] + "".join(pieces) + sound[place + len(pieces) % 3 :]
    try:
        found = physics_from(
            MULTI, ["map=x:k[1,0,2]", option], parse_card(ANALYSIS / "counting.txt"), 1
        )
    except stc.InputError as error:
        found = str(error)
    assert "--PO" in found if isinstance(found, str) else "k" in found.pois


@pytest.mark.filterwarnings("ignore::stc_hep.StcWarning")
@given(st.text("0123.:,|-e", max_size=9))
def test_a_list_of_masses_gives_rising_numbers_or_our_error(text):
    try:
        masses = [float(line.split("--mass=")[1]) for _, line in commands(f"c --mass={text}")]
    except stc.InputError:
        masses = [0.0]
    assert masses
    assert masses == sorted(masses)


def test_a_line_of_the_exclusion_file_is_one_expression(tmp_path, capsys):
    (tmp_path / "vetoes").write_text("# norm stays\n\n eff \r\n")
    words = [str(ANALYSIS / "counting.txt"), "--xn-file", str(tmp_path / "vetoes")]
    assert run_stand_in(["combineCards.py", *words]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines if "lnN" in line] == ["norm"]


def test_flags_that_name_a_default_are_taken_with_no_other_value(run):
    card, flags = ANALYSIS / "counting.txt", "-M MultiDimFit -V --preFitValue 2 --profilingMode"
    _, tree = run(f"{flags} all --freezeAllGlobalObs 1 --text2workspace=-Ddata_obs", card)
    assert tree["r"] == pytest.approx([0], abs=1e-3)  # There are fewer events than the background.
    for other in ("none", "all --freezeAllGlobalObs 0", "all --text2workspace=-Dother"):
        assert run_stand_in(["combine", str(card), *f"{flags} {other}".split()]) == 2


def test_an_error_points_to_the_help_once(capsys):
    assert run_stand_in(["plotLimits.py", "limits.json", "--no-such-flag"]) == 2
    assert capsys.readouterr().err.count("--help") == 1
