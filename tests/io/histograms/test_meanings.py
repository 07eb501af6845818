"""Inputs that could be taken for something else: data for backgrounds, observables for channels."""

from collections import defaultdict
from types import SimpleNamespace

import hist
import numpy as np
import pytest
import uproot

import stc_hep as stc

pytestmark = pytest.mark.filterwarnings("error::stc_hep.StcWarning")
SIMULATED = {"zp_M1000": [3.5, 6.5], "ttbar": [70.5, 30.5], "wjets": [20.2, 9.1]}
ROLES = {"signal": "sig", "background": "ttbar", "data": "data"}


def with_extra(name, values, **options):
    options = {"signal": "zp_M1000", "background": "*", **options}
    return stc.from_histograms(SIMULATED | {name: values}, **options)


@pytest.mark.parametrize(
    "name",
    [
        "SingleMuon",
        "EGamma_2018",
        "JetHT",
        "DoubleEG_B",
        "/MuonEG/Run2017B-UL/NANOAOD",
        "Data2018",
        "data-2018",
        "DataB",
        "obsData",
        "h_data",
        "hData",
        "observed",
        "data15_13TeV",
        "physics_Main",
        "periodA",
        "MET_Run2018A",
        "JetMET0",
    ],
)
def test_data_are_not_taken_as_a_background(name):
    with pytest.raises(stc.InputError, match="looks like data"):
        with_extra(name, [9, 4])
    with pytest.raises(stc.InputError, match="looks like data"):
        with_extra(name, [9, 4], background="all", groups={"all": "[!z]*"})
    assert with_extra(name, [9, 4], background=["ttbar", name]).channels == ("main",)


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        *((name, [9, 4], "those of data") for name in ("MET_Run2018", "MET", "Muon0", "Tau_2018C")),
        ("asimov", [9.5, 4.5], "that of data"),
        ("collisions", [93, 41], "looks like data"),
        ("zp_M1500", [1.5, 2.5], "another signal"),
        ("signal_alt", [1.5, 2.5], "another signal"),
        ("ttbar_herwig", [71.5, 31.5], "another version"),
        ("TotalProcs", [94.2, 46.1], "sum of processes"),
        ("everything", [90.7, 39.6], "equals the sum of ttbar, wjets"),
    ],
)
def test_doubtful_backgrounds_get_a_warning(name, values, message):
    with pytest.warns(stc.StcWarning, match=f"'{name}' as a background.*{message}"):
        with_extra(name, values)


@pytest.mark.parametrize(
    "name", ["SingleTop", "data_driven_qcd", "fakes_from_data", "Tau", "DY_Run2018", "ZZ", "other"]
)
def test_backgrounds_are_not_taken_for_data(name):
    assert with_extra(name, [9.5, 4.5]).expected({"mu": 0})["main"] == pytest.approx([100.2, 44.1])


def test_globs_do_not_stack_totals_variations_simulation_or_cycles(tmp_path):
    with pytest.raises(stc.InputError, match="count twice"):
        with_extra("total_background", [90.7, 39.6])
    with pytest.raises(stc.InputError, match="looks like a variation"):
        with_extra("ttbar_jesUp", [72, 31], background="top", groups={"top": "ttbar*"})
    parts = SIMULATED | {"SingleMuon": [90, 40], "SingleTop": [2.5, 1.5]}
    with pytest.warns(stc.StcWarning, match="'SingleTop' as data.*weighted"):
        stc.from_histograms(parts, signal="zp*", background="ttbar", data="Single*")
    with uproot.recreate(tmp_path / "h.root") as file:
        file["s"] = file["b"] = np.histogram([1, 2, 2], 2)
    with pytest.raises(stc.InputError, match="the same histogram"):
        stc.read_root(tmp_path / "h.root", signal="s", background=["b", "b;1"])


def filled(events, top=200, label="", weight=None, name="pt"):
    histogram = hist.Hist.new.Reg(4, 0, top, name=name, label=label).Weight()
    return histogram.fill(top * np.linspace(0, 0.99, events) ** (top / 200), weight=weight)


def output(make):
    return {name: make(events) for name, events in {"sig": 20, "ttbar": 400, "data": 410}.items()}


@pytest.mark.parametrize(
    "make",
    [
        lambda n: {"a": filled(n, 200, "Muon pT"), "b": filled(2 * n, 500, "Jet pT")},
        lambda n: {"a": filled(n, 200), "b": filled(n, 500)},
        lambda n: {"muon_pt": filled(n), "jet_pt": filled(n)},
        lambda n: {"muon_pt": filled(n, 200), "jet_pt": filled(3 * n, 500)},
        lambda n: {key: filled(n, weight=np.linspace(1, 2, n) ** 2) for key in "ab"},
        lambda n: {"met": [n, n], "ht": [n, 2 * n, 4]},
        lambda n: {"ee": filled(n), "mm": filled(2 * n), "inclusive": filled(3 * n)},
    ],
)
def test_channels_of_the_same_events_get_a_warning(make):
    with pytest.warns(stc.StcWarning, match="count twice"):
        model = stc.from_histograms(output(make), **ROLES)
    confirmed = stc.from_histograms(output(make), **ROLES, channel_axis=1, channels=model.channels)
    assert confirmed.digest == model.digest


@pytest.mark.parametrize(
    "make",
    [
        lambda n: {"sr": filled(n), "cr": filled(n, 500)},
        lambda n: {"low_pt": filled(n), "high_pt": filled(2 * n, 500)},
        lambda n: {"ee": filled(n, label="m(ee)"), "mumu": filled(2 * n, label="m(mumu)")},
        lambda n: {
            "electron": filled(n, label="Electron pT"),
            "muon": filled(2 * n, label="Muon pT"),
        },
        lambda n: {"boosted": filled(n), "resolved": filled(2 * n, 500)},
    ],
)
def test_real_channels_get_none(make):
    assert len(stc.from_histograms(output(make), **ROLES).channels) == 2


def test_observables_beside_a_declared_channel_level_or_in_folders(tmp_path):
    both = output(lambda n: {"sr": {"a": filled(n), "b": filled(n, name="eta")}})
    with pytest.raises(stc.InputError, match="different observables"):
        stc.from_histograms(both, **ROLES, channel_axis=1)
    with uproot.recreate(tmp_path / "h.root") as file:
        for name, own in output(lambda n: {"met": filled(n), "jet_pt": filled(n, 500)}).items():
            file.update({f"{key}/{name}": histogram for key, histogram in own.items()})
    with pytest.warns(stc.StcWarning, match="count twice"):
        stc.read_root(tmp_path / "h.root", **ROLES, pattern="{channel}/{process}")


@pytest.mark.parametrize(
    "extras",
    [
        {"sumw": 7.5, "cutflow": {"all": 10, "trigger": 4}},
        {"sumw2": np.float32(3), "nEvents": 12, "genEventSumw": 3.0, "files": {"a.root"}},
        {"cutflow": defaultdict(int, nominal=3), "norm": SimpleNamespace(value=3.0)},
        {"cutflow": hist.Hist.new.StrCat(["all", "met"], name="cut").Double().fill(["all"])},
        {"steps": hist.Hist.new.Int(0, 3, name="cutflow").Double().fill([1])},
        {"sum_of_weights": filled(5), "metadata": {"year": "2018", "xsec": 3.0}},
    ],
)
def test_bookkeeping_beside_each_histogram_is_left_out(extras):
    clean = stc.from_histograms(output(lambda n: {"met": filled(n)}), **ROLES)
    model = stc.from_histograms(output(lambda n: extras | {"met": filled(n)}), **ROLES)
    assert model.digest == clean.digest


def test_numbers_beside_histograms_are_channels_only_on_request():
    assert stc.from_histograms(output(lambda n: {"x": [n, n], "sumw": 3}), **ROLES).channels == (
        "x",
    )
    mixed = output(lambda n: {"sr": filled(n), "cr": 3 * n})
    with pytest.warns(stc.StcWarning, match="plain numbers beside histograms: 'cr'"):
        assert stc.from_histograms(mixed, **ROLES).channels == ("sr",)
    assert stc.from_histograms(mixed, **ROLES, channel_axis=1).channels == ("sr", "cr")


@pytest.mark.parametrize(
    ("given", "names"),
    [
        (False, []),
        (None, []),
        *((x, ["bin0", "bin1"]) for x in (True, np.True_, 0, 0.0, 3)),
        (5, ["bin0", "bin1_sig", "bin1_ttbar"]),
        (10, ["bin0_sig", "bin0_ttbar", "bin1_sig", "bin1_ttbar"]),
    ],
)
def test_a_number_for_mc_stats_is_the_threshold(given, names):
    # The background has 7 and 4 effective events.
    parts = {"sig": stc.Template([3, 5], [0.01, 0.01]), "ttbar": stc.Template([20, 6], [60, 9])}
    model = stc.from_histograms(parts | {"data": [21, 7]}, **ROLES, mc_stats=given)
    assert list(model.parameters) == ["mu", *(f"prop_binmain_{name}" for name in names)]


@pytest.mark.parametrize(
    "option",
    [
        {"mc_stats": "False"},
        {"unroll": "no"},
        {"symmetrize": 0.5},
        {"rebin": True},
        {"signal_uncertainty": True},
    ],
    ids=str,
)
def test_flags_and_numbers_are_not_mixed_up(option):
    with pytest.raises(stc.InputError, match=r"must be"):
        stc.from_histograms(output(filled), **ROLES, **option)


def test_add_mc_stats_takes_no_flag():
    with pytest.raises(stc.InputError, match="not False"):
        stc.ModelBuilder().add_mc_stats(False)


def test_densities_are_not_taken_for_counts():
    parts = output(filled)
    for name, scale, message in (
        ("ttbar", 1 / 400, "unit area: 'ttbar'"),
        ("data", 1 / 410, "the data seem"),
        ("data", 1 / 50, "the data seem"),
    ):
        with pytest.warns(stc.StcWarning, match=message):
            stc.from_histograms(parts | {name: parts[name] * scale}, **ROLES)
    stc.from_histograms(parts | {"sig": parts["sig"] / 20, "data": parts["ttbar"] * 0.37}, **ROLES)
