"""A clean card gets no finding, and each defect that is planted in it is named."""

import hist
import numpy as np
import pytest

import stc_hep as stc
from stc_hep.report._findings import of_results
from stc_hep.report._study import Study
from stc_hep.report._template_findings import of_templates
from tests.cards import SHAPES, write_card

X = np.linspace(0, 1, 10)
SIGNAL, BACKGROUND = 12 * np.exp(-((X - 0.6) ** 2) / 0.03), 150 * np.exp(-1.5 * X)
TILT = 0.04 * (X - 0.3)
BEND = 0.04 * (0.3 - X)
ZIGZAG = 0.03 * np.array([1, -0.6, -0.2, 1.2, -1, 0.4, 0.8, -1.3, 0.9, -0.5])
LINES = "lumi lnN 1.02 1.02\nnorm lnN - 1.03\njes shape - 1\n"


def card(folder, lines=LINES, up=TILT, down=-TILT, **changes):
    histograms = {
        "data_obs": np.round(BACKGROUND + SIGNAL),
        "sig": SIGNAL,
        "bkg": BACKGROUND,
        "bkg_jesUp": BACKGROUND * (1 + up),
        "bkg_jesDown": BACKGROUND * (1 + down),
    }
    named = {
        f"sr/{name}": x if isinstance(x, hist.Hist) else list(x)
        for name, x in (histograms | changes).items()
    }
    return write_card(folder, SHAPES + lines, histograms=named)


def findings(path, toys=0):
    study = Study(stc.read_datacard(path), 0.95, toys, 1, 1, None, "linear")
    study.run()
    return {own.kind: own for own in (*of_results(study), *of_templates(study.model))}


def with_few_events():
    made = hist.Hist.new.Reg(10, 0, 1).Weight()
    made[...] = np.column_stack([BACKGROUND, BACKGROUND**2 / np.where(X < 1, 1000, 3)])
    return made


def test_a_clean_card_has_no_findings(tmp_path):
    assert findings(card(tmp_path), toys=2000) == {}


@pytest.mark.parametrize(
    ("kind", "named", "defect"),
    [
        ("one-sided", "sr/bkg, jes", {"down": 0.5 * TILT}),
        ("one-sided", "down equals the nominal", {"down": 0}),
        ("noisy", "sr/bkg, jes", {"up": ZIGZAG, "down": -ZIGZAG}),
        ("identical", "sr/bkg, jes", {"up": 0, "down": 0}),
        ("empty", "bin 9", {"bkg": BACKGROUND * (X < 1), "lines": ""}),
        ("empty", "up has nothing in the bins 0", {"up": -1.0 * (X == 0), "down": 1.0 * (X == 0)}),
        ("few simulated events", "bin 9", {"bkg": with_few_events()}),
        ("few simulated events", "bin 9", {"bkg": with_few_events(), "lines": "* autoMCStats 0"}),
    ],
)
def test_defects_of_templates(tmp_path, kind, named, defect):
    (found,) = of_templates(stc.read_datacard(card(tmp_path, **defect)))
    assert found.kind == kind
    assert named in found.text


@pytest.mark.parametrize(
    ("kind", "named", "defect"),
    [
        ("pull", "norm by +", {"data_obs": np.round(1.25 * BACKGROUND + SIGNAL)}),
        ("constraint", "norm to", {"lines": "norm lnN - 1.5\n"}),
        ("goodness of fit", "poorly", {"data_obs": np.round(BACKGROUND * (1 + 8 * ZIGZAG))}),
        (
            "several minima",
            "one at jes = -",
            {
                "up": 30 * BEND,
                "down": 25 * BEND,
                "data_obs": np.round(BACKGROUND * (1 + 30 * BEND)),
            },
        ),
    ],
)
def test_defects_of_fits(tmp_path, kind, named, defect):
    toys = 500 * (kind == "goodness of fit")
    assert named in findings(card(tmp_path, **defect), toys)[kind].text


def test_an_empty_process_is_named_although_the_reader_drops_it(tmp_path):
    path = card(tmp_path, lines="", rare=0 * X)
    text = path.read_text().replace("sr  sr", "sr sr sr").replace("sig bkg", "sig bkg rare")
    path.write_text(text.replace("0   1", "0 1 2").replace("-1  -1", "-1 -1 -1"))
    model = stc.read_datacard(path)
    stc.save_model(model, tmp_path / "model.stc")
    (found,) = of_templates(stc.load_model(tmp_path / "model.stc"))
    assert (found.kind, found.cases) == ("empty", ("sr/rare (all bins, so it is left out)",))
    assert model.digest == stc.read_datacard(card(tmp_path, lines="")).digest


def test_an_asimov_fit_that_misses_the_signal(tmp_path):
    path = tmp_path / "card.txt"
    rates = "bin a\nobservation 60\nbin a a\nprocess s b\nprocess 0 1\nrate 30 40\n"
    path.write_text(rates + "side gmN 4 - 10\n")
    # The Asimov counts have a background of 50, which the side band measures as 40.
    assert "r = 1 is fitted as 1.3" in findings(path)["injection"].text


def test_toys_show_where_asymptotics_fail(tmp_path):
    path = tmp_path / "card.txt"
    path.write_text("bin a\nobservation 0\nbin a a\nprocess s b\nprocess 0 1\nrate 1 0.2\n")
    found = findings(path, toys=2000)["asymptotics"]
    # With no event observed, the exact limit is -ln(0.05) whatever the background.
    assert float(found.cases[0].split()[3]) == pytest.approx(2.996, abs=0.15)
