import json
import warnings

import numpy as np
import pyhf
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import stc_hep as stc
from tests.io.histfactory.test_reader import workspace
from tests.reference import CARDS


def base():
    background = stc.Template([50.0, 30.0, 12.0], [9.0, 6.0, 4.0])
    builder = stc.ModelBuilder().add_signal("sig", stc.Template([3, 8, 6], [0.1, 0.2, 0.1]))
    builder.add_background("top", background).add_background("w", background.scaled(0.3))
    return builder.add_data([70, 41, 19])


def in_pyhf(model, folder):
    stc.write_histfactory(model, folder / "w.json")
    written = pyhf.Workspace(json.loads((folder / "w.json").read_text()))
    theirs = written.model()
    return theirs, written.data(theirs)


def pyhf_cls(model, folder, mu):
    theirs, data = in_pyhf(model, folder)
    return float(pyhf.infer.hypotest(mu, data, theirs))


EXACT = {
    "lognormal": lambda b: b.add_lognormal("a", 1.2, processes="top").add_lognormal("b", 1.05),
    "normal": lambda b: b.add_normal("a", 0.2, processes="top"),
    "control region": lambda b: b.add_control_region("a", 25, processes=["top", "w"]),
    "empty control region": lambda b: b.add_control_region("a", 0, processes="w"),
    "free": lambda b: b.add_factor("a", processes="top"),
    "measured": lambda b: b.add_factor("a", constraint=stc.Gaussian(1.1, 0.2), processes="top"),
    "lumi": lambda b: b.add_factor("lumi", constraint=stc.Gaussian(1.1, 0.2)),
    "shape": lambda b: b.add_shape("a", process="top", up=[55, 28, 9], down=[47, 31, 14]),
    "normal bins": lambda b: b.add_normal("a", [0.1, 0.2, 0.3], processes="[tw]*", per_bin=True),
    "control bins": lambda b: b.add_control_region("a", [90, 9, 4], processes="top", per_bin=True),
    "shared control bins": lambda b: b.add_control_region("a", 20, per_bin=True),
    "lognormal bins": lambda b: b.add_lognormal("a", 1.3, processes="top", per_bin=True),
    "free bins": lambda b: b.add_factor("a", processes="w", per_bin=True),
}


@pytest.mark.parametrize("kind", EXACT)
def test_pyhf_agrees_on_what_is_written_without_a_warning(kind, tmp_path):
    model = EXACT[kind](base()).build()
    with warnings.catch_warnings():
        warnings.simplefilter("error", stc.StcWarning)
        theirs = pyhf_cls(model, tmp_path, 2.0)
    assert theirs == pytest.approx(stc.hypotest(model, 2.0).cls, rel=2e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: b.add_lognormal("a", 1.3, down=0.9, processes="top"), r"asymmetric.*\(a\)"),
        (lambda b: b.add_mc_stats(), "MC statistics"),
        (lambda b: b.add_mc_stats(100), "MC statistics"),
        (
            lambda b: b.add_shape("a", process="top", up=[55, 28, 9], down=[47, 31, 14], log=True),
            "shapeN",
        ),
    ],
)
def test_differences_get_a_warning_and_are_small(change, message, tmp_path):
    model = change(base()).build()
    with pytest.warns(stc.StcWarning, match=message):
        theirs = pyhf_cls(model, tmp_path, 2.0)
    assert theirs == pytest.approx(stc.hypotest(model, 2.0).cls, rel=0.05)


@pytest.mark.parametrize("card", ["shape", "rateParam", "gmN_empty_sideband", "tiny_signal"])
def test_pyhf_finds_combines_limit_in_a_converted_card(card, tmp_path):
    answers = json.loads((CARDS / "features" / f"{card}.combine.json").read_text())
    model = stc.read_datacard(CARDS / "features" / f"{card}.txt")
    assert pyhf_cls(model, tmp_path, answers["limit_observed"]) == pytest.approx(0.05, rel=0.05)


def test_mc_statistics_are_exact_while_the_mix_of_backgrounds_is_fixed(tmp_path):
    model = stc.read_datacard(CARDS / "features" / "autoMCStats_0.txt").freeze(
        ["jes", "res", "top_xs"]
    )
    stc.write_histfactory(model, tmp_path / "w.json")
    again = stc.read_histfactory(tmp_path / "w.json")
    expected = stc.upper_limit(model, blind=True).expected[2]
    assert stc.upper_limit(again, blind=True).expected[2] == pytest.approx(expected, rel=1e-4)


@given(st.integers(0, 1000))
def test_a_workspace_keeps_its_likelihood(tmp_path, seed):
    spec = workspace()
    spec["channels"][1]["samples"][0]["modifiers"][0]["name"] = "stat_cr"
    model = stc.read_histfactory(spec)
    stc.write_histfactory(model, tmp_path / "w.json.gz")
    again = stc.read_histfactory(tmp_path / "w.json.gz")
    assert set(again.parameters) == set(model.parameters)
    rng = np.random.default_rng(seed)
    point = {name: p.start + 0.1 * rng.normal() for name, p in model.parameters.items()}
    assert again.nll(point) - again.nll({}) == pytest.approx(model.nll(point) - model.nll({}))


def test_frozen_parameters_and_pseudo_data_carry_over(tmp_path):
    builder = EXACT["normal bins"](EXACT["lognormal"](base()))
    builder.add_lognormal("c", 1.1, processes="w")
    model = next(stc.toy_datasets(builder.build().freeze({"c": 1.0}), 1, seed=3))
    assert pyhf_cls(model, tmp_path, 2.0) == pytest.approx(stc.hypotest(model, 2.0).cls, rel=2e-3)


def test_without_data_the_background_is_observed(tmp_path):
    with pytest.warns(stc.StcWarning, match="no data"):
        _, data = in_pyhf(base().build().with_data(None), tmp_path)
    assert data == pytest.approx([65, 39, 15.6])


@pytest.mark.parametrize(
    "change",
    [
        lambda b: b.add_factor("k").add_formula("odd", "@0*@0", ["k"], processes="top"),
        lambda b: b.add_distribution("odd", scipy.stats.gamma(25, scale=0.04)),
    ],
)
def test_what_cannot_be_expressed_is_refused_by_name(change, tmp_path):
    with pytest.raises(stc.InputError, match=r"cannot express.*'odd'"):
        stc.write_histfactory(change(base()).build(), tmp_path / "w.json")
    assert not list(tmp_path.iterdir())
