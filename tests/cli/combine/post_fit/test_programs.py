"""FitDiagnostics and the programs that read its file, against the output of Combine v10.6.0."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import uproot

import stc_hep as stc
from stc_hep.cli.combine import main
from stc_hep.cli.combine.tools import PROGRAMS
from stc_hep.common import InputError, StcWarning
from stc_hep.io.roofit.results import read_fit_result, read_variables
from stc_hep.io.root import RootFile
from tests.reference import ANALYSIS, CARDS

COMBINES = ANALYSIS.parent / "combine_fit_diagnostics.root"
RECORDED = json.loads(COMBINES.with_suffix(".json").read_text())
COUNTING, OURS = ANALYSIS / "counting.txt", "fitDiagnosticsTest.root"


@pytest.fixture
def analysis(tmp_path, monkeypatch, capsys):
    """A folder with the card from which Combine made its file, and our saved model of that."""
    shutil.copytree(ANALYSIS, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    PROGRAMS["combineCards.py"]([f"{name}={name}.txt" for name in ("ggtag", "vbftag", "control")])
    Path("all.txt").write_text(capsys.readouterr().out)
    PROGRAMS["text2workspace.py"](["all.txt", "-m", "300", "--channel-masks"])
    return tmp_path / "all.root"


def tree(name):
    with uproot.open(OURS) as file:
        return file[name].arrays(library="np")


def test_the_whole_file_is_combines(run, analysis):
    run(
        "-M FitDiagnostics -m 300 --rMin -3 --rMax 8 --saveOverallShapes --saveWithUncertainties",
        analysis,
    )
    with RootFile(OURS) as ours, RootFile(COMBINES) as theirs:
        assert ours.classes.keys() ^ theirs.classes.keys() == {"nuisances_prefit_res", "ProcessID0"}
        for name in ours.classes.keys() & theirs.classes.keys():
            kind = theirs.kind(name)
            assert ours.kind(name) == kind
            if kind.startswith("Roo"):
                read = (
                    read_variables if kind == "RooArgSet" else lambda *a: read_fit_result(*a).final
                )
                mine, wanted = ({v.name: v for v in read(file, name)} for file in (ours, theirs))
                assert mine.keys() == wanted.keys()
                for key, v in wanted.items():
                    assert mine[key].value == pytest.approx(v.value, rel=0.002, abs=0.005)
                    assert mine[key].error == pytest.approx(
                        v.error, rel=0.08 if "/" in key else 0.01
                    )
            elif kind == "TTree":
                mine, wanted = (file.get(name).arrays(library="np") for file in (ours, theirs))
                assert mine == {key: pytest.approx(x, abs=0.005) for key, x in wanted.items()}
            elif "_M3" not in name and "shapes_fit_b" not in name:
                compare_drawables(ours.get(name), theirs.get(name), name)


def compare_drawables(mine, wanted, name):
    # Both programs draw 2,000 times, so their variances differ by about 4.5%.
    width = 0.15 if wanted.classname.startswith("TH2") else 0.003
    assert np.allclose(mine.values(), wanted.values(), 0, width * np.max(wanted.values())), name
    if wanted.classname == "TGraphAsymmErrors":
        assert all(np.allclose(mine.errors(s), wanted.errors(s), 1e-4) for s in ("low", "high"))
        return
    assert mine.axis(0).edges() == pytest.approx(wanted.axis(0).edges())
    assert mine.axis(0).labels() == wanted.axis(0).labels()
    if not re.search("covar|_M|width", name):
        assert mine.errors() == pytest.approx(wanted.errors(), rel=0.1, abs=1e-6), name


@pytest.mark.parametrize("card", RECORDED["shapes"])
def test_each_kind_of_channel_has_combines_bins(run, card):
    run(
        "-M FitDiagnostics -m 125 --rMin -5 --rMax 10 --saveShapes --savePredictionsPerToy",
        CARDS / card,
    )
    recorded = dict(RECORDED["shapes"][card])
    with uproot.open(OURS) as file:
        names = file["tree_fit_sb"].keys(filter_name="/n_exp.*[a-z]$/")
        assert names == recorded.pop("yields")
        for name, wanted in recorded.items():
            axis, values = file[name].axis(), file[name].values()
            assert [axis.member("fTitle"), len(values), axis.low, axis.high] == wanted["axis"]
            assert np.allclose(
                values[:: wanted["every"]], wanted["values"], 0, 0.004 * values.max()
            )
            assert not file[name].errors().any()


def test_toys_fill_the_trees(run):
    flags = "-M FitDiagnostics -t 300 --expectSignal 4 --rMin -20 --rMax 40 --trackParameters norm"
    _, limit = run(flags + " --toysFrequentist --bypassFrequentistFit --saveNLL", COUNTING)
    fits, null, best = tree("tree_fit_sb"), tree("tree_fit_b"), limit["quantileExpected"] == -1
    assert limit["iToy"][best].tolist() == list(range(1, 301))
    assert limit["limit"][best] == pytest.approx(fits["r"])
    assert limit["trackedParam_norm"][best] == pytest.approx(fits["norm"], abs=1e-6)
    # With one bin, the signal takes up any excess, and the nuisances follow their measurements.
    assert fits["norm"] == pytest.approx(tree("tree_prefit")["norm_In"], abs=0.005)
    assert (limit["nll"] + limit["nll0"])[best] == pytest.approx(0, abs=1e-4)
    assert fits["nll_nll0"] == pytest.approx(fits["nll_min"] - null["nll_min"])
    covers = (fits["r"] - fits["rLoErr"] < 4) & (fits["r"] + fits["rHiErr"] > 4)
    assert (covers.mean(), fits["fit_status"].any()) == (pytest.approx(0.68, abs=0.08), False)


def test_fits_that_are_skipped_or_impossible_are_marked(run, tmp_path):
    _, limit = run(
        "-M FitDiagnostics --skipSBFit --customStartingPoint --setParameters r=2", COUNTING
    )
    assert (limit["limit"].tolist(), tree("tree_fit_b")["r"].tolist()) == ([2], [2])
    assert [tree("tree_fit_sb")[name][0] for name in ("fit_status", "norm")] == [-1, -999]
    card = "imax *\njmax *\nkmax *\nbin a\nobservation 50\nbin a\nprocess s\nprocess 0\nrate 40\n"
    run("-M FitDiagnostics -t 3 --expectSignal 1 --text2workspace=--X-allow-no-background", card)
    assert tree("tree_fit_b")["fit_status"].tolist() == [-1] * 3
    assert "3 of 3 toys failed" in run.errors
    (tmp_path / OURS).unlink()
    _, limit = run("-M FitDiagnostics --justFit --noErrors --saveShapes", COUNTING)
    assert (len(limit["limit"]), (tmp_path / OURS).exists()) == (1, False)
    assert "No effect without a fitDiagnostics file: --saveShapes" in run.errors
    assert main([str(COUNTING), "-M", "FitDiagnostics", "--skipSBFit", "--skipBOnlyFit"]) == 2


def test_a_fit_of_the_control_region_alone(run, analysis):
    (analysis.parent / "out").mkdir()
    flags = "--setParameters mask_ggtag=1,mask_vbftag=1 --saveShapes --out out --minos all"
    run(f"-M MaxLikelihoodFit -m 300 {flags}", analysis)
    model = stc.load_model(analysis).mask("*tag")
    wanted = stc.yields(model, postfit=True, mu=0).channels["ggtag"].total
    with RootFile("out/mlfit.root") as file:
        assert file.get("shapes_fit_b/ggtag/total").values() == pytest.approx(wanted, rel=1e-3)
        (jes,) = (v for v in read_fit_result(file, "fit_b").final if v.name == "jes")
    assert jes.sides == pytest.approx((jes.error,) * 2, rel=0.05)


@pytest.mark.parametrize("flags", RECORDED["diffNuisances"])
def test_diff_nuisances_prints_combines_lines(capsys, flags):
    PROGRAMS["diffNuisances.py"]([str(COMBINES), *flags.split()])
    lines = capsys.readouterr().out.splitlines()
    wanted = re.compile(r"(?!\(|diffN).*(jes|w_xsec|lumi|top.?_norm|bin[35])")
    assert list(filter(wanted.match, lines)) == RECORDED["diffNuisances"][flags]


def test_diff_nuisances_saves_the_pulls(tmp_path):
    with pytest.warns(StcWarning, match="Canvases need ROOT"):
        PROGRAMS["diffNuisances.py"]([str(COMBINES), "--skipFitS", "-g", str(tmp_path / "p.root")])
    with uproot.open(tmp_path / "p.root") as file:
        assert file["fit_b"].axis().labels()[1] == "jes"
        assert file["fit_b"].values()[1] == pytest.approx(0.5761, abs=1e-4)
    assert (tmp_path / "p_fit_b.pdf").exists()


def test_post_fit_shapes_from_combines_own_fit(analysis, capsys):
    flags = f"-w all.root -d all.txt -m 300 -o s.root --postfit -f {COMBINES}:fit_s --print"
    more = "--covariance --total-shapes --reverse-bins control"
    PROGRAMS["PostFitShapesFromWorkspace"](f"{flags} {more}".split())
    assert re.search(r"^ggtag +ggH +1\.315", capsys.readouterr().out, re.M)
    with uproot.open("s.root") as file, uproot.open(COMBINES) as theirs:
        for stage, other in (("prefit", "prefit"), ("postfit", "fit_s")):
            mine = file[f"vbftag_{stage}/TotalBkg"]
            wanted = theirs[f"shapes_{other}/vbftag/total_background"]
            assert mine.values() == pytest.approx(wanted.values(), rel=1e-4)
            assert mine.errors() == pytest.approx(wanted.errors(), rel=0.1)
        assert mine.axis().edges()[-3:].tolist() == [400, 500, 700]
        data = theirs["shapes_prefit/control/data"].values()[1]
        assert file["control_postfit/data_obs"].values()[::-1] == pytest.approx(data)
        total = theirs["shapes_fit_s/total_overall"].values().reshape(3, -1).sum(axis=0)
        assert file["postfit/TotalProcs"].values() == pytest.approx(total, rel=1e-4)
        # The norm of the total in Combine's file is sampled from the same covariance.
        with RootFile(COMBINES) as raw:
            (norm,) = (v for v in read_variables(raw, "norm_fit_s") if v.name == "ggtag/total")
        assert file["ggtag_cov"].values().sum() ** 0.5 == pytest.approx(norm.error, rel=0.08)
    with pytest.warns(StcWarning, match="give them as in --freeze r=0"):
        PROGRAMS["PostFitShapesFromWorkspace"](flags.replace("fit_s", "fit_b").split())


@pytest.mark.parametrize(
    ("program", "flags", "message"),
    [
        ("diffNuisances.py", "shapes.root", "has no nuisances_prefit"),
        ("diffNuisances.py", f"{COMBINES} -p mu", "has no free 'mu'"),
        ("diffNuisances.py", f"{COMBINES} --regex (", "not a regular expression"),
        ("PostFitShapesFromWorkspace", "-w all.root -o s.root --postfit", "needs -f FILE:NAME"),
        ("PostFitShapesFromWorkspace", "-w all.root -o s.root --freeze jess", "Nearest: 'jes'"),
        (
            "PostFitShapesFromWorkspace",
            "-w all.root -o s.root -d control.txt",
            "no channel 'ggtag'",
        ),
    ],
)
def test_mistakes_are_named(analysis, program, flags, message):
    with pytest.raises(InputError, match=message):
        PROGRAMS[program](flags.split())
