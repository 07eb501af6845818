"""Zoomed, labelled and damaged TH1s in cards. The limits are those of Combine v10.6.0."""

import math
import warnings

import hist
import numpy as np
import pytest
import uproot
from uproot.writing.identify import to_TAxis, to_TH1x

import stc_hep as stc
from tests.cards import SHAPES
from tests.reference import ROOT

CONTENTS = {
    "sig": [1, 3, 6, 4],
    "bkg": [40, 22, 9, 5],
    "top": [10, 8, 4, 2],
    "data_obs": [52, 33, 17, 9],
    "bkg_jesUp": [50, 23, 10, 5],
    "bkg_jesDown": [33, 21, 8.5, 4],
}
SUMW2 = {"sig": [0.2, 0.5, 2, 1], "bkg": [60, 40, 20, 12], "top": [12, 10, 6, 4]}


@pytest.fixture
def card(tmp_path):
    """Reads a card, and returns the model and the warnings."""

    def card(zooms=(), errors=(), mc="", rate=-1, observation=-1, order=("sig", "bkg", "top")):
        with uproot.recreate(tmp_path / "h.root", compression=None) as file:
            for name, values in CONTENTS.items():
                sumw2 = np.array([0.0, *SUMW2.get(name, values), 0])
                if name in errors:
                    sumw2[3] = errors[name]
                axis = to_TAxis("xaxis", "", 4, 0.0, 4.0)
                if name in zooms:
                    ends = {"fFirst": zooms[name].start, "fLast": zooms[name].stop - 1}
                    axis = to_TAxis("zoomed", "", 4, 0.0, 4.0, **ends)
                file[name] = to_TH1x(name, "", np.array([0.0, *values, 0]), *[1] * 5, sumw2, axis)
        # uproot cannot write the bit that marks a zoom. An axis has its bits before its name.
        data = (tmp_path / "h.root").read_bytes()
        (tmp_path / "h.root").write_bytes(data.replace(b"\0\0\x06zoomed", b"\x08\0\x06zoomed"))
        columns = {"sig": (0, -1, "-"), "bkg": (1, rate, 1), "top": (2, -1, "-")}
        ids, rates, jes = (" ".join(str(columns[name][i]) for name in order) for i in range(3))
        (tmp_path / "card.txt").write_text(
            f"shapes * * h.root $PROCESS $PROCESS_$SYSTEMATIC\nbin sr\nobservation {observation}\n"
            f"bin sr sr sr\nprocess {' '.join(order)}\nprocess {ids}\nrate {rates}\n"
            f"jes shape {jes}\n" + f"sr autoMCStats {mc}\n" * bool(mc)
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = stc.read_datacard(tmp_path / "card.txt")
        return model, " ".join(str(warning.message) for warning in caught)

    return card


@pytest.mark.parametrize(
    ("options", "limit", "message"),
    [
        (
            {"zooms": dict.fromkeys(["sig", "data_obs"], slice(2, 4)), "observation": 50},
            2.4311,
            "zoom",
        ),
        ({"zooms": {"bkg_jesUp": slice(1, 4)}}, 1.5608, "zoom"),
        ({"zooms": dict.fromkeys(CONTENTS, slice(2, 5)), "mc": "0"}, 2.1914, "zoom"),
        ({"zooms": {"bkg": slice(2, 5)}, "mc": "0 0 2"}, 2.2106, ""),
        ({"errors": {"top": -3}, "mc": "0"}, 1.7801, "impossible"),
        ({"errors": {"top": math.nan}, "mc": "10"}, 1.7614, "impossible"),
        ({"errors": {"sig": -3}, "mc": "0"}, 1.7801, "impossible"),
        ({"errors": {"sig": -3}, "mc": "10"}, 1.7614, "impossible"),
        ({"errors": {"sig": -3}, "mc": "10", "order": ("bkg", "sig", "top")}, 2.0387, "impossible"),
        ({"errors": {"sig": -3}, "mc": "100 1"}, 1.7601, "impossible"),
        ({"errors": {"top": -3, "data_obs": math.nan}}, 1.5629, ""),
        ({"errors": {"data_obs": -4, "bkg_jesUp": -1}, "mc": "0"}, 2.1999, ""),
    ],
)
def test_combines_limit(card, options, limit, message):
    model, said = card(**options)
    assert message in said if message else not said
    assert stc.hypotest(model, limit).cls == pytest.approx(0.05, rel=3e-3)


def test_a_zoomed_nominal_gives_combines_yields(card):
    model, _ = card({"bkg": slice(2, 5)})
    expected = [37.7694, 22.2534, 9.9506, 5.234]
    assert model.expected({"r": 0, "jes": 0.4})["sr"] == pytest.approx(expected, abs=1e-4)


def test_a_rate_that_fits_all_bins_overrules_the_zoom(card):
    model, said = card({"bkg": slice(2, 5)}, rate=76)
    assert "Combine refuses" in said
    assert model.expected({"r": 0, "jes": 1})["sr"] == pytest.approx([60, 31, 14, 7], rel=1e-5)


def test_a_zoom_and_a_buffer_that_root_saved(read):
    path = ROOT / "tests" / "data" / "saved_states.root"
    text = f"shapes * * {path} $PROCESS\nbin a a\nprocess zoomed buffer\nprocess 0 1\nrate -1 -1\n"
    with pytest.warns(stc.StcWarning, match="zoomed axis"):
        model = read(text)
    assert model.expected()["a"] == pytest.approx([1 + 1, 1.5 + 1, 2 + 2, 2.5 + 1])


def test_labelled_bins_are_paired_by_position_with_a_warning(read):
    def labelled(labels):
        return hist.Hist.new.StrCat(list(labels)).Double().fill(list("abbccc"))

    histograms = {f"sr/{name}": labelled("abc") for name in ("sig", "bkg", "data_obs")}
    with warnings.catch_warnings(action="error"):
        model = read(SHAPES, histograms)
    assert model.with_data(labelled("cab")).data["sr"].tolist() == [1, 2, 3]
    with pytest.warns(stc.StcWarning, match="labels 'c', 'b', 'a' where process 'sig' has 'a'"):
        model = read(SHAPES, histograms | {"sr/bkg": labelled("cba")})
    assert model.expected()["sr"] == pytest.approx([4, 4, 4])
