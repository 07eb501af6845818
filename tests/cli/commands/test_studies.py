import json

import pytest

import stc_hep as stc
from stc_hep.cli import main

CARD = """imax 1
jmax 1
kmax 0
bin a
observation 10200
bin a a
process s b
process 0 1
rate 100 10000
"""


@pytest.fixture
def cards(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fixed.txt").write_text(CARD)
    (tmp_path / "free.txt").write_text(CARD + "norm rateParam a b 1\n")


def output(capsys, command):
    assert main([*command.split(), "--json", "-o", "r.json", "--plot", "p.png"]) == 0
    return json.loads(capsys.readouterr().out)


def test_f_test(cards, capsys):
    """An excess of 200 on 10,000 is two standard deviations."""
    result = output(capsys, "f-test fixed.txt free.txt --toys 500 --seed 1")
    assert result["steps"][0]["statistic"] == pytest.approx(4, abs=0.05)
    assert result["steps"][0]["toy_p_value"] == pytest.approx(0.046, abs=0.03)
    assert "fixed.txt to free.txt" in str(stc.load_result("r.json"))
    assert main(["f-test", "free.txt", "fixed.txt"]) == 2
    assert main(["f-test", "fixed.txt", "free.txt", "--blind"]) == 2


def test_bias(cards, capsys):
    """A background that is 1% too high hides a signal of one standard deviation."""
    result = output(capsys, "bias fixed.txt free.txt --freeze-fitted norm=1.01 --mu 2 --seed 1")
    assert result["mean_pull"] == pytest.approx(-1, abs=0.1)
    assert "Bias study at r = 2" in str(stc.load_result("r.json"))
    assert main(["bias", "free.txt", "--freeze-truth", "norm"]) == 2
