import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

from stc_hep.io.root import RootFile, new_root_file, read_parcels, write_parcels, write_tree_file


@given(st.sampled_from([0, 1, 2, 57, 100_000]), st.text("abc_é", min_size=1, max_size=300))
def test_uproot_reads_the_tree_back(tmp_path_factory, size, name):
    path, rng = tmp_path_factory.mktemp("tree") / "t.root", np.random.default_rng(size)
    columns = {name: rng.normal(size=size), "x": rng.random(size, np.float32)}
    columns["n"] = rng.integers(-9, 9, size, dtype=np.int32)
    write_tree_file(path, "limit", columns)
    with uproot.open(path) as file:
        for key, values in columns.items():
            np.testing.assert_array_equal(
                file["limit"][key].array(library="np"), values, strict=True
            )


def test_the_classes_are_described_as_uproot_describes_them(tmp_path):
    def layouts(path):
        with uproot.open(path) as file:
            return {
                (kind, version): (
                    info.member("fCheckSum"),
                    [(type(e), e.name, e.typename, e.member("fType")) for e in info.elements],
                )
                for kind, versions in file.file.streamers.items()
                for version, info in versions.items()
            }

    columns = {kind: np.ones(1, kind) for kind in ("f4", "f8", "i4")}
    write_tree_file(tmp_path / "ours.root", "limit", columns)
    with uproot.recreate(tmp_path / "theirs.root") as file:
        file.mktree("limit", {name: values.dtype for name, values in columns.items()})
    ours, theirs = layouts(tmp_path / "ours.root"), layouts(tmp_path / "theirs.root")
    assert ("TTree", 20) in ours
    assert ours == {key: theirs[key] for key in ours}


def test_uproot_can_add_to_the_file(tmp_path):
    write_tree_file(tmp_path / "t.root", "limit", {"x": np.arange(3.0)})
    with uproot.update(tmp_path / "t.root") as file:
        file["note"] = "more"
    with uproot.open(tmp_path / "t.root") as file:
        assert (file["note"], file["limit"]["x"].array().tolist()) == ("more", [0, 1, 2])


@pytest.mark.parametrize("names", [["w"], ["w", "toys/datasets"]])
def test_parcels_come_back_with_and_without_uproot(tmp_path, names):
    with new_root_file(tmp_path / "p.root") as file:
        for name in names:
            write_parcels(file, name, [name.encode() * 999, b""])
    with RootFile(tmp_path / "p.root") as file:
        for name in names:
            assert read_parcels(file, name) == [name.encode() * 999, b""]
