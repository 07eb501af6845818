"""Each edit gives the model of a card that is written out."""

import math

import pytest

import stc_hep as stc
from tests.cards import COUNTING, SHAPES

LINES = "a lnN 1.1 1.2 - 1.2 -\nb lnN - 1.3 0.9/1.05 - 0.8\n"
A, B = LINES.splitlines(keepends=True)
SUM = math.exp(math.hypot(math.log(1.2), math.log(1.3)))


@pytest.mark.parametrize(
    ("edit", "written"),
    [
        ("add wjets * a lnN 1.5", "a lnN 1.1 1.2 1.5 1.2 1.5\n" + B),
        ("add top sr a lnN 1.5 overwrite", "a lnN 1.1 1.5 - 1.2 -\n" + B),
        ("add top sr a lnN 1.3 addq", f"a lnN 1.1 {SUM} - 1.2 -\n" + B),
        ("add (sig|top) s.* c lnN 0.8/1.1", LINES + "c lnN 0.8/1.1 0.8/1.1 - - -"),
        ("drop top * [ab]", "a lnN 1.1 - - - -\nb lnN - - 0.9/1.05 - 0.8"),
        ("drop * * a", B),
        ("drop to sr a ifexists", LINES),
        ("rename a c", "c lnN 1.1 1.2 - 1.2 -\n" + B),
        ("rename a b", A.replace("a", "b") + B),
        ("rename top cr a c", "a lnN 1.1 1.2 - - -\nc lnN - - - 1.2 -\n" + B),
        ("changepdf a lnU", A.replace("lnN", "lnU") + B),
        ("changepdf a trG", "a trG {0} {1} - {1} -\n".format(math.log(1.1), math.log(1.2)) + B),
        ("merge * sr a b", f"a lnN 1.1 {SUM} 0.9/1.05 1.2 -\nb lnN - - - - 0.8"),
        (
            "split * cr a c d 1.1 1.4",
            "a lnN 1.1 1.2 - - -\nc lnN - - - 1.1 -\nd lnN - - - 1.4 -\n" + B,
        ),
        ("flip * * b n2p", A + "b lnN - 1.3 0.9/1.05 - 1.25"),
        ("flip wjets * b p2n", A + f"b lnN - 1.3 {1 / 0.9}/{1 / 1.05} - 0.8"),
    ],
)
def test_edit(read, edit, written):
    edited, plain = read(f"{COUNTING}{LINES}nuisance edit {edit}"), read(COUNTING + written)
    assert set(edited.parameters) == set(plain.parameters)
    point = {name: 0.9 - 0.4 * i for i, name in enumerate(plain.parameters)}
    assert edited.nll(point) == pytest.approx(plain.nll(point), abs=1e-10)


def test_edits_leave_later_lines_alone(read):
    assert set(read(f"{COUNTING}{A}nuisance edit drop * * .*\n{B}").parameters) == {"r", "b"}


def test_renamed_shape_keeps_its_templates(read):
    model = read(SHAPES + "jes shape 1 1\nnuisance edit rename bkg sr jes jes_bkg")
    assert model.expected({"jes_bkg": 1, "jes": -1})["sr"] == pytest.approx([38, 23, 13])


def test_renamed_param_takes_its_rate_param_along(read):
    model = read(COUNTING + "k rateParam sr top 1\nk param 1 0.1\nnuisance edit rename k q")
    assert list(model.parameters) == ["r", "q"]
    assert model.expected({"q": 1.25})["sr"] == pytest.approx([30])


def test_freeze_stops_at_rate_params_as_in_combine(read):
    with pytest.warns(stc.StcWarning, match="'a' stays free"):
        model = read(f"{COUNTING}{LINES}ab rateParam sr top 2\nnuisance edit freeze a.*")
    assert set(model.frozen) == {"ab"}


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ("add top sr a lnN 1.5", "overwrite"),
        ("add top sr a lnN 0.5 addq", "opposite directions"),
        ("add top sr a lnU 1.5", "is lnN"),
        ("drop top sr c", "no earlier nuisance"),
        ("drop top( sr a", "not a regular expression"),
        ("rename c d", "Nearest"),
        ("rename top xr a c", "no column"),
        ("changepdf a shape", "cannot change"),
        ("changepdf b trG", "cannot change"),
        ("freeze c", "no earlier parameter"),
        ("flip * * a up", "p2n"),
        ("split * * a", "expected"),
        ("remove * * a", "not an edit"),
    ],
)
def test_bad_edit(read, edit, message):
    with pytest.raises(stc.InputError, match=f"line 12.*{message}"):
        read(f"{COUNTING}{LINES}nuisance edit {edit}")
