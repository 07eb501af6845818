"""stc combine-cards and stc export."""

import pytest

import stc_hep as stc
from stc_hep.cli import main
from tests.cards import COUNTING, SHAPES, write_card


@pytest.fixture(autouse=True)
def cards(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_card(tmp_path / "in", SHAPES + "jes shape 1 1", "shapes.txt")
    write_card(tmp_path / "in", COUNTING + "lumi lnN 1.1 1.1 - - -", "counts.txt")


def test_combine_cards_to_a_file_and_to_standard_output(tmp_path, capsys):
    cards = ["combine-cards", "a=in/shapes.txt", "in/counts.txt"]
    assert main([*cards, "-o", "in/all.txt"]) == 0
    assert stc.read_datacard("in/all.txt").channels == ("a", "ch2_sr", "ch2_cr")
    capsys.readouterr()
    assert main([*cards, "--xc", "cr"]) == 0
    (tmp_path / "all.txt").write_text(capsys.readouterr().out)
    assert stc.read_datacard("all.txt").expected()["ch2_sr"] == pytest.approx([27])
    assert stc.read_datacard("all.txt").channels == ("a", "ch2_sr")


@pytest.mark.parametrize(
    ("name", "read"), [("out.txt", stc.read_datacard), ("out.json", stc.read_histfactory)]
)
def test_export(name, read):
    assert main(["export", "in/shapes.txt", "-o", name]) == 0
    assert read(name).expected({"jes": 1})["sr"] == pytest.approx([37, 24, 13])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("export in/shapes.txt -o out.pdf", ".txt for a datacard"),
        ("export in/shapes.txt -o in/shapes.txt", "also an input"),
        ("combine-cards in/counts.txt -o in/counts.txt", "also an input"),
        ("combine-cards a=in/shapes.txt a=in/shapes.txt", "already"),
        ("combine-cards 2018=in/shapes.txt", "start with a letter"),
    ],
)
def test_refusals(capsys, command, message):
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err
