"""Scales and masks, against likelihoods that are written out by hand."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import stc_hep as stc
from stc_hep.cli import main
from tests.models import everything
from tests.reference import ANALYSIS

BACKGROUND, SIGNAL, INTERFERENCE = np.array([[400, 300, 100], [5, 20, 10], [10, -25, -12.0]])
COUNTS = np.array([420, 310, 108])


def with_interference():
    builder = stc.ModelBuilder().add_background("b", BACKGROUND).add_signal("s", SIGNAL)
    return builder.add_signal("i", INTERFERENCE, signed=True).add_data(COUNTS).build()


def by_hand(mu):
    means = BACKGROUND + mu * SIGNAL + np.sqrt(mu) * INTERFERENCE
    return (means - COUNTS * np.log(means)).sum()


def test_negative_interference_is_not_floored():
    model = with_interference().with_scales({"i": "sqrt(mu)"})
    assert model.nll({"mu": 4}) - model.nll({"mu": 0}) == pytest.approx(by_hand(4) - by_hand(0))
    best = minimize_scalar(by_hand, bounds=(1, 9), method="bounded")
    assert best.fun < by_hand(0)  # There is a second minimum at 0, behind a barrier.
    assert stc.fit(model).mu_hat == pytest.approx(best.x, abs=0.005)


def test_a_signed_template_is_not_exported_or_unbinned(tmp_path):
    with pytest.raises(stc.InputError, match="a signed template"):
        stc.write_datacard(with_interference(), tmp_path / "card.txt")
    builder = stc.ModelBuilder().add_events([0.5, 1.5], range=(0, 2))
    builder.add_background("b", ([4, 4], [0, 1, 2])).add_signal(
        "i", ([1, -1], [0, 1, 2]), signed=True
    )
    with pytest.raises(stc.InputError, match="no signed template"):
        builder.build()


@given(st.floats(-2, 2), st.floats(0.5, 3))
def test_scales_replace_the_strength_and_each_other(c, k):
    new = stc.Parameter("c"), stc.Parameter("k", 1)
    model = with_interference().with_scales({"s": "5 * mu", "b": 7})
    model = model.with_scales({"*": "k", "main/i": "c", "s": "c^2"}, new)
    assert (model.pois, list(model.parameters)) == (("c", "k"), ["c", "k"])
    expected = k * BACKGROUND + c * c * SIGNAL + c * INTERFERENCE
    assert model.expected({"c": c, "k": k})["main"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("scales", "new", "message"),
    [
        ({"s": "kk"}, ["k"], "uses 'kk', which is not a parameter"),
        ({"x": "mu"}, [], "No process matches 'x'"),
        ({"s": "2 * mu"}, ["k"], "No yield depends on 'k'"),
        ({"[si]": 1}, [], "No yield depends on 'mu' any more"),
        ({"s": "1 / k"}, ["k"], "not finite at the start values"),
        ({"*": 0}, [], "scaled by 0"),
    ],
)
def test_mistakes_in_scales(scales, new, message):
    with pytest.raises(stc.InputError, match=message):
        with_interference().with_scales(scales, [stc.Parameter(name) for name in new])


def regions(*channels):
    builder = stc.ModelBuilder()
    for name in channels:
        size = {"a": 1, "b": 3, "c": 10}[name]
        builder.add_signal("s", [2, 5], channel=name).add_data([11 * size, 9], channel=name)
        builder.add_background("top", stc.Template([10.0 * size, 4], [3.0, 1]), channel=name)
        builder.add_factor(f"free_{name}", processes="top", channels=name)
    return builder.add_lognormal("lumi", 1.2).add_mc_stats(0).build()


def test_a_masked_channel_is_as_if_it_were_absent():
    masked, absent = regions("a", "b", "c").mask("b"), regions("a", "c")
    assert list(masked.parameters) == list(absent.parameters)
    assert stc.upper_limit(masked).observed == pytest.approx(stc.upper_limit(absent).observed)
    assert stc.goodness_of_fit(masked).statistic == pytest.approx(
        stc.goodness_of_fit(absent).statistic
    )


@given(st.integers(0, 99), st.sampled_from("ab"), st.sampled_from([None, 0, 10]))
def test_unmasking_restores_the_model(seed, channel, mc_stats):
    model = everything(seed, mc_stats=mc_stats)
    assert model.mask(channel).digest != model.digest == model.mask(channel).unmask().digest


def test_pseudo_data_never_mix_with_the_data_of_a_masked_channel():
    assert not stc.asimov(regions("a", "b").mask("b"), mu=1).unmask().has_data


def test_masks_that_leave_nothing_to_measure():
    with pytest.raises(stc.InputError, match="Every channel is masked"):
        regions("a", "b").mask("a").mask("b")
    model = regions("a", "b").with_scales({"a/s": 0.0})
    with pytest.raises(stc.InputError, match="No channel matches 'x'"):
        model.mask("x")
    with pytest.warns(stc.StcWarning, match="the data say nothing about it"):
        model.mask("b")


def test_the_flags_of_stc(tmp_path, capsys):
    """Combine's best fit of this coupling is in the answers of couplings.sh."""
    card = str(tmp_path / "all.txt")
    names = [f"{name}={ANALYSIS / name}.txt" for name in ("ggtag", "vbftag", "control")]
    assert main(["combine-cards", *names, "-o", card]) == 0
    flags = [
        "--mass",
        "300",
        "--new-poi",
        "k=1,0,3",
        "--scale",
        "ggH=k",
        "--scale",
        "qqH=0.4+0.6*k^2",
        "--json",
    ]
    capsys.readouterr()
    assert main(["fit", card, *flags]) == 0
    assert json.loads(capsys.readouterr().out)["mu_hat"] == pytest.approx(1.2218, abs=0.003)
    assert main(["fit", card, *flags, "--mask", "vbftag"]) == 0
    assert not any("vbftag" in name for name in json.loads(capsys.readouterr().out)["parameters"])
