"""Mistyped flags and odd values get a message, and advice can be followed."""

import argparse
import json

import numpy as np
import pytest
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st

import stc_hep as stc
from stc_hep.cli import main
from stc_hep.cli.commands import build_parser
from stc_hep.cli.console import Parser
from tests.reference import CARDS

CARD = str(CARDS / "hard/few_events.txt")
ROOT_FILE = ["h.root", "--signal", "sig", "--background", "top"]
ODD = ["", "x", "-1", "0", "nan", "inf", "1e400", "1,", "r=", "=,", "rgx{(}", "[", "a" * 300, "\0"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_histograms()


def write_histograms():
    with uproot.recreate("h.root") as file:
        for name, values in {"sig": [2.0, 6, 1], "top": [30.0, 20, 10]}.items():
            file[name] = np.array(values), np.arange(-1.0, 3)
            file[f"2d/{name}"] = np.array([values, values]) / 2, np.arange(3.0), np.arange(4.0)


def exit_code(words):
    try:
        return main(words)
    except SystemExit as stop:
        return stop.code


@pytest.mark.parametrize(
    ("command", "hint"),
    [
        ("limt", "Did you mean 'limit'?"),
        ("limit card --tosy 5", "Did you mean --toys?"),
        ("limit card -blind", "Did you mean --blind?"),
        ("limit card -output a.json", "Did you mean --output?"),
        ("limit card --save_toys=a", "Did you mean --save-toys?"),
        ("limit card --statistic qtlide", "Did you mean 'qtilde'?"),
        ("export card --ouput a.json", "Did you mean --output?"),
        ("limit card --zzz", "See 'stc limit --help'."),
        ("--json limit card", "Flags follow the command."),
    ],
)
def test_suggestions(command, hint, capsys):
    assert exit_code(command.split()) == 2
    assert hint in capsys.readouterr().err


def test_abbreviations_and_attached_values_stay():
    parser = Parser()
    parser.add_argument("-m", "--mass", type=float)
    for words in (["--ma", "-1e3"], ["-m-1e3"], ["--mass=-1e3"]):
        assert parser.parse_args(words).mass == -1000


def limit(capsys, *words):
    assert main(["limit", *words, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_rebin_takes_the_edges_that_its_message_asks_for(capsys):
    assert main(["limit", *ROOT_FILE, "--rebin", "2"]) == 2
    assert "edges" in capsys.readouterr().err
    merged = stc.ModelBuilder().add_signal("s", [2, 7]).add_background("b", [30, 30]).build()
    found = limit(capsys, *ROOT_FILE, "--rebin", "-1,0,2")["expected"]
    assert found == pytest.approx(stc.upper_limit(merged).expected)


@pytest.mark.parametrize("flags", [["--unroll"], ["--observable", "1"]])
def test_two_dimensions_are_unrolled_or_projected(capsys, flags):
    found = limit(capsys, "h.root", "--signal", "2d/sig", "--background", "2d/top", *flags)
    assert found["expected"] == pytest.approx(limit(capsys, *ROOT_FILE)["expected"], rel=1e-4)


def test_the_nominal_histograms_can_be_named(capsys):
    with uproot.recreate("n.root") as file:
        for name, values in {"sig_base": [2.0, 6, 1], "top_base": [30.0, 20, 10]}.items():
            file[name] = np.array(values), np.arange(4.0)
    flags = ["--pattern", "{process}_{systematic}", "--nominal", "base"]
    found = limit(capsys, "n.root", *ROOT_FILE[1:], *flags)
    assert found["expected"] == pytest.approx(limit(capsys, *ROOT_FILE)["expected"])


def test_percentages():
    args = build_parser().parse_args(["limit", CARD, "--precision", "5%", "--cl", "90%"])
    assert (args.precision, args.cl) == (0.05, 0.9)


def test_advice_on_importance_sampling_names_the_flag(capsys):
    assert main(["gof", CARD, "--toys", "10", "--importance"]) == 2
    assert "without --importance" in capsys.readouterr().err


def flags_with_values():
    """Each command with each of its flags. ``--scheduler`` would open a connection."""
    (commands,) = (a.choices for a in build_parser()._actions if a.nargs == argparse.PARSER)
    starts = {
        "formula": ["-s", "3", "-b", "9"],
        "mass-scan": [f"1={CARD}"],
        "export": [CARD, "-o", "out.json"],
    }
    for name, parser in commands.items():
        groups = {a: group.title for group in parser._action_groups for a in group._group_actions}
        for action in parser._actions if name != "demo" else ():
            flag = action.option_strings[-1] if action.option_strings else None
            if flag not in (None, "--scheduler") and action.nargs != 0:
                start = ROOT_FILE if "ROOT" in groups[action] else starts.get(name, [CARD])
                toys = groups[action] == "toys" or name == "interval" or flag == "--grid"
                yield [name, *start, *["--toys", "20"] * (toys and flag != "--from-toys")], flag


@settings(max_examples=60)
@given(st.sampled_from(list(flags_with_values())), st.sampled_from(ODD))
def test_no_value_of_a_flag_gives_a_traceback(use, value):
    words, flag = use
    assert exit_code([*words, f"{flag}={value}"]) in (0, 1, 2)
