"""Combinations of stc-combine's flags against the limit trees that Combine v10.6.0 wrote."""

import json
from pathlib import Path

import numpy as np
import pytest
import uproot

from stc_hep.cli.combine import main
from tests.cards import write_card

RECORD = json.loads((Path(__file__).parents[2] / "data" / "combine_flags.json").read_text())


@pytest.fixture(scope="module")
def cards(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cards")
    return {
        name: write_card(folder / name, text, histograms=RECORD["histograms"])
        for name, text in RECORD["cards"].items()
    }


def tolerance(row, branch, tree):
    """Return how far a branch may be from Combine's, whose fits stop early and whose toys vary."""
    flags, size = row["flags"], np.abs(row["tree"][branch])
    if branch in row.get("tolerance", {}):
        return row["tolerance"][branch]
    if "HybridNew" in flags and branch == "limit":
        return 3 * np.hypot(row["error"], tree["limitErr"].array(library="np"))
    if ("MultiDimFit" in flags or "FitDiagnostics" in flags) and branch != "deltaNLL":
        return 0.01 + 0.005 * size
    return 0.002 + 0.01 * size


@pytest.mark.parametrize("row", RECORD["rows"], ids=lambda row: f"{row['card']} {row['flags']}")
def test_the_tree_is_combines_or_a_notice_says_why_not(row, cards, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    status = main([str(cards[row["card"]]), *row["flags"].split()])
    errors = capsys.readouterr().err
    assert status == row.get("status", 0), errors
    assert row.get("notice", "") in errors
    if status != 0:
        return
    with uproot.open(next(tmp_path.glob("higgsCombine*.root"))) as file:
        for branch, recorded in row["tree"].items():
            found = file["limit"][branch].array(library="np")
            assert len(found) == len(recorded), branch
            is_close = np.abs(found - recorded) <= tolerance(row, branch, file["limit"])
            differing = np.flatnonzero(~is_close).tolist()
            assert differing == row.get("differs", {}).get(branch, []), (branch, found, recorded)
