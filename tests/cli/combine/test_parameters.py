"""Frozen, promoted and further parameters in stc-combine, against Combine v10.6.0's answers."""

import pytest
import uproot

from stc_hep.cli.combine import main
from tests.cards import SHAPES, write_card

TWO_BINS = """\
bin sr1 sr2
observation 130 70
bin sr1 sr1 sr2 sr2
process sig bkg sig bkg
process 0 1 0 1
rate 5 100 10 50
bkg_norm lnN - 1.1 - 1.1
"""
CONTROL_REGION = """\
bin sr cr
observation 33 141
bin sr sr cr
process sig top top
process 0 1 1
rate 8 20 120
lumi lnN 1.05 1.05 1.05
top_norm rateParam * top 1 [0,4]
"""
SHAPE = SHAPES + "bkg_norm lnN - 1.1\nlumi lnN 1.03 1.03\n"
HISTOGRAMS = {"sr/data_obs": [130, 70, 22], "sr/sig": [2, 6, 9], "sr/bkg": [100, 50, 20]}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(card, flags):
        assert main([str(write_card(tmp_path, card, histograms=HISTOGRAMS)), *flags.split()]) == 0
        with uproot.open(next(tmp_path.glob("higgsCombineTest*.root"))) as file:
            return file["limit"].arrays(library="np")

    return run


def test_a_frozen_poi_stays_frozen(run):
    tree = run(TWO_BINS, "-M MultiDimFit --setParameters r=0 --freezeParameters r")
    assert tree["r"][0] == 0


def test_a_frozen_constraint_adds_nothing_to_the_goodness_of_fit(run):
    flags = "-M GoodnessOfFit --algo saturated --setParameters bkg_norm=2"
    tree = run(SHAPE, f"{flags} --freezeParameters bkg_norm")
    assert tree["limit"][0] == pytest.approx(2.0812, abs=1e-3)


def test_a_second_poi_is_injected(run):
    flags = "-M MultiDimFit --redefineSignalPOIs r,top_norm -t -1 --toysFrequentist"
    tree = run(CONTROL_REGION, f"{flags} --setParameters r=1,top_norm=1.5")
    assert [tree["r"][0], tree["top_norm"][0]] == pytest.approx([1, 1.5], abs=2e-3)


def test_the_asimov_dataset_has_no_signal_if_r_is_not_of_interest(run):
    tree = run(SHAPE, "-M MultiDimFit --redefineSignalPOIs bkg_norm -t -1 --freezeParameters r")
    assert tree["bkg_norm"][0] == pytest.approx(-0.9111, abs=0.01)


def test_a_blind_run_ignores_the_fit_to_the_data(run):
    tree = run(TWO_BINS, "-M AsymptoticLimits -t -1 --toysFrequentist --run blind")
    assert tree["limit"][2] == pytest.approx(1.9453, rel=0.01)


def test_freezing_all_gets_a_notice(run, capsys):
    run(TWO_BINS, "-M AsymptoticLimits --freezeParameters all")
    assert "--freezeParameters" in capsys.readouterr().err


def test_all_groups_that_match_an_inverted_pattern_stay_free(run):
    card = SHAPE + "g1 group = lumi\ng2 group = bkg_norm\n"
    limit = run(card, "-M AsymptoticLimits --freezeNuisanceGroups ^g*")["limit"]
    assert limit == pytest.approx(run(card, "-M AsymptoticLimits")["limit"])


def test_impacts_say_what_the_kept_fits_lack(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = ["-M", "Impacts", "-d", str(write_card(tmp_path, SHAPE)), "-m", "1", "--rMin", "-5"]
    assert main([*flags, "--doFits", "--named", "lumi"]) == 0
    assert main([*flags, "-o", "impacts.json"]) == 0
    assert "no impacts of bkg_norm" in capsys.readouterr().err
