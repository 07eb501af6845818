import json

import pytest

from stc_hep.cli import main

CARD = "bin a\nobservation 130\nbin a a\nprocess s b\nprocess 0 1\nrate {} 100\n"


@pytest.fixture
def stc(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for signal in (10, 20):
        (tmp_path / f"s{signal}.txt").write_text(CARD.format(signal))

    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()[status > 0]

    return run


def test_a_signal_is_injected_with_one_card_and_fitted_with_another(stc):
    stc("generate s20.txt --mu 2 -o injected.data")
    result = json.loads(stc("fit s10.txt --dataset injected.data --json"))
    assert result["mu_hat"] == pytest.approx(4, abs=1e-3)


def test_one_toy_is_chosen_by_its_number(stc):
    stc("generate s20.txt --mu 3 --toys 5 --seed 4 -o toys.data")
    first, direct, last = (
        json.loads(stc(f"fit s20.txt {flag} --json"))
        for flag in ("--dataset toys.data:1", "--toy-data 3,4", "--dataset toys.data:5")
    )
    assert first["mu_hat"] == direct["mu_hat"] != last["mu_hat"]
    assert last["data"] == "toy 5 of seed 4, r = 3"
    for name in ("toys.data", "toys.data:0", "toys.data:6"):
        assert "from toys.data:1 to toys.data:5" in stc(f"fit s20.txt --dataset {name}", 2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("generate s10.txt -o s10.txt", "also an input"),
        ("generate s10.txt -o x --seed 1", "add --toys"),
        ("generate s10.txt -o x --toys 2 --kind hybrid --postfit", "frequentist toys"),
        ("fit s10.txt --dataset s20.txt", "not a file of stc-hep datasets"),
        ("fit s10.txt --dataset nothing", "There is no file"),
    ],
)
def test_mistakes(stc, line, message):
    assert message in stc(line, 2)
