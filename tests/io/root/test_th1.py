"""Histograms as ROOT 6.40 saved them. The expected contents are those that ROOT reads back."""

import pytest
import uproot

import stc_hep as stc
from stc_hep.io.root import RootFile
from tests.reference import ROOT

PATH = ROOT / "tests" / "data" / "saved_states.root"


@pytest.mark.parametrize(
    ("name", "values", "sumw2"),
    [
        ("buffer", [1, 1, 1, 2, 1, 1], None),
        ("buffer_emptied", [1, 1, 1, 2, 1, 1], None),
        ("buffer_refilled", [1, 2, 1, 2, 1, 1], None),
        ("buffer_weighted", [0, 3, -1, 0], [0, 5, 2.5, 0]),
        ("poisson", [0, 2, 0, 0], None),
        ("zoomed", [1, 2, 3, 4, 5, 6], None),
    ],
)
def test_contents(name, values, sumw2):
    with RootFile(PATH) as file, uproot.open(PATH) as theirs:
        found = file.th1(name)
        assert stc.prepare(theirs[name], flow="keep").values.tolist() == values
    assert found.values.tolist() == values
    assert (found.sumw2 if sumw2 is None else found.sumw2.tolist()) == sumw2


def test_buffers_in_every_reader_and_dimension():
    with uproot.open(PATH) as file:
        builder = stc.ModelBuilder().add_signal("s", file["buffer"])
        flat, cube = (stc.prepare(file[f"buffer_{n}d"], unroll=True) for n in (2, 3))
    assert builder.build().expected()["main"].tolist() == [1, 1, 2, 1]
    assert flat.values.tolist() == [0, 0, 2, 4, 0, 0]
    assert flat.variances.tolist() == [0, 0, 4, 10, 0, 0]
    assert cube.values.tolist() == [0, 1, 2, 0]
    with pytest.raises(stc.InputError, match=r"buffer_without_range.*BufferEmpty"):
        stc.read_root(PATH, signal="buffer", background="buffer_without_range")


def test_the_visible_range():
    with RootFile(PATH) as file:
        found = [file.th1(name) for name in ("zoomed", "zoomed_out", "unzoomed")]
    assert [th1.values[th1.zoom].sum() for th1 in found[:2]] == [7, 21]
    assert found[2].zoom is None
    model = stc.read_root(PATH, signal="zoomed", background="unzoomed", flow="drop")
    assert model.expected()["main"].tolist() == [4, 6, 8, 10]


def test_labels_set_backwards_and_an_axis_that_has_grown():
    with RootFile(PATH) as file:
        assert file.th1("labelled_backwards").bin_labels == ("ee", "em", "mm")
        assert file.th1("extended").bin_labels == ("mm", "ee", "em", "")
    with uproot.open(PATH) as file:
        builder = stc.ModelBuilder().add_signal("s", file["extended"])
        builder.add_background("b", file["labelled_backwards"])
        builder.add_data(stc.prepare(file["labelled_2d"], observable=0))
    assert builder.build().data["main"].tolist() == [1, 2, 3]
    for model in (
        builder.build(),
        stc.read_root(PATH, signal="extended", background="labelled_b*"),
    ):
        assert model.expected()["main"].tolist() == [6 + 2, 1 + 14, 3 + 5]
