import tracemalloc

import awkward as ak
import hist
import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

import stc_hep as stc

NANOAOD = "nanoAOD_2015_CMS_Open_Data_ttbar.root"
RNTUPLE = "cmsopendata2015_ttbar_19980_NANOAOD_RNTupleImporter_rntuple_v1-0-0-1.root"
EDGES = [0, 30, 60, 120, 400]
EVENTS = ak.Array(
    {
        "pt": [[10.0, 50.0], [], None, [70.0, None], [500.0]],
        "met": [20.0, None, 40.0, np.nan, 45.0],
        "good": [True, True, None, True, False],
        "w": [2.0, 1.0, 3.0, -0.5, 1.0],
    }
)


def filled(source=EVENTS, **options):
    return stc.fill_templates({"top": source}, **{"observable": "met", "bins": EDGES, **options})


def test_jagged_missing_and_negative():
    with pytest.warns(stc.StcWarning, match="1 events are filled more than once"):
        result = filled(observable="pt", weight="w")["top", "main", "nominal", :]
    assert result.values(flow=True).tolist() == [0, 2, 2, -0.5, 0, 1]
    assert result.variances().tolist() == [4, 4, 0.25, 0]


def test_nan_is_left_out_rather_than_put_in_the_overflow():
    with pytest.warns(stc.StcWarning, match="1 values of the observable are NaN"):
        assert filled(selection="good").sum(flow=True).value == 1


def test_an_integer_axis():
    result = filled({"met": [0, 2, 2]}, bins=hist.axis.Integer(0, 3))
    assert result.values().ravel().tolist() == [1, 0, 2]


def test_channels_variations_and_data_reach_a_model():
    events = {"x": np.array([10.0, 10, 40, 40]), "w": np.array([1.0, 2, 3, 4])}
    result = stc.fill_templates(
        {"sig": events, "top": [events, events], "data": {"x": events["x"]}},
        observable="x",
        bins=hist.axis.Regular(1, 0, 100),
        selection={"low": lambda e: e.x < 30, "high": lambda e: e["x"] > 30},
        weight={"sig": 0.1, "t*": ["w", 0.5]},
        weight_variations={"puUp": {"top": lambda e: e.w * 0.6}, "puDown": {"top": ["w", 0.4]}},
        data="data",
    )
    model = stc.from_histograms(result, signal="sig", background="top", data="data")
    assert model.expected({"pu": 1})["high"] == pytest.approx([0.2 + 14 * 0.6], rel=1e-5)
    assert model.data["low"].tolist() == [2]


def copies(events, folder):
    """The same events as a TTree and as an RNTuple, each written in two parts."""
    first, second = (
        {name: part[name] for name in events.fields} for part in (events[:4], events[4:])
    )
    with uproot.recreate(folder / "tree.root") as file:
        file.mktree("Events", first).extend(second)
    with uproot.recreate(folder / "ntuple.root") as file:
        file.mkrntuple("Events", first).extend(second)
    return folder / "tree.root", folder / "ntuple.root"


@pytest.mark.parametrize("name", [NANOAOD, RNTUPLE])
def test_ttree_and_rntuple_copies_give_the_same_templates(shared, tmp_path, name):
    with uproot.open(shared / "ntuples" / name) as file:
        branches = ("Jet_pt", "MET_pt", "genWeight")
        events = ak.Array(
            {key: ak.without_parameters(file["Events"][key].array()) for key in branches}
        )
    options = {
        "observable": lambda e: e.Jet_pt[:, 0],
        "selection": lambda e: ak.num(e.Jet_pt) > 1,
        "weight": "genWeight",
        "weight_variations": {"metUp": ["genWeight", lambda e: e["MET_pt"] > 30]},
        "step_size": 37,
    }
    rows = [row for row in events.tolist() if len(row["Jet_pt"]) > 1]
    leading = [row["Jet_pt"][0] for row in rows]
    nominal = [row["genWeight"] for row in rows]
    varied = [row["genWeight"] * (row["MET_pt"] > 30) for row in rows]
    expected = [np.histogram(leading, EDGES, weights=w)[0] for w in (nominal, varied)]
    for source in (shared / "ntuples" / name, *copies(events, tmp_path), events):
        np.testing.assert_allclose(filled(source, **options).values()[0, 0], expected, rtol=1e-12)


@given(st.lists(st.lists(st.none() | st.floats(0, 399), max_size=3), min_size=1), st.integers(1, 9))
def test_the_size_of_the_chunks_changes_nothing(lists, step):
    events = ak.Array({"met": lists, "w": np.arange(len(lists)) - 2.0})
    entries = [(x, i - 2.0) for i, row in enumerate(lists) for x in row if x is not None]
    expected = np.histogram([x for x, _ in entries], EDGES, weights=[w for _, w in entries])[0]
    assert filled(events, weight="w", step_size=step).values().ravel().tolist() == expected.tolist()


@pytest.mark.parametrize("kind", ["mktree", "mkrntuple"])
def test_memory_does_not_grow_with_the_file(tmp_path, kind):
    def peak(parts):
        part = {"met": np.linspace(0, 100, 50_000)}
        with uproot.recreate(tmp_path / f"{parts}.root") as file:
            table = getattr(file, kind)("Events", part)
            for _ in range(parts - 1):
                table.extend(part)
        tracemalloc.start()
        total = filled(tmp_path / f"{parts}.root", step_size=50_000).sum().value
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert total == 50_000 * parts
        return most

    assert peak(30) < 1.5 * peak(3)


def test_files_by_glob_and_only_once(tmp_path):
    tree, _ = copies(ak.Array({"met": np.arange(6.0)}), tmp_path)
    assert filled(str(tmp_path / "*.root")).sum().value == 12
    with pytest.raises(stc.InputError, match="listed twice"):
        filled([tree, str(tmp_path / "*.root")])
    with pytest.raises(stc.InputError, match="None is called 'events'"):
        filled(tree, tree="events")


def test_text_is_never_evaluated(tmp_path):
    for source in (*copies(ak.Array({"met": np.arange(6.0)}), tmp_path), EVENTS):
        with pytest.raises(stc.InputError, match=r"Nearest: 'met'.*never evaluated"):
            filled(source, selection="met > 3")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"selection": lambda e: e.pt > 5}, "ak.any"),
        ({"selection": "w"}, "true or false"),
        ({"weight": "pt"}, "a list for each event"),
        ({"observable": "w", "weight": "met"}, "missing, NaN or infinite"),
        ({"observable": lambda e: e.w[:2]}, "one entry for each event"),
        ({"weight": {}}, "no entry for 'top'"),
        ({"weight_variations": {"nominal": 2}}, "cannot name a variation"),
        ({"bins": (10, 20, 100)}, "Regular"),
        ({"bins": [3, 1]}, "rising edges"),
        ({"source": 3}, "Expected a ROOT file"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(stc.InputError, match=message):
        filled(**options)


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
@pytest.mark.parametrize(
    "bins", [np.arange(11) / 10, hist.axis.Regular(10, 0, 1)], ids=["edges", "axis"]
)
def test_a_value_on_an_edge_is_in_the_bin_that_the_same_cut_keeps(dtype, bins):
    events = {"score": (np.arange(10) / 10).astype(dtype)}
    cuts = {"all": None, "tight": lambda events: events["score"] >= 0.9}
    filled = stc.fill_templates({"a": events}, observable="score", bins=bins, selection=cuts)
    assert filled.values()[0, :, 0].tolist() == [[1] * 10, [0] * 9 + [1]]
