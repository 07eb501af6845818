"""Cards combine as with combineCards.py."""

import pytest

import stc_hep as stc
from tests.cards import COUNTING, SHAPES, write_card

CONTROL = "bin c\nobservation 50\nbin c\nprocess bkg\nprocess 1\nrate 40\n"


@pytest.fixture
def combine(tmp_path):
    """Combines texts, and checks that the written card is the returned model."""

    def combine(**texts):
        cards = {name: write_card(tmp_path / name, text) for name, text in texts.items()}
        (tmp_path / "out").mkdir(exist_ok=True)
        model = stc.combine_cards(cards, output=tmp_path / "out" / "all.txt")
        copy = stc.read_datacard(tmp_path / "out" / "all.txt")
        point = {n: p.start + 0.1 * i for i, (n, p) in enumerate(model.parameters.items())}
        assert set(copy.parameters) == set(point)
        assert copy.nll(point) == pytest.approx(model.nll(point))
        return model

    return combine


def test_likelihood_is_the_sum_with_shared_constraints_once(combine, read):
    first = SHAPES + "jes shape 1 1\nlumi lnN 1.1 1.1\nk rateParam * bkg 1\nk param 1 0.2\n"
    second = COUNTING + "lumi lnN 1.2 - - - -\nk rateParam * top 1\nk param 1 0.2\n"
    model, point = combine(one=first, two=second), {"r": 2, "lumi": 1, "k": 1.2}
    assert model.channels == ("one", "two_sr", "two_cr")
    assert model.nll(point) == pytest.approx(read(first).nll(point) + read(second).nll(point) - 1)


def test_lnn_and_shape_of_one_name(combine):
    model = combine(one=SHAPES + "jes shape - 1", cr=CONTROL + "jes lnN 1.25")
    assert model.parameters["jes"].high == 7
    expected = model.expected({"r": 0, "jes": 1})
    assert [*expected["one"], *expected["cr"]] == pytest.approx([36, 21, 9, 50])


def test_edits_groups_and_mc_stats_are_carried_over(combine):
    edits = "nuisance edit rename bkg * jes mine\nnuisance edit rename norm jes\n"
    model = combine(
        one=SHAPES + "jes shape 1 1\nnorm lnN 1.1 -\nsr autoMCStats 0\ng group = jes\n" + edits,
        cr=CONTROL + "x lnN 1.2\ny lnN 1.1\ng group = x\nnuisance edit freeze y",
    )
    assert set(model.parameters) == {
        "r",
        "jes",
        "mine",
        "x",
        *(f"prop_binone_bin{j}" for j in range(3)),
    }
    assert set(model.groups["g"]) == {"jes", "x"}


def test_edit_without_a_channel_acts_on_all_cards(combine):
    with pytest.warns(stc.StcWarning, match="also acts on"):
        model = combine(
            one=SHAPES + "a lnN - 1.1\nnuisance edit rename a b", cr=CONTROL + "a lnN 1.2"
        )
    assert set(model.parameters) == {"r", "b"}


def test_default_names_and_relative_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_card(tmp_path / "in", SHAPES)
    (tmp_path / "out").mkdir()
    stc.combine_cards(["in/card.txt", "in/card.txt"], output="out/all.txt")
    assert "shapes * ch2 ../in/shapes.root sr/$PROCESS" in (tmp_path / "out/all.txt").read_text()
    assert stc.combine_cards({".": "out/all.txt"}).channels == ("ch1", "ch2")


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("x lnN - 1.1", CONTROL + "x lnU 1.1", "'x' is lnN here, but lnU"),
        ("x param 0 1", CONTROL + "x param 0 2", "'x' differs"),
        ("x gmN 60 - 1", CONTROL + "x gmN 40 1", "cannot be shared"),
        ("", CONTROL.replace("bkg", "sig"), "'sig' is a signal in"),
    ],
)
def test_conflicts(combine, first, second, message):
    with pytest.raises(stc.InputError, match=message):
        combine(one=SHAPES + first, two=second)


@pytest.mark.parametrize("name", ["card.txt", "shapes.root"])
def test_output_may_not_replace_an_input(tmp_path, name):
    card = write_card(tmp_path, SHAPES)
    before = (tmp_path / name).read_bytes()
    with pytest.raises(stc.InputError, match="also an input"):
        stc.combine_cards([card], output=tmp_path / name)
    assert (tmp_path / name).read_bytes() == before


def test_constant_rate_param_is_written_as_combine_takes_it(combine, tmp_path):
    model = combine(one=COUNTING + "k rateParam sr top 1.5 [const]")
    assert model.frozen["k"].start == 1.5
    assert "[const]" not in (tmp_path / "out" / "all.txt").read_text()
