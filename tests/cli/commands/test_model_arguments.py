import argparse
import math
import shutil

import pytest

import stc_hep as stc
from stc_hep.cli.commands.options import add_model_arguments, read_model
from tests.io.root.test_reader import write
from tests.reference import CARDS, ROOT

WORKSPACE = ROOT / "validation" / "workspaces" / "counting.json"
CARD = CARDS / "paper" / "counting_s10_lnN20_b.txt"


def load(*words):
    parser = argparse.ArgumentParser()
    add_model_arguments(parser)
    return read_model(parser.parse_args(list(map(str, words))))


@pytest.fixture
def shapes(tmp_path):
    return write(tmp_path / "h.root", {"s1": [1], "s2": [2], "top": [30], "w": [10], "data": [45]})


def test_the_kind_of_model_is_told_by_content(tmp_path, shapes):
    assert load(shutil.copy(WORKSPACE, tmp_path / "a.txt"), "--mass", 125).poi == "mu"
    assert load(shutil.copy(CARD, tmp_path / "b.json")).poi == "r"
    model = load(shutil.copy(shapes, tmp_path / "c.txt"), "--signal", "s1", "--background", "w")
    assert model.expected()["main"] == pytest.approx([11])


@pytest.mark.parametrize(
    "line",
    [
        "{} --signal s? --background top w --data data --background-uncertainty 0.2",
        "{} --signal s1,s2 --background top --background w --data d* --background-uncertainty 20%",
        "--background-uncertainty 0.2 --data data --signal s1 s2 --background * {}",
    ],
)
def test_lists_of_names_in_every_spelling(shapes, line):
    model = load(*(shapes if word == "{}" else word for word in line.split()))
    assert model.expected({"background_norm": 1})["main"] == pytest.approx([3 + 48])
    assert model.data["main"].tolist() == [45]


def test_parameter_flags(shapes):
    flags = (
        "--signal s? --background top --background-uncertainty 0.1 --signal-uncertainty 0.1 "
        "--mc-stats --split-signals --poi mu_s2 --set mu_s1=3,mu_s2=2 --bound mu_s2=-1, "
        "--freeze rgx{sig.{1,9}}=-1,mu_s1 --freeze-group autoMCStats"
    )
    model = load(shapes, *flags.split())
    assert (model.pois, list(model.parameters)) == (("mu_s2",), ["mu_s2", "background_norm"])
    strength = model.parameters["mu_s2"]
    assert (strength.start, strength.low, strength.high) == (2, -1, math.inf)
    assert model.expected()["main"] == pytest.approx([30 + 7 / 1.1])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([CARD, "--signal", "s"], "--signal is for a ROOT file"),
        ([CARD, "--measurement", "m"], "--measurement is for a workspace"),
        ([WORKSPACE, "--mc-stats"], "--mc-stats is for a ROOT file"),
        ([WORKSPACE, "--background-uncertainty", "0"], "is for a ROOT file"),
        ([CARD, "--set", "r=1,5"], "decimal point"),
        ([CARD, "--set", "r=nan"], "not a number"),
        ([CARD, "--bound", "r=3"], "NAME=LOW,HIGH"),
        ([CARDS / "features" / "shapes.root"], "--signal and --background"),
        (["missing.root"], "does not exist"),
        ([], "Give MODEL"),
    ],
)
def test_flags_that_do_not_apply_are_errors(words, message):
    with pytest.raises(stc.InputError, match=message):
        load(*words)


def test_a_broken_root_file_is_not_read_as_a_card(tmp_path):
    (tmp_path / "a.root").write_text("")
    with pytest.raises(stc.InputError, match="empty"):
        load(tmp_path / "a.root", "--signal", "s", "--background", "b")
