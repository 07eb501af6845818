"""What each kind of line means, against yields and likelihoods worked out by hand."""

import math
import warnings

import hist
import numpy as np
import pytest
import uproot

import stc_hep as stc
from tests.cards import COUNTING, HISTOGRAMS, SHAPES, write_card, write_histograms


def sr(model, **values):
    return model.expected(values)["sr"].tolist()


@pytest.mark.parametrize(
    ("line", "value", "top", "limits"),
    [
        ("x lnN - 1.2 - - -", 2, 12 * 1.44, (0, -7, 7)),
        ("x lnN 0 0.7/1.1 1 --- -", -1, 12 * 0.7, (0, -7, 7)),
        ("x lnU - 2 - - -", -1, 6, (0, -1, 1)),
        ("x shape? - 1.2 - - -", 1, 14.4, (0, -7, 7)),
        ("x trG - -0.25 - - -", 2, 6, (0, -7, 4)),
        ("x unif 0 4 - 0.5 - - -", 3, 30, (2, 0, 4)),
        ("x dFD 4 - 0.5 - - -", 1, 18, (0, -2, 3)),
        ("x dFD2 8 - 0.1 - - -", 1, 13.2, (0, -2, 2)),
        ("x gmM - 0.1 - - -", 1.2, 14.4, (1, 0.5, 1.5)),
        ("x rateParam sr top 2", 3, 36, (2, -math.inf, math.inf)),
        ("x rateParam s* t* 1 [0, 5]", 3, 36, (1, 0, 5)),
        ("x rateParam sr top 3 [0,9]\nx param 1 -0.1/+0.2", 1.5, 18, (1, 0.6, 1.8)),
        ("x rateParam sr top 1\nx param 0 1 [0.5,3]", 2, 24, (0.5, 0.5, 3)),
        ("x extArg 2 [1,4]\nf rateParam sr top sqrt(@0) x", 4, 24, (2, 1, 4)),
        (
            "f rateParam sr top g + r g, r\ng rateParam cr sig 2*@0 x\nx param 0 1",
            1,
            36,
            (0, -4, 4),
        ),
    ],
)
def test_types(read, line, value, top, limits):
    model = read(COUNTING + line)
    x = model.parameters["x"]
    assert (x.start, x.low, x.high) == pytest.approx(limits)
    assert list(model.parameters) == ["r", "x"]
    assert sr(model, x=value) == pytest.approx([8 + top + 7])


def test_gmn_replaces_the_rate(read):
    model = read(COUNTING + "x gmN 24 - 0.49 - - -")
    assert model.parameters["x"].start == 25
    assert sr(model, x=20) == pytest.approx([15 + 9.8])


def test_gmn_under_mc_stats_scales_the_histogram(read):
    model = read(SHAPES + "x gmN 100 - 0.59\nsr autoMCStats -1")
    assert sr(model, r=0, x=50) == pytest.approx([15, 10, 5])


def test_double_fermi_constraint(read):
    model = read(COUNTING + "x dFD 4 - - - - 1e-12")
    edges = [
        math.log1p(math.exp(4 * (z - 1))) + math.log1p(math.exp(-4 * (z + 1))) for z in (1.5, 0)
    ]
    assert model.nll({"x": 1.5}) - model.nll() == pytest.approx(edges[0] - edges[1])


def test_lines_without_effect_give_no_parameter(read):
    text = COUNTING.replace("kmax *", "kmax 3").replace("110 15", "110 0")
    lines = "a lnN 1 1.0 - - -\nb lnN - - - - 1.2\n7 lnN 1.1 - - - -\nc extArg 1"
    model = read(text + lines + "\nd rateParam cr wjets 1\nall group = a b 7 c")
    assert list(model.parameters) == ["r", "theta7"]
    assert model.groups == {"all": ("theta7",)}


def test_mass_is_a_constant_for_formulas(read):
    text = COUNTING + "k rateParam sr top @0/100 MH"
    assert sr(read(text, mass=150)) == pytest.approx([33])
    with pytest.raises(stc.InputError, match=r"line 10.*Give the mass"):
        read(text)


def test_negative_rate_is_subtracted(read):
    assert sr(read(COUNTING.replace("12  7", "12  -2"))) == pytest.approx([18])


@pytest.mark.parametrize(
    "text",
    [
        "Observation 3\nbin 1 1\nprocess S B\nprocess 0 1\nrate 1 2",
        "bin bin1\nobservation 3\nbin 1 1\nprocess 0 1\nprocess S B\nrate 1 2",
        "A title\nbin a a\nobservation 3\nprocess 2HDM B\nprocess -1 1\nrate 1 2",
    ],
)
def test_legacy_cards(read, text):
    assert read(text).nll({"r": 4}) - read(text).nll() == pytest.approx(3 - 3 * math.log(2))


def test_observations_follow_their_own_bin_line(read):
    model = read(COUNTING.replace("bin sr cr\nobservation 29 141", "bin cr sr\nobservation 141 29"))
    assert model.data == {"sr": 29, "cr": 141}


def test_no_observation_line_means_no_data(read):
    assert not read(COUNTING.replace("observation 29 141\n", "")).has_data


def test_shape_rules_and_patterns(read):
    histograms = HISTOGRAMS | {"sig125.5_2018": [2, 2, 2], "sr/other": [9, 9, 9]}
    text = "shapes sig * shapes.root sr/other\nshapes sig sr shapes.root sig$MASS_$ERA\n" + SHAPES
    model = read(text, histograms, mass=125.5, keywords={"ERA": "2018"})
    assert sr(model) == pytest.approx([32, 22, 12])


def test_rate_normalises_but_not_under_mc_stats(read):
    text = SHAPES.replace("-1  -1", "8 60.3") + "jes shape - 1\n"
    with pytest.warns(stc.StcWarning, match=r"line 7.*60\.3.*the rate counts"):
        assert sr(read(text), r=0, jes=1) == pytest.approx(np.array([36, 21, 9]) * 1.005)
    assert sr(read(text + "sr autoMCStats 0"), r=0) == pytest.approx([30, 20, 10])


def test_oldest_cycle_is_read_as_in_combine(tmp_path):
    card = write_card(tmp_path, SHAPES)
    with uproot.update(tmp_path / "shapes.root") as file:
        file["sr/sig"] = np.array([7.0, 7, 7]), np.linspace(0, 1, 4)
    with pytest.warns(stc.StcWarning, match="written twice"):
        assert sr(stc.read_datacard(card)) == pytest.approx([31, 22, 15])


def test_working_directory_comes_first(tmp_path, monkeypatch):
    card = write_card(tmp_path / "cards", SHAPES)
    write_histograms(tmp_path / "shapes.root", HISTOGRAMS | {"sr/sig": [1, 1, 1]})
    monkeypatch.chdir(tmp_path)
    with pytest.warns(stc.StcWarning, match="working directory"):
        assert sr(stc.read_datacard(card)) == pytest.approx([31, 21, 11])


@pytest.mark.parametrize(
    ("text", "message", "events"),
    [
        (COUNTING + "x lnN - 1.1 - - - 1.2", "line 10.*more entries", 27),
        (COUNTING + "x lnN - 0.1 - - -", "write 1.1", 27),
        (COUNTING + "x shape - 1 - - -", "no effect without histograms", 27),
        (COUNTING + "x[nofloat] lnN - 1.1 - - -", "nofloat", 27),
        (COUNTING + "k rateParam sr top 2\nk rateParam * top 2", "twice", 63),
        (COUNTING + "k rateParam sr top 2\nk rateParam sr wjets 3", "other definition", 46),
        (COUNTING + "k param 0 1 [-1, 1]", "range is ignored", 27),
        (COUNTING + "k lnN 2 - - - -\nk param 1 2", "constraint of its first line", 35),
        (COUNTING + "* autoMCStats 0", r"counting channel.*1 more", 27),
        (COUNTING + "lumi", "lone word", 27),
        ("x lnN 1.1\n" + COUNTING, "line 1.*above the 'rate' line", 27),
        (COUNTING.replace("observation", "OBSERVATION"), "not a keyword", 27),
        (COUNTING.replace("top wjets top", "top top top").replace("1   2  ", "1   1"), "last", 15),
        (SHAPES + "jes shape? - 1.1", "not an lnN factor", 68),
        (SHAPES + "jer shape? - 1", "no template", 68),
        ("shapes s* * shapes.root x\n" + SHAPES, "matches nothing", 68),
    ],
)
def test_surprises_give_combines_number_and_a_warning(read, text, message, events):
    with pytest.warns(stc.StcWarning, match=message):
        assert sum(sr(read(text))) == pytest.approx(events)


@pytest.mark.parametrize(
    ("signal", "message", "events"),
    [
        (hist.Hist.new.Reg(3, 0, 1).Weight().fill([0.5, 2]), "overflow", 61),
        (hist.Hist.new.Reg(3, 0, 9).Weight().fill([0.5]), "matched by their number", 61),
    ],
)
def test_axes_are_ignored_as_in_combine(read, signal, message, events):
    with pytest.warns(stc.StcWarning, match=message):
        assert sum(sr(read(SHAPES, HISTOGRAMS | {"sr/sig": signal}))) == pytest.approx(events)


def test_an_ordinary_card_gives_no_warning(read):
    with warnings.catch_warnings(action="error"):
        model = read(SHAPES + "jes shape 1 1 # jets\nlumi lnN 1.02 1.02 a remark\n* autoMCStats 0")
    assert len(model.parameters) == 6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no line that starts with 'rate'"),
        (COUNTING.replace("imax 2", "imax 3"), "line 1: imax is 3"),
        (COUNTING.replace("jmax 2", "jmax 1"), "line 2: jmax is 1"),
        (COUNTING.replace("kmax *", "kmax 1"), "line 3: kmax is 1"),
        (COUNTING.replace("29 141", "29"), "line 5.*1 observations for 2"),
        (COUNTING.replace("29 141", "-3 141"), "line 5.*'sr' is negative"),
        (COUNTING.replace("29 141", "-1 141"), "line 5.*no histogram"),
        (COUNTING.replace("110 15", "110"), "line 9.*4 entries"),
        (COUNTING.replace("110 15", "110 1,5"), "line 9.*'wjets' in channel 'cr'.*point"),
        (COUNTING.replace("110 15", "110 nan"), "line 9.*not a number"),
        (COUNTING.replace("110 15", "0 0"), "'cr' has no background"),
        (COUNTING.replace("rate    8", "rate 0"), "no signal"),
        (COUNTING.replace("2     1", "2     0"), "line 8.*'top' is a signal"),
        (COUNTING + "x lnN 1.1 1.1", "line 10.*2 entries for 5"),
        (COUNTING + "x lnN - - -1.1 - -", r"line 10.*column 3 \(sr/wjets\).*positive"),
        (COUNTING + "x lnN 5% - - - -", r"1\.05 for 5%"),
        (COUNTING + "x lnn 1.1 - - - -", "line 10.*Nearest: 'lnN'"),
        (COUNTING + "x lnN 1.1 - - - -\nx shape 1 - - - -", r"line 11.*shape\?"),
        (COUNTING + "x gmN 10 - 0.5 - - -", "line 10.*5 events.*rate is 12"),
        (COUNTING + "x gmM - 0.1 0.2 - -", "line 10.*one width"),
        (COUNTING + "x gmM - 0.1 - - -\nx lnN 1.1 - - - -", "line 11.*cannot be shared"),
        (COUNTING + "r lnN 1.1 - - - -", "line 10.*signal strength"),
        (COUNTING + "k rateParam sr tpo 1", "line 10.*Nearest: 'top'"),
        (COUNTING + "k rateParam sr top 9 [0,5]", "line 10.*outside its range"),
        (COUNTING + "k rateParam sr top @0* a", "line 10: Formula"),
        (COUNTING + "k rateParam sr top @0 a", "line 10.*'a', which is not defined"),
        (COUNTING + "k rateParam sr top @0 k", "circle"),
        (COUNTING + "k extArg file.root:w", "line 10.*file.root does not exist"),
        (COUNTING + "c constr @0", "line 10.*arguments width"),
        (COUNTING + "g group = x", "line 10.*'x', which is not defined"),
        (COUNTING + "g group += x", "line 10.*not defined yet"),
        (SHAPES + "sr autoMCStats 0 0 3", "line 8.*1 or 2"),
        (SHAPES + "jer shape - 1", "line 1.*'bkg'.*bkg_jerDown.*Nearest: 'sr/bkg_jesDown'"),
        (SHAPES.replace("-1  -1", "8 65"), "line 7.*rate 65.*holds 60"),
        (SHAPES.replace("observation -1", "observation 70"), "line 3.*70.*holds 68"),
        (SHAPES.replace("* *", "sig *"), "no shapes line covers process 'bkg'"),
        (SHAPES.replace("shapes.root", "none.root"), r"line 1.*none\.root does not exist"),
        (SHAPES.replace("shapes.root", "m$MASS.root"), "line 1.*depends on the mass"),
        (SHAPES.replace("shapes.root", "shapes.pkl"), r"line 1.*\.pkl table.*CSV"),
    ],
)
def test_errors_name_the_line_and_the_cause(read, text, message):
    with pytest.raises(stc.InputError, match=rf"(?s)card\.txt.*{message}"):
        read(text)


def test_different_numbers_of_bins_are_refused(read):
    with pytest.raises(stc.InputError, match="channel 'sr', process 'bkg' has 2 bins"):
        read(SHAPES, HISTOGRAMS | {"sr/bkg": [30, 30]})


def test_variances_matter_only_under_mc_stats(read):
    broken = hist.Hist.new.Reg(3, 0, 1).Weight()
    broken[...] = [[30, math.nan], [20, 1], [10, 1]]
    histograms = HISTOGRAMS | {"sr/data_obs": broken, "sr/bkg": broken}
    assert sr(read(SHAPES, histograms)) == pytest.approx([31, 22, 15])
    with pytest.warns(stc.StcWarning, match="bkg', bin 0: the sum of squared weights is nan"):
        read(SHAPES + "sr autoMCStats 0", histograms)
