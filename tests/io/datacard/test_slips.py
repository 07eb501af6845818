"""Slips of the hand give the clean card's model, or a message that names them."""

import math
import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

import stc_hep as stc
from tests.cards import COUNTING, HISTOGRAMS, SHAPES, write_card
from tests.io.datacard.test_robustness import CARD, SHAPE_CARD, TABLE, TABLE_CARD

BINS = "bin sr cr\nobservation 29 141\n"
ONE = "bin sr\nobservation 29\nbin sr sr\nprocess sig top\nprocess 0 1\nrate 8 20\n"


@pytest.fixture
def quietly(read):
    def quietly(*arguments):
        with warnings.catch_warnings(action="error"):
            return read(*arguments)

    return quietly


def test_a_line_pasted_twice_acts_twice_as_in_combine(read):
    with pytest.warns(stc.StcWarning, match=r"line 8: 'top_norm'.*'top'.*after line 7"):
        model = read(ONE + "top_norm lnN - 1.3\n" * 2)
    assert model.expected({"r": 0, "top_norm": 1})["sr"] == pytest.approx([20 * 1.3**2])


@pytest.mark.parametrize("card", [CARD, SHAPE_CARD], ids=["counting", "shapes"])
def test_no_line_pasted_twice_changes_the_model_in_silence(read, card):
    def outcome(text):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                model = read(text)
            except stc.InputError as error:
                return None, {str(error)}
        point = {name: p.start + 0.3 for name, p in model.parameters.items()}
        return model.nll(point), {str(each.message).split(": ", 1)[1] for each in caught}

    clean, usual = outcome(card)
    lines = card.splitlines(keepends=True)
    for i, line in enumerate(lines):
        nll, messages = outcome("".join([*lines[: i + 1], *lines[i:]]))
        assert messages - usual or nll == pytest.approx(clean), line


@given(
    st.sampled_from([" / ", " /", "/ ", "\t/  "]),
    st.sets(st.integers(0, 4), min_size=1),
    st.integers(1, 5),
    st.sampled_from(["", " from MC", " # 1 / 2"]),
)
def test_spaces_in_a_pair(read, slash, columns, count, remark):
    line = "top_norm lnN " + " ".join("0.8/1.3" if i in columns else "1.1" for i in range(5))
    with pytest.warns(stc.StcWarning, match=r"'top_norm' has spaces in 0\.8/1\.3"):
        typed = read(COUNTING + line.replace("/", slash, count) + remark)
    assert typed.digest == read(COUNTING + line).digest


@pytest.mark.parametrize(
    "line", ["k rateParam sr top 1\nk param 1 -0.1/+0.2", "nuisance edit add top sr x lnN 0.8/1.3"]
)
def test_spaces_in_a_pair_on_other_lines(read, line):
    with pytest.warns(stc.StcWarning, match="has spaces"):
        assert read(COUNTING + line.replace("/", " / ")).digest == read(COUNTING + line).digest


@pytest.mark.parametrize("comment", ["# from MC", "#note", "#", "#from MC", "# a b c d", "#1 of 2"])
@pytest.mark.parametrize(
    "card",
    [ONE, CARD, SHAPES + "jes shape 1 1\n", "shapes * * FAKE\n" + COUNTING],
    ids=["one", "counting", "shapes", "fake"],
)
def test_a_comment_may_touch_any_line(read, quietly, card, comment):
    assert quietly(card.replace("\n", f"{comment}\n")).digest == read(card).digest


@pytest.mark.parametrize("name", ["t#bar{t}", "Z#rightarrow#mu#mu", "bkg#1"])
def test_a_name_may_hold_a_hash(quietly, name):
    assert f"{name} " in str(quietly(ONE.replace("top", name)))
    assert f"{name} " in str(quietly(ONE.replace("top", f"{name}# from MC")))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (COUNTING + "x lnN - 1.1 1.2 - -\nx lnN 1.1 - 1.3 - -", "'wjets'.*a second time"),
        (COUNTING + "x shape? - 1.1 - - -\nx lnN - 1.1 - - -", "a second time"),
        (ONE + "x lnN 1.1 1.2 1.3 from MC", "'1.3 from MC' is ignored"),
        (ONE + "x lnN - 1.5 %", "'%' is ignored"),
        (ONE + "x lnN - 1 ,3", "',3' is ignored"),
        (ONE + "x lnN - 1.0 +- 0.3", "is ignored"),
        (ONE + "x lnN - 0.8 / -", "is ignored"),
        (ONE + "x lnN - 0.05", "write 1.05"),
        (ONE + "x lnN - 0.5", "write 1.5"),
        (ONE + "x lnN - 5", "If you mean 5%, write 1.05"),
        (ONE + "x lnN - 0.05/0.07", "write 0.95/1.07"),
        (ONE + "x shape? - 0.05", "write 1.05"),
        (ONE + "x gmM - 1.05", "width of 105%"),
        (SHAPES + "jes shape - 1.05", "not an lnN factor"),
        (ONE + "k rateParam sr top 1\nk param 1 0.1 0.2 0.3", "more than a mean and a width"),
        (ONE + "k rateParam sr top 1\nk param 1 0.1\nk param 1 0.1 [0,2]", "later line"),
        (
            ONE + "top_norm rateParam sr top 1\ntop_nrom param 1 0.1",
            "'top_nrom' constrains nothing",
        ),
        (ONE + "k lnN 1.1 -\nk rateParam sr top 1", "nuisance itself multiplies"),
        (COUNTING + "k rateParam cr sig 1", "no process 'sig' in channel 'cr'"),
        (ONE + "a lnN 1.1 -\nb lnN - 1.1\nnuisance edit freeze a b", "'b' is no option"),
        (ONE + "nuisance edit add top sr x lnN 1.1 addq\n" * 2, "acts twice"),
        (SHAPES + "sr autoMCStats 0\n* autoMCStats 10", "replaces the autoMCStats"),
        (SHAPES + "sr autoMCStats 0 2", "include-signal"),
        (COUNTING.replace(BINS, "observation 141 29\nbin cr sr\n"), "belong to sr cr"),
        (ONE.replace("observation ", "observation="), "not a keyword"),
        (ONE.replace("observation", "obsevation"), "not a keyword"),
        (ONE.replace("observation", "data"), "not a keyword"),
        (ONE.replace("sig top", "bkg sig"), "'bkg' is a signal"),
        (ONE.replace("top", "data_obs"), "the data count as"),
        ("shaeps * * shapes.root $PROCESS\n" + ONE, "not a keyword"),
        ("shapes sr sig shapes.root sr/bkg\n" + SHAPES, "process first"),
        ("shapes Sig * shapes.root sr/bkg\n" + SHAPES, "capital letters"),
        (SHAPES.replace("$PROCESS ", "bkg "), "'sr/bkg' is read for"),
        (SHAPES.replace("$SYSTEMATIC", "jesUp") + "jes shape - 1", "same histogram for up and"),
        (ONE + "k rateParam sr top @0*(4/3) r", r"line 7.*'k', 4/3 is 1 and NOT 1\.333"),
    ],
)
def test_a_likely_slip_is_named(read, text, message):
    with pytest.warns(stc.StcWarning, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        COUNTING + "x lnN 1.1 - - - -\nx lnN - 1.2 - 1.2 -",
        SHAPES + "jes shapeN - 1\njes lnN - 1.1",
        SHAPES + "jes shape? 0.5 0.25\n* autoMCStats 10\nsr autoMCStats 0",
        ONE + "a lnN - 1.3 30% on the rate\nb lnN 1.02 - 2018 luminosity\nc lnN 2 0.7 // W / Z",
        ONE + "a lnN 3.217 0.412\nb lnU - 5\nc trG -0.5 1",
        ONE + "k rateParam sr top 1\nk param 1 0.1\nk param 1 0.1 as measured twice",
        "Data of 2018\nObservations\n" + ONE,
    ],
)
def test_a_sound_card_is_quiet(quietly, text):
    assert quietly(text).has_data


@pytest.mark.parametrize(
    "text",
    [
        COUNTING.replace(BINS, BINS + "observation 29 141\n"),
        COUNTING.replace(BINS, "").replace("rate", BINS + "rate"),
        COUNTING.replace(BINS, "bin cr sr\n").replace("rate", "observation 141 29\nrate"),
    ],
    ids=["twice", "below the processes", "apart from its bin line"],
)
def test_observations_find_their_channels(quietly, text):
    assert quietly(text).data == {"sr": 29, "cr": 141}


@pytest.mark.parametrize("line", ["rate 8 20", "observation 30", "shapes * * FAKE"])
def test_a_header_line_below_rate_is_refused(read, line):
    with pytest.raises(stc.InputError, match=r"line 7.*cannot stand below"):
        read(ONE + line)


def test_hist_mode_0_needs_a_channel_without_shapes(read):
    text = SHAPES + "sr autoMCStats 0 0 0\n"
    assert read(text).digest == read(SHAPES + "sr autoMCStats 0").digest
    with pytest.raises(stc.InputError, match=r"line 8.*1 or 2"):
        read(text + "jes shape - 1")


def test_a_ratio_of_whole_numbers_has_combines_value(read):
    model = read(ONE + "x extArg 8 [const]\nk rateParam sr top @0^(1/3)*(7/2) x")
    assert model.expected({"r": 0})["sr"] == pytest.approx([60])


@pytest.mark.parametrize("text", [ONE, SHAPES], ids=["counting", "shapes"])
def test_a_card_given_twice(tmp_path, text):
    card = write_card(tmp_path, text)
    stc.combine_cards({"signal": card}, output=tmp_path / "all.txt")
    for again in (card, write_card(tmp_path, text, "copy.txt")):
        with pytest.warns(stc.StcWarning, match="count twice"):
            stc.combine_cards([card, again])
    with pytest.warns(stc.StcWarning, match="count twice"):
        stc.combine_cards({"all": tmp_path / "all.txt", "signal": card})


def test_cards_that_only_look_alike_are_quiet(tmp_path):
    other = HISTOGRAMS | {"sr/data_obs": [30, 20, 18]}
    cards = [
        write_card(tmp_path / "a", SHAPES),
        write_card(tmp_path / "b", SHAPES, histograms=other),
    ]
    with warnings.catch_warnings(action="error"):
        assert len(stc.combine_cards(cards).channels) == 2


ROWS = TABLE.splitlines(keepends=True)
HEAD, DATA, REST = ROWS[0], ROWS[1:4], "".join(ROWS[4:])
SHIFTED = "".join(row.replace(f"nominal,{j}", f"nominal,{j + 1}") for j, row in enumerate(DATA))


@pytest.mark.parametrize(
    ("rows", "message", "data"),
    [
        (SHIFTED, "line 2: 'sr:data_obs' has bin '1' where 'sr:sig' has '0'", [32, 21, 15]),
        ("".join(DATA[::-1]), "line 2.*bin '2' where", [15, 21, 32]),
        (DATA[0] + DATA[1] * 2, "line 4.*second row for bin '1'", [32, 21, 21]),
        ("".join(DATA) + ",,,3,1,1\n", "line 5.*empty", [32, 21, 15]),
    ],
)
def test_table_rows_are_paired_as_in_combine(read, tmp_path, rows, message, data):
    (tmp_path / "t.csv").write_text(HEAD + rows + REST)
    with pytest.warns(stc.StcWarning, match=message):
        assert read(TABLE_CARD).data["sr"].tolist() == data


def test_rows_are_compared_across_files(read, tmp_path):
    (tmp_path / "t.csv").write_text(HEAD + REST)
    (tmp_path / "data.csv").write_text(HEAD + SHIFTED)
    with pytest.warns(stc.StcWarning, match=r"data\.csv, line 2"):
        read("shapes data_obs * data.csv $CHANNEL:$PROCESS\n" + TABLE_CARD)


def test_a_missing_row_is_named(read, tmp_path):
    (tmp_path / "t.csv").write_text(HEAD + DATA[0] + DATA[2] + REST)
    with pytest.raises(stc.InputError, match="row for bin '1', but 'sr:data_obs' has none"):
        read(TABLE_CARD)


def test_channels_may_label_their_bins_differently(quietly, tmp_path):
    labels = {"a": [0.1, 0.2, 0.3], "b": [0.3, 0.2, 0.1]}
    rows = [
        f"{channel},{process},nominal,{math.nextafter(x, 1) if process == 's' else x},5,5\n"
        for channel in labels
        for process in ("s", "t", "data_obs")
        for x in labels[channel]
    ]
    (tmp_path / "t.csv").write_text(HEAD + "".join(rows))
    card = "bin a b\nobservation -1 -1\nbin a a b\nprocess s t t\nprocess 0 1 1\nrate -1 -1 -1"
    assert quietly("shapes * * t.csv $CHANNEL:$PROCESS\n" + card).channels == ("a", "b")


def test_events_in_an_empty_bin_give_combines_limit_and_a_warning(tmp_path):
    histograms = {"sr/data_obs": [58, 39, 11, 1], "sr/sig": [2, 9, 3, 0], "sr/bkg": [60, 35, 12, 0]}
    path = write_card(tmp_path, SHAPES + "norm lnN - 1.1\n", histograms=histograms)
    with pytest.warns(stc.StcWarning, match="bin 3: the data have 1 events.*CANNOT"):
        model = stc.read_datacard(path)
    result = stc.upper_limit(model.with_data(model.data))
    assert [result.observed, result.expected[2]] == pytest.approx([1.6446, 1.3984], rel=0.01)
    assert any("floor" in text for text in result.warnings)
