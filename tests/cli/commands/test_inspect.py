import argparse
import json

import numpy as np
import pytest
import uproot

import stc_hep as stc
from stc_hep.cli import main
from stc_hep.cli.commands import _inspect
from stc_hep.io import format_of
from tests.io.root.test_reader import write
from tests.reference import CARDS, ROOT

CONTENTS = {
    "sr/sig": [2, 5],
    "sr/top": [30, 12],
    "sr/top_fineUp": [33, 13],
    "sr/top_fineDown": [28, 11],
    "sr/top_sameUp": [31, 13],
    "sr/top_sameDown": [31, 13],
    "sr/top_bothUp": [33, 13],
    "sr/top_bothDown": [31, 12],
    "sr/top_halfUp": [33, 13],
    "sr/top_halfDown": [30, 12],
    "sr/w": [0, 0.2],
    "sr/data": [0, 0.1],
}
FLAGS = {
    ("sr/top, same", "identical"),
    ("sr/top, both", "one-sided"),
    ("sr/top, half", "one-sided"),
    ("sr/w", "empty"),
    ("sr/w", "poor MC statistics"),
}


@pytest.fixture
def inspect(capsys):
    def run(*words):
        parser = argparse.ArgumentParser()
        _inspect.register(parser.add_subparsers())
        args = parser.parse_args(["inspect", *map(str, words)])
        args.run(args)
        text = capsys.readouterr().out
        return json.loads(text, parse_constant=pytest.fail) if "--json" in words else text

    return run


def flags(inventory):
    return {(flag["where"], flag["problem"]) for flag in inventory["flags"]}


def test_a_root_file_and_its_model_get_the_same_flags(tmp_path, inspect):
    path = write(tmp_path / "a.root", CONTENTS)
    assert flags(inspect(path, "--json")) == FLAGS
    roles = ["--signal", "sig", "--background", "top", "w"]
    assert (
        flags(inspect(path, *roles, "--pattern", "{channel}/{process}_{systematic}", "--json"))
        == FLAGS
    )


def test_what_would_stop_a_model_is_listed_too(tmp_path, inspect):
    path = write(tmp_path / "a.root", {"b": [5, 5], "b_jes_up": [6, 6], "c": [np.nan, 3]})
    with uproot.update(path) as file:
        file["d"] = np.array([4.5, -1.0]), np.arange(3.0)
        file.mktree("Events", {"x": np.arange(7)})
    inventory = inspect(path, "--json")
    assert flags(inventory) >= {("b, jes", "one-sided"), ("c", "not finite"), ("d", "negative")}
    assert inventory["objects"] == [{"name": "Events", "class": "TTree", "entries": 7}]
    assert "b_jes_up has no partner" in inspect(path)


def test_cards_and_workspaces(inspect):
    card = inspect(CARDS / "features" / "negative_and_empty_bins.txt", "--json")
    assert {"negative", "empty"} <= {problem for _, problem in flags(card)}
    workspace = ROOT / "validation" / "workspaces" / "many_channels.json"
    assert len(inspect(workspace, "--json")["parameters"]) == 201
    assert "and 101 more" in inspect(workspace)
    assert "more; see" not in inspect(workspace, "--all")


def test_saved_toys_and_results_are_described(inspect, tmp_path):
    toys, saved = tmp_path / "a.toys", tmp_path / "a.json"
    model = stc.ModelBuilder().add_signal("s", 3).add_background("b", 9).add_data(11).build()
    result = stc.significance(model, method=stc.Toys(300, seed=4, output=toys))
    stc.save_result(result, saved)
    assert inspect(toys, "--json")["hypotheses"] == [
        {"seed": 4, "tested_mu": 0, "drawn_at_mu": 0, "toys": 300}
    ]
    assert "frequentist" in inspect(toys)
    assert "template" not in inspect(toys)
    assert str(result) in inspect(saved)
    assert inspect(saved, "--json")["result"]["z"] == result.z
    for path, advice in ((toys, "--from-toys"), (saved, "load_result")):
        with pytest.raises(stc.InputError, match=advice):
            format_of(path)
        with pytest.raises(stc.InputError, match="no model"):
            inspect(path, "--freeze", "mu")


def test_a_file_of_events_points_to_fill_templates(inspect, tmp_path):
    with uproot.recreate(tmp_path / "events.root") as file:
        file.mktree("events", {"x": "f8"}).extend({"x": np.arange(3.0)})
    text = inspect(tmp_path / "events.root")
    assert "fill_templates" in text
    assert "suspicious" not in text


def test_saved_datasets_are_listed_and_are_no_model(tmp_path, capsys):
    model = stc.ModelBuilder().add_signal("s", [3, 4]).add_background("b", [10, 20]).build()
    path = str(tmp_path / "saved.data")
    stc.save_datasets([stc.asimov(model, mu) for mu in (0, 1)], path)
    assert main(["inspect", path, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["kind"], found["channels"][0]["bins"]) == ("saved datasets", 2)
    assert [row["events"] for row in found["datasets"]] == pytest.approx([30, 37])
    assert main(["limit", path]) == 2
    assert "--dataset" in capsys.readouterr().err
