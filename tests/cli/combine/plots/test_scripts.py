"""Combine's plotting scripts draw the numbers in their files, and refuse what they cannot."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import uproot

from stc_hep import plot
from stc_hep.cli.combine.tools import PROGRAMS
from stc_hep.cli.console import run_reporting
from stc_hep.io.root import new_root_file, write_columns

LIMITS = {"200.0": {"obs": 3, "exp-1": 1, "exp0": 2, "exp+1": 4}, "1000.0": {"obs": 6, "exp0": 8}}
GOF = {"125.0": {"obs": [3.0], "toy": [1.0, 2.0, 3.0, 5.0], "p": 0.5}}


@pytest.fixture
def script(tmp_path, monkeypatch, capsys):
    """Returns the exit code. Keeps the figures of each file, and saves them only if asked to."""
    monkeypatch.chdir(tmp_path)
    save = plot.save

    def script(line, data=None, *, saves=False):
        def keep(figures, path):
            script.files[str(path)] = figures
            if saves:
                save(figures, path)

        Path("in.json").write_text(json.dumps(data))
        script.files, (name, *words) = {}, line.split()
        monkeypatch.setattr(plot, "save", keep)
        status = run_reporting(name, lambda: PROGRAMS[name](words))
        script.out, script.errors = capsys.readouterr()
        return status

    return script


def texts(figure):
    return "\n".join(found.get_text() for found in figure.findobj(lambda a: hasattr(a, "get_text")))


def impacts(count=3, **changes):
    shared = {"type": "Gaussian", "prefit": [-1, 0, 1], "fit": [-0.3, 0.3, 0.9], "groups": []}
    rows = [{"name": f"n{i}", "r": [1.7, 1.77, 1.9 + i], **shared, **changes} for i in range(count)]
    return {"POIs": [{"name": "r", "fit": [1.27, 1.77, 2.27]}], "params": rows}


def scan(name, x, rise):
    with new_root_file(name) as file:
        columns = {"quantileExpected": -np.ones(len(x)), "r": x, "deltaNLL": np.divide(rise, 2)}
        write_columns(file, "limit", {key: np.array(v, np.float32) for key, v in columns.items()})


def test_pages_of_blind_impacts(script):
    Path("names.json").write_text('{"n0": "Luminosity"}')
    line = "plotImpacts.py -i in.json -o out --per-page 2 --blind -t names.json --height 900"
    assert script(line, impacts(), saves=True) == 0
    assert b"/Count 2" in Path("out.pdf").read_bytes()
    pages = script.files["out.pdf"]
    rows = [[tick.get_text() for tick in page.axes[0].get_yticklabels()] for page in pages]
    assert rows == [["n2", "n1"], ["Luminosity"]]
    assert "1.77" not in texts(pages[0])
    (crosses,) = (line for line in pages[1].axes[0].lines if line.get_marker() == "x")
    assert crosses.get_xdata() == pytest.approx([0.3 / 0.8])
    assert "--height" in script.errors


def test_the_breakdown_of_parabolas(script):
    x = np.append(1, np.linspace(-0.5, 2.5, 14))
    for name, width in (("total.root", 0.5), ("stat.root", 0.3)):
        scan(name, x, ((x - 1) / width) ** 2)
    assert script("plot1DScan.py total.root --others stat.root:Stat:2 --breakdown sys,stat") == 0
    ends = re.findall(r"'lo': (\S+), 'hi': (\S+), 'valid_lo': True", script.out)[:2]
    assert np.array(ends, float).ravel() == pytest.approx([0.5, 1.5, 0, 2], abs=1e-5)
    assert "+0.400 / \N{MINUS SIGN}0.400 (sys)" in texts(script.files["scan.png"][0])
    with uproot.open("scan.root") as file:
        assert file["scan"].values()[1].max() <= 7
    assert not script.errors


def test_a_scan_that_ends_early_says_so(script):
    scan("scan.root", [0.2, 0, 1, 2], [0, 0.04, 0.64, 3.24])
    assert script("plot1DScan.py scan.root") == 0
    assert "does not reach" in script.errors
    assert "is an input" in script.errors
    assert "to the scan's end" in texts(script.files["scan.pdf"][0])


def test_limits_show_only_what_is_asked_for(script):
    line = "plotLimits.py in.json in.json:exp+1:Title='A,B' --show exp0 --ratio-to in.json:exp0"
    assert script(line, LIMITS) == 0
    top, ratio = script.files["limit.pdf"][0].axes
    assert [set(line.get_ydata()) for line in top.lines] == [{2, 8}, {4}]
    assert [set(line.get_ydata()) for line in ratio.lines] == [{1}, {2}]
    assert [text.get_text() for text in top.get_legend().get_texts()] == ["Median expected", "A,B"]
    assert "no exp+1 at the mass 1000" in script.errors


def test_a_goodness_of_fit_for_each_channel(script):
    assert script("plotGof.py in.json --statistic KS -o _ks", {"1.0": {"ee": GOF["125.0"]}}) == 0
    assert list(script.files) == ["ee_ks.pdf", "ee_ks.png"]
    assert "p = 0.50" in texts(script.files["ee_ks.pdf"][0])


@pytest.mark.parametrize(
    ("line", "data", "message"),
    [
        ("plotImpacts.py -i in.json -o out --POI k", impacts(), "no impacts on 'k'"),
        ("plotImpacts.py -i in.json -o out --pullDef compatAsym", impacts(), "not supported"),
        ("plotImpacts.py -i in.json -o out", impacts(fit=[0, float("nan"), 1]), "for n0"),
        ("plotImpacts.py -i in.json -o out", LIMITS, "lacks the entry 'POIs'"),
        ("plotLimits.py in.json --scale-by 2", LIMITS, "--scale-by"),
        ("plotLimits.py in.json --show expected", LIMITS, "--show takes"),
        ("plotLimits.py in.json", [1], "Cannot use in.json"),
        ("plotLimits.py in.json", {}, "has no"),
        ("plotGof.py in.json --mass 120", GOF, "only 125.0"),
        ("plotGof.py in.json --statistic AD", GOF, "holds the saturated"),
        ("plotGof.py in.json", {"1": {"../x": GOF["125.0"]}}, "part of a file's name"),
        ("plot1DScan.py in.json", {}, "in.json"),
        ("plot1DScan.py a.root --breakdown a,b", {}, "a name for each"),
    ],
)
def test_mistakes(script, line, data, message):
    assert script(line, data) == 2
    assert message in script.errors
