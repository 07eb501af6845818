import hist
import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

import stc_hep as stc
from stc_hep.io.root import RootFile


def weighted(*values):
    histogram = hist.Hist.new.Var([0, 1, 3, 7][: len(values) + 1], label="m [GeV]").Weight()
    histogram[...] = np.column_stack([values, np.abs(values) / 2])
    return histogram


@pytest.fixture
def path(tmp_path):
    with uproot.recreate(tmp_path / "plain.root") as file:
        file["sr/top"] = weighted(1.0, 2.0)
        file["sr/top"] = weighted(5.0, -6.0, 7.0)
        file["map"] = hist.Hist.new.Reg(2, 0, 1).Reg(2, 0, 1).Double()
        file.mktree("events", {"x": float})
    return (tmp_path / "plain.root").rename(tmp_path / "a.root:b [1]::c.root")


def test_reads_contents_axis_and_cycles_from_a_literal_path(path):
    with RootFile(path) as file:
        assert file.names() == ["sr/top"]
        assert ("sr/top" in file, "/sr//top" in file, "sr/top/x" in file) == (True, True, False)
        top = file.th1("sr/top")
        assert file.th1("sr/top", first_cycle=True).values.tolist() == [0, 1, 2, 0]
        assert file.th1("sr/top;1").values.tolist() == [0, 1, 2, 0]
    assert (top.values[1:-1].tolist(), top.sumw2[1:-1].tolist()) == ([5, -6, 7], [2.5, 3, 3.5])
    assert (top.edges.tolist(), top.label) == ([0, 1, 3, 7], "m [GeV]")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("sr/tpo", "Nearest: 'sr/top'"),
        ("map", "TH2D"),
        ("events", "fill_templates"),
        ("sr", "folder"),
    ],
)
def test_wrong_names_are_explained(path, name, message):
    with RootFile(path) as file, pytest.raises(stc.InputError, match=message):
        file.th1(name)


def test_broken_files_are_explained(path, tmp_path):
    whole, broken = path.read_bytes(), tmp_path / "broken.root"
    with pytest.raises(stc.InputError, match="does not exist"):
        RootFile(broken)
    with pytest.raises(stc.InputError, match="folder"):
        RootFile(tmp_path)
    for content, message in (
        (b"", "empty"),
        (b"<html>", "not a ROOT file"),
        (whole[:30], "truncated"),
        (whole[:-5], "truncated"),
    ):
        broken.write_bytes(content)
        with pytest.raises(stc.InputError, match=message):
            RootFile(broken)


@given(st.integers(0, 2**32))
def test_damaged_bytes_give_a_histogram_or_our_error(path, seed):
    rng, content = np.random.default_rng(seed), bytearray(path.read_bytes())
    for position in rng.integers(0, 3000, 12):
        content[position] = rng.integers(256)
    path.with_name("damaged.root").write_bytes(content)
    try:
        with RootFile(path.with_name("damaged.root")) as file:
            found = file.th1("sr/top")
    except stc.InputError:
        return
    assert len(found.values) == len(found.edges) + 1


@pytest.mark.parametrize("dtype", ["i2", "i4", "f4", "f8"])
def test_every_type_of_th1_equals_uproots_reading(tmp_path, dtype):
    from uproot.writing.identify import to_TAxis, to_TH1x

    axis = to_TAxis("xaxis", "t" * 300, 3, -1.0, 2.0)
    values = np.array([9, 1, 2, 3, 0], dtype=dtype)
    with uproot.recreate(tmp_path / "h.root") as file:
        file["h"] = to_TH1x("h", "", values, 1, 1, 1, 1, 1, None, axis)
    with RootFile(tmp_path / "h.root") as file:
        found = file.th1("h")
    assert (found.values.tolist(), found.sumw2) == ([9, 1, 2, 3, 0], None)
    assert (found.edges.tolist(), found.label) == ([-1, 0, 1, 2], "t" * 300)


def test_nan_in_sumw2_is_an_unknown_error(tmp_path):
    data = weighted(3.0, 4.0)
    data.view().variance[0] = np.nan
    with uproot.recreate(tmp_path / "h.root") as file:
        file["data"] = data
    with RootFile(tmp_path / "h.root") as file:
        assert np.isnan(file.th1("data").sumw2[1])
        assert file.grid("data").variances.tolist() == [0, 3, 4, 0]


@pytest.mark.parametrize("name", ["uproot-histograms.root", "uproot-hepdata-example.root"])
def test_files_written_by_root_equal_uproots_reading(shared, name):
    with RootFile(shared / "ntuples" / name) as ours, uproot.open(ours.path) as theirs:
        assert ours.names()
        for key in ours.names():
            np.testing.assert_array_equal(ours.th1(key).values, theirs[key].values(flow=True))
            np.testing.assert_array_equal(ours.th1(key).edges, theirs[key].axis().edges())


def test_roofit_objects_are_named_as_such(shared):
    path = shared / "combine/public/tutorials/CAT23001/parametric-analysis-datacard-input.root"
    with RootFile(path) as file:
        name = next(name for name, kind in file.classes.items() if kind == "RooWorkspace")
        with pytest.raises(stc.InputError, match="RooFit"):
            file.th1(f"{name}:sig")
