"""Combine's Bayesian methods against Combine v10.6.0, and the same calculation in ``stc``."""

import json
import re

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

from stc_hep.cli import main as stc_main
from stc_hep.cli.combine import main
from tests.cards import write_card
from tests.reference import ANALYSIS

WEAK = (ANALYSIS / "counting.txt").read_text().replace("rate 2.5", "rate 0.4")
PLAIN = "bin a\nobservation 3\nbin a a\nprocess s b\nprocess 0 1\nrate 1 3\n"


@pytest.mark.parametrize(
    ("flags", "combine", "is_cut"),
    [
        ("-M MarkovChainMC", 15.95, True),
        ("-M MarkovChainMC -H AsymptoticLimits", 18.51, False),
    ],
)
def test_the_range_of_r_is_combines(run, flags, combine, is_cut):
    """Combine's own Monte Carlo errors on these limits are about 0.5%."""
    out, tree = run(flags, WEAK)
    assert tree["limit"] == pytest.approx([combine], rel=0.01)
    assert (tree["quantileExpected"][0], 0 < tree["limitErr"][0] < 0.05) == (-1, True)
    assert re.search(r"\nLimit: r < [\d.]+ (\+/- \S+ )?@ 95% credibility( \(10 tries\))?\n", out)
    assert ("cuts the posterior" in run.errors) == is_cut
    assert "Ignored" not in run.errors


def test_the_range_doubles_until_it_is_twice_the_limit(run):
    out, tree = run("-M BayesianToyMC --cl 0.9 --rMax 5", PLAIN)
    assert re.findall(r"r max < (\S+)", out) == ["5"]
    cut = scipy.stats.gamma(4).cdf([3, 13])
    assert tree["limit"] == pytest.approx([scipy.stats.gamma(4).ppf(cut @ [0.1, 0.9]) - 3], 1e-5)


def test_a_prior_in_roots_syntax(run):
    """Without events, the prior exp(-r/4) gives the posterior exp(-1.25 r)."""
    _, tree = run("-M MarkovChainMC --prior TMath::Exp(-@0/4)", PLAIN.replace("n 3", "n 0"))
    assert tree["limit"] == pytest.approx([2.99573 / 1.25], rel=1e-5)


def test_free_parameters_and_idle_flags_get_notices(run):
    card = PLAIN + "k rateParam a b 1 [0,3]\n"
    _, tree = run("-M BayesianSimple --maxDim 9", card)
    b = np.linspace(0, 9, 2001)[1::2]

    def area(mu):
        return (scipy.stats.gamma.cdf(b + mu, 4) - scipy.stats.gamma.cdf(b, 4)).sum()

    exact = scipy.optimize.brentq(lambda mu: area(mu) - 0.95 * area(20), 0, 20)
    assert tree["limit"] == pytest.approx([exact], abs=3 * tree["limitErr"][0])
    assert "holds them at their start values" in run.errors
    assert "--maxDim" in run.errors
    out, _ = run("-M BayesianSimple --cl 0.9 --freezeParameters k", card)
    assert "\n -- BayesianSimple -- \nLimit: r < 4.362" in out


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("-M MarkovChainMC --readChains", 2, "--readChains is not supported"),
        ("-M MarkovChainMC --cropNSigmas 3", 2, "--cropNSigmas is not supported"),
        ("-M MarkovChainMC -H HybridNew", 2, "sets the range"),
        ("-M BayesianToyMC --significance", 2, "Bayes factor"),
        ("-M BayesianSimple --prior my_pdf", 2, "'flat' or a formula"),
        ("-M BayesianSimple --rMax 0.1", 1, "larger --rMax"),
    ],
)
def test_refusals(flags, status, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main([str(write_card(tmp_path, PLAIN)), *flags.split()]) == status
    assert message in capsys.readouterr().err


def test_the_commands_of_stc(tmp_path, capsys):
    card = str(write_card(tmp_path, PLAIN))
    assert stc_main(["limit", card, "--bayesian", "--cl", "0.9", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (round(found["observed"], 2), found["observed_error"] < 1e-4) == (4.36, True)
    assert stc_main(["interval", card, "--bayesian", "--central", "--cl", "0.8", "--json"]) == 0
    assert round(json.loads(capsys.readouterr().out)["interval"][1], 2) == 4.36
    for flags in ("--prior flat", "--bayesian --hybrid", "--bayesian --prior-range 1"):
        assert stc_main(["limit", card, *flags.split()]) == 2
