import copy

import hist
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stc_hep as stc
from stc_hep.io.histograms import split_variation

ROLES = {"signal": "sig", "background": "*", "data": "data"}
CONTENTS = [
    ("sig", "sr", "nominal", [2, 6]),
    ("tt", "sr", "jes__down", [17, 9]),
    ("tt", "sr", "nominal", [20, 10]),
    ("tt", "sr", "jesUp", [22, 13]),
    ("st", "sr", "nominal", [4, 1]),
    ("data", "sr", "nominal", [25, 14]),
    ("tt", "cr", "nominal", [200, 100]),
    ("data", "cr", "nominal", [190, 111]),
]


def coffea_style(contents=CONTENTS, names=("dataset", "region", "systematic")):
    axes = [hist.axis.StrCategory([], name=name, growth=True) for name in names]
    made = hist.Hist(hist.axis.Regular(2, 0, 2, name="x"), *axes, storage="weight")
    for *labels, values in contents:
        made.fill([0.5, 1.5], *labels, weight=values)
    return made


def nested(order):
    tree = {}
    for *labels, values in CONTENTS:
        first, second, third = (labels[i] for i in order)
        tree.setdefault(first, {}).setdefault(second, {})[third] = values
    return tree


def by_hand():
    builder = stc.ModelBuilder().add_signal("sig", [2, 6], channel="sr")
    builder.add_background("tt", [20, 10], channel="sr").add_background("st", [4, 1], channel="sr")
    builder.add_shape("jes", process="tt", channel="sr", up=[22, 13], down=[17, 9])
    builder.add_data([25, 14], channel="sr").add_data([190, 111], channel="cr")
    return builder.add_background("tt", [200, 100], channel="cr")


def assert_same(model, expected):
    assert set(model.parameters) == set(expected.parameters)
    for value in (-0.6, 0.4, 1.3):
        point = {**dict.fromkeys(model.parameters, value), "mu": 0.8}
        assert model.nll(point) == pytest.approx(expected.nll(point))


@given(st.permutations(CONTENTS))
def test_category_axes_in_any_order_of_filling(contents):
    histogram = coffea_style(contents)
    before = copy.deepcopy(histogram)
    assert_same(stc.from_histograms(histogram, **ROLES), by_hand().build())
    assert histogram == before


@given(st.permutations(range(3)))
def test_dicts_nested_in_any_order(order):
    assert_same(stc.from_histograms(nested(order), **ROLES), by_hand().build())


def test_a_dict_of_histograms_among_other_outputs():
    output = {
        name: {"x": coffea_style()[{"dataset": name}], "sumw": 7.0}
        for name in ("sig", "tt", "st", "data")
    }
    assert_same(stc.from_histograms(output, **ROLES), by_hand().build())
    assert_same(stc.from_histograms(output, **ROLES, channels="x_*"), by_hand().build())


def test_an_unknown_axis_is_not_taken_for_channels():
    histogram = coffea_style(names=("who", "cut", "how"))
    with pytest.raises(stc.InputError, match="What is the axis 'cut'"):
        stc.from_histograms(histogram, **ROLES)
    assert_same(stc.from_histograms(histogram, **ROLES, channel_axis="cut"), by_hand().build())


def test_further_uncertainties_come_through_a_builder():
    builder = stc.ModelBuilder().add_lognormal("lumi", 1.1).add_normal("xs", 0.2, processes="st")
    model = stc.from_histograms(coffea_style(), **ROLES, builder=builder, signal_uncertainty=0.3)
    expected = by_hand().add_lognormal("lumi", 1.1).add_normal("xs", 0.2, processes="st")
    assert_same(model, expected.add_lognormal("signal_norm", 1.3, processes="sig").build())


def test_groups_are_scaled_by_dataset_and_keep_unvaried_members():
    model = stc.from_histograms(
        coffea_style(),
        **ROLES,
        groups={"top": ["tt", "s[t]"]},
        luminosity=10,
        cross_sections={"sig": 1, "tt": 2, "st": 3},
        sum_of_weights={"sig": 10, "tt": 10, "st": 5},
    )
    assert model.expected({"mu": 0, "jes": 1})["sr"] == pytest.approx([68, 32], rel=1e-5)
    assert model.data["sr"].tolist() == [25, 14]
    top = model._spec.channels[0].samples[1]
    assert top.template.variances == pytest.approx([40**2 + 24**2, 20**2 + 6**2])


def test_binning_by_channel():
    model = stc.from_histograms(coffea_style(), **ROLES, rebin={"cr": 2}, range={"sr": (1, 2)})
    assert {name: x.tolist() for name, x in model.data.items()} == {"sr": [14], "cr": [301]}


@pytest.mark.parametrize("label", ["jes_down", "herwig"])
def test_lone_variations(label):
    histogram = coffea_style([*CONTENTS[:1], *CONTENTS[4:6], ("st", "sr", label, [3, 1.5])])
    with pytest.raises(stc.InputError, match=f"'sr', process 'st'.*'{label}' has no partner"):
        stc.from_histograms(histogram, **ROLES)
    assert list(stc.from_histograms(histogram, **ROLES, systematics=[]).parameters) == ["mu"]
    model = stc.from_histograms(histogram, **ROLES, symmetrize=True)
    point = {"jes": 1} if label == "jes_down" else {"herwig": -1}
    assert model.expected({"mu": 0, **point})["sr"] == pytest.approx([5, 0.5], rel=1e-5)


def test_flow_and_missing_variances_are_reported_once():
    output = {name: hist.Hist.new.Reg(1, 0, 1).Double().fill([0, 3], weight=0.5) for name in "sb"}
    with pytest.warns(stc.StcWarning) as caught:
        stc.from_histograms(output, signal="s", background="b")
    flow, variances = (str(warning.message) for warning in caught)
    assert "0.5 in main/s, 0.5 in main/b" in flow
    assert "without variances: s, b" in variances


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signal": "sgi"}, "Nearest: 'sig'"),
        ({"data": None}, "'data' looks like data"),
        ({"background": ["tt", "sig"]}, "more than one of"),
        ({"groups": {"a": "tt", "b": "t*"}}, "count twice"),
        ({"luminosity": 1, "cross_sections": {"sig": 1, "tt": 1}}, "lacks st"),
        ({"cross_sections": {}}, "needs the luminosity"),
        ({"luminosity": -1}, "positive"),
        ({"background": "st"}, "'cr' has 301 data events"),
        ({"channels": "cr"}, r"signal \(sig\) has no events"),
        ({"nominal": "central"}, "no nominal histogram"),
        ({"systematics": "jer"}, "Nearest: 'jes'"),
        ({"rebin": {"sr": 2, "CR": 2}}, "no channel 'CR'"),
        ({"process_axis": "sample"}, "no category axis"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(stc.InputError, match=message):
        stc.from_histograms(coffea_style(), **{**ROLES, **options})


def test_variations_in_a_flat_dict_are_not_stacked():
    flat = {"sig": [1], "top": [9], "top_jesUp": [10], "top_jesDown": [8]}
    with pytest.raises(stc.InputError, match="'top_jesUp' looks like a variation"):
        stc.from_histograms(flat, signal="sig", background="top*")


def test_a_process_outside_the_channels_is_refused():
    tree = {"sig": {"sr": [1]}, "top": {"sr": [9]}, "w": [3]}
    with pytest.raises(stc.InputError, match="'w' is in no channel"):
        stc.from_histograms(tree, signal="sig", background="*")
    assert stc.from_histograms(tree, signal="sig", background="top").channels == ("sr",)


def test_data_under_another_label_are_not_taken_as_zero():
    contents = [(p, c, "raw" if p == "data" else s, x) for p, c, s, x in CONTENTS]
    with pytest.raises(stc.InputError, match="'data' was filled as 'raw'"):
        stc.from_histograms(coffea_style(contents), **ROLES)


def test_nan_names_channel_process_variation_and_bin():
    histogram = coffea_style([*CONTENTS, ("tt", "sr", "jesUp", [0, np.nan])])
    with pytest.raises(stc.InputError, match="'sr', process 'tt', variation 'jesUp', bin 1"):
        stc.from_histograms(histogram, **ROLES)


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("jesUp", ("jes", "up")),
        ("jes_up", ("jes", "up")),
        ("jes__down", ("jes", "down")),
        ("JES_DN", ("JES", "down")),
        ("JET_1__1down", ("JET_1", "down")),
        ("pileupDown", ("pileup", "down")),
        ("up_hf", ("hf", "up")),
        ("btag_down_2018", ("btag_2018", "down")),
        ("jerup", ("jer", "up")),
        ("pileup", None),
        ("up", None),
    ],
)
def test_spellings(label, expected):
    assert split_variation(label, ["jerdown"]) == expected


@pytest.mark.parametrize("nest", [lambda x: x, lambda x: {"sr": x}])
@pytest.mark.parametrize(
    "extra",
    [{"cutflow": {"all": 10, "cut": 4}}, {"n": 7}, {"meta": {"files": {"nominal": ["a.root"]}}}],
)
def test_extras_of_a_processor_are_left_out(nest, extra):
    sig, top = np.histogram([0, 1, 1], 2), np.histogram([0, 0, 0, 1], 2)
    tree = nest({"sig": sig[0], "tt": top[0]}) | extra
    (expected,) = stc.from_histograms(tree, signal="sig", background="tt").expected().values()
    assert expected.tolist() == [4, 3]


def test_sums_of_weights_beside_histograms_are_left_out():
    sig, top = (hist.Hist.new.Reg(2, 0, 2).Double().fill(x) for x in ([0, 1, 1], [0, 0, 0, 1]))
    tree = {"sig": sig, "tt": top, "sumw": {"sig": 5.0, "tt": 8.0}}
    model = stc.from_histograms(tree, signal="sig", background="tt")
    assert model.expected()["main"].tolist() == [4, 3]
    assert stc.from_histograms(tree, signal="sig", background="*").digest == model.digest
    with pytest.raises(stc.InputError, match="name the processes in full"):
        stc.from_histograms(tree | {"other": tree["sumw"]}, signal="sig", background="*")
