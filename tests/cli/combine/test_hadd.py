import os
import shutil
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import pytest
import uproot

import stc_hep as stc
from stc_hep.cli.combine import main
from stc_hep.cli.combine.tools import PROGRAMS
from stc_hep.io.roofit.stream import snapshot_values
from stc_hep.io.root import RootFile, new_root_file, read_parcels, write_columns, write_parcels
from tests.reference import ANALYSIS, ROOT


def hadd(line):
    PROGRAMS["hadd"](line.split())


def job(name, limits, model=b"model", **more):
    with new_root_file(name) as file:
        write_columns(file, "limit", {"limit": np.array(limits, float), **more})
        write_parcels(file, "toys/some", [name.encode()])
        write_parcels(file, "w", [model])


def limits(name="all.root"):
    with uproot.open(name) as file:
        return file["limit"]["limit"].array(library="np").tolist()


@pytest.fixture(autouse=True)
def jobs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    job("a.root", [1, 2], r=np.float32([5, 6]))
    job("b.root", [3], r=np.float32([7]))


def test_trees_and_parcels_are_joined_and_one_model_is_kept():
    job("empty.root", [])
    Path("list").write_text("a.root\n\nb.root\n")
    hadd("all.root empty.root @list")
    with RootFile("all.root") as file:
        r = file.get("limit")["r"].array(library="np")
        assert (r.tolist(), r.dtype) == ([5, 6, 7], np.float32)
        assert read_parcels(file, "toys/some") == [b"empty.root", b"a.root", b"b.root"]
        assert read_parcels(file, "w") == [b"model"]
    job("other.root", [], b"another")
    with pytest.warns(stc.StcWarning, match="only the first file's w"):
        hadd("-f all.root a.root other.root")


@pytest.mark.filterwarnings("ignore:Ignored, since it only tunes")
@pytest.mark.parametrize(
    "flags", ["-f", "-fk", "-f505 -v 0", "-ff -j", "-j 4 -f6 -v", "-n 0 -O -f"]
)
def test_flags(flags):
    shutil.copy("b.root", "all.root")
    hadd(f"{flags} all.root a.root b.root")
    assert limits() == [1, 2, 3]


def test_appending_and_skipping():
    Path("broken.root").write_bytes(Path("a.root").read_bytes()[:300])
    hadd("-a all.root a.root")
    with pytest.warns(stc.StcWarning, match="Skipped, as -k allows: broken.root"):
        hadd("-a -k all.root broken.root b.root")
    assert limits() == [1, 2, 3]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("b.root a.root", "Give -f"),
        ("-f b.root a.root b.root", "also among the files"),
        ("all.root a.root missing.root", "does not exist"),
        ("all.root a.root c.root", "differ in the branches r"),
        ("-L x all.root a.root", "-L is not supported"),
        ("all.root", "required"),
    ],
)
def test_mistakes(line, message):
    job("c.root", [4])
    with pytest.raises(stc.InputError, match=message):
        hadd(line)
    assert limits("b.root") == [3]
    assert not Path("all.root").exists()


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_histograms_are_added_with_their_flow_bins_and_variances(rank):
    axes = [hist.axis.Variable([0, 0.3, 1]), hist.axis.Regular(3, 0, 1), hist.axis.Regular(4, 0, 1)]
    rng, parts = np.random.default_rng(1), []
    for name, storage in (("x", hist.storage.Double()), ("y", hist.storage.Weight())):
        weight = rng.random(50) if name == "y" else None
        h = hist.Hist(*axes[:rank], storage=storage)
        parts.append(h.fill(*rng.normal(0.5, 0.5, (rank, 50)), weight=weight))
        with uproot.recreate(f"{name}.root") as file:
            file["sr/top"] = file[f"only_{name}"] = h
    hadd("all.root x.root y.root")
    with uproot.open("all.root") as file:
        for what in ("values", "variances"):
            total = sum(getattr(part, what)(flow=True) for part in parts)
            np.testing.assert_allclose(getattr(file["sr/top"], what)(flow=True), total)
        assert file["sr/top"].axis(0).edges().tolist() == [0, 0.3, 1]
        np.testing.assert_array_equal(file["only_y"].values(), parts[1].values())


def test_objects_of_other_classes_are_copied_whole():
    source = ROOT / "tests/data/combine_counting_toys.root"
    PROGRAMS["hadd"](["all.root", str(source)])
    with RootFile(source) as old, RootFile("all.root") as new:
        assert new.classes == old.classes
        name = "toys/toy_2_snapshot"
        assert snapshot_values(new, name) == snapshot_values(old, name) != {}


def test_what_we_cannot_merge_goes_to_roots_program_or_is_refused():
    with uproot.recreate("events.root") as file:
        file.mktree("events", {"pt": "var * float64"}).extend({"pt": ak.Array([[1.0], []])})
    Path("hadd").write_text("#!/bin/sh\nexit 1\n")
    Path("hadd").chmod(0o755)
    with pytest.raises(stc.InputError, match="not single numbers"):
        hadd("all.root events.root")
    Path("root").mkdir()
    Path("root/hadd").symlink_to(shutil.which("true", path=os.defpath))
    os.environ["PATH"] += f"{os.pathsep}{Path('root').resolve()}"
    with pytest.warns(stc.StcWarning, match="root/hadd merges these files"):
        hadd("all.root events.root")


def test_asymptotic_limits_are_read_from_merged_points(run, capsys):
    card = ANALYSIS / "counting.txt"
    points = [0.5, 1.5, 2.5, 3.5, 4.5, 6.5]
    for r in points:
        run(f"--singlePoint {r} -n {r}", card)
    files = [f"higgsCombine{r}.AsymptoticLimits.mH120.root" for r in points]
    PROGRAMS["hadd"](["grid.root", *files[::-1]])
    PROGRAMS["hadd"](["short.root", *files[:-1]])
    _, tree = run("--getLimitFromGrid grid.root --strictBounds", card)
    combines = [1.3661, 1.8822, 2.7775, 4.2385, 6.3241, 2.7125]
    assert tree["limit"] == pytest.approx(combines, abs=3e-4)
    assert main([str(card), "--getLimitFromGrid", "short.root"]) == 1
    assert "do not bracket the 97.5% expected limit" in capsys.readouterr().err
    _, tree = run("--getLimitFromGrid short.root --run observed", card)
    assert tree["limit"] == pytest.approx([2.7125], abs=3e-4)
