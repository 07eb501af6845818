"""The KS and AD statistics, tests of masked channels, and the compatibility of channels."""

import numpy as np
import pytest
from scipy import optimize, stats

import stc_hep as stc
from stc_hep.inference.diagnostics import GoodnessTest
from stc_hep.model import likelihood_of, with_dataset
from tests.reference import CARDS

BACKGROUND = np.array([4.0, 3.0, 2.0, 1.0])


def shape(data):
    builder = stc.ModelBuilder().add_signal("s", [0, 1, 1, 0]).add_background("b", BACKGROUND)
    return builder.add_data(data).build()


def channels(**counts):
    builder = stc.ModelBuilder()
    for name, count in counts.items():
        builder.add_signal("s", 30, channel=name).add_background("b", 100, channel=name)
        builder.add_data(count, channel=name)
    return builder.build().bound({"mu": (-3, 9)})


def test_distances_by_hand():
    model = shape([2, 0, 5, 3])  # E = 0.2, 0.2, 0.7, 1 against F = 0.4, 0.7, 0.9, 1.
    assert stc.goodness_of_fit(model, statistic="KS", mu=0).channels == pytest.approx({"main": 0.5})
    terms = 0.04 / 0.24 * 0.4 + 0.25 / 0.21 * 0.3 + 0.04 / 0.09 * 0.2
    assert stc.goodness_of_fit(model, statistic="AD", mu=0).statistic == pytest.approx(10 * terms)


def test_the_p_value_is_that_of_poisson_counts():
    counts = np.random.default_rng(2).poisson(BACKGROUND, (200_000, 4))
    fractions = counts.cumsum(axis=1) / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    distances = np.abs(fractions - [0.4, 0.7, 0.9, 1]).max(axis=1) * counts.any(axis=1)
    toys = stc.Toys(20_000, seed=1)
    result = stc.goodness_of_fit(shape([2, 3, 3, 2]), statistic="KS", mu=0, method=toys)
    assert result.p_value == pytest.approx(np.mean(distances > 0.2 - 1e-9), abs=0.012)


@pytest.mark.parametrize(
    ("card", "statistic", "combine"),
    [
        ("unbinned_few_events", "KS", 0.0668761),
        ("unbinned_few_events", "AD", 0.145434),
        ("gaussian_exponential", "KS", 0.0101249),
    ],
)
def test_functions_agree_with_combine_and_toys_with_single_fits(card, statistic, combine):
    model = stc.read_datacard(CARDS / "roofit" / f"{card}.txt", mass=125)
    assert stc.goodness_of_fit(model, statistic=statistic).statistic == pytest.approx(combine, 0.01)
    own = likelihood_of(model)
    toys = own.draw(own.start, 3, np.random.default_rng(1), "frequentist")
    singles = [with_dataset(model, toys.take([at]), "toy") for at in range(3)]
    alone = [stc.goodness_of_fit(toy, statistic=statistic).statistic for toy in singles]
    assert GoodnessTest(model, statistic).of_toys(toys)[0] == pytest.approx(alone, rel=5e-3)


def test_a_masked_channel_is_tested_with_the_uncertainty_of_its_prediction():
    builder = stc.ModelBuilder().add_signal("s", 1, channel="sr")
    for name, count in (("sr", 10_200), ("cr", 10_000)):
        builder.add_background("b", 10_000, channel=name).add_data(count, channel=name)
    model = builder.add_factor("k", processes="b").build().mask("sr")
    result = stc.goodness_of_fit(model, mu=0, channels="sr", method=stc.Toys(4000, seed=1))
    assert result.statistic == pytest.approx(2 * (10_200 * np.log(1.02) - 200), rel=1e-3)
    # The prediction is as uncertain as the count, which doubles the variance.
    assert result.p_value == pytest.approx(stats.chi2.sf(result.statistic / 2, 1), abs=0.02)
    with pytest.warns(stc.StcWarning, match="stays at 1"):
        free = stc.goodness_of_fit(model, channels="sr")
    assert free.statistic == pytest.approx(2 * (10_200 * np.log(10_200 / 10_001) - 199), rel=1e-3)


def test_what_has_no_shape_is_refused():
    with pytest.raises(stc.InputError, match="no channel has two bins"):
        stc.goodness_of_fit(channels(a=100, b=120), statistic="KS")
    with pytest.raises(stc.InputError, match="not 'ks'"):
        stc.goodness_of_fit(shape([1, 2, 3, 4]), statistic="ks")
    with pytest.raises(stc.InputError, match="no events"):
        stc.goodness_of_fit(shape([0, 0, 0, 0]), statistic="AD")


def test_compatibility_of_counts(tmp_path):
    counts = {"a1": 130, "a2": 112, "b": 160}
    result = stc.channel_compatibility(channels(**counts), method=stc.Toys(3000, seed=1))
    n = np.array(list(counts.values()))
    assert result.statistic == pytest.approx(2 * (n * np.log(n / n.mean())).sum(), abs=1e-4)
    assert result.p_value == pytest.approx(stats.chi2.sf(result.statistic, 2), abs=0.006)
    low = optimize.brentq(lambda nu: nu - 160 + 160 * np.log(160 / nu) - 0.5, 100, 160)
    assert result.strengths["b"][:2] == pytest.approx([(low - 100) / 30, 2], abs=1e-3)
    stc.save_result(result, tmp_path / "result.json")
    assert str(stc.load_result(tmp_path / "result.json")) == str(result)

    grouped = stc.channel_compatibility(channels(**counts), {"a": "a?"}, mu=1)
    assert grouped.strengths["a"][1] == pytest.approx(0.7, abs=1e-3)
    fall = sum(k * (130 - m + m * np.log(m / 130)) for k, m in ((2, 121), (1, 160)))
    assert grouped.p_value == pytest.approx(stats.chi2.sf(2 * fall, 2), rel=1e-3)


def test_a_coupling_is_split_inside_its_formula():
    model = channels(a=130, b=220).with_scales({"s": "k^2"}, stc.Parameter("k", 1, 0, 5))
    found = stc.channel_compatibility(model).strengths
    assert [found[name][1] for name in "ab"] == pytest.approx([1, 2], abs=1e-3)


def test_compatibility_says_what_is_doubtful():
    with pytest.warns(stc.StcWarning, match="reaches a bound"):
        stc.channel_compatibility(channels(a=90, b=150).bound({"mu": (0, 9)}))
    with pytest.raises(stc.InputError, match="nothing to compare"):
        stc.channel_compatibility(channels(a=90, b=150).mask("a"))
    with pytest.raises(stc.InputError, match="is in 'x' and in 'y'"):
        stc.channel_compatibility(channels(a=90, b=150), {"x": "*", "y": "b"})
