"""Every card with recorded answers gives Combine's."""

import pytest

import stc_hep as stc
from tests.reference import CARDS, SHARED
from validation.recorded import compare, recorded_answers

RECORDED = [
    card
    for folder in (CARDS, SHARED / "combine" / "public")
    for card in sorted(folder.rglob("*.txt"))
    if recorded_answers(card) and card.parent.name != "roofit"  # See test_workspaces.py.
]


@pytest.mark.parametrize("card", RECORDED, ids=lambda card: card.stem)
def test_agrees_with_combine(card):
    answers = recorded_answers(card)
    model = stc.read_datacard(card, mass=answers["mass"])
    assert [c for c in compare(model, answers) if not c.agrees] == []
    for name, (start, low, high) in answers["parameters"].items():
        ours = model.parameters[name]
        assert ours.start == pytest.approx(start, abs=1e-6)
        if name != "r" and ours.high < float("inf"):
            assert (ours.low, ours.high) == pytest.approx((low, high), rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(
    ("card", "message"),
    [
        ("tutorials/rate_params/simple_sm_datacard.txt", "line 18.*sm_br_yr4.root"),
        ("benchmarks/shapes/simple-10bins.txt", "line 13.*down/up.*shapeN"),
    ],
)
def test_refuses_what_it_cannot_read(shared, card, message):
    with pytest.raises(stc.InputError, match=message):
        stc.read_datacard(shared / "combine" / "public" / card, mass=125)
